"""Detect a three-phase meter whose phases are rotated or swapped."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.measurements.meter_errors import ChannelName
from dsse_opt.measurements.quantities import POWERS, parse_phase
from dsse_opt.unknowns.wiring import Edit, Rotation

_PHASES = (1, 2, 3)
_OTHER_ORDERS = list(permutations(_PHASES))[1:]


class RotatedMeters(Kind):
    """One candidate for each other order of each meter that reads all three phases alike.

    An order counts only if it changes some reading by more than the meter's class, on average.
    Otherwise it would only shuffle the meter's own errors, and may fit better by chance. It must
    also take away most of the meter's misfit, which may have another cause, such as a reversal.
    """

    comes_first = True

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        held = {
            (rotation.element, rotation.side): rotation.order
            for rotation in residuals.held(Rotation)
        }
        meters = _three_phase_meters(residuals)
        for (element, side), channels in meters.items():
            now = held.get((element, side), _PHASES)
            on_record = _reordering(channels, now, _PHASES, residuals)
            for order in _OTHER_ORDERS:
                effect = _reordering(channels, now, order, residuals)
                if order != now and not (
                    _is_beyond_class(effect, residuals) and _mends(effect, residuals)
                ):
                    continue
                yield Candidate(
                    Rotation(element, side, order),
                    f"order of {element} side {side}",
                    np.log(FALSE_ALARM / len(meters) / len(_OTHER_ORDERS)),
                    effect - on_record,
                    present=float(order == now),
                )

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, Rotation)
        return f"the order {_spelled(edit)} at the meter of {edit.element}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        edit = finding.edit
        assert isinstance(edit, Rotation)
        text = "What this meter calls phases 1, 2 and 3 are really phases {}, {} and {}"
        text = text.format(*edit.order)
        text += f"; the record misses a voltage by up to {finding.effect_v:.2g} V"
        other = next((place for place in finding.places if place != edit), None)
        text += f"; {self.name(other)} fits about as well" if other else ""
        return Description(
            edit.element, "rotation", text, to=_spelled(edit), is_in_doubt=bool(other)
        )


def _is_beyond_class(effect: Effect, residuals: Residuals) -> bool:
    sizes = (residuals.in_classes(reading, errors) for reading, errors in effect.errors)
    return any(residual @ residual > len(residual) for residual in sizes)


def _mends(effect: Effect, residuals: Residuals) -> bool:
    """Whether it takes away over half of the misfit against what all other readings predict."""
    readings = [reading for reading, _ in effect.errors]
    changes = np.nan_to_num(np.transpose([errors for _, errors in effect.errors]))
    before, weights = (
        residuals.withheld_errors[:, readings],
        residuals.linear.redundancy[:, readings],
    )
    return bool(2 * (weights * (before + changes) ** 2).sum() < (weights * before**2).sum())


def _spelled(rotation: Rotation) -> str:
    return "-".join(map(str, rotation.order))


def _renamed(name: ChannelName, phases: dict[int, int]) -> ChannelName:
    nodes = (phases.get(node, node) for node in parse_phase(name.phase))
    return name._replace(phase="-".join(map(str, nodes)) or name.phase)


def _three_phase_meters(residuals: Residuals) -> dict[tuple[str, int], dict[ChannelName, int]]:
    """Each one's channels. A meter of phasors is left out, as its angles show its order."""
    meters: dict[tuple[str, int], dict[ChannelName, int]] = defaultdict(dict)
    for k, name in enumerate(residuals.names):
        meters[name.element, name.side][name] = k
    moved = {name for item in residuals.correction.phases for name in item.members}
    turned = dict(zip(_PHASES, (2, 3, 1), strict=True))
    return {
        meter: channels
        for meter, channels in meters.items()
        if meter[0] not in moved
        and any(not name.is_pseudo and name.phase != "total" for name in channels)
        and all(name.quantity in ("vm", "cm", *POWERS) for name in channels)
        and all(_renamed(name, turned) in channels for name in channels)
    }


def _reordering(
    channels: dict[ChannelName, int],
    now: tuple[int, ...],
    order: tuple[int, ...],
    residuals: Residuals,
) -> Effect:
    """Each reading takes the place of the one that is now compared with its phase.

    It moves as it was read. A fitted gain stays behind, since it may only have made up for the
    present order, and would then count in favour of that.
    """
    takes_place_of = {label: now.index(phase) + 1 for label, phase in enumerate(order, 1)}
    read, weight, errors = residuals.now.as_read, residuals.now.weight, []
    value = residuals.now.value if read is None else read
    for name, k in channels.items():
        other = _renamed(name, takes_place_of)
        # A voltage between two phases has the same size from either end.
        back = other._replace(phase="-".join(other.phase.split("-")[::-1]))
        place = channels.get(other, channels.get(back, k))
        errors.append((place, (value[:, place] - value[:, k]) * weight[:, place]))
    return Effect(errors=errors)
