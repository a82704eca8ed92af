"""What many snapshots say of a correction: a quadratic in its changes, with the states gone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from dsse_opt.diagnostics.linear import CRITICAL, at_optimum
from dsse_opt.errors import SolveError
from dsse_opt.formulations.shortcut import Shortcut, System
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.archive import Archive
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.observations import Observations, Snapshot, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.shared import Columns, projected
from dsse_opt.solvers.threads import one_thread
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.effects import Effects
from dsse_opt.unknowns.sight import told_part, unseen_impedances

_STACK_ENTRIES = 5_000_000  # snapshots times readings times columns
_GROSS = 6.0  # times a reading's usual normalised residual
_MOST_GROSS = 10  # in one snapshot, which is left out if it has more
_RUN = 12  # snapshots in a row, whose errors may be alike


@dataclass(eq=False)
class Evidence:
    """After a change d of the effects' columns, the chi-square is `[d, 1]ᵀ gram [d, 1]`."""

    gram: Floats
    freedom: int = 0
    snapshots: int = 0
    gross: int = 0  # readings that were left out
    runs: list[Floats] = field(default_factory=list)  # the gradient's part from each run of time
    own: list[Floats] = field(default_factory=list)  # each snapshot's Gram on the watched columns


class Fitting:
    """The readings of an archive, on the network and meters of one correction.

    `widening` multiplies the sigmas of the real readings.
    """

    def __init__(
        self, correction: Correction, archive: Archive, reference: str, widening: float = 1.0
    ) -> None:
        self.correction, self._archive, network = correction, archive, correction.network
        self.seen: Observations = observe(Locator(network), archive.channels, correction.meters)
        self.system = System(lay_out(network, self.seen, reduce=True), reference)
        words = zip(*map(self.seen.column, ("element", "quantity", "phase", "pseudo")), strict=True)
        self._levels = np.array([correction.levels.get(w[:3], 0) * (w[3] is True) for w in words])

        self._is_pseudo, self.widening = np.array(self.seen.column("pseudo"), bool), widening

    def misfit(self, sample: Ints) -> tuple[float, float]:
        """The median chi-square of some snapshots, and their degrees of freedom."""
        _, now, errors, _ = self.solved(self.snapshots(sample), robust=False)
        if 2 * len(errors) <= len(sample):
            return np.inf, 1.0
        freedom = (now.weight > 0).sum(axis=1).mean() - self.system.null_space.free
        return float(np.median(np.square(errors).sum(axis=1))), max(freedom, 1.0)

    def temper(self, sample: Ints) -> None:
        """Widen the real readings' sigmas until they fit. Otherwise a wrong record is explained by
        unmetered powers far from any real ones, where derivatives say little."""
        is_needed = (self._is_pseudo & (np.array(self.seen.column("quantity")) != "vm")).any()
        for _ in range(6 if is_needed else 0):
            chi2, freedom = self.misfit(sample)
            if chi2 < 1.4 * freedom + 1 and (chi2 > 0.7 * freedom or self.widening == 1):
                break
            self.widening = max(self.widening * min(chi2 / freedom, 1e3) ** 0.5, 1.0)

    def snapshots(self, chosen: Ints) -> Snapshot:
        value, sigma = self._archive.numbers(chosen)[:, :, self.seen.rows]
        return self.seen.in_per_unit(
            value + self._levels, sigma * np.where(self._is_pseudo, 1, self.widening)
        )

    @one_thread
    def solved(self, now: Snapshot, *, robust: bool = True) -> tuple[Floats, Snapshot, Floats, int]:
        """The unknowns, readings and errors of the snapshots that converge, and a count of the
        gross errors that they are without.

        A wrong record spoils a reading at all times, and must stay in. So a reading is gross only
        if it stands far out from its own residuals at the other times.
        """
        system, todo, usual = self.system, np.arange(len(now.value)), None
        x = system.unknowns(Starts(system)(now))
        value, errors, good = now.value.copy(), np.zeros(now.value.shape), np.zeros(len(x), bool)
        for _ in range(_MOST_GROSS + 1):
            model = Shortcut(system, replace(now, value=value)[todo])
            found = least_squares(model, x[todo], tol=1e-3, max_iter=30)
            x[todo], errors[todo], converged = found.x, found.residuals, found.iterations > 0
            if not (robust and converged.any()):
                good[todo] = converged
                break
            linear = at_optimum(model, found, model.now.weight > 0)
            if found.factors is None or not converged.all():
                linear.release()
            size = np.abs(errors[todo]) / np.sqrt(np.maximum(linear.redundancy, 100 * CRITICAL))
            if usual is None:
                usual = np.maximum(np.quantile(size[converged], 0.8, axis=0) / 1.28, 1)
            size = np.where(size > _GROSS * usual, size, 0)
            good[todo] = converged & ~size.any(axis=1)
            todo, size = todo[size.any(axis=1)], size[size.any(axis=1)]
            value[todo, size.argmax(axis=1)] = np.nan
            if not len(todo):
                break
        lost = np.isnan(value) & (now.weight > 0)
        return x[good], replace(now, value=value)[good], errors[good], int(lost[good].sum())

    @one_thread
    def evidence(
        self,
        chosen: Ints,
        *,
        watched: Sequence[int] = (),
        moving: dict[int, float] | None = None,
        robust: bool = True,
        done: Callable[[int], object] = int,
    ) -> Evidence:
        """A column in `moving` has a value of its own in each snapshot, about the shared one with
        that sigma. `done` is told of every stack's length."""
        effects = Effects(self.correction, self.system, self.seen)
        total, count = Evidence(np.zeros((effects.width + 1,) * 2)), len(self.seen)
        is_series = len(self._archive.times) > 1
        taps = self.correction.taps if is_series else []
        told = told_part(self.correction, self.seen) if taps else np.eye(0)
        unseen = unseen_impedances(self.correction, self.seen) if is_series else []
        stacks = -(-len(chosen) // 48)
        for some in (
            chosen[k * len(chosen) // stacks : (k + 1) * len(chosen) // stacks]
            for k in range(stacks)
        ):
            x, now, errors, gross = self.solved(self.snapshots(some), robust=robust)
            total.snapshots += len(x)
            total.freedom += int(
                np.maximum((now.weight > 0).sum(axis=1) - self.system.null_space.free, 0).sum()
            )
            total.gross += gross
            size = max(_STACK_ENTRIES // (count * len(total.gram)) // _RUN, 1) * _RUN
            for part in (slice(first, first + size) for first in range(0, len(x), size)):
                rows = self._rows(effects, x[part], now[part], errors[part])
                rows[:, :, taps], rows[:, :, unseen] = rows[:, :, taps] @ told, 0
                own = rows[:, :, [*watched, -1]]
                total.own += list(own.mT @ own)
                rows = _without(rows, moving or {})
                pulls = (rows[:, :, -1:].mT @ rows)[:, 0]
                total.runs += list(np.add.reduceat(pulls, range(0, len(pulls), _RUN)))
                rows = rows.reshape(-1, len(total.gram))
                total.gram += rows.T @ rows
            done(len(some))
        if not total.snapshots:
            raise SolveError(
                "no snapshot could be solved, so there is nothing to fit the records to"
            )
        return total

    def _rows(self, effects: Effects, x: Floats, now: Snapshot, errors: Floats) -> Floats:
        """With the errors themselves as the last column."""
        states, is_pseudo = self.system.states(x), self._is_pseudo
        # An unmetered load's estimate follows the errors, so an impedance's derivatives taken there
        # would favour whatever lets it explain them, such as a service of huge impedance.
        held = self.system.layout.held_to(states, now, is_pseudo) if is_pseudo.any() else None
        soft, hard = effects.columns(states, now, held)
        every = np.arange(errors.shape[1])
        last = np.append(soft.parameter, np.full(len(every), effects.width))
        soft = Columns(np.append(soft.row, every), last, np.hstack([soft.values, errors]))
        slopes, laws = Shortcut(self.system, now).derivatives(x)
        return projected(laws, slopes, soft, hard, effects.width + 1)


def _without(rows: Floats, moving: dict[int, float]) -> Floats:
    """Each snapshot's rows, with its own departure of these columns eliminated."""
    if not moving:
        return rows
    own = np.pad(rows, ((0, 0), (0, len(moving)), (0, 0)))
    block = own[:, :, list(moving)]
    block[:, -len(moving) :] = linalg.inv(np.diag(list(moving.values())))
    turn = np.linalg.qr(block)[0]
    return own - turn @ (turn.mT @ own)
