"""A load or a generator that is in no record and has no meter.

It is first found by its mean power. The estimates then give its power in each snapshot, and the
voltages that follow those swings give its place.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.places import is_in_line, middle, stretch
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square, critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS, UNRECORDED_LOAD
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import GROUND, NEUTRAL
from dsse_opt.unknowns.wiring import Edit, UnrecordedLoad

Place = tuple[str, tuple[int, int]]  # a bus, and the two nodes across which a load draws


class UnrecordedLoads(Kind):
    """One candidate for each phase of each junction, with a size in kW."""

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        if not len(sigmas := residuals.stated_sigmas("p")):
            return
        places, held = list(_places(residuals)), residuals.held(UnrecordedLoad)
        log_odds, base_kw = np.log(FALSE_ALARM / len(places)), residuals.assembly.base_va / 1e3
        least_kw = CLASS_SIGMAS * float(sigmas.max()) * base_kw
        # It may be as large as the largest power that is metered.
        read = [
            k for (_, kind), channels in residuals.channels.items() if kind == "p" for k in channels
        ]
        largest_kw = np.nan_to_num(np.abs(residuals.now.value[:, read])).mean(0).max() * base_kw
        for place in places:
            yield Candidate(
                UnrecordedLoad("", *place),
                f"unrecorded load on phase {place[1][0]}",
                log_odds,
                _drawing(place, np.array(1 / base_kw), residuals),
                size_sigma=max(largest_kw, least_kw),
                too_small=(-least_kw, least_kw),
            )
        for load in held:
            yield from _relocations(load, places, log_odds, least_kw, residuals)

    def applied(self, edit: Edit, size: float) -> Edit:
        assert isinstance(edit, UnrecordedLoad)
        return edit if edit.name else replace(edit, kw=float(size), spread_kw=abs(float(size)))

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, UnrecordedLoad)
        return f"a {_noun(edit)} with no record at bus {edit.bus}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        load = finding.edit
        assert isinstance(load, UnrecordedLoad)
        chances = Counter[str]({load.bus: 0})
        for place, chance in finding.places.items():
            chances.update({place.bus: chance} if isinstance(place, UnrecordedLoad) else {})
        bus = middle(chances, residuals.feeding)
        verb, phase = "draws" if load.kw > 0 else "feeds in", f"phase {load.nodes[0]}"
        if load.nodes[1] not in (GROUND, NEUTRAL):
            phase = f"phases {load.nodes[0]} and {load.nodes[1]}"
        text = (
            f"A {_noun(load)} with no record {verb} {abs(load.kw):.2g} kW on average on {phase}, "
            f"which is {24 * abs(load.kw):.3g} kWh a day"
        )
        text += f", {stretch(chances, residuals.feeding)}"
        if meter := _meter_that_explains(load, residuals):
            text += f"; a wrong gain of the meter at {meter} would explain it as well"
        is_in_doubt = bool(meter) or not is_in_line(bus, chances, residuals.feeding)
        sizes = 0.0, load.kw, load.spread_kw / len(residuals.solved.x) ** 0.5
        return Description(f"bus.{bus}", "unrecorded_load", text, *sizes, is_in_doubt=is_in_doubt)


def named(edits: list[Edit]) -> list[Edit]:
    """Each new load gets a name that no other has."""
    taken = {edit.name for edit in edits if isinstance(edit, UnrecordedLoad)}
    free = (name for k in count(1) if (name := f"{UNRECORDED_LOAD}{k}") not in taken)
    return [
        replace(edit, name=next(free))
        if isinstance(edit, UnrecordedLoad) and not edit.name
        else edit
        for edit in edits
    ]


def _noun(load: UnrecordedLoad) -> str:
    return "load" if load.kw > 0 else "generator"


def _places(residuals: Residuals) -> Iterator[Place]:
    """From each phase to the neutral, and across the two halves of a centre-tapped winding."""
    no_load = residuals.assembly.no_load
    for bus in (bus for bus in residuals.junctions if bus in residuals.feeding.above):
        nodes = residuals.nodes(bus)
        phases = [n for n in (1, 2, 3) if n in nodes and abs(no_load[nodes[n]]) > 0.5]
        yield from ((bus, (phase, NEUTRAL if NEUTRAL in nodes else GROUND)) for phase in phases)
        if len(phases) == 2 and abs(sum(no_load[nodes[phase]] for phase in phases)) < 0.5:
            yield bus, (phases[0], phases[1])


def _drawing(place: Place, power: Complexes, residuals: Residuals) -> Effect:
    nodes = residuals.nodes(place[0])
    ends = [(nodes[n], sign) for n, sign in zip(place[1], (1, -1), strict=True) if n != GROUND]
    current = np.conj(power / sum(sign * residuals.states[node] for node, sign in ends))
    return Effect([(node, sign * current) for node, sign in ends])


def _powers(load: UnrecordedLoad, residuals: Residuals) -> tuple[Complexes, Floats] | None:
    """Its estimated power in each snapshot, and the variance of the active part, in per unit."""
    channel_of = {
        name.quantity: k for k, name in enumerate(residuals.names) if name.element == load.name
    }
    if len(channel_of) < 2:
        return None
    now, linear = residuals.now, residuals.linear
    p, q = (
        now.value[:, k] + linear.errors[:, k] * now.sigma[:, k]
        for k in (channel_of["p"], channel_of["q"])
    )
    known = np.minimum(linear.redundancy[:, channel_of["p"]], 1 - np.finfo(float).eps)
    return np.nan_to_num(p + 1j * q), np.nan_to_num(
        now.sigma[:, channel_of["p"]] ** 2 * (1 - known), nan=1
    )


def _relocations(
    load: UnrecordedLoad,
    places: list[Place],
    log_odds: float,
    least_kw: float,
    residuals: Residuals,
) -> Iterator[Candidate]:
    """The same powers at each place. The readings' evidence that they are not zero adds to the
    odds of all alike, as the ratio of the prior to the posterior at zero (Savage-Dickey)."""
    if (found := _powers(load, residuals)) is None:
        return
    (power, variance), base_kw = found, residuals.assembly.base_va / 1e3
    kw, kvar = (float(part.mean() * base_kw) for part in (power.real, power.imag))
    spread_kw = max(float(np.sqrt(power.real.var() + variance.mean()) * base_kw), least_kw)
    mean_sigma_kw = spread_kw / len(power) ** 0.5
    if abs(kw) < max(critical_value() * mean_sigma_kw, least_kw):
        return
    prior = (load.spread_kw / base_kw) ** 2
    evidence = power.real**2 / variance - (load.kw / load.spread_kw) ** 2 + np.log(variance / prior)
    renewed = replace(load, kw=kw, kvar=kvar, spread_kw=spread_kw)
    is_outdated = abs(kw - load.kw) > mean_sigma_kw or not load.kvar
    here = load.bus, load.nodes
    for bus, nodes in dict.fromkeys([here, *places]):
        yield Candidate(
            replace(renewed, bus=bus, nodes=nodes),
            load.name,
            log_odds + evidence.sum() / 2,
            _drawing((bus, nodes), power, residuals),
            present=float((bus, nodes) == here),
            is_outdated=is_outdated,
        )


def _meter_that_explains(load: UnrecordedLoad, residuals: Residuals) -> str:
    """The element, if any, of whose metered power this load's is a constant share."""
    if (found := _powers(load, residuals)) is None:
        return ""
    read = [
        k for (_, kind), channels in residuals.channels.items() if kind == "p" for k in channels
    ]
    sigma = found[1][:, None] ** 0.5
    power, meters = found[0].real / sigma[:, 0], np.nan_to_num(residuals.now.value[:, read]) / sigma
    explained = (power @ meters) ** 2 / (np.square(meters).sum(axis=0) + np.finfo(float).tiny)
    left = (power @ power - explained.max()) / len(power)
    fits = left < CLASS_SIGMAS**2 * critical_mean_square(len(power))
    return residuals.names[read[explained.argmax()]].element if fits else ""
