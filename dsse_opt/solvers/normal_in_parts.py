"""The normal distribution of many values whose sum of squares is stored in parts.

The parts are eliminated one by one, children first. A part's *unknowns* are its own values, in
their prior sigmas, and the noise in its children's messages. Its *inputs* are its shared columns,
and the means of its children's messages, which depend only on shared columns. Then

    unknowns = follows @ inputs + root @ noise
    message  = sends   @ inputs + spread @ (the first entries of that noise)

The noise is standard normal, and is rotated so that the message depends on as little of it as it
can. That much of it becomes unknowns of the parent, with a unit prior. What is left at the end is a
dense quadratic in the shared columns. Nothing is approximated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.normal_distribution import DenseNormal, Prior, inverse_root
from dsse_opt.solvers.partitioned_rows import Part

_BAND = 512  # rows of the shared columns' quadratic that are added at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class _Factor:
    """One eliminated part."""

    values: Vector  # its own, by their places in the prior
    shared: Vector  # by their places among all the shared columns
    # For each child, where its noise stands among the unknowns, and its mean among the inputs.
    children: dict[int, tuple[slice, Vector]]
    follows: Vector
    root: Vector
    sends: Vector
    sent_noise: int
    kept_noise: slice  # where the other entries stand in the noise of all the values


@dataclass(frozen=True, eq=False)
class _Message:
    spread: Vector
    shared: Vector  # the columns that its mean depends on
    mean: Vector  # by those


class NormalInParts:
    """The sum of squares is that of the parts' rows, over `scale`. Of their columns that are no
    values, only `options` may change. Those end with the last column."""

    def __init__(self, parts: Sequence[Part], prior: Prior, options: Vector, scale: float) -> None:
        self._prior, width = prior, options[-1] + 1
        shared = np.setdiff1d(prior.columns, np.concatenate([part.local for part in parts]))
        self._value_of, self._shared_of = np.full((2, width), -1)
        self._value_of[prior.columns] = np.arange(len(prior.columns))
        self._shared_count = len(shared) + len(options)
        self._shared_of[np.append(shared, options)] = np.arange(self._shared_count)
        self._shared_values = values = self._value_of[shared]
        self._factors: list[_Factor] = []
        gram, messages = np.zeros((self._shared_count,) * 2), dict[int, _Message]()
        for index, part in enumerate(parts):
            incoming = [messages.pop(child) for child in part.children]
            messages[index] = self._eliminate(part, incoming, scale, gram)
        of_shared = Prior(np.arange(len(values)), prior.sigmas[values], prior.offsets[values])
        self._top = DenseNormal(gram, of_shared, 1)
        self.rest = self._top.rest

    def _eliminate(
        self, part: Part, incoming: list[_Message], scale: float, total: Vector
    ) -> _Message:
        """Append its factor, and add to the `total` quadratic of the shared columns."""
        values, shared = self._value_of[part.local], self._shared_of[part.shared]
        shared, offsets = shared[shared >= 0], self._prior.offsets[values]
        direct, by_means = self._by_unknowns(part, incoming, part.rows / scale**0.5)
        snapshots, _, width = direct.shape
        count, flat = width - len(shared), direct.reshape(direct.shape[0] * direct.shape[1], width)
        mixed = (by_means.mT @ direct).reshape(-1, width)
        gram = np.block(
            [[flat.T @ flat, mixed.T], [mixed, linalg.block_diag(*by_means.mT @ by_means)]]
        )
        gram[range(count), range(count)] += 1
        gram[: len(values), width - 1] += offsets
        gram[width - 1, width - 1] += offsets @ offsets
        inverse = inverse_root(gram[:count, :count])
        whitened = inverse.T @ gram[:count, count:]
        left, follows = gram[count:, count:] - whitened.T @ whitened, -inverse @ whitened

        direct, by_means = self._by_unknowns(part, incoming, part.message)
        flat = direct.reshape(-1, width)
        sends = np.hstack([flat[:, count:], linalg.block_diag(*by_means)])
        sends += flat[:, :count] @ follows
        root, spread = _rotated(inverse, flat[:, :count] @ inverse)

        # The inputs by the shared columns, of this part and of all below it.
        reach = np.unique(np.concatenate([shared, *(message.shared for message in incoming)]))
        inputs, children, top = np.zeros((len(left), len(reach))), {}, len(values)
        inputs[range(len(shared)), reach.searchsorted(shared)] = 1
        places = np.arange(len(shared), len(left)).reshape(snapshots, by_means.shape[2])
        for (child, span), message in zip(part.children.items(), incoming, strict=True):
            mean = places[:, span].ravel()
            inputs[np.ix_(mean, reach.searchsorted(message.shared))] = message.mean
            children[child] = slice(top, top := top + message.spread.shape[1]), mean
        weighted = left @ inputs
        for first in range(0, len(reach), _BAND):
            band, before = slice(first, first + _BAND), slice(first + _BAND)
            block = inputs[:, band].T @ weighted[:, before]
            total[np.ix_(reach[band], reach[before])] += block
            total[np.ix_(reach[:first], reach[band])] += block[:, :first].T

        first = self._factors[-1].kept_noise.stop if self._factors else len(self._shared_values)
        kept = slice(first, first + count - spread.shape[1])
        factor = _Factor(values, shared, children, follows, root, sends, spread.shape[1], kept)
        self._factors.append(factor)
        return _Message(spread, reach, sends @ inputs)

    def _by_unknowns(
        self, part: Part, incoming: list[_Message], rows: Vector
    ) -> tuple[Vector, Vector]:
        """Each snapshot's rows over the unknowns and the shared columns, and over the messages."""
        by_local, shared, messages = np.split(rows, [len(part.local), len(part.parameters)], axis=2)
        noise = [
            messages[:, :, span]
            @ message.spread.reshape(len(rows), span.stop - span.start, message.spread.shape[1])
            for span, message in zip(part.children.values(), incoming, strict=True)
        ]
        by_local = by_local * self._prior.sigmas[self._value_of[part.local]]
        shared = shared[:, :, self._shared_of[part.shared] >= 0]
        return np.concatenate([by_local, *noise, shared], axis=2), messages

    def following(self, options: Vector) -> Vector:
        return self._changes(np.vstack([self._top.following(options), options]))

    def root_times(self, noise: Vector) -> Vector:
        return self._changes(self._shared_for(noise[: len(self._shared_values)]), noise)

    def _shared_for(self, noise: Vector) -> Vector:
        return np.pad(self._top.root_times(noise), ((0, len(self.rest)), (0, 0)))

    def _changes(self, shared: Vector, noise: Vector | None = None) -> Vector:
        """Of all the values. The messages' means go up the tree, and their noise comes down."""
        cases, inputs = shared.shape[1], list[Vector]()
        for factor in self._factors:
            local_steps = np.empty((factor.follows.shape[1], cases))
            local_steps[: len(factor.shared)] = shared[factor.shared]
            for child, (_, mean) in factor.children.items():
                local_steps[mean] = self._factors[child].sends @ inputs[child]
            inputs.append(local_steps)
        changes, sent = np.empty((len(self._prior.columns), cases)), dict[int, Vector]()
        changes[self._shared_values] = shared[: len(self._shared_values)]
        for index, factor in reversed(list(enumerate(self._factors))):
            unknowns = factor.follows @ inputs.pop()
            if index in sent:
                unknowns += factor.root[:, : factor.sent_noise] @ sent.pop(index)
            if noise is not None:
                unknowns += factor.root[:, factor.sent_noise :] @ noise[factor.kept_noise]
            sigmas = self._prior.sigmas[factor.values, None]
            changes[factor.values] = sigmas * unknowns[: len(factor.values)]
            sent |= {child: unknowns[span] for child, (span, _) in factor.children.items()}
        return changes

    def pulled(self, pulls: Vector) -> tuple[Vector, Vector]:
        by_noise, by_inputs, sent = np.empty_like(pulls), list[Vector](), dict[int, Vector]()
        for index, factor in enumerate(self._factors):
            local_pulls = self._prior.sigmas[factor.values, None] * pulls[factor.values]
            local_pulls = np.vstack([local_pulls, *(sent.pop(child) for child in factor.children)])
            sent[index], by_noise[factor.kept_noise] = np.split(
                factor.root.T @ local_pulls, [factor.sent_noise]
            )
            by_inputs.append(factor.follows.T @ local_pulls)
        count = len(self._shared_values)
        by_shared = np.pad(pulls[self._shared_values], ((0, len(self.rest)), (0, 0)))
        for factor in reversed(self._factors):
            local_pulls = by_inputs.pop()
            by_shared[factor.shared] += local_pulls[: len(factor.shared)]
            for child, (_, mean) in factor.children.items():
                by_inputs[child] += self._factors[child].sends.T @ local_pulls[mean]
        by_noise[:count], by_options = self._top.pulled(by_shared[:count])
        return by_noise, by_options + by_shared[count:]

    def variances(self) -> Vector:
        """What the shared values' noise causes, and then what each part's does."""
        by_shared = self._changes(self._shared_for(np.eye(len(self._shared_values))))
        variances, sent = np.square(by_shared).sum(axis=1), dict[int, Vector]()
        for index, factor in reversed(list(enumerate(self._factors))):
            weighted = factor.root.copy()
            if index in sent:  # the covariance of the noise that the parent has had its say on
                weighted[:, : factor.sent_noise] @= sent.pop(index)
            local_variances = np.einsum("ij,ij->i", weighted, factor.root)[: len(factor.values)]
            variances[factor.values] += self._prior.sigmas[factor.values] ** 2 * local_variances
            for child, (span, _) in factor.children.items():
                sent[child] = weighted[span] @ factor.root[span].T
        return variances


def _rotated(root: Vector, spread: Vector) -> tuple[Vector, Vector]:
    """Both times one orthogonal matrix, and `spread` without the columns that this makes zero."""
    if len(spread) >= len(root):
        return root, spread
    if not len(spread):
        return root, spread[:, :0]
    (reflections, factors), upper = linalg.qr(spread.T, mode="raw")
    work = 64 * len(root) + 65 * 64  # what LAPACK asks for at its largest block size
    return linalg.lapack.dormqr("R", "N", reflections, factors, root, work)[0], upper.T
