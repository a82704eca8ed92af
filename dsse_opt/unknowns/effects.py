"""The derivatives of the readings' errors and of the network's laws by what a correction holds.

Its columns are the parameters' changes, the options of phase, and the sizes of the lasting errors.
An option runs from 0, where the connection is now, to 1 on the other phase.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.quantities import CURRENTS, LOCAL, parse_phase
from dsse_opt.network.arrays import Complexes, Floats, Ints, selection
from dsse_opt.network.elements import Injection
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.shared_parameters import Columns
from dsse_opt.unknowns.branch_laws import LawPart, derivatives, law_parts, metered_parts
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.lasting_errors import EXPORT, GAIN


class Effects:
    """For one system on the corrected network. A line's charging is taken not to change."""

    def __init__(self, correction: Correction, system: System, seen: Observations) -> None:
        self._system, self._seen, self._correction = system, seen, correction
        self._assembly = correction.network.grid.assembly
        self._first_option = len(correction.parameters)
        self._first_lasting = self._first_option + len(correction.options)
        self.width = self._first_lasting + len(correction.lasting)
        network = correction.without_joints
        circuit = network.grid.assembly.circuit
        parts = law_parts(correction.parameters, network, circuit)
        rows, parameters, self._linear = derivatives(
            parts, correction.parameters, network, circuit.size
        )
        self._wire_terminals(metered_parts(parts, network, circuit, seen, seen.probes))
        self._of_impedance = np.flatnonzero(~np.isin(parameters, correction.taps))
        self._wire_options()
        owners = np.arange(len(correction.options)).repeat(3) + self._first_option
        # The laws are symmetric, so the map that restores a state also reduces their rows.
        rows, parameters = np.append(rows, self._nodes), np.append(parameters, owners)
        restore = system.layout.reduction.restore[:, : system.circuit.nodes + system.circuit.series]
        spread = sparse.coo_array(selection(rows, restore.shape[0]) @ restore)
        keys, entry = np.unique(
            spread.col * np.int64(self.width) + parameters[spread.row], return_inverse=True
        )
        self._reduce = sparse.csr_array((spread.data, (entry, spread.row)), (len(keys), len(rows)))
        row, parameter = np.divmod(keys, max(self.width, 1))
        self._hard = np.append(row, row + restore.shape[1]), np.tile(parameter, 2)
        self._soft = np.array(list(self._reading_terms()), np.intp).reshape(-1, 2).T
        self._lasting = np.array(list(self._lasting_terms()), np.intp).reshape(-1, 2).T

    def _wire_terminals(self, parts: list[LawPart]) -> None:
        """The derivatives of the currents that meters read at transformers, and their readings."""
        correction, size = self._correction, self._assembly.circuit.size
        self._sites, parameters, self._site_currents = derivatives(
            parts, correction.parameters, correction.network, size
        )
        readings = self._system.layout.function.owners[self._sites]
        quantities = [self._seen.probes[reading].quantity for reading in readings]
        self._is_current = np.isin(
            quantities, [quantity for quantity in CURRENTS if quantity not in LOCAL]
        )
        pairs, pair = np.unique(np.stack([readings, parameters]), axis=1, return_inverse=True)
        self._at_terminals, self._sum_sites = pairs, selection(pair.ravel(), pairs.shape[1]).T

    def _terminal_errors(self, states: Complexes, full: Complexes, now: Snapshot) -> Floats:
        """The derivatives of those readings' errors while the state stays, for each snapshot."""
        if not len(self._sites):
            return np.zeros((len(states), 0))
        _, by_phasor, by_current = self._system.layout.function.at(states, now.direction)
        slopes = np.where(
            self._is_current[:, None], by_phasor[self._sites], by_current[self._sites]
        )
        changes = self._sum_sites @ (slopes * (self._site_currents @ full)).real
        return changes.T * now.weight[:, self._at_terminals[0]]

    def _wire_options(self) -> None:
        """Each option's current, and the nodes that it leaves, goes to and returns through."""
        assembly, phases, nodes, ports = self._assembly, self._correction.phases, [], []
        elements = self._correction.network.grid.elements
        for item, phase in self._correction.options:
            bus = assembly.bus_index[self._correction.bus_of(item)]
            states = assembly.nodes_of(bus)
            nodes.append([states.get(node, -1) for node in (phases[item], phase, item.back)])
            node = assembly.first_nodes[bus] + list(states).index(phases[item])
            for name in (
                item.customers if isinstance(elements[item.element], Injection) else (item.element,)
            ):
                element_ports = assembly.ports.of(assembly.element_index[name])
                port = next(port for port in element_ports if assembly.ports.node[port] == node)
                ports.append((len(nodes) - 1, port))
        self._nodes: Ints = np.array(nodes, np.intp).reshape(-1, 3)
        option, drawing = np.array(ports, np.intp).reshape(-1, 2).T
        self._currents = selection(option, len(nodes)).T @ assembly.ports.current[drawing]

    def _reading_terms(self) -> Iterator[tuple[int, int]]:
        """Pairs of a reading and a column that it depends on."""
        correction, real = self._correction, defaultdict(list)
        names = ("element", "quantity", "phase", "pseudo")
        words = zip(*map(self._seen.column, names), strict=True)
        for index, (element, quantity, phase, pseudo) in enumerate(words):
            if pseudo is not True:
                real[element.lower(), quantity].append((index, phase))
        for column, parameter in enumerate(correction.parameters):
            yield from ((index, column) for meter in parameter.gain_of for index, _ in real[meter])
        for column, (item, _) in enumerate(correction.options, self._first_option):
            for name in item.followers:
                for index, phase in real[name, "vm"]:
                    if name != f"bus.{item.bus}" or parse_phase(phase)[0] == item.phase:
                        yield index, column

    def _lasting_terms(self) -> Iterator[tuple[int, int]]:
        """Pairs of a reading and a lasting error that it has."""
        readings = defaultdict(list)
        for index, name in enumerate(self._seen.errors.names if self._seen.errors else ()):
            readings[name].append(index)
        for column, error in enumerate(self._correction.lasting, self._first_lasting):
            yield from ((index, column) for name in error.channels for index in readings[name])

    def _lasting_errors(self, found: Floats, now: Snapshot) -> Floats:
        """The derivatives of the readings' errors by those. `found` are the readings' estimates."""
        (reading, column), seen = self._lasting, self._seen
        if seen.errors is None or now.as_read is None:
            return found[:, :0]
        kinds = np.array([error.kind for error in self._correction.lasting], object)
        kinds = kinds[column - self._first_lasting]
        by_gain = np.where(seen.is_real, found, -now.as_read)
        by_offset = np.tile(1 / seen.errors.base, (len(found), 1))
        by_offset[:, seen.pairs[:, 1]] *= now.value[:, seen.pairs[:, 0]]  # an angle turns a phasor
        by_export = by_offset * seen.errors.hides_export(now.as_read)
        slopes = np.select(
            [kinds == GAIN, kinds == EXPORT],
            [by_gain[:, reading], by_export[:, reading]],
            by_offset[:, reading],
        )
        return np.nan_to_num(slopes) * now.weight[:, reading]

    def phase_ratios(self, states: Complexes) -> Complexes:
        """Options by snapshots: the voltage on the other phase over that on the present one."""
        restore = self._system.layout.reduction.restore
        old, new, back = (
            selection(nodes, restore.shape[0]) @ restore @ states.T for nodes in self._nodes.T
        )
        return np.divide(new - back, old - back, out=np.ones_like(old), where=old != back)

    def columns(
        self,
        states: Complexes,
        now: Snapshot,
        held: Complexes | None = None,
        ratios: Complexes | None = None,
    ) -> tuple[Columns, Columns]:
        """Of the errors, in sigmas, and of the system's laws, at these reduced states.

        The currents through impedances, options and meters are those of the states `held`, if
        they are given. `ratios` stand in for the `phase_ratios`.
        """
        restore = self._system.layout.reduction.restore
        full = restore @ states.T
        loaded = full if held is None else restore @ held.T
        branches = self._linear @ full
        if held is not None:
            branches[self._of_impedance] = self._linear[self._of_impedance] @ loaded
        ratios = self.phase_ratios(states) if ratios is None else ratios
        amps = self._currents @ loaded
        moved = amps / np.where(ratios != 0, ratios, 1).conj()  # the same power on the other phase
        drawn = np.stack([-amps, moved, amps - moved], axis=1).reshape(-1, len(states))
        laws = (self._reduce @ np.vstack([branches, drawn])).T
        laws = np.hstack([laws.real, laws.imag]) * self._system.law_scale[self._hard[0]]

        reading, column = self._soft
        shares = np.ones((self._first_lasting, len(states)))
        shares[self._first_option :] = np.abs(ratios) - 1
        # The estimate and not the reading: its noise would go with the error's, and bias the gains.
        found = self._system.layout.function(states if held is None else held, now.direction)
        errors = [
            found[:, reading] * shares[column].T * now.weight[:, reading],
            self._terminal_errors(states, full, now),
            self._lasting_errors(found, now),
        ]
        reading, column = np.hstack([self._soft, self._at_terminals, self._lasting])
        return Columns(reading, column, np.hstack(errors)), Columns(*self._hard, laws)

    def follows(self, factors: Elimination, states: Complexes, now: Snapshot) -> Floats:
        """How each snapshot's unknowns move with each of the correction's draws."""
        draws = self._correction.draws
        draws = np.pad(draws, ((0, self.width - len(draws)), (0, 0)))
        return responses(factors, self.columns(states, now), draws)[0]


def responses(
    factors: Elimination, columns: tuple[Columns, Columns], changes: Floats
) -> tuple[Floats, Floats]:
    """How the unknowns follow each column of changes, and how the residuals move before they do."""
    soft = columns[0].times(changes, factors.slopes.pattern.shape[0])
    hard = columns[1].times(changes, factors.laws.rows.pattern.shape[0])
    return factors.step(factors.slopes, soft, hard), soft
