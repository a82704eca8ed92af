"""Sets that are merged one by one, to find a spanning tree or the edge that closes a loop.

SciPy has such a class too, but importing it loads `scipy.spatial`, a tenth of a second.
"""

from __future__ import annotations

from collections.abc import Hashable


class DisjointSets:
    """Anything that has not been merged is a set of its own."""

    def __init__(self) -> None:
        self._parent: dict[Hashable, Hashable] = {}

    def root(self, member: Hashable) -> Hashable:
        """The member that stands for this one's set."""
        parent = self._parent
        while (above := parent.get(member, member)) != member:
            parent[member] = parent.get(above, above)  # which halves the path for the next time
            member = parent[member]
        return member

    def are_joined(self, first: Hashable, second: Hashable) -> bool:
        return self.root(first) == self.root(second)

    def merge(self, first: Hashable, second: Hashable) -> bool:
        """Returns whether they were apart."""
        first, second = self.root(first), self.root(second)
        self._parent[second] = first
        return first != second
