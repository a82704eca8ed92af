"""The calibration's passes, which raise one marginal likelihood until nothing moves.

Each pass learns the levels of the readings' errors, forms the normal equations, chooses the phases
and takes a step in the continuous values. Once the phases stand still, it also searches for faulty
meters. Every pass reconsiders every earlier finding, so one that was accepted while the phases
were still wrong must earn its place again.
"""

from __future__ import annotations

import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from dsse_opt.calibration.known_values import Known
from dsse_opt.calibration.learned_priors import group_scales, with_spreads
from dsse_opt.calibration.meter_faults import STEADY_POWER, MeterFaults, search_meters
from dsse_opt.calibration.phases import Choice, Option, right_share
from dsse_opt.calibration.postponed_error_levels import with_shown_levels, without_postponed_levels
from dsse_opt.calibration.priors import metered_connections, starting_correction
from dsse_opt.calibration.switches import Switches
from dsse_opt.calibration.trials import Trials
from dsse_opt.calibration.unmetered_phases import exchanged
from dsse_opt.calibration.wiring.candidates import Kind
from dsse_opt.calibration.wiring.rewiring import STOCK_KINDS, Rewiring
from dsse_opt.diagnostics.error_levels import LearnedLevels, learn_levels
from dsse_opt.diagnostics.meter_sample import sampled_snapshots
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.errors import DsseError, SolveError
from dsse_opt.estimation.fitting import Fitting, Solved, snapshots_to_fit
from dsse_opt.estimation.normal_equations import NormalEquations
from dsse_opt.estimation.posterior import Posterior, stepped
from dsse_opt.measurements.meter_errors import (
    ENERGY_TIMING,
    UNCOUNTED_EXPORT,
    ChannelName,
    MeterErrors,
)
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.connections import Connection
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.lasting_errors import EXPORT, GAIN
from dsse_opt.unknowns.wiring import (
    Edit,
    ForeignMeter,
    Reconnection,
    on_present_phase,
    unrecorded_readings,
)

# These bound the work. A calibration usually settles in five to ten passes. What still moves after
# `_PATIENCE` is left as recorded, and so is a phase that has changed `_MOST_MOVES` times.
_PATIENCE, _MOST_PASSES, _MOST_MOVES = 18, 24, 4
_EARLY_SNAPSHOTS = 48  # that the passes use until little moves
_LEVEL_STEPS, _LEVEL_RUN = 4, 4  # in each pass; and the snapshots in a row that show their memory
_SWITCH_SNAPSHOTS = 16
# The pass from which meters are searched even if some phases still move, and that after which
# their verdicts stand, so that the rest can settle around them.
_FIRST_SEARCH, _LAST_SEARCH = 8, 12

_FAULTY_GAIN_SIGMA = 1.0  # a meter that is found faulty may read a third, or three times as much


@dataclass(frozen=True, eq=False)
class Pass:
    """What one pass found. `target` is where its `fitting`'s continuous values should go."""

    fitting: Fitting
    sample: Solved
    learned: LearnedLevels
    equations: NormalEquations
    scale: float  # by which the readings count for less, as their errors are alike over time
    posterior: Posterior
    right_share: float  # the prior chance that a phase on record is right
    choice: Choice
    target: Floats

    @property
    def moved(self) -> Floats:
        """Each continuous value's step, in its own sigmas."""
        return (self.target - self.fitting.correction.values) / self.posterior.sigmas


class Procedure:
    """Fits the records of `network` to the snapshots `chosen` from a store. Close it after use.

    `unsettled` and `unsettled_phases` are what was left as recorded because it did not settle.
    """

    def __init__(
        self,
        network: Network,
        store: SnapshotStore,
        chosen: Ints,
        kinds: Collection[str],
        reference: str,
        *,
        progress: bool,
        user_kinds: Sequence[Kind] = (),
        known: Known | None = None,
    ) -> None:
        # As given; with the wiring's own pseudo-measurements; and without the faulty readings.
        self._given = self._as_read = self.store = store
        self._chosen, self._reference = chosen, reference
        known = known or Known()
        start, self._postponed = without_postponed_levels(
            known.applied(starting_correction(network, store, kinds))
        )
        assert start.errors is not None
        self.correction, self._first_levels = start, start.errors.levels
        self._reversed: set[ChannelName] = set()
        metered = metered_connections(network, store.channels) if start.phases else {}
        self.is_metered = dict(zip(start.phases, metered.values(), strict=True))
        self._known_switches = start.switches
        self._moves, self._moves_singly = Counter[Connection](), False
        self.unsettled_phases: set[Connection] = set()
        self.unsettled: Bools = np.zeros(len(start.values), bool)
        self._on_record, self._keeps_record = self.unsettled.copy(), False
        self.group_scales: dict[str, float] = defaultdict(lambda: 1.0)
        self.faults, self.passes, self.is_settled = MeterFaults(), 0, False
        self.switches = Switches(network, store, self._spread(_SWITCH_SNAPSHOTS), known.switches())
        self._tries_switches = "switches" in kinds
        self._switches_seen: list[object] = [(start.phases, start.wiring)]
        self.switch_chances: dict[str, float] = {}
        self.exchange_chances: dict[Connection, float] = {}
        self.spare, self._dismissed = 1.0, set[ChannelName]()
        self.rewiring = Rewiring([*STOCK_KINDS * ("wiring" in kinds), *user_kinds], reference)
        self._bar = tqdm(
            unit="snapshot", delay=2, mininterval=1, file=sys.stderr, disable=not progress
        )

    def close(self) -> None:
        self._bar.close()
        self._close_stores()

    def _close_stores(self) -> None:
        for store in {self.store, self._as_read} - {self._given}:
            store.close()

    @property
    def snapshots_offered(self) -> int:
        return len(snapshots_to_fit(self.correction, self.store, self._chosen))

    def _spread(self, most: int) -> Ints:
        return self._chosen[Clock(self.store.times[self._chosen]).sample(most)]

    def run(self) -> Pass:
        """Raises `SolveError` only if no snapshot can be solved on the network as recorded."""
        assert self.correction.errors is not None
        stated = replace(self.correction, errors=replace(self.correction.errors, levels={}))
        self.correction = replace(self.correction, switches=self._chosen_switches(stated))
        return self._settle(self._spread(_EARLY_SNAPSHOTS))

    def keep_record(self, last: Pass) -> Pass:
        """Put the network back as recorded, and fit the meters' errors alone."""
        self._keeps_record, self._tries_switches = True, False
        self._on_record[: len(self.correction.parameters)] = True
        values = last.posterior.within_bounds(last.target, self._on_record)
        phases = {item: item.default_phase for item in self.correction.phases}
        self.correction = replace(
            self.correction.with_values(values), phases=phases, switches=self._known_switches
        )
        if self.correction.wiring:
            self._rewire(())
        return self._settle(self._chosen)

    def _chosen_switches(self, correction: Correction) -> dict[str, bool]:
        if not self._tries_switches:
            return correction.switches
        trials = Trials(self.store, self.switches.sample, self._reference, self.priors())
        states, self.switch_chances = self.switches.chosen(correction, trials)
        return states

    def _exchanged(self) -> dict[Connection, int]:
        unmetered = [item for item, is_read in self.is_metered.items() if not is_read]
        unmetered = [item for item in unmetered if len(item.options) > 1]
        trials = Trials(self.store, self._spread(_EARLY_SNAPSHOTS), self._reference, self.priors())
        phases, self.exchange_chances = exchanged(self.correction, unmetered, trials)
        return phases

    def _settle(self, chosen: Ints) -> Pass:
        """The passes start anew whenever the wiring changes."""
        while (last := self._passes(chosen)) is None:
            pass
        return last

    def _passes(self, chosen: Ints) -> Pass | None:
        """The last pass, or nothing if the wiring has changed."""
        last: Pass | None = None
        self.is_settled, calm_passes, wiring_seen = False, 0, None
        for number in range(1, _MOST_PASSES + 1):
            self.passes += 1
            self._bar.total, self._bar.desc = self._bar.n + len(chosen), f"pass {self.passes}"
            meters = self.faults.verdicts, len(self._dismissed)
            is_still = last is not None and not last.choice.taken.any()
            is_searched = is_still or number >= _FIRST_SEARCH or self._keeps_record
            if last is not None:
                last.posterior.release()
            try:
                new = self._pass(chosen, is_still, is_searched and number <= _LAST_SEARCH)
            except DsseError:
                if last is None:
                    raise
                self._step_back(last)
                continue
            if self.passes == 1 and self._finds_wiring(new, is_first=True):
                return None
            self._step(new, last)
            last, moving = new, np.abs(new.moved)
            if self._restarts_for_reversal():
                continue
            is_same = meters == (self.faults.verdicts, len(self._dismissed))
            is_quiet = is_searched and is_same and not new.choice.taken.any()
            if wiring_seen is None and (is_quiet or number >= _LAST_SEARCH):
                wiring_seen = self._choices()
                if self._switches_change() or self._finds_wiring(new):
                    return None
            if not is_quiet:
                continue
            if moving.max(initial=0) > critical_value(len(moving)) or self._drop_levels(new):
                if number >= _PATIENCE:
                    self._give_up_on(moving > critical_value())
                continue
            if len(chosen) < len(self._chosen):
                chosen = self._chosen
                continue
            # What moves by no more than chance would may be at rest. The longer it has been so,
            # the larger the last step may be: one sigma at first, then two, then three.
            calm_passes += 1
            if max(moving.max(initial=0), new.learned.moved) < calm_passes:
                switches, phases = self._chosen_switches(self.correction), self._exchanged()
                if (switches, phases) == (self.correction.switches, self.correction.phases):
                    if wiring_seen != self._choices() and self._finds_wiring(new):
                        return None
                    self.is_settled = True
                    return new
                self.correction = replace(self.correction, switches=switches, phases=phases)
        assert last is not None
        self.correction = last.fitting.correction
        return last

    def _restarts_for_reversal(self) -> bool:
        """A reversed meter bends the values and the levels so far that they would hide its other
        phases. So they go back to their start whenever another such channel is found."""
        found = {fault.channel for fault in self.faults.left_out if fault.verdict == "reversed"}
        if found <= self._reversed:
            return False
        self._reversed |= found
        correction, errors = self.correction, self.correction.errors
        assert errors is not None
        values = [0.0] * len(correction.parameters)
        values += [
            size * (error.channels[0] in self.faults.gains)
            for error, size in zip(correction.lasting, correction.lasting_sizes, strict=True)
        ]
        levels = {
            name: self._first_levels.get(name, level) for name, level in errors.levels.items()
        }
        correction = correction.with_values(np.array(values))
        self.correction = replace(correction, errors=replace(errors, levels=levels))
        return True

    def _switches_change(self) -> bool:
        """The switches were chosen while the phases and the wiring were still as on record. They
        are chosen again from the recorded impedances, which have not followed the first choice."""
        correction = self.correction
        if (seen := (correction.phases, correction.wiring)) in self._switches_seen:
            return False
        self._switches_seen.append(seen)
        anew = replace(correction, logs=0 * correction.logs)
        if (switches := self._chosen_switches(anew)) == correction.switches:
            return False
        self.correction = replace(anew, switches=switches)
        self._rewire(correction.wiring)
        return True

    def _choices(self) -> object:
        """All that is discrete, apart from the wiring."""
        return self.correction.phases, self.correction.switches, self.faults.verdicts

    def _finds_wiring(self, new: Pass, *, is_first: bool = False) -> bool:
        """Search for faults of wiring, and say whether the wiring has changed."""
        if self._keeps_record:
            return False
        _ = new.posterior.sigmas  # which are all that the next pass needs of it
        new.posterior.release()
        correction = new.fitting.correction if is_first else self.correction
        clock = Clock(self.store.times[self._chosen])
        sample = self._chosen[sampled_snapshots(clock, correction.record)]
        edits = self.rewiring.edits(
            correction, self._as_read, sample, self.priors(1.0), new.scale, is_first=is_first
        )
        if edits == correction.wiring:
            return False
        self._rewire(edits)
        return True

    def _rewire(self, edits: tuple[Edit, ...]) -> None:
        """What was blamed on the meters, or given up on, may have had this cause."""
        correction = MeterFaults().applied(self.correction, self.faults)
        correction = correction.with_lasting([e.group != STEADY_POWER for e in correction.lasting])
        phases, edits = self._phases_with(edits), tuple(map(on_present_phase, edits))
        self.correction = correction = replace(correction, wiring=edits, phases=phases)
        self.faults, self._dismissed = MeterFaults(), set()
        self._moves, self._moves_singly, self.unsettled_phases = Counter(), False, set()
        self.unsettled = np.zeros(len(correction.values), bool)
        self._on_record = self._on_record[: len(self.unsettled)] & self._keeps_record
        self._close_stores()
        self._as_read, pseudo = self._given, unrecorded_readings(edits)
        if len(pseudo) or correction.foreign_readings:
            foreign = MeterErrors(faults=correction.foreign_readings)
            self._as_read = self._given.without_faults(foreign, pseudo)
        self.store = self._as_read

    def _phases_with(self, edits: tuple[Edit, ...]) -> dict[Connection, int]:
        """A customer may change its phase with its place. One whose meter is foreign has none."""
        phases = dict(self.correction.phases)
        for edit in edits:
            if isinstance(edit, Reconnection | ForeignMeter):
                for item in (item for item in phases if edit.customer in item.members):
                    if isinstance(edit, Reconnection):
                        phases[item] = edit.phase if edit.phase in item.options else phases[item]
                    elif self.is_metered[item] and len(item.customers) == 1:
                        phases[item], self.is_metered[item] = item.default_phase, False
        return phases

    def _step_back(self, last: Pass) -> None:
        """The last step went where nothing can be solved. Half of it may do."""
        before, values = last.fitting.correction, self.correction.values
        halfway = (np.append(before.values, values[len(before.values) :]) + values) / 2
        self.correction = replace(self.correction.with_values(halfway), phases=before.phases)

    def _pass(self, chosen: Ints, is_still: bool, is_searched: bool) -> Pass:
        correction = replace(self.correction, options=tuple(self._options(self.correction)))
        fitting = Fitting(correction, self.store, self._reference)
        if self._postponed and is_searched:
            fitting = with_shown_levels(fitting, self._postponed, chosen, self.spare)
            self._postponed = {}
        if is_searched:
            fitting = self._with_faults(
                fitting, search_meters(fitting, self._as_read, self._dismissed)
            )
        clock = Clock(self.store.times[chosen])
        most = len(sampled_snapshots(clock, correction.record))
        sample = fitting.solved(chosen[clock.sample_in_runs(most, _LEVEL_RUN)])
        if not len(sample.x):
            raise SolveError(
                "no snapshot could be solved, so there is nothing to fit the records to. "
                "Estimate one snapshot by itself to see why it fails"
            )
        learned = learn_levels(
            fitting.system,
            fitting.seen,
            sample.numbers,
            sample.x,
            most_steps=_LEVEL_STEPS,
            spare=self.spare,
        )
        fitting = fitting.with_levels(learned.levels)
        equations = fitting.normal_equations(chosen, done=self._bar.update)
        correction, scale = fitting.correction, equations.alike_over_time() if is_still else 1.0
        posterior = Posterior(equations, correction, self.priors(), scale)
        tested = (
            {item for item, _ in correction.options if self.is_metered[item]} if is_still else set()
        )
        right = right_share(len(tested), len(tested.intersection(correction.moves)))
        choice = Choice(
            posterior.rest, correction.options, correction.phases, right, singly=self._moves_singly
        )
        target = posterior.within_bounds(posterior.mean(choice.taken), self._on_record)
        return Pass(fitting, sample, learned, equations, scale, posterior, right, choice, target)

    def _with_faults(self, fitting: Fitting, faults: MeterFaults) -> Fitting:
        correction = faults.applied(fitting.correction, self.faults)
        assert correction.errors is not None
        if faults.left_out != self.faults.left_out:
            if self.store is not self._as_read:
                self.store.close()
            self.store = self._as_read
            if faults.left_out:
                self.store = self._as_read.without_faults(correction.errors)
        self.faults, self.correction = faults, correction
        added = 0, len(correction.values) - len(self._on_record)
        self._on_record, self.unsettled = (
            np.pad(self._on_record, added),
            np.pad(self.unsettled, added),
        )
        return fitting.with_meters(correction, self.store)

    def _options(self, correction: Correction) -> Iterator[Option]:
        """A customer with no meter can stand in for any other on its phase. So its move shows only
        if it is to a phase that has no such customer, or back to its record."""
        phases = correction.phases
        unmetered = {phases[item] for item, is_read in self.is_metered.items() if not is_read}
        for item, is_read in () if self._keeps_record else self.is_metered.items():
            for phase in () if item in self.unsettled_phases else correction.other_phases(item):
                if is_read or phase not in unmetered or phases[item] != item.phase:
                    yield item, phase

    def priors(self, least_scale: float = 0.0) -> Floats:
        """The sigmas of the continuous values."""
        correction = self.correction
        lasting = [
            _FAULTY_GAIN_SIGMA
            if error.kind == GAIN and error.channels[0] in self.faults.gains
            else error.sigma * max(self.group_scales[error.group], least_scale)
            for error in correction.lasting
        ]
        return np.array([*(parameter.sigma for parameter in correction.parameters), *lasting])

    def _step(self, new: Pass, last: Pass | None) -> None:
        correction, target = new.fitting.correction, new.target
        # A step that takes back over half of the last one goes only halfway.
        before = last.moved if last and len(last.target) == len(target) else 0 * target
        if 2 * new.moved @ before < -before @ before:
            target = np.where(self._on_record, target, (target + correction.values) / 2)
        phases = correction.phases | new.choice.phases
        self._moves.update(item for item in phases if phases[item] != correction.phases[item])
        if not self._moves_singly and max(self._moves.values(), default=0) > 1:
            # Phases that move together can push each other back and forth, through no fault of
            # their own. From here on they move more carefully, and only those moves count.
            self._moves, self._moves_singly = Counter(), True
        self.unsettled_phases = {item for item, n in self._moves.items() if n >= _MOST_MOVES}
        phases |= {item: item.phase for item in self.unsettled_phases}
        values = np.where(self._on_record, target, stepped(correction, target).values)
        self.correction = replace(correction.with_values(values), phases=phases)
        known = 1 - (new.posterior.sigmas / new.posterior.priors) ** 2
        self.spare = max(1 - known.sum() / max(new.equations.freedom, 1), 1 / 2)
        self.group_scales.update(
            group_scales(self.correction, target, known, new.learned, self.faults.gains)
        )
        self.correction = with_spreads(self.correction, new.fitting.seen, new.learned)
        self._dismiss_gains(new)
        if last is not None:
            self._dismiss_stretches(new, last)

    def _dismiss_gains(self, new: Pass) -> None:
        """The search holds all else still. A gain that the rest can stand in for is no finding, and
        would otherwise keep itself in place by the values that have followed it."""
        correction, limit = self.correction, critical_value(len(new.target))
        for k, error in enumerate(correction.lasting, len(correction.parameters)):
            name = error.channels[0]
            is_found = (
                error.kind == GAIN and name in self.faults.gains and name in self.faults.found
            )
            if is_found and abs(new.target[k]) < limit * new.posterior.sigmas[k]:
                self._dismissed.add(name)

    def _dismiss_stretches(self, new: Pass, last: Pass) -> None:
        """If the powers still do not add up without a meter's stretch, it was not that meter."""
        errors, learned = last.fitting.correction.errors, new.learned
        if errors and learned.is_shown(ENERGY_TIMING) and learned.lasts(ENERGY_TIMING):
            self._dismissed.update(f.channel for f in errors.faults if f.verdict == "scaled")

    def cautious(self, last: Pass) -> Pass:
        """The last pass, if every meter may use all of its class. Records are judged on this."""
        correction = last.fitting.correction
        last.posterior.release()
        posterior = Posterior(last.equations, correction, self.priors(1.0), last.scale)
        target = posterior.within_bounds(posterior.mean(last.choice.taken), self._on_record)
        return replace(last, posterior=posterior, target=target)

    def _drop_levels(self, new: Pass) -> bool:
        """Drop the optional levels that the readings do not show, and say whether any were."""
        correction, levels = self.correction, new.learned.shown()
        assert correction.errors is not None
        sizes = zip(correction.lasting, correction.lasting_sizes, strict=True)
        if any(error.kind == EXPORT and size < 0 for error, size in sizes):
            # These zeros hide an import, which is a fault of the meters.
            levels = {name: level for name, level in levels.items() if "export" not in name}
        exporters = correction.errors.exporters if UNCOUNTED_EXPORT in levels else ()
        errors = replace(correction.errors, levels=levels, exporters=exporters)
        self.correction = replace(correction, errors=errors)
        return len(levels) < len(new.learned.levels)

    def _give_up_on(self, moving: Bools) -> None:
        moving[len(self.correction.parameters) :] = False
        self.unsettled |= moving
        self._on_record |= moving
