"""Apply a calibration to records that have been edited since it was made, element by element.

A calibration keeps a *signature* of each element: its place, impedance, ratio, core and state, as
they were on record and as it corrected them. Each of those is then compared with today's record.

    as it was on record     the correction still applies
    as it was corrected     the record has taken the correction in, so it is not made again
    anything else           someone has edited it, and the edit has the last word
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dsse_opt.errors import InputError, listing
from dsse_opt.measurements.meter_errors import ChannelName, MeterErrors
from dsse_opt.network.connections import Connection, connections
from dsse_opt.network.elements import Branch, Element
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import BRANCH_EFFECTS, MAGNETISING, NO_LOAD_LOSS, RATIO, Parameter
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.wiring import Edit, ForeignMeter, Reconnection, Rotation, UnrecordedLoad

Signature = dict[str, Any]
# For each element, its signature on record, and what differs from that after the calibration. An
# element that the calibration added has none on record.
Signatures = dict[str, tuple[Signature | None, Signature]]
Value = TypeVar("Value")

_SAME = 1e-5  # as a share. A script of edits has nine digits, and no meter can see the fifth
_ASPECT_OF = {RATIO: "ratio", MAGNETISING: "core", NO_LOAD_LOSS: "core"}


def _signature(element: Element) -> Signature:
    found: Signature = {"place": [[side.bus, list(side.nodes)] for side in element.terminals]}
    if not isinstance(element, Branch):
        return found
    law, plate = element.closed_law or element.switched_on_law or element.law, element.nameplate
    parts = law.impedance_ohm.real, law.impedance_ohm.imag
    sizes = [size for part in parts for size in (np.abs(part).sum(), part.trace())]
    sizes += [np.abs(law.shunt_s).sum()] * element.is_shunt
    numbers = {"impedance": [plate.impedance_percent] if plate else sizes}
    if element.has_ratio:
        sides = np.repeat(range(len(element.terminals)), [len(t.nodes) for t in element.terminals])
        turns, is_tapped = np.abs(law.incidence), sides == element.tapped_side
        numbers["ratio"] = [(turns @ ~is_tapped).sum() / (turns @ is_tapped).sum()]
    if plate and plate.core:
        numbers["core"] = [plate.core.magnetising_percent, plate.core.no_load_loss_percent]
    rounded = {name: [float(f"{size:.7g}") for size in sizes] for name, sizes in numbers.items()}
    return found | rounded | {"state": element.is_closed}


def signatures(network: Network) -> dict[str, Signature]:
    return {name: _signature(element) for name, element in network.grid.elements.items()}


def signatures_of(correction: Correction) -> Signatures:
    recorded = signatures(correction.record)
    return {
        name: (
            old := recorded.get(name),
            {k: v for k, v in corrected.items() if v != (old or {}).get(k)},
        )
        for name, corrected in signatures(correction.network).items()
    }


def is_same_feeder(alike: int, old: Collection[str], new: Collection[str]) -> bool:
    """Two feeders may share many names. They do not share half of their elements, size and all."""
    return 2 * alike >= max(len(old), len(new))


def _are_equal(first: Any, second: Any) -> bool:
    if not (isinstance(first, list) and isinstance(second, list)) or isinstance(first[0], list):
        return bool(first == second)
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(abs(a - b) <= _SAME * abs(b) + 1e-12 for a, b in pairs)


class Edits:
    """How today's record differs from the one that a calibration was made for."""

    def __init__(self, known: Signatures, network: Network) -> None:
        today = signatures(network)
        self.new = [name for name in today if name not in known]
        self.gone = [name for name, (old, _) in known.items() if old and name not in today]
        self.edited, self.taken_in = list[str](), list[str]()
        self._changed: dict[str, set[str]] = {}  # the aspects that are not as they were on record
        for name in (name for name in today if name in known):
            old, present = known[name][0] or {}, today[name]
            corrected = old | known[name][1]
            if changed := {key for key in present if not _are_equal(present[key], old.get(key))}:
                self._changed[name] = changed
                is_taken_in = all(_are_equal(present[key], corrected.get(key)) for key in changed)
                (self.taken_in if is_taken_in else self.edited).append(name)
        self._today = today.keys()
        alike = len(today) - len(self.new) - len(self.edited)
        self.is_same_feeder = is_same_feeder(alike, known, today)

    def holds(self, name: str, *aspects: str) -> bool:
        """Whether an element is still there, with these aspects as they were on record."""
        return name in self._today and self._changed.get(name, set()).isdisjoint(aspects)

    def in_words(self) -> str:
        parts = {
            "New, and taken as on record": self.new,
            "Gone": self.gone,
            "Edited, and taken as they now are": self.edited,
            "Corrected in the records already, and not again": self.taken_in,
        }
        return ". ".join(f"{what}: {listing(names)}" for what, names in parts.items() if names)


def adapted(correction: Correction, known: Signatures, label: str) -> tuple[Correction, str]:
    """The correction for its `record`, which is not that of the signatures, and a warning.

    Raises `InputError` if the record is another feeder's.
    """
    network, edits = correction.record, Edits(known, correction.record)
    if not edits.is_same_feeder:
        raise InputError(
            f"{label} was made for another network than {network.name}: fewer than half of the "
            "elements are the same in both. Calibrate this one"
        )
    if not (said := edits.in_words()):
        return correction, ""
    first, lasting = (
        len(correction.parameters),
        len(correction.parameters) + len(correction.options),
    )
    parameters = list(_parameters(correction, edits))
    matches, relabelled = _matched_connections(correction, network)
    options = {
        k: (matches[item], phase)
        for k, (item, phase) in enumerate(correction.options, first)
        if item in matches and phase in matches[item].options
    }
    rows = [*(k for k, *_ in parameters), *options, *range(lasting, len(correction.draws))]
    names = _Renaming(relabelled)
    changed = replace(
        correction,
        parameters=tuple(item for _, item, _ in parameters),
        logs=np.array([log for *_, log in parameters]),
        phases={new: correction.phases[old] for old, new in matches.items()},
        switches={
            n: is_closed for n, is_closed in correction.switches.items() if edits.holds(n, "state")
        },
        lasting=tuple(replace(e, channels=names.each(e.channels)) for e in correction.lasting),
        errors=correction.errors and names.errors(correction.errors),
        options=tuple(options.values()),
        draws=correction.draws[rows],
        wiring=tuple(edit for edit in correction.wiring if _still_applies(edit, edits, network)),
        movers={name: mover for name, mover in correction.movers.items() if edits.holds(name)},
        relabelled=relabelled,
    )
    return changed, f"the records have been edited since {label} was made. {said}"


def _parameters(correction: Correction, edits: Edits) -> Iterator[tuple[int, Parameter, float]]:
    """Each with its old number and its change. For the branches that have been edited there is a
    twin that changes nothing, and keeps the doubt."""
    for k, (item, log) in enumerate(zip(correction.parameters, correction.logs, strict=True)):
        if not item.branches:
            yield k, item, log
        for applies in (True, False) if item.branches else ():
            targets = {
                effect: tuple(
                    name
                    for name in getattr(item, effect)
                    if edits.holds(name)
                    and edits.holds(name, _ASPECT_OF.get(effect, "impedance")) == applies
                )
                for effect in BRANCH_EFFECTS
            }
            if any(targets.values()):
                yield k, replace(item, **targets), log * applies  # type: ignore[arg-type]


def _matched_connections(
    correction: Correction, network: Network
) -> tuple[dict[Connection, Connection], dict[tuple[str, str, int], int]]:
    """Today's connection for each that is still where it was. The readings of one whose phase has
    been edited may still bear the old phase, so that is mapped to the new one."""
    today = {item.element: item for item in connections(network)}
    matches, relabelled = {}, dict[tuple[str, str, int], int]()
    for old in (old for old in correction.phases if old.element in today):
        new = today[old.element]
        if (bus := f"bus.{old.bus}") not in old.members:  # its meter was not this customer's
            members, followers = (
                tuple(n for n in names if n != bus) for names in (new.members, new.followers)
            )
            new = replace(new, members=members, followers=followers)
        if (new.bus, new.phase) == (old.bus, old.phase) and correction.phases[old] in new.options:
            matches[old] = new
        elif new.phase != old.phase:
            places = ((name, bus) for name in new.members for bus in (new.bus, *new.lateral))
            relabelled |= {(*place, old.phase): new.phase for place in places}
    return matches, relabelled


def _still_applies(edit: Edit, edits: Edits, network: Network) -> bool:
    if isinstance(edit, Reconnection):
        names = (edit.service,) if edit.service else edit.members
        return edit.to in network.buses and all(edits.holds(name, "place") for name in names)
    if isinstance(edit, UnrecordedLoad):
        elements = network.grid.elements
        has_new = any(elements[name].terminals[0].bus == edit.bus for name in edits.new)
        return edit.bus in network.buses and edit.name not in elements and not has_new
    if isinstance(edit, Rotation):
        return edit.element.removeprefix("bus.") in network.buses or edits.holds(
            edit.element, "place"
        )
    if isinstance(edit, ForeignMeter):
        return edits.holds(edit.customer, "place")
    return edits.holds(edit.line, "impedance", "place")


class _Renaming:
    """What is known of a channel holds under its old phase and under its new one."""

    def __init__(self, relabelled: Mapping[tuple[str, str, int], int]) -> None:
        self._phases = {(name, str(old)): str(new) for (name, _, old), new in relabelled.items()}

    def each(self, names: Iterable[ChannelName]) -> tuple[ChannelName, ...]:
        found = []
        for name in names:
            first, dash, rest = name.phase.partition("-")
            new = self._phases.get((name.element, first), first)
            found += [name, name._replace(phase=new + dash + rest)]
        return tuple(dict.fromkeys(found))

    def _keys(self, known: Mapping[ChannelName, Value]) -> dict[ChannelName, Value]:
        return {new: value for name, value in known.items() for new in self.each([name])}

    def errors(self, errors: MeterErrors) -> MeterErrors:
        return replace(
            errors,
            resolutions=self._keys(errors.resolutions),
            extra_scatter=self._keys(errors.extra_scatter),
            spreads=self._keys(errors.spreads),
            exporters=self.each(errors.exporters),
            faults=[replace(f, channel=n) for f in errors.faults for n in self.each([f.channel])],
        )
