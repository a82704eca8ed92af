"""One round of the search for faults of wiring, in which all kinds compete.

Every kind proposes its candidates, with those that the correction holds already. A rough score
chooses some of them. These join the normal equations as columns, so that the states, the
impedances and the meters' gains all follow each one. The best are then taken, and what was taken
in an earlier round must earn its place again.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dsse_opt.calibration.wiring.candidates import Candidate, Finding, Kind
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.calibration.wiring.screening import columns_of, shortlist
from dsse_opt.calibration.wiring.selection import Selection
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.estimation.posterior import Posterior
from dsse_opt.network.arrays import Floats
from dsse_opt.solvers.threads import one_thread
from dsse_opt.unknowns.effects import responses


@dataclass(frozen=True, eq=False)
class Round:
    """`is_settled` if the correction holds just the `findings`, and each at its size.

    `failed` are the subjects that it held, and of which different times tell different things.
    """

    findings: list[Finding]
    is_settled: bool
    failed: set[str]


@one_thread
def search_wiring(
    kinds: Sequence[Kind],
    residuals: Residuals,
    priors: Floats,
    scale: float,
    barred: Collection[str],
    loyalty: float,
) -> Round:
    """`priors` are the sigmas of the continuous values, and the readings count for `scale` less.

    No subject in `barred` is taken. `loyalty` is as for `Selection.best`.
    """
    listed = [
        (kind, item)
        for kind in kinds
        for item in shortlist(
            [item for item in kind.candidates(residuals) if item.subject not in barred], residuals
        )
    ]
    if not listed:
        return Round([], True, set())
    return _Competition(listed, residuals, priors, scale).result(loyalty)


def _without(taken: list[int], k: int) -> list[int]:
    return [other for other in taken if other != k]


class _Competition:
    def __init__(
        self,
        listed: list[tuple[Kind, Candidate]],
        residuals: Residuals,
        priors: Floats,
        scale: float,
    ) -> None:
        self._kinds, candidates = zip(*listed, strict=True)
        self._candidates: Sequence[Candidate] = candidates
        self._residuals, self._scale, fitting = residuals, scale, residuals.fitting
        self._columns = columns_of([item.effect for item in candidates], residuals)
        self._equations = fitting.normal_equations_with(residuals.solved, self._columns)
        self._posterior = Posterior(self._equations, fitting.correction, priors, self._scale)
        self._selection = Selection(self._posterior.rest, candidates)

    def result(self, loyalty: float) -> Round:
        present = set(np.flatnonzero(self._selection.present).tolist())
        taken = self._selection.best(loyalty)
        sizes, is_settled = self._selection.sizes(taken), set(taken) == present
        for k in taken:
            item, sigma = self._candidates[k], self._selection.scores(_without(taken, k))[2][k]
            is_settled &= not (item.is_outdated or abs(sizes[k] - item.present) > sigma)
        findings = {k: self._finding(k, taken, is_settled) for k in taken}
        failed = [
            k
            for k, finding in findings.items()
            if finding.probability < 1 / 2 and not finding.rival
        ]
        return Round(
            [finding for k, finding in findings.items() if k not in failed],
            is_settled and not failed,
            {self._candidates[k].subject for k in failed},
        )

    def _finding(self, k: int, taken: list[int], is_settled: bool) -> Finding:
        selection, kind, others = self._selection, self._kinds[k], _without(taken, k)
        scores, sizes, sigmas = selection.scores(others)
        with_it, without = (
            np.append(selection.sizes(choice) - selection.present, 1) for choice in (taken, others)
        )
        start, back = map(self._posterior.with_values_following, (with_it, without - with_it))
        gain = (without - with_it) @ self._posterior.rest @ (without + with_it)
        halves = self._equations.costs_by_half(start, back) / self._scale
        # The slopes of a fault that is not in place yet differ over time as its loads do.
        doubt = self._equations.disagreement(back, self._scale) if is_settled else 1.0
        prior = np.array([2 * candidate.log_odds for candidate in self._candidates])
        chances = softmax(np.append((scores - prior) / doubt + prior, 0) / 2)[:-1]
        order = np.argsort(-chances)
        likely = order[np.cumsum(chances[order][::-1])[::-1] > FALSE_ALARM].tolist()
        edits = {
            j: self._kinds[j].applied(self._candidates[j].edit, sizes[j]) for j in [k, *likely]
        }
        is_alike = np.array([other is kind for other in self._kinds])
        rival = next((j for j in likely if not is_alike[j]), None)
        moves, effect_v = self._moves(k, sizes[k])
        return Finding(
            kind,
            edits[k],
            float(chances[is_alike].sum()),
            size_sigma=float(sigmas[k] * doubt**0.5),
            places={edits[j]: chances[j] / chances[is_alike].sum() for j in likely if is_alike[j]},
            rival=None
            if rival is None
            else (self._kinds[rival], edits[rival], float(chances[~is_alike].sum())),
            is_in_both_halves=bool(abs(halves[0] - halves[1]) < gain),
            moves=moves,
            effect_v=effect_v,
        )

    def _moves(self, k: int, size: float) -> tuple[dict[object, float], float]:
        """How a finding moves the real readings' residuals, and the most volts among those."""
        residuals, change = self._residuals, np.zeros((len(self._candidates), 1))
        factors, seen, now = residuals.linear.factors, residuals.fitting.seen, residuals.now
        assert seen.errors is not None
        change[k] = size
        steps, direct = responses(factors, (self._columns.soft, self._columns.hard), change)
        moved = (direct + factors.slopes.times(steps))[:, : len(seen), 0] * seen.is_real
        is_voltage = np.array([name.quantity == "vm" for name in residuals.names])
        volts = np.abs(moved) * np.where(now.weight > 0, now.sigma, 0) * seen.errors.base
        squares = np.square(moved).mean(axis=0).tolist()
        return dict(zip(residuals.names, squares, strict=True)), float((volts * is_voltage).max())
