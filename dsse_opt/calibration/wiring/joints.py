"""Detect a cable joint of high resistance, in the neutral or in a phase."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.places import is_in_line, stretch
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.arrays import Complexes, Ints
from dsse_opt.network.elements import GROUND, NEUTRAL, Branch
from dsse_opt.unknowns.wiring import WHOLE_CABLE, Edit, Joint

# The prior of the voltage that a joint loses at its largest current. Customers would report one
# that loses more than the 10% which EN 50160 allows a supply, and that is two sigmas here.
_DROP_SIGMA_PU = 0.05


class Joints(Kind):
    """One candidate for each conductor of each section of cable. A section that is longer or
    thinner than on record is a candidate too, so that it is not taken for a joint."""

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        if not len(sigmas := residuals.stated_sigmas("vm")):
            return
        held = {(joint.line, joint.conductor): joint.ohm for joint in residuals.held(Joint)}
        known, by_name, lines = {line for line, _ in held}, lines_as_fitted(residuals), []
        for run in residuals.feeding.sections(set(residuals.junctions)):
            names = [line.name for line, _ in run]
            lines += [] if known.intersection(names) else [by_name[names[len(names) // 2]]]
        lines += [by_name[name] for name in sorted(known)]
        joints = [
            (line, Joint(line.name, conductor)) for line in lines for conductor in _conductors(line)
        ]
        least_drop = CLASS_SIGMAS * float(np.median(sigmas))
        for line, joint in joints:
            rows, drops = _drops(joint, line, residuals)
            if (largest := np.abs(drops).max(initial=0)) > 0:
                yield Candidate(
                    joint,
                    f"joint in {line.name}",
                    np.log(FALSE_ALARM / len(joints)),
                    Effect(list(zip(rows.tolist(), -drops, strict=True))),
                    size_sigma=_DROP_SIGMA_PU / largest,
                    too_small=(-np.inf, least_drop / largest),
                    present=held.get((line.name, joint.conductor), 0.0),
                )

    def applied(self, edit: Edit, size: float) -> Edit:
        assert isinstance(edit, Joint)
        return replace(edit, ohm=float(size))

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, Joint)
        if edit.conductor == WHOLE_CABLE:
            return f"a longer or thinner cable at {edit.line}"
        return f"a joint in {_conductor_name(edit)} at {edit.line}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        joint, feeding = finding.edit, residuals.feeding
        assert isinstance(joint, Joint)
        line, chances = lines_as_fitted(residuals)[joint.line], Counter[str]()
        for place, chance in finding.places.items():
            chances.update({place.line: chance} if isinstance(place, Joint) else {})
        # Each section that may hold it, by its two ends.
        ends = {
            line.name: (feeding.above[run[0][1]][1], run[-1][1])
            for run in feeding.sections(set(residuals.junctions))
            for line, _ in run
        }
        ends.setdefault(joint.line, (line.terminals[0].bus, line.terminals[1].bus))
        where = stretch(
            {bus: 0 for line in (joint.line, *chances) for bus in ends.get(line, ())}, feeding
        )
        by_far_end = {ends[line][1]: chance for line, chance in chances.items() if line in ends}
        is_placed = is_in_line(ends[joint.line][1], by_far_end, feeding)
        others = (place for place in finding.places if isinstance(place, Joint))
        other = next((other for other in others if other.conductor != joint.conductor), None)
        alike = f"; {self.name(other)} fits about as well" if other else ""
        size = f"{joint.ohm:.2g} ± {critical_value() * finding.size_sigma:.1g} ohms"
        if joint.conductor == WHOLE_CABLE:
            factor = 1 + joint.ohm / line.law.impedance_ohm[0, 0].real
            text = f"Each phase has {size} more than on record, {where}{alike}"
            return Description(joint.line, "impedance", text, 1.0, factor, is_in_doubt=True)
        volts = np.abs(_drops(joint, line, residuals)[1]).max()
        volts *= residuals.base_v(line.terminals[0].bus)
        risk = "fire and shock" if joint.conductor == NEUTRAL else "fire"
        text = (
            f"There is a joint of {size} in {_conductor_name(joint)}, {where}. It loses up to "
            f"{volts:.2g} V, and is a risk of {risk}{alike}"
        )
        sizes = 0.0, joint.ohm, finding.size_sigma
        return Description(
            joint.line, "joint", text, *sizes, is_in_doubt=bool(other) or not is_placed
        )


def lines_as_fitted(residuals: Residuals) -> dict[str, Branch]:
    """Without the joints that have been found in them."""
    return {line.name: line for line in residuals.correction.without_joints.grid.branches}


def _conductors(line: Branch) -> list[int]:
    """A line of one conductor has nothing to tell its phase from its return, or from its length."""
    phases = [node for node in line.terminals[0].nodes if node not in (GROUND, NEUTRAL)]
    if len(line.terminals[0].nodes) == 1:
        return [WHOLE_CABLE]
    return [*phases, NEUTRAL, WHOLE_CABLE]


def _conductor_name(joint: Joint) -> str:
    return "the neutral" if joint.conductor == NEUTRAL else f"phase {joint.conductor}"


def _drops(joint: Joint, line: Branch, residuals: Residuals) -> tuple[Ints, Complexes]:
    if not line.law.impedance_ohm[0, 0].real > 0:
        return np.zeros(0, np.intp), np.zeros(0)
    return drops_in(line, joint.impedance_ohm(line), residuals)


def drops_in(line: Branch, ohm: Complexes, residuals: Residuals) -> tuple[Ints, Complexes]:
    """The line's rows of the laws, and the per-unit voltage that more impedance loses in each."""
    assembly, circuit = residuals.assembly, residuals.assembly.circuit
    index = assembly.element_index[line.name]
    rows = circuit.nodes + np.arange(*circuit.series_element.searchsorted([index, index + 1]))
    is_wired = np.any([terminal.nodes for terminal in line.terminals], axis=0)
    if len(rows) != is_wired.sum():
        return rows[:0], np.zeros(0)
    # A neutral that is earthed at both ends has no current of its own, and carries the phases'.
    currents = np.zeros((len(ohm), len(residuals.solved.x)), complex)
    currents[is_wired] = residuals.loaded_states[rows]
    if not is_wired.all():
        unwired_rows = line.law.impedance_ohm[~is_wired]
        currents[~is_wired] = -np.linalg.solve(unwired_rows[:, ~is_wired], unwired_rows @ currents)
        shares = np.eye(len(ohm), dtype=complex)[is_wired]
        shares[:, ~is_wired] = -np.linalg.solve(
            unwired_rows[:, ~is_wired], unwired_rows[:, is_wired]
        ).T
        ohm = shares @ ohm
    return rows, ohm @ currents * assembly.base_va / residuals.base_v(line.terminals[0].bus) ** 2
