"""Kinds of fault that a user adds. Each fault changes a line's series impedance or adds a shunt."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.joints import drops_in, lines_as_fitted
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_value
from dsse_opt.errors import InputError
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network
from dsse_opt.unknowns.wiring import Edit, LineFault, as_pairs


@dataclass(frozen=True, eq=False)
class PossibleFault:
    """One fault that a line may have.

    Parameters
    ----------
    line : str
        The line's name, such as ``"line.m3"``.
    what : str
        A few words for the table, such as ``"a leak to earth from phase 1"``.
    series_ohm, shunt_siemens : matrix, optional
        What a fault of size one adds to the line's series impedance, and to the admittance at its
        second end. Each is symmetric, with a row for each of the line's conductors.
    size_sigma : float, optional
        If given, the size is estimated. It is above zero, and this is its prior's sigma.
    probability : float, optional
        Its chance before the readings are seen. By default, all the faults of a kind share 1%.
    """

    line: str
    what: str
    _: KW_ONLY
    series_ohm: ArrayLike | None = None
    shunt_siemens: ArrayLike | None = None
    size_sigma: float | None = None
    probability: float | None = None


class FaultKind(ABC):
    """A kind of fault of your own, which competes with all the others in `calibrate`.

    Its findings have its `name` as their `parameter` in the table of corrections.
    """

    name: str

    @abstractmethod
    def candidates(self, network: Network) -> Iterable[PossibleFault]:
        """The faults to look for, in the network on record."""


class UserKind(Kind):
    """A user's `FaultKind`, as the search takes it. Constructing it checks the candidates."""

    def __init__(self, kind: FaultKind, network: Network, stock_names: Iterable[str]) -> None:
        if not isinstance(kind, FaultKind):
            raise InputError(
                f"each of fault_kinds must be an instance of a FaultKind, not {kind!r}"
            )
        name = getattr(kind, "name", None)
        if not (name and isinstance(name, str)) or name in stock_names:
            raise InputError(f"{type(kind).__name__} needs a `name` that no stock parameter has")
        self._name = name
        self._faults = {
            self._checked(candidate, network): candidate for candidate in kind.candidates(network)
        }

    def _checked(self, fault: PossibleFault, network: Network) -> LineFault:
        if not isinstance(fault, PossibleFault):
            raise InputError(f"each candidate of {self._name} must be a PossibleFault: {fault!r}")
        line, label = network.grid.elements.get(fault.line.lower()), f"{fault.what} at {fault.line}"
        if not (isinstance(line, Branch) and line.is_plain_line):
            raise InputError(
                f"{label}: the network has no such line, or it is a switch. Name a line as "
                "`network.elements` does"
            )
        shape, given = line.law.impedance_ohm.shape, (fault.series_ohm, fault.shunt_siemens)
        matrices = [
            np.asarray(np.zeros(shape) if matrix is None else matrix, complex) for matrix in given
        ]
        for matrix in matrices:
            if matrix.shape != shape or not (
                np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
            ):
                raise InputError(f"{label}: give a symmetric matrix of {shape[0]} by {shape[0]}")
        if not np.any(matrices):
            raise InputError(f"{label}: give series_ohm or shunt_siemens, or it changes nothing")
        if fault.size_sigma is not None and not 0 < fault.size_sigma < np.inf:
            raise InputError(f"{label}: size_sigma must be above zero")
        if fault.probability is not None and not 0 < fault.probability < 1:
            raise InputError(f"{label}: the probability must be between 0 and 1")
        series, shunt = map(as_pairs, matrices)
        return LineFault(line.name, self._name, fault.what, series, shunt)

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        held = {replace(fault, size=1.0): fault.size for fault in residuals.held(LineFault)}
        lines = lines_as_fitted(residuals)
        for edit, fault in self._faults.items():
            chance = fault.probability or FALSE_ALARM / len(self._faults)
            effect, classes = _effect(edit, lines[edit.line], residuals)
            if classes > 0:
                yield Candidate(
                    edit,
                    f"{self._name} in {edit.line}",
                    np.log(chance / (1 - chance)),
                    effect,
                    size_sigma=fault.size_sigma,
                    too_small=(-np.inf, 1 / classes),
                    present=held.get(edit, 0.0),
                )

    def applied(self, edit: Edit, size: float) -> Edit:
        assert isinstance(edit, LineFault)
        return replace(edit, size=float(size))

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, LineFault)
        return f"{edit.what} at {edit.line}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        edit = finding.edit
        assert isinstance(edit, LineFault)
        text = f"The readings show {edit.what}"
        if np.isfinite(finding.size_sigma):
            text += f", of size {edit.size:.3g} ± {critical_value() * finding.size_sigma:.1g}"
        text += f"; the record misses a voltage by up to {finding.effect_v:.2g} V"
        other = next((place for place in finding.places if place != edit), None)
        text += f"; {self.name(other)} fits about as well" if other else ""
        sizes = 0.0, edit.size, finding.size_sigma
        return Description(edit.line, self._name, text, *sizes, is_in_doubt=bool(other))


def _effect(fault: LineFault, line: Branch, residuals: Residuals) -> tuple[Effect, float]:
    """For a size of one. With it comes the most voltage that it loses, or power that it draws, as a
    multiple of the usual meter's class."""
    rows, drops = drops_in(line, fault.impedance_ohm(line), residuals)
    end = line.terminals[1]
    nodes = residuals.nodes(end.bus)
    is_live = np.array([node in nodes for node in end.nodes])
    live = [nodes[node] for node in end.nodes if node in nodes]
    per_unit = residuals.base_v(end.bus) ** 2 / residuals.assembly.base_va
    drawn = per_unit * fault.shunt_s[np.ix_(is_live, is_live)] @ residuals.states[live]
    classes = [
        np.abs(values).max(initial=0) / (CLASS_SIGMAS * np.median(sigmas))
        for values, quantity in ((drops, "vm"), (drawn, "p"))
        if len(sigmas := residuals.stated_sigmas(quantity))
    ]
    laws = [*zip(rows.tolist(), -drops, strict=True), *zip(live, drawn, strict=True)]
    return Effect(laws), float(max(classes, default=0))
