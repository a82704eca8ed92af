"""Say where a fault is, as closely as the readings can tell."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.errors import listing
from dsse_opt.network.feeding import Feeding


def stretch(buses: Collection[str], feeding: Feeding) -> str:
    """In words: the part of the network that holds all these buses."""
    paths = [feeding.path(bus) for bus in buses]
    passed = Counter(bus for path in paths for bus in path)
    shared = [bus for bus in paths[0] if passed[bus] == len(paths)]
    ends = [bus for bus in buses if passed[bus] == 1]
    if len(buses) == 1 or not shared:
        return f"at bus {listing(ends)}"
    far = f"bus {ends[0]}" if len(ends) == 1 else f"the buses {listing(ends)}"
    return f"between bus {shared[0]} and {far}"


def middle(chances: Mapping[str, float], feeding: Feeding) -> str:
    """The last bus that the fault is more likely than not at or beyond. A crew that starts there
    has the shortest way to go."""
    beyond = Counter[str]()
    for bus, chance in chances.items():
        beyond.update(dict.fromkeys(feeding.path(bus), chance))
    likely = [bus for bus in beyond if 2 * beyond[bus] > sum(chances.values())]
    return max(likely, key=lambda bus: len(feeding.path(bus)), default=next(iter(chances)))


def is_in_line(bus: str, chances: Mapping[str, float], feeding: Feeding) -> bool:
    """Whether the fault is surely upstream or downstream of this bus, and on no other branch."""
    above = set(feeding.path(bus))
    aside = (other for other in chances if other not in above and bus not in feeding.path(other))
    return sum(chances[other] for other in aside) < FALSE_ALARM
