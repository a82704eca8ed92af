"""The rows of a least-squares problem in many parameters, stored part by part.

Most parameters touch only one subtree of the elimination's fronts. So the tree is cut into parts.
All that a part and those below it do to the rest passes through a few numbers for each snapshot,
which are its *message*. For each snapshot t, a part holds

    rows[t]    @ [own parameters, shared parameters, its children's messages[t]]
    message[t] @ [own parameters, shared parameters, its children's messages[t]]

The sum of squares is that of all the parts' rows. No matrix spans all the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dsse_opt.solvers.arrays import Vector


@dataclass(frozen=True, eq=False)
class Part:
    """Only this part touches its `local` parameters. `children` has the number of each earlier part
    that sends it a message, and where that message stands among the incoming ones."""

    local: Vector
    shared: Vector
    children: dict[int, slice]
    rows: Vector
    message: Vector

    @property
    def parameters(self) -> Vector:
        return np.append(self.local, self.shared)


def times(parts: Sequence[Part], changes: Vector) -> Iterator[Vector]:
    """Each part's rows times columns of changes of all the parameters, for each snapshot."""
    messages: dict[int, Vector] = {}
    for index, part in enumerate(parts):
        direct = np.tile(changes[part.parameters], (len(part.message), 1, 1))
        inputs = np.hstack([direct, *(messages.pop(child) for child in part.children)])
        messages[index] = part.message @ inputs
        yield part.rows @ inputs


def slopes_at(parts: Sequence[Part], change: Vector) -> Vector:
    """Snapshots by parameters: half the slope of each snapshot's sum of squares at this change."""
    errors = list(times(parts, change[:, None]))
    slopes = np.zeros((len(errors[0]), len(change)))
    pulls: dict[int, Vector] = {}
    for index, part in reversed(list(enumerate(parts))):
        pull = pulls.pop(index, np.zeros((len(slopes), 1, 0))) @ part.message
        pull += errors[index][:, None, :, 0] @ part.rows
        direct, incoming = np.split(pull, [len(part.parameters)], axis=2)
        slopes[:, part.parameters] += direct[:, 0]
        pulls |= {child: incoming[:, :, span] for child, span in part.children.items()}
    return slopes


def own_curvatures(parts: Sequence[Part], width: int) -> Vector:
    """The sum of squares for a unit change of each parameter. It is zero for those that several
    parts touch, whose effects meet on the way."""
    curvatures, touches = np.zeros((2, width))
    weights: dict[int, Vector] = {}  # rows over a message, with the squares that it causes above
    for index, part in reversed(list(enumerate(parts))):
        rows = part.rows
        if index in weights:
            rows = np.hstack([rows, weights.pop(index) @ part.message])
        direct, incoming = np.split(rows, [len(part.parameters)], axis=2)
        curvatures[part.parameters] = np.einsum("trc,trc->c", direct, direct)
        touches[part.parameters] += 1
        for child, span in part.children.items():
            weights[child] = np.asarray(np.linalg.qr(incoming[:, :, span], "r"))
    return curvatures * (touches == 1)
