"""A transformer's leakage impedance and core, as the file gave them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import Branch
from dsse_opt.network.nameplate import Core, Nameplate, unless_negligible


def numbers(engine: Any, name: str) -> tuple[float, ...]:
    """A property of the active element that is one number, or an array of them."""
    return tuple(map(float, engine.Properties.Value(name).strip("[] ").replace(",", " ").split()))


def of_transformer(engine: Any, branch: Branch, admittance_s: Complexes) -> Nameplate:
    """Of the active transformer, which was read as `branch` from this primitive admittance."""
    resistances, reactances = numbers(engine, "%rs"), numbers(engine, "xscarray")
    taps = numbers(engine, "taps")
    # A coil sees only the difference of its ends, so what a common voltage drives goes to ground.
    earthing_s = np.diag(admittance_s.sum(axis=1))
    leakage_s = branch.law.shunt_s - earthing_s
    if core := _core(engine, branch, admittance_s, taps[1]):
        leakage_s -= core.admittance_s(core.magnetising_percent, core.no_load_loss_percent)
    is_rated = branch.rating is not None and not branch.rating.is_default
    return Nameplate(
        impedance_percent=abs(complex(sum(resistances[:2]), reactances[0])),
        core=core if is_rated else None,
        leakage_s=unless_negligible(leakage_s, admittance_s),
        earthing_s=earthing_s,
        resistances_percent=resistances,
        reactances_percent=reactances,
        recorded_taps=taps,
    )


def _core(engine: Any, branch: Branch, admittance_s: Complexes, tap: float) -> Core | None:
    """On the first winding's kVA and the second winding's voltage at its tap."""
    active, sides = engine.CktElement, range(1, len(branch.terminals) + 1)
    phases, coils = active.NumPhases(), _second_coils(admittance_s, len(branch.terminals[0].nodes))
    if len(coils) != phases or any(active.IsOpen(side, 0) for side in sides):
        return None
    connection = engine.Properties.Value("conns").strip("[] ").replace(",", " ").split()[1]
    is_between_phases = phases in (2, 3) and connection.lower() != "delta"
    coil_v = numbers(engine, "kvs")[1] * 1e3 * tap / (3**0.5 if is_between_phases else 1)
    core = Core.across(
        coils / coil_v,
        numbers(engine, "kvas")[0] * 1e3 / phases,
        *numbers(engine, "%imag"),
        *numbers(engine, "%noloadloss"),
    )
    # `%imag` holds at the transformer's own base frequency, and the core is an inductance.
    slower = numbers(engine, "basefreq")[0] / engine.Solution.Frequency()
    return replace(core, magnetising_s=core.magnetising_s * slower)


def _second_coils(admittance_s: Complexes, conductors: int) -> Floats:
    """A row for each coil of the second winding, with 1 and -1 at its ends.

    OpenDSS does not couple a transformer's phases. So two conductors of a winding have a mutual
    admittance exactly if a coil joins them, whatever the connection.
    """
    second = slice(conductors, 2 * conductors)
    starts, ends = np.nonzero(np.triu(admittance_s[second, second], 1))
    identity = np.eye(len(admittance_s))[second]
    return identity[starts] - identity[ends]
