"""Normal equations of a correction's parameters, from many snapshots.

Each snapshot is solved on the corrected network. Its state is then eliminated by a Schur
complement, which leaves a quadratic in the changes of the parameters alone. The quadratics are
summed, so their size does not grow with the number of snapshots. A large network's are kept part by
part instead. They grow only as the network does, but hold a limited number of snapshots.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dsse_opt.diagnostics.linearization import CRITICAL, Linearization, at_optimum
from dsse_opt.diagnostics.significance import critical_value, robust_sigma
from dsse_opt.errors import SolveError
from dsse_opt.estimation.normal_equations import (
    STRETCHES,
    DenseEquations,
    EquationsInParts,
    NormalEquations,
    Unseen,
)
from dsse_opt.estimation.posterior import continuous_columns
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.meter_errors import MOVING_TAP, Levels
from dsse_opt.measurements.observations import Observations, Snapshot, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.shared_parameters import Columns, projected, projected_parts
from dsse_opt.solvers.threads import one_thread
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.effects import Effects, responses
from dsse_opt.unknowns.identifiability import unseen_impedances, unseen_taps

# These bound the memory and the work, and no verdict.
_STACK_SNAPSHOTS, _STACK_ENTRIES = 48, 10_000_000  # snapshots times readings times columns
_MOST_GROSS = 10  # errors in one snapshot, which is left out if it has more
_PROBES = 16  # with which a meter's pull on its own choice of phase is measured
# So do these. Up to `MOST_DENSE_VALUES` continuous values, which are some 750 customers, a copy of
# the dense equations takes about 160 MB. Beyond that they are kept in parts.
MOST_DENSE_VALUES, PART_VALUES, MOST_SNAPSHOTS_IN_PARTS = 3000, 250, 48


@dataclass(frozen=True, eq=False)
class Solved:
    """The snapshots that converged, without their gross errors."""

    positions: Ints  # in the store
    x: Floats
    now: Snapshot
    numbers: tuple[Floats, Floats]  # the values and stated sigmas, in the readings' own units
    residuals: Floats  # of the readings, and then of the shared errors' priors
    gross: int


@dataclass(frozen=True, eq=False)
class MoreColumns:
    """The effects of `count` hypotheses on the errors and on the laws, numbered from zero."""

    soft: Columns
    hard: Columns
    count: int


def is_large(correction: Correction) -> bool:
    """Whether its normal equations are kept in parts."""
    return len(correction.values) > MOST_DENSE_VALUES


def snapshots_to_fit(correction: Correction, store: SnapshotStore, chosen: Ints) -> Ints:
    """All that are `chosen`, or as many as a large network can hold, spread over the time."""
    if not is_large(correction):
        return chosen
    return chosen[Clock(store.times[chosen]).sample(MOST_SNAPSHOTS_IN_PARTS)]


class Fitting:
    """The readings of a store, on the network and meters of one correction."""

    def __init__(self, correction: Correction, store: SnapshotStore, reference: str) -> None:
        self.correction, self.store, network = correction, store, correction.network
        self.seen: Observations = observe(Locator(network), store.channels, correction.meters)
        self.plain = System(lay_out(network, self.seen, reduce=True), reference)
        self._starts = Starts(self.plain)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.correction, self.plain, self.seen)

    @cached_property
    def system(self) -> System:
        return system_for(self.plain, self.seen, dict(self._moving_taps()))

    def _moving_taps(self) -> Iterator[tuple[str, Floats]]:
        """The laws' derivative by each tap that has a level, at the mean state."""
        levels, parameters = (
            self.seen.errors.levels if self.seen.errors else {},
            self.correction.parameters,
        )
        taps = [
            k for k in self.correction.taps if f"{MOVING_TAP} {parameters[k].element}" in levels
        ]
        if taps:
            spread = np.linspace(0, len(self.store.times) - 1, STRETCHES).astype(np.intp)
            now = self.seen.in_per_unit(*self.numbers(spread))
            laws = self.effects.columns(self._starts(now), now)[1]
            changes = (np.arange(self.effects.width)[:, None] == taps).astype(float)
            columns = laws.times(changes, len(self.plain.law_scale)).mean(axis=0).T
            for k, column in zip(taps, columns, strict=True):
                if column.any():
                    yield parameters[k].element, column

    def with_levels(self, levels: Levels) -> Self:
        """For other levels of the readings' errors. It keeps what does not depend on them."""
        assert self.seen.errors is not None
        assert self.correction.errors is not None
        changed = copy.copy(self)
        changed.seen = self.seen.with_levels(levels)
        errors = replace(self.correction.errors, levels=levels)
        changed.correction = self.correction.with_meters(errors=errors)
        if levels.keys() == self.seen.errors.levels.keys():
            changed.system = self.system.with_levels(levels)
        else:
            vars(changed).pop("system", None)
        return changed

    def with_meters(self, correction: Correction, store: SnapshotStore) -> Fitting:
        """For a correction of the same network, with other errors of the meters."""
        if store is not self.store:
            return Fitting(correction, store, self.plain.reference)
        assert correction.meters.errors is not None
        changed = copy.copy(self)
        changed.correction = correction
        changed.seen = self.seen.with_errors(correction.meters.errors, correction.network)
        for name in ("effects", "_unseen"):
            vars(changed).pop(name, None)
        return changed

    def numbers(self, chosen: Ints) -> Floats:
        return self.store.numbers(chosen)[:, :, self.seen.rows]

    @one_thread
    def solved(self, chosen: Ints, *, robust: bool = True, omitted: Bools | None = None) -> Solved:
        """A wrong record spoils a reading at all times, and that reading must stay in. So one is
        gross only if it stands far out from its own residuals at the other times. `omitted` are
        snapshots by the store's channels: readings to leave out in any case."""
        (value, sigma), system = self.numbers(chosen), self.system
        if omitted is not None:
            value[omitted[:, self.seen.rows]] = np.nan
        now = self.seen.in_per_unit(value, sigma)
        read, todo, limit = now.weight > 0, np.arange(len(chosen)), None
        x, good = system.unknowns(self._starts(now)), np.zeros(len(chosen), bool)
        residuals = system.model(now).values(x)[0]
        for _ in range(_MOST_GROSS + 1):
            model = system.model(self.seen.in_per_unit(value[todo], sigma[todo]))
            found = least_squares(model, x[todo], tol=1e-3, max_iter=30)
            x[todo], residuals[todo], converged = found.x, found.residuals, found.iterations > 0
            if not (robust and converged.any()):
                good[todo] = converged
                break
            linear = at_optimum(model, found, model.now.weight > 0)
            if found.factors is None or not converged.all():
                linear.release()
            checked = (linear.redundancy > 100 * CRITICAL) & converged[:, None]
            size = np.abs(linear.errors) / np.sqrt(np.where(checked, linear.redundancy, np.inf))
            if limit is None:
                usual = np.maximum(robust_sigma(size, checked), 1)
                limit = usual * critical_value(int(checked.sum()))
            size = np.where(size > limit, size, 0)
            good[todo] = converged & ~size.any(axis=1)
            todo, size = todo[size.any(axis=1)], size[size.any(axis=1)]
            value[todo, size.argmax(axis=1)] = np.nan
            if not len(todo):
                break
        now = self.seen.in_per_unit(value[good], sigma[good])
        gross = int((read[good] & (now.weight == 0)).sum())
        return Solved(
            chosen[good], x[good], now, (value[good], sigma[good]), residuals[good], gross
        )

    def linearized(self, solved: Solved) -> Linearization:
        return Linearization(self.system.model(solved.now), solved.x, solved.now.weight > 0)

    @one_thread
    def normal_equations(
        self, chosen: Ints, *, robust: bool = True, done: Callable[[int], object] = int
    ) -> NormalEquations:
        """Of the `snapshots_to_fit`. `done` is told of every stack's length.

        Raises `SolveError` if no snapshot converges.
        """
        chosen = snapshots_to_fit(self.correction, self.store, chosen)
        is_dense = not is_large(self.correction)
        total = self._no_equations(0)
        for some in np.array_split(chosen, -(-len(chosen) // _STACK_SNAPSHOTS) if is_dense else 1):
            self._add(total, chosen, self.solved(some, robust=robust))
            done(len(some))
        if not total.snapshots:
            raise SolveError(
                "no snapshot could be solved, so there is nothing to fit the records to. "
                "Estimate one snapshot by itself to see why it fails"
            )
        return total

    @one_thread
    def normal_equations_with(self, solved: Solved, more: MoreColumns) -> NormalEquations:
        """Of snapshots that are solved already, with more columns after the effects' own."""
        total = self._no_equations(more.count)
        self._add(total, solved.positions, solved, more)
        return total

    @cached_property
    def _unseen(self) -> tuple[list[int], Floats]:
        """The parameters that no voltage meter sees, and such changes of several taps together."""
        if len(self.store.times) == 1:
            return [], np.zeros((len(self.correction.taps), 0))
        alone, together = unseen_taps(self.correction, self.seen)
        return alone + unseen_impedances(self.correction, self.seen), together

    def _no_equations(self, more_columns: int) -> NormalEquations:
        correction, together = self.correction, self._unseen[1]
        width, taps = self.effects.width + more_columns + 1, correction.taps
        sigmas = np.array([correction.parameters[k].sigma for k in taps])[:, None]
        changes, sizes = np.zeros((2, width, together.shape[1]))
        changes[taps], sizes[taps] = together * sigmas, together / sigmas
        unseen = Unseen(changes, sizes)
        return EquationsInParts(unseen) if is_large(correction) else DenseEquations(unseen)

    def _add(
        self, total: NormalEquations, chosen: Ints, solved: Solved, more: MoreColumns | None = None
    ) -> None:
        """`chosen` are all the snapshots that `total` is to hold."""
        total.gross += solved.gross
        if not len(solved.x):
            return
        total.snapshots += len(solved.x)
        total.freedom += int(self.freedom(solved).sum())
        stretch = chosen.searchsorted(solved.positions) * STRETCHES // max(len(chosen), STRETCHES)
        soft, hard = self._all_columns(solved, more, total.width)
        if isinstance(total, EquationsInParts):
            slopes, laws = self.system.model(solved.now).derivatives(solved.x)
            is_continuous = np.isin(np.arange(total.width), continuous_columns(self.correction))
            parts = projected_parts(laws, slopes, soft, hard, is_continuous, PART_VALUES)
            total.hold(parts, stretch)
            return
        assert isinstance(total, DenseEquations)
        size = max(_STACK_ENTRIES // (len(self.seen) * total.width), 1)
        for some in (slice(first, first + size) for first in range(0, len(solved.x), size)):
            slopes, laws = self.system.model(solved.now[some]).derivatives(solved.x[some])
            columns = (
                replace(soft, values=soft.values[some]),
                replace(hard, values=hard.values[some]),
            )
            total.add(projected(laws, slopes, *columns, total.width), stretch[some])

    def freedom(self, solved: Solved) -> Ints:
        """Each snapshot's readings, less the unknowns that they determine."""
        return np.maximum((solved.now.weight > 0).sum(axis=1) - self.plain.null_space.free, 0)

    def _all_columns(
        self, solved: Solved, more: MoreColumns | None, width: int
    ) -> tuple[Columns, Columns]:
        """The effects that voltage meters can see, then `more`, and last the residuals."""
        soft, hard = (columns.without(self._unseen[0]) for columns in self._columns(solved))
        if more is not None:
            first = self.effects.width
            soft, hard = soft.beside(more.soft, first), hard.beside(more.hard, first)
        every = np.arange(solved.residuals.shape[1])
        return soft.beside(Columns(every, 0 * every, solved.residuals), width - 1), hard

    def states_with_expected_powers(self, solved: Solved) -> Complexes | None:
        """With each unread power as expected. Nothing, if the readings leave no power unread.

        An unmetered load's estimate follows the errors, so an impedance's derivatives taken there
        would favour whatever lets it explain them, such as a service of huge impedance.
        """
        now, guessed = solved.now, ~self.seen.is_real
        if self.seen.errors is not None and now.as_read is not None:
            guessed = guessed | self.seen.errors.hides_export(now.as_read)
        if not guessed.any():
            return None
        expected = self.system.with_common_demand(now, solved.x)
        return self.plain.layout.held_to(self.system.states(solved.x), expected, guessed)

    def _columns(self, solved: Solved) -> tuple[Columns, Columns]:
        states, held = self.system.states(solved.x), self.states_with_expected_powers(solved)
        ratios = self._fair_ratios(solved) if self.correction.options else None
        return self.effects.columns(states, solved.now, held, ratios)

    def _fair_ratios(self, solved: Solved) -> Complexes:
        """Each option's ratio of voltages, as it would be without its connection's own meters.

        A voltage meter draws the estimate of its present phase towards itself, which would count
        in favour of that phase. The connections take turns in a few probes, with random signs.
        """
        options, seen, system = self.correction.options, self.seen, self.system
        states = system.sampled_states(solved.x)
        ratios, linear = self.effects.phase_ratios(states), self.linearized(solved)
        items = {item: k for k, item in enumerate(dict.fromkeys(item for item, _ in options))}
        signs = np.random.default_rng(0).choice([-1, 1], (len(states), len(items) + 1))
        owner = {name: k for item, k in items.items() for name in item.followers}
        owners = np.array([owner.get(name.lower(), -1) for name in seen.column("element")])
        read = np.flatnonzero(
            (owners >= 0) & seen.is_real & (np.array(seen.column("quantity")) == "vm")
        )
        withheld = linear.errors[:, read] / np.maximum(linear.redundancy[:, read], 100 * CRITICAL)
        probes = np.zeros((*solved.residuals.shape, min(_PROBES, len(items))))
        probes[:, read, owners[read] % _PROBES] = withheld * signs[:, owners[read]]
        steps = linear.covariance_times(linear.factors.slopes.transposed_times(probes))
        numbers, fair = np.array([items[item] for item, _ in options]), ratios.copy()
        for probe in range(probes.shape[2]):
            moved = system.sampled_states(solved.x + steps[..., probe])
            is_probed = numbers % _PROBES == probe
            fair[is_probed] += (self.effects.phase_ratios(moved) - ratios)[is_probed] * signs[
                :, numbers[is_probed]
            ].T
        return fair

    def visible_effects(self, solved: Solved, changes: Floats) -> Floats:
        """Snapshots by readings by the columns of `changes`: how each moves the residuals."""
        return next(self.visible_effects_in_turn(solved, [changes]))

    def visible_effects_in_turn(
        self, solved: Solved, batches: Iterable[Floats]
    ) -> Iterator[Floats]:
        """The same for each of several batches of changes, from one factorisation."""
        columns, factors = one_thread(
            lambda: (self._columns(solved), self.linearized(solved).factors)
        )()
        for changes in batches:
            steps, direct = one_thread(responses)(factors, columns, changes)
            yield (direct + factors.slopes.times(steps))[:, : len(self.seen)]
