"""`calibrate`: find a network's wrong records from a series of readings, and save the result."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt._version import __version__
from dsse_opt.calibration import phases, sentences
from dsse_opt.calibration.known_values import Known
from dsse_opt.calibration.learned_demand_habits import habits_of
from dsse_opt.calibration.moving_controls import Steady
from dsse_opt.calibration.opendss_edits import script
from dsse_opt.calibration.priors import KINDS, check_calibration_size
from dsse_opt.calibration.procedure import Pass, Procedure
from dsse_opt.calibration.self_check import FitQuality, SelfCheck, fit_of, held_out
from dsse_opt.calibration.table import as_recorded, corrections_table, with_known
from dsse_opt.calibration.unexplained import Unexplained, unexplained_misfit
from dsse_opt.calibration.verdicts import CHANGED, RIGHT, SUSPECT, UNKNOWN
from dsse_opt.calibration.wiring.user_faults import FaultKind, UserKind
from dsse_opt.diagnostics.meter_sample import sampled_snapshots
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.errors import InputError, unknown_choice, warn
from dsse_opt.estimation import calibration_file
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.estimation.settings import Settings
from dsse_opt.ingest.recording import Recording
from dsse_opt.io.folder import CALIBRATION
from dsse_opt.io.networks import read_batches
from dsse_opt.io.output import write_csv, write_json
from dsse_opt.io.staging import staged, write_text
from dsse_opt.measurements.block import Block, Channels
from dsse_opt.measurements.meter_errors import MOVING_TAP
from dsse_opt.measurements.phases_and_signs import Placer
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.states import no_log
from dsse_opt.metrics.sentences import operations
from dsse_opt.network.arrays import Ints
from dsse_opt.network.network import Network
from dsse_opt.report.calibration import page
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.origin import Origin

_MOST_ROUNDS = 3  # of surveying what moves and calibrating, which bounds the work


class Calibration:
    """`corrections` has a row for each record that was considered, and `network` is corrected.

    Pass it, or the folder that it was saved in, to an `Estimator` of the network on record.
    `correction` is the package's own, and may change in any release.
    """

    def __init__(
        self, correction: Correction, table: pd.DataFrame, check: SelfCheck, summary: dict[str, Any]
    ) -> None:
        self.correction, self.network = correction, correction.network
        self.corrections, self.summary, self._check = table, summary, check

    def save(self, folder: str | os.PathLike[str], *, report: bool = False) -> None:
        """Write `corrections.csv`, `summary.json` and what an estimate needs: all or none.

        A network from OpenDSS also gets `edits.dss`. With `report`, there is a `report.html`.
        """
        with staged(folder, CALIBRATION) as scratch:
            write_csv(self.corrections, scratch / "corrections.csv")
            write_json(self.summary, scratch / "summary.json")
            content = json.dumps(calibration_file.as_json(self.correction, self.corrections))
            (scratch / calibration_file.FILE).write_text(content, "utf-8")
            if self.correction.record.grid.is_opendss:
                (scratch / "edits.dss").write_text(script(self.correction), "utf-8")
            if report:
                self.report(scratch / "report.html")

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. Needs the extra `plots`."""
        found = sentences.in_order(self.corrections)
        write_text(
            path, page(self.network, self.corrections, found, self.summary, self._check.errors_v)
        )

    def __repr__(self) -> str:
        return "\n  ".join(
            [
                f"Calibration of {self.network.name}",
                *self.summary["findings"],
                *self.summary["meter_errors"],
            ]
        )

    def _repr_html_(self) -> str:
        return sentences.in_order(self.corrections).to_html(max_rows=20, index=False, na_rep="")


def calibrate(
    network: Network,
    readings: Any,
    *,
    only: Iterable[str] | None = None,
    pseudo: Pseudo | None = None,
    reference: str | None = None,
    progress: bool = True,
    fault_kinds: Iterable[FaultKind] = (),
    known: pd.DataFrame | str | os.PathLike[str] | None = None,
    **reading_options: Any,
) -> Calibration:
    """Find what is wrong in a network's records, from the readings of a day or more.

    Parameters
    ----------
    network : Network
        The feeder, as it is on record.
    readings : DataFrame, path or list of them
        Readings with times, or a power-grid-model batch.
    only : str or iterable of str, optional
        Which of `phases`, `impedances`, `taps`, `switches`, `meters` and `wiring` to judge. By
        default all are.
    pseudo : Pseudo, optional
        What the customers with no meter draw. By default they follow the metered ones.
    reference : str, optional
        What is known of the source's voltage, as for an `Estimator`.
    progress : bool
        Whether to show a progress bar.
    fault_kinds : iterable of FaultKind
        Further kinds of fault to look for.
    known : DataFrame or path, optional
        Rows of `element`, `parameter` and `value` that were checked in the field. They are held
        fixed.
    **reading_options
        The keywords of `read_measurements`.

    Returns
    -------
    Calibration
        A verdict on each record, and the corrected network.

    Raises
    ------
    InputError
        If the readings cannot be used.
    SolveError
        If no snapshot can be solved at all.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> import pandas as pd
    >>> network = dsse.cases.lv_feeder(4)
    >>> day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(12))
    >>> calibration = dsse.calibrate(network, day, only="phases", progress=False)
    >>> int(calibration.corrections.changed.sum())
    0
    """
    started, kinds = time.perf_counter(), [only] if isinstance(only, str) else list(only or KINDS)
    for kind in set(kinds) - set(KINDS):
        raise InputError(unknown_choice("kind of record", kind, KINDS))
    settings = Settings.checked(network, reference=reference, pseudo=pseudo or True)
    listed = [fault_kinds] if isinstance(fault_kinds, FaultKind) else fault_kinds
    user_kinds = [UserKind(kind, network, sentences.PLURALS) for kind in listed]
    checked = Known.read(known)
    account: list[str] = []
    warned: list[str] = []
    logs: list[pd.DataFrame] = []
    blocks = _blocks(network, readings, reading_options, account, warned, logs)
    with SnapshotStore(blocks, StandIns(settings.pseudo)) as store:
        check_calibration_size(network, store, kinds)
        survey = partial(
            Steady, network, store=store, log=logs[0], reference=settings.reference, kinds=kinds
        )
        steady = survey(None)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            with ExitStack() as stack:
                steadied = steady.readings(stack)
                chosen, judged = held_out(len(steadied.times))
                procedure = Procedure(
                    steady.network,
                    steadied,
                    chosen,
                    kinds,
                    settings.reference,
                    progress=progress,
                    user_kinds=user_kinds,
                    known=checked,
                )
                stack.enter_context(closing(procedure))
                calibration = _calibrated(
                    procedure, steady, checked, judged, kinds, settings.reference
                )
            if not rounds_left or (again := survey(calibration.correction)).agrees_with(steady):
                break
            steady = again
    summary = calibration.summary
    for message in summary["warnings"]:
        warn(message)
    summary |= {"account": account, "seconds": time.perf_counter() - started}
    summary["warnings"] = warned + summary["warnings"]
    return calibration


def _calibrated(
    procedure: Procedure,
    steady: Steady,
    known: Known,
    judged: Ints,
    kinds: list[str],
    reference: str,
) -> Calibration:
    """Fit, judge the records, and check the result against the record itself."""

    def judge(last: Pass) -> tuple[Unexplained, pd.DataFrame]:
        unexplained = unexplained_misfit(last, procedure.faults, procedure.group_scales)
        return unexplained, corrections_table(procedure, last, unexplained, kinds)

    def corrected_fit() -> FitQuality:
        correction, spare = procedure.correction, procedure.spare
        return fit_of(correction, procedure.store, judged, reference, spare=spare)

    record, last = procedure.correction.record, procedure.run()
    unexplained, table = judge(last)
    after = corrected_fit()
    before = fit_of(Correction(record), procedure.store, judged, reference, after.gross)
    check, chances = SelfCheck.of(before, after, procedure.store), last.choice.chances
    if check.is_no_better:
        last = procedure.keep_record(last)
        unexplained, refitted = judge(last)
        table = as_recorded(table, refitted)
        after = corrected_fit()
    passed = _passed_in_estimates(procedure, reference, after)
    correction = steady.on_record(_with_doubts(procedure, last, chances, unexplained))
    correction = correction.with_meters(
        habits=habits_of(correction.record, procedure.store),
        origin=Origin.of(correction.values, steady.history.times, passed),
    )
    table, count = with_known(steady.with_moves(table), known), len(procedure.store.times)
    levels, left_out = last.learned.levels, procedure.faults.left_out
    summary: dict[str, Any] = {
        "format_version": calibration_file.FORMAT_VERSION,
        "version": __version__,
        "network": record.name,
        "snapshots": len(steady.history.times),
        "snapshots_fitted": last.equations.snapshots,
        "snapshots_held_out": len(judged) * (len(judged) < count),
        "readings_left_out": last.equations.gross,
        "stuck_meters": list({f.channel.element: 0 for f in left_out if f.verdict == "stuck"}),
        "passes": procedure.passes,
        "variance_factor": last.scale,
        "considered": table.parameter.value_counts(sort=False).to_dict(),
        "changed": table.groupby("parameter", sort=False).changed.sum().to_dict(),
        "verdicts": {
            v: int((table.verdict == v).sum()) for v in (RIGHT, CHANGED, SUSPECT, UNKNOWN)
        },
        "moving_taps": _moving_taps(levels) | steady.tap_spreads,
        "followed": list(correction.movers),
        "operations": operations(steady.history.events),
        "self_check": {
            "meters": check.meters,
            "record_v": check.rms_v("before"),
            "calibration_v": check.rms_v("after"),
            "record_is_kept": check.is_no_better,
        },
        "fit_before": before.summary,
        "fit_after": after.summary,
        "levels": levels,
        "meter_errors": list(sentences.meter_errors(procedure, last, unexplained)),
        "misfit_near": unexplained.near,
        "is_explained": not unexplained,
    }
    summary["findings"] = list(sentences.findings(table, summary))
    summary["warnings"] = list(sentences.warnings(procedure, unexplained, table, summary))
    summary["warnings"] += steady.history.warnings
    return Calibration(correction, table, check, summary)


def _passed_in_estimates(procedure: Procedure, reference: str, fit: FitQuality) -> float:
    """The share of the snapshots that pass an estimate's fit test. Staleness is judged against it.

    The calibration lets a tap that cannot be followed vary, and an estimate holds it at its mean.
    """
    correction, errors = procedure.correction, procedure.correction.errors
    assert errors is not None
    if _moving_taps(errors.levels):
        levels = {k: level for k, level in errors.levels.items() if not k.startswith(MOVING_TAP)}
        still = replace(correction, errors=replace(errors, levels=levels))
        sample = sampled_snapshots(Clock(procedure.store.times), correction.record)
        none_left_out = np.zeros((len(sample), len(procedure.store.channels)), bool)
        fit = fit_of(still, procedure.store, sample, reference, none_left_out)
    return fit.summary["passed"]


def _moving_taps(levels: Mapping[str, float]) -> dict[str, float]:
    """The standard deviation of each one's ratio over time."""
    moving = {name: level for name, level in levels.items() if name.startswith(MOVING_TAP)}
    return {name.removeprefix(f"{MOVING_TAP} "): level**0.5 for name, level in moving.items()}


def _with_doubts(
    procedure: Procedure, last: Pass, chances: dict[phases.Option, float], unexplained: Unexplained
) -> Correction:
    """With what is still in doubt, for the sigmas of later estimates."""
    correction, count = procedure.correction, len(procedure.correction.parameters)
    assert correction.errors is not None
    moving = _moving_taps(last.learned.levels)
    doubts = {
        (item, phase): chance
        for item in correction.phases
        for phase in correction.other_phases(item)
        if (chance := chances.get((item, phase), phases.prior(item, phase, last.right_share)))
        > FALSE_ALARM**2
    }
    taps = [k for k in correction.taps if correction.parameters[k].element in moving]
    movements = np.zeros((len(correction.values), len(taps)))
    movements[taps, range(len(taps))] = [moving[correction.parameters[k].element] for k in taps]
    draws = last.posterior.draws(movements, np.sqrt(list(doubts.values())))
    parameters, lasting, options = np.split(draws, [count, len(correction.values)])
    return correction.with_meters(
        options=tuple(doubts),
        draws=np.vstack([parameters, options, lasting]),
        errors=replace(
            correction.errors,
            levels=last.learned.with_margin(),
            unexplained_pu=unexplained.voltage_pu,
            is_explained=not unexplained,
        ),
    )


def _blocks(
    network: Network,
    readings: Any,
    options: dict[str, Any],
    account: list[str],
    warned: list[str],
    logs: list[pd.DataFrame],
) -> Iterator[Block]:
    """Adds to `account` how the files were read, to `warned` the warnings that it issues, and to
    `logs` the one table of logged states."""
    if batches := read_batches(network, readings):
        if len(batches) > 1 or batches[0][0].grid.branches is not network.grid.branches:
            raise InputError(
                "a batch to calibrate with may change only the sensors' readings, and this one "
                "changes the network too. Leave the other updates out"
            )
        logs.append(no_log())
        yield batches[0][1]
        return
    with Recording(readings, **options) as recording:
        if recording.times.empty:
            raise InputError(
                "a calibration needs the readings of many times, and these have no time column. "
                "Give a day of readings or more, with a column named time"
            )
        place = Placer(network)
        logs.append(recording.log)
        yield from map(Channels().block, map(place, recording.blocks(1000)))
        warned += place.finish()
        account += recording.account
