"""Follow one control through a series, from a noisy measure of its position in each snapshot.

The position is a hidden Markov chain (Rabiner, 1989). Its states are the whole steps, and between
each two of them a state for an interval in which the control moved, whose mean may be anywhere
between. In each snapshot the control moves with one chance, and short moves are the likelier.

    measure[t] = position[t] + bias + noise[t]

The bias is what lasting errors of the meters and of the records add. The habit of moving, the bias
and a factor on the noise's variance are chosen by their marginal likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dsse_opt.network.arrays import Floats, Ints

# The habits that are tried. Each has the chance of a move in a snapshot, the odds of a move that is
# one step longer, and the weight of moves within an interval: readings of one moment have none.
_HABITS = [(0.0, 0.5, 1.0), (0.001, 0.5, 1.0), (0.01, 0.5, 1.0)]
_HABITS += [(p, *rest) for p in (0.07, 0.3, 0.6) for rest in ((0.5, 1.0), (0.2, 1.0), (0.15, 0.02))]
_CHANCES, _LONGER, _WITHIN = np.array(_HABITS).T
_BIASES = np.arange(-4, 5) / 9
_NOISE_FACTORS = np.array([1.0, 3.0, 10.0, 100.0])
_NOISE_PRIOR = 1 / _NOISE_FACTORS / (1 / _NOISE_FACTORS).sum()  # the stated noise is the likeliest
_BIAS_SIGMA = 0.25  # in steps. The bias is within half a step, as more would be another step
_EVEN = 1 / 12  # the variance of an even spread over a width of one
_TINY = 1e-300
_CHUNK = 256  # snapshots, which bounds the memory


@dataclass(frozen=True, eq=False)
class Path:
    """Positions are without the `bias`, and arrays run over the snapshots.

    `whole` is the likeliest sequence of whole steps, in which an interval with a move has the step
    that it ends on. `chances` are snapshots by whole `steps`. `log_odds` are those of a control
    that moves against one that stands still, and `log_likelihood` is the former's.
    """

    mean: Floats
    variance: Floats
    whole: Floats
    steps: Floats
    chances: Floats
    bias: float
    noise_factor: float
    log_odds: float
    log_likelihood: float

    def chance_of_move(self, before: Ints, after: Ints) -> float:
        """That the position differs between two runs of snapshots, by the surest one of each."""
        first, second = (
            self.chances[run[self.chances[run].max(axis=1).argmax()]] for run in (before, after)
        )
        return float(1 - first @ second)


def follow(
    measure: Floats, variance: Floats, steps: Floats, prior: Floats, *, is_mover: bool = False
) -> Path:
    """`steps` are the whole positions that it may have, in order, and `prior` their weights.

    For a control that is known to move, the path does not put that movement down to more noise.
    """
    centres = np.linspace(steps[0], steps[-1], 2 * len(steps) - 1)
    is_between = np.arange(len(centres)) % 2 == 1
    widths = _EVEN * is_between
    first = np.interp(centres, steps, prior)
    starts = first * np.where(is_between, (_CHANCES * _WITHIN)[:, None] / 2, 1)
    starts /= starts.sum(axis=1, keepdims=True)
    moves = _transitions(centres, is_between)

    # The biases that are tried are a grid, whose spacing is one more error.
    noise = variance[:, None] * _NOISE_FACTORS + _EVEN * np.diff(_BIASES)[0] ** 2
    likelihoods = _log_likelihoods(measure, noise, centres, widths, starts, moves)
    weights = -((_BIASES / _BIAS_SIGMA) ** 2) / 2
    likelihoods += (weights - logsumexp(weights))[:, None] + np.log(_NOISE_PRIOR)
    moving = float(logsumexp(likelihoods[1:]) - np.log(len(_CHANCES) - 1))
    tried = likelihoods[1:, :, : 2 if is_mover else None]
    chance, bias, factor = np.unravel_index(tried.argmax(), tried.shape)

    errors, measure_noise = measure[:, None] - _BIASES[bias] - centres, noise[:, [factor]]
    seen = _scaled(_log_density(errors, measure_noise + widths))[0]
    chances = _smoothed(seen, starts[chance + 1], moves[chance + 1])
    share = widths / (widths + measure_noise)
    means = centres + np.clip(share * errors, -0.5, 0.5)
    mean = (chances * means).sum(axis=1)
    on_step = chances * ~is_between / measure_noise
    rest = (on_step * errors).sum() / (on_step.sum() + _BIAS_SIGMA**-2)
    whole = chances[:, ::2] + _TINY
    return Path(
        mean=mean - rest * chances[:, is_between].sum(axis=1),
        variance=(chances * (share * measure_noise + (means - mean[:, None]) ** 2)).sum(axis=1),
        whole=_ends(centres, likeliest(np.log(seen), starts[chance + 1], moves[chance + 1])),
        steps=steps,
        chances=whole / whole.sum(axis=1, keepdims=True),
        bias=float(_BIASES[bias] + rest),
        noise_factor=float(_NOISE_FACTORS[factor]),
        log_odds=moving - float(logsumexp(likelihoods[0])),
        log_likelihood=moving,
    )


def _transitions(centres: Floats, is_between: np.ndarray) -> Floats:
    """For each habit, from each state to each. A control never stays between two steps, though it
    may be there again."""
    reach = _LONGER[:, None, None] ** np.abs(centres[:, None] - centres)
    reach *= np.where(is_between, _WITHIN[:, None], 1)[:, None]
    reach *= 1 - np.diag(~is_between)
    reach /= reach.sum(axis=2, keepdims=True)
    leaves = np.where(is_between, 1, _CHANCES[:, None])[..., None]
    return leaves * reach + (1 - leaves) * np.eye(len(centres))


def _log_density(errors: Floats, variance: Floats) -> Floats:
    return -(errors**2 / variance + np.log(2 * np.pi * variance)) / 2


def _scaled(logs: Floats) -> tuple[Floats, Floats]:
    """The densities over their largest along the last axis, and the logarithm of that."""
    peak = logs.max(axis=-1, keepdims=True)
    return np.exp(logs - peak) + np.sqrt(_TINY), peak[..., 0]


def _log_likelihoods(
    measure: Floats, noise: Floats, centres: Floats, widths: Floats, starts: Floats, moves: Floats
) -> Floats:
    """The forward algorithm, for all habits by biases by noise factors at once."""
    shape = len(_CHANCES), len(_BIASES), len(_NOISE_FACTORS)
    belief, total = starts[:, None], np.zeros((shape[0], shape[1] * shape[2]))
    for first in range(0, len(measure), _CHUNK):
        some = slice(first, first + _CHUNK)
        errors = (measure[some, None] - _BIASES)[:, :, None, None] - centres
        logs = _log_density(errors, noise[some, None, :, None] + widths)
        seen, peaks = _scaled(logs.reshape(len(logs), -1, len(centres)))
        total += peaks.sum(axis=0)
        for likelihoods in seen:
            belief = belief * likelihoods
            sums = belief.sum(axis=2)
            total += np.log(sums)
            belief = (belief / sums[..., None]) @ moves
    return total.reshape(shape)


def _smoothed(seen: Floats, start: Floats, moves: Floats) -> Floats:
    """Each state's chance in each snapshot, given all of them: the forward-backward algorithm."""
    chances, belief = np.empty_like(seen), start
    for t, likelihoods in enumerate(seen):
        chances[t] = belief * likelihoods / (belief @ likelihoods)
        belief = chances[t] @ moves
    later = np.ones(len(start))
    for t in reversed(range(len(seen))):
        chances[t] *= later / (chances[t] @ later)
        later = moves @ (later * seen[t])
        later /= later.max()
    return chances


def likeliest(log_likelihoods: Floats, start: Floats, moves: Floats) -> Ints:
    """The likeliest sequence of a Markov chain's states: Viterbi's algorithm."""
    log_moves, best = np.log(moves + _TINY), np.log(start + _TINY) + log_likelihoods[0]
    origins = np.zeros(log_likelihoods.shape, np.intp)
    for t in range(1, len(log_likelihoods)):
        ways = best[:, None] + log_moves
        origins[t], best = ways.argmax(axis=0), ways.max(axis=0) + log_likelihoods[t]
    path = np.full(len(origins), best.argmax())
    for t in range(len(path) - 1, 0, -1):
        path[t - 1] = origins[t, path[t]]
    return path


def _ends(centres: Floats, path: Ints) -> Floats:
    """Each snapshot's whole step. One with a move has a neighbouring step: that which is nearer
    to the next snapshot's, or at the end of the series to the last one's."""
    whole, on_step = centres[path], path % 2 == 0
    after = whole[on_step][-1] if on_step.any() else np.floor(whole[-1])
    for t in reversed(range(len(whole))):
        whole[t] = after = (
            whole[t] if on_step[t] else np.clip(after, whole[t] - 0.5, whole[t] + 0.5)
        )
    return whole


def drift_log_likelihood(measure: Floats, variance: Floats) -> float:
    """Of the rival explanation: a smooth drift, such as a wrong impedance gives as the load varies.

    It is an autoregression of first order, and a Kalman filter gives its marginal likelihood.
    """
    weights = 1 / variance
    errors = measure - np.average(measure, weights=weights)
    size = np.average(errors**2, weights=weights)
    memory, level, factor = np.meshgrid(
        [0.5, 0.9, 0.99], size * np.array([0.3, 1, 3]), _NOISE_FACTORS[:2]
    )
    mean, doubt, total = 0 * level, level, 0 * level
    for error, noise in zip(errors.tolist(), variance.tolist(), strict=True):
        expected = doubt + factor * noise
        total = total + _log_density(error - mean, expected)
        mean = memory * (mean + doubt / expected * (error - mean))
        doubt = memory**2 * doubt * (1 - doubt / expected) + (1 - memory**2) * level
    return float(logsumexp(total) - np.log(total.size))
