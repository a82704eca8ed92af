"""How parameters change the laws of branches, and the derivatives of those laws.

A branch obeys `A V = Z J`, and draws the currents `I = Aᵀ J + Y V` at its conductors.

A line's impedance is `Z = k (R₁ + f R₀ + j x (X₁ + f X₀))`. Here `R₀ + j X₀` is the matrix that
has Z0 / 3 in every entry, and `R₁ + j X₁` is the rest of the recorded matrix. The factors k, f and
x are the effects `impedance_of`, `zero_sequence_of` and `reactance_of`, and their order does not
matter. A line's charging grows with k too, but is left out of the derivatives.

A transformer has `A T` for its incidence, `k Z` for its impedance, and the shunt

    T (Y - E - L + L / k + m M + g G) T + E

T is diagonal, with one over the factor of `ratio_of` at the conductors of the tapped winding. The
earthing E, the leakage L, and the admittances M and G of one percent of magnetising current and of
no-load loss are in its `Nameplate`. m and g are the percentages that are added to the record.

`changed_branches` applies all this. `law_parts` writes the same as sums of constant matrices, each
times powers of the factors. Both the derivatives and a Pyomo model's expressions follow from those.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.probes import Probe
from dsse_opt.measurements.quantities import VOLTAGES
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints, Sparse, selection
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.elements import GROUND, Branch
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import (
    BRANCH_EFFECTS,
    IMPEDANCE,
    MAGNETISING,
    NO_LOAD_LOSS,
    RATIO,
    REACTANCE,
    ZERO_SEQUENCE,
    Parameter,
)

# For each effect and branch, the sum of the changes of the parameters that have it there.
Changes: TypeAlias = dict[str, dict[str, float]]


def changes_of(parameters: Sequence[Parameter], logs: Floats) -> Changes:
    """Only the branches that some parameter has moved from the record are named."""
    changes: Changes = {effect: {} for effect in BRANCH_EFFECTS}
    for parameter, change in zip(parameters, logs.tolist(), strict=True):
        for effect, of_branch in changes.items() if change else ():
            for name in getattr(parameter, effect):
                of_branch[name] = of_branch.get(name, 0.0) + change
    return changes


def changed_branches(
    branches: Sequence[Branch], parameters: Sequence[Parameter], logs: Floats
) -> tuple[Branch, ...]:
    """The branches with the parameters at `logs`. One that none of them changes is not copied."""
    changes = changes_of(parameters, logs)
    impedances_ohm, changed = _reshaped_impedances(branches, changes), []
    for branch in branches:
        name = branch.name
        if name in impedances_ohm:
            branch = replace(branch, law=replace(branch.law, impedance_ohm=impedances_ohm[name]))
        if name in changes[IMPEDANCE]:
            branch = branch.longer(float(np.exp(changes[IMPEDANCE][name])))
        if name in changes[MAGNETISING] or name in changes[NO_LOAD_LOSS]:
            branch = branch.with_core_plus(
                changes[MAGNETISING].get(name, 0.0), changes[NO_LOAD_LOSS].get(name, 0.0)
            )
        if name in changes[RATIO]:
            branch = branch.tapped(float(np.exp(changes[RATIO][name])))
        changed.append(branch)
    return tuple(changed)


def _reshaped_impedances(branches: Iterable[Branch], changes: Changes) -> dict[str, Complexes]:
    """The lines' impedances after the factors on Z0 and on X. A cable type is done as one stack."""
    alike = defaultdict(list)
    for line in branches:
        logs = changes[ZERO_SEQUENCE].get(line.name, 0.0), changes[REACTANCE].get(line.name, 0.0)
        if any(logs):
            ends = zip(*(terminal.nodes for terminal in line.terminals), strict=True)
            alike[logs, tuple(pair == (GROUND, GROUND) for pair in ends)].append(line)
    found: dict[str, Complexes] = {}
    for (logs, is_earthed), lines in alike.items():
        zero_sequence_more, reactance_more = np.expm1(logs)
        ohm = np.array([line.law.impedance_ohm for line in lines])
        ohm = ohm + zero_sequence_more * ohm.mean(axis=(1, 2), keepdims=True)  # the mean is Z0 / 3
        ohm = ohm + 1j * reactance_more * _kron_reduced(ohm, np.array(is_earthed)).imag
        found.update(zip((line.name for line in lines), ohm, strict=True))
    return found


def _kron_reduced(ohm: Complexes, is_earthed: Bools) -> Complexes:
    """A stack of impedances with the earthed conductors folded in, and zero in their places."""
    if not is_earthed.any():
        return ohm
    earthed_rows = ohm[:, is_earthed]
    induced = np.linalg.solve(earthed_rows[:, :, is_earthed], earthed_rows)
    return (ohm - ohm[:, :, is_earthed] @ induced) * np.outer(~is_earthed, ~is_earthed)


class Entries(NamedTuple):
    """The entries of a sparse matrix over the state, in per unit, with the branch of each."""

    row: Ints
    column: Ints
    value: Complexes
    element: Ints  # the branch's index in the assembly
    side: Ints  # from 0: the terminal that draws the current, in a row of Kirchhoff's law

    def where(self, chosen: Bools | Ints) -> Entries:
        return Entries(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class LawPart:
    """A constant part of the laws, which is multiplied by each effect's factor to its `powers`.

    A part with an `added_by` effect is not in the laws yet: the sum of that effect's changes
    multiplies it as well. Its columns are all voltages, or all currents.
    """

    entries: Entries
    powers: dict[str, int] = field(default_factory=dict)
    added_by: str | None = None


def law_parts(parameters: Sequence[Parameter], network: Network, circuit: Circuit) -> list[LawPart]:
    """The parts of the laws that the parameters change, about `network` as it is.

    `circuit` is the network's own, or a reduction that keeps both ends of these branches. The
    rows are Kirchhoff's law at each node, and then `A V - Z J` for each series current.
    """
    owners = _owners(parameters, network)
    has = {effect: np.diff(matrix.indptr) > 0 for effect, matrix in owners.items()}
    elements = list(network.grid.elements.values())
    on_transformer = has[RATIO] | has[IMPEDANCE] | has[MAGNETISING] | has[NO_LOAD_LOSS]
    transformers = {
        index: item
        for index in np.flatnonzero(on_transformer).tolist()
        if isinstance(item := elements[index], Branch) and item.rated_v
    }
    parts = [
        *_impedance_parts(circuit, has),
        *_ratio_parts(network, circuit, {k: t for k, t in transformers.items() if has[RATIO][k]}),
        *_shunt_parts(network, circuit, transformers),
    ]
    # Keep only the entries that some parameter moves.
    moved = []
    for part in parts:
        effects = [part.added_by] if part.added_by else [e for e, n in part.powers.items() if n]
        is_moved = np.zeros(len(part.entries.row), bool)
        for effect in effects:
            is_moved |= has[effect][part.entries.element]
        if (is_moved := is_moved & (part.entries.value != 0)).any():
            moved.append(replace(part, entries=part.entries.where(is_moved)))
    return moved


def _owners(parameters: Sequence[Parameter], network: Network) -> dict[str, Sparse]:
    """For each effect, a matrix of elements by parameters that has 1 where one has it there."""
    index, owners = network.grid.assembly.element_index, {}
    for effect in BRANCH_EFFECTS:
        pairs = [(index[name], k) for k, p in enumerate(parameters) for name in getattr(p, effect)]
        places = tuple(np.array(pairs, np.intp).reshape(-1, 2).T)
        owners[effect] = sparse.csr_array(
            (np.ones(len(pairs)), places), (len(index), len(parameters))
        )
    return owners


def _impedance_parts(circuit: Circuit, has: dict[str, Bools]) -> Iterator[LawPart]:
    """`-Z J`. An impedance is split by sequence, or into R and X, only if a parameter needs it."""
    element, nodes = circuit.series_element, circuit.nodes
    lines = selection(np.where(has[ZERO_SEQUENCE][element], element, -1), len(has[ZERO_SEQUENCE]))
    mean_entries = (lines.T @ circuit.impedance @ lines).diagonal() / 3**2
    zero_sequence = lines @ sparse.diags_array(mean_entries) @ lines.T
    for matrix, power in ((circuit.impedance - zero_sequence, 0), (zero_sequence, 1)):
        ohm = sparse.coo_array(matrix)
        owner, powers = element[ohm.row], {IMPEDANCE: 1, ZERO_SEQUENCE: power}
        whole = Entries(nodes + ohm.row, nodes + ohm.col, -ohm.data, owner, np.zeros_like(owner))
        reactance = 1j * whole.value.imag * has[REACTANCE][owner]
        yield LawPart(whole._replace(value=whole.value - reactance), powers)
        yield LawPart(whole._replace(value=reactance), powers | {REACTANCE: 1})


def _ratio_parts(
    network: Network, circuit: Circuit, transformers: dict[int, Branch]
) -> Iterator[LawPart]:
    """The tapped winding's share of `A V` in Ohm's law, and of `Aᵀ J` in Kirchhoff's."""
    assembly = network.grid.assembly
    tapped_side, tapped_bus = np.full((2, len(assembly.element_index)), -1)
    for index, transformer in transformers.items():
        tapped_side[index] = transformer.tapped_side
        tapped_bus[index] = assembly.bus_index[transformer.terminals[transformer.tapped_side].bus]
    incidence = sparse.coo_array(circuit.incidence)
    owner = circuit.series_element[incidence.row]
    in_ohms_law = Entries(
        circuit.nodes + incidence.row, incidence.col, incidence.data, owner, tapped_side[owner]
    ).where(circuit.node_bus[incidence.col] == tapped_bus[owner])
    yield LawPart(in_ohms_law, {RATIO: -1})
    yield LawPart(in_ohms_law._replace(row=in_ohms_law.column, column=in_ohms_law.row), {RATIO: -1})


def _shunt_parts(
    network: Network, circuit: Circuit, transformers: dict[int, Branch]
) -> Iterator[LawPart]:
    """The transformers' `Y V`. A tap divides an entry once for each end that is on its winding."""
    assembly = network.grid.assembly
    places = zip(circuit.node_bus.tolist(), circuit.node_number.tolist(), strict=True)
    node_at = {place: node for node, place in enumerate(places)}
    found = defaultdict(list)
    for index, transformer in transformers.items():
        side, bus, node = np.array(
            [
                (side, bus := assembly.bus_index[terminal.bus], node_at.get((bus, number), -1))
                for side, terminal in enumerate(transformer.terminals)
                for number in terminal.nodes
            ]
        ).T
        base_v = assembly.bus_base_v[bus] * (node >= 0)  # zero drops ground and dead nodes
        per_unit = np.outer(base_v, base_v) / assembly.base_va
        is_tapped = (side == transformer.tapped_side).astype(int)
        for kind, admittance_s in _shunts(transformer):
            row, column = np.nonzero(admittance := admittance_s * per_unit)
            owner, tapped_ends = np.full(len(row), index), is_tapped[row] + is_tapped[column]
            found[kind].append(
                (node[row], node[column], admittance[row, column], owner, side[row], tapped_ends)
            )
    for (impedance_power, added_by), pieces in found.items():
        *arrays, tapped_ends = map(np.concatenate, zip(*pieces, strict=True))
        for ends in range(3):
            entries = Entries(*arrays).where(tapped_ends == ends)
            yield LawPart(entries, {IMPEDANCE: impedance_power, RATIO: -ends}, added_by)


def _shunts(transformer: Branch) -> Iterator[tuple[tuple[int, str | None], Complexes]]:
    """Each admittance that a tap scales, after its power of k and the effect that adds it."""
    rest_s, plate = transformer.law.shunt_s, transformer.nameplate
    if plate and plate.earthing_s is not None:
        rest_s = rest_s - plate.earthing_s
    if plate and plate.leakage_s is not None:
        rest_s = rest_s - plate.leakage_s
        yield (-1, None), plate.leakage_s
    if plate and plate.core:
        yield (0, MAGNETISING), plate.core.magnetising_s
        yield (0, NO_LOAD_LOSS), plate.core.no_load_loss_s
    yield (0, None), rest_s


def metered_parts(
    parts: Sequence[LawPart],
    network: Network,
    circuit: Circuit,
    seen: Observations,
    probes: Sequence[Probe],
) -> list[LawPart]:
    """The same for the currents that meters read at the terminals of transformers.

    Such a current is the transformer's own share of a row of Kirchhoff's law, so a parameter
    changes it even if the state stays. `probes` are those of `seen`, over the state of `circuit`.
    The rows of the result number their sites, in order.
    """
    drawing = [(part, part.entries.where(part.entries.row < circuit.nodes)) for part in parts]
    changed = {element for _, entries in drawing for element in entries.element.tolist()}
    index, is_balanced = network.grid.assembly.element_index, network.grid.balanced is not None
    sides = pd.to_numeric(pd.Series(seen.column("side")), errors="coerce").fillna(1).clip(lower=1)
    first_sites = np.cumsum([0, *(len(probe.sites) for probe in probes)]).tolist()
    found = []
    for probe, name, side, phase, first_site in zip(
        probes, seen.column("element"), sides, seen.column("phase"), first_sites, strict=False
    ):
        if probe.quantity in VOLTAGES or (element := index.get(name.lower())) not in changed:
            continue
        for part, entries in drawing:
            at_terminal = entries.where((entries.element == element) & (entries.side == side - 1))
            for row, site in enumerate(probe.sites, first_site):
                if site.voltage:  # its current is that of the first node of its voltage
                    node, turn = site.voltage[0]
                    phases = 3 if is_balanced and phase == "total" else 1
                    weight = (at_terminal.row == node) * turn * phases
                else:  # the current that returns, which is none in a balanced network
                    weight = np.full(len(at_terminal.row), 0 if is_balanced else -1)
                read = at_terminal._replace(
                    row=np.full(len(at_terminal.row), row), value=at_terminal.value * weight
                )
                if weight.any():
                    found.append(replace(part, entries=read.where(weight != 0)))
    return found


def derivatives(
    parts: Iterable[LawPart], parameters: Sequence[Parameter], network: Network, state_size: int
) -> tuple[Ints, Ints, Sparse]:
    """Distinct pairs of a row and a parameter, and each one's derivative as a row over the state.

    A derivative is by the parameter's entry of `Correction.logs`.
    """
    owners, count = _owners(parameters, network), max(len(parameters), 1)
    pairs, columns, values = [np.zeros(0, np.int64)], [np.zeros(0, np.intp)], [np.zeros(0, complex)]
    for part in parts:
        for effect, power in ({part.added_by: 1} if part.added_by else part.powers).items():
            if power:
                owned = sparse.coo_array(owners[effect][part.entries.element])
                entries = part.entries.where(owned.row)
                pairs.append(entries.row.astype(np.int64) * count + owned.col)
                columns.append(entries.column)
                values.append(power * owned.data * entries.value)
    distinct, pair = np.unique(np.concatenate(pairs), return_inverse=True)
    matrix = sparse.csr_array(
        (np.concatenate(values), (pair, np.concatenate(columns))), (len(distinct), state_size)
    )
    return distinct // count, distinct % count, matrix
