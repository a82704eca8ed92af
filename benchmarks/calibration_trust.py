"""How far the verdicts and the sigmas of `calibrate` can be trusted, with meters like real ones.

OpenDSS runs a winter's day on each ENWL network's first feeder that has only single-phase loads.
The meters report every half hour. Their errors mostly last, and they read the voltage over the last
ten minutes, in whole volts.
Each feeder is calibrated with right records, and then with 10% of its phases wrong, its cable types
off by 20% and its services by 40%.

`--feeders N` takes only the N smallest feeders, and `--jobs N` runs N of them at once.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, table

import dsse_opt as dsse

sys.path.append(str(Path(__file__).parent.parent))
from tests import real_meters, spoiled

HABITS = real_meters.Habits(lasting_share=0.9, voltage_minutes=10, voltage_resolution_v=1)
WRONG_PHASE_SHARE, CABLE_TYPE_SIGMA, SERVICE_SIGMA = 0.1, 0.2, 0.4
SNAPSHOTS = (48, 24)
LEAST_PROBABILITY = 0.9
GAINS = {"vm": "voltage_gain", "p": "power_gain"}


def demand_kw(data, houses, rng):
    """Give each house an ENWL profile. One that is used again starts an hour later each time."""
    profiles = pd.read_csv(data / "enwl/profiles/Winter_Load_Profiles.csv", header=None).to_numpy()
    profiles = rng.permutation(profiles, axis=1)
    rounds = range(-(-houses // profiles.shape[1]))
    return np.hstack([np.roll(profiles, 12 * k, axis=0) for k in rounds])[:, :houses]


def wrong_cables(master, rng):
    """Return commands that stretch the lines, and the true factor of each cable type and service.

    As in the table of corrections, a service's factor comes on top of that of its type.
    """
    dss, commands, factors = spoiled.engine_of(master), [], {}
    houses = {dss.CktElement.BusNames()[0].partition(".")[0] for _ in dss.Loads}
    for line in dss.Lines:
        name, code = f"line.{line.Name()}", f"linecode.{line.LineCode().lower()}"
        factor = factors.setdefault((code, "impedance"), rng.lognormal(0, CABLE_TYPE_SIGMA))
        if line.Bus2().partition(".")[0] in houses:
            factors[name, "impedance"] = rng.lognormal(0, SERVICE_SIGMA)
            factor *= factors[name, "impedance"]
        commands.append(f"{name}.length={line.Length() * factor}")
    return commands, factors


def is_right(row, true_values):
    """Say whether a finding is right. Whatever is not in `true_values` is really as on record."""
    true = true_values.get((row.element, row.parameter), row.recorded)
    if row.parameter in ("phase", "closed"):
        return row.estimated == true
    return (row.estimated - row.recorded) * (true - row.recorded) > 0


def calibrated(network, readings):
    """Return the calibration, or nothing if it fails. The tables count such failures."""
    try:
        return dsse.calibrate(network, readings, progress=False)
    except dsse.SolveError:
        return None


def with_right_records(master, network, demand, rng):
    truth = real_meters.run(master, [], rng, demand)
    readings = truth.read(rng, HABITS).table
    if (calibration := calibrated(network, readings)) is None:
        return {"failed": True}
    before = truth.scores(dsse.Estimator(network, pseudo=True).solve(readings))
    after = truth.scores(dsse.Estimator(network, calibration=calibration).solve(readings))
    return {
        "failed": False,
        "customers": len(truth.customers),
        "changed": int(calibration.corrections.changed.sum()),
        "coverage": after.coverage,
        "rmse_before": before.rmse,
        "rmse_after": after.rmse,
    }


def with_wrong_records(master, network, demand, rng):
    """Yield what is found from each number of snapshots, which are spread over the whole day."""
    moves, _ = spoiled.wrong_records(master, rng, phases=WRONG_PHASE_SHARE)
    stretches, true_values = wrong_cables(master, rng)
    truth = real_meters.run(master, moves + stretches, rng, demand)
    readings, gains = truth.read(rng, HABITS)
    true_values |= {(name, "phase"): phase for name, phase in truth.wrong_phases.items()}
    for (name, quantity), gain in gains.groupby(level=[0, 1]).mean().items():
        if quantity in GAINS:
            true_values[name, GAINS[quantity]] = gain
    for snapshots in SNAPSHOTS:
        some = readings[readings.time.isin(truth.times[:: len(truth.times) // snapshots])]
        calibration = calibrated(network, some)
        result = {"snapshots": snapshots, "failed": calibration is None, "findings": []}
        result |= {"wrong_phases": len(truth.wrong_phases), "phases_found": 0}
        if calibration is not None:
            rows = calibration.corrections
            rows = rows.assign(is_right=[is_right(row, true_values) for row in rows.itertuples()])
            is_moved = (rows.parameter == "phase") & (rows.estimated != rows.recorded)
            is_finding = rows.verdict.isin(["changed", "suspect"]) | is_moved
            likely = rows[is_finding & (rows.probability >= LEAST_PROBABILITY)]
            result["findings"] = likely[["parameter", "probability", "is_right"]].to_dict("records")
            result["phases_found"] = int((is_moved & rows.changed & rows.is_right).sum())
        yield result


def feeder(master, data):
    """Run one feeder. Its seed is its network's number, so no option changes its result."""
    warnings.simplefilter("ignore", dsse.DsseWarning)
    started, name = time.perf_counter(), master.parts[-3].lower()
    rng, network = np.random.default_rng(int(name.partition("_")[2])), dsse.read_network(master)
    demand = demand_kw(data, house_count(master), rng)
    right = with_right_records(master, network, demand, rng)
    wrong = list(with_wrong_records(master, network, demand, rng))
    parts = [
        "right records: failed"
        if right["failed"]
        else "right records: {changed} changed, coverage {coverage:.1%}, "
        "RMSE from {rmse_before:.5f} to {rmse_after:.5f}".format(**right)
    ]
    for outcome in wrong:
        count = sum(finding["is_right"] for finding in outcome["findings"])
        found = f"{outcome['phases_found']} of {outcome['wrong_phases']} phases found, "
        found += f"{count} of {len(outcome['findings'])} findings right"
        parts.append(
            f"{outcome['snapshots']} snapshots: {'failed' if outcome['failed'] else found}"
        )
    seconds = time.perf_counter() - started
    line = f"{name}, {demand.shape[1]} houses, {seconds:.0f} s; {'; '.join(parts)}"
    print(line, file=sys.stderr, flush=True)
    return right, wrong


def house_count(master):
    return (master.parent / "Loads.dss").read_text().lower().count("new load.")


def has_only_houses(master):
    """The simulated meters are all of one phase."""
    return "phases=3" not in (master.parent / "Loads.dss").read_text().lower()


def percent(part, whole=1):
    return f"{100 * part / whole:.1f}" if whole else ""


def right_totals(results):
    """Pool the feeders by their customers, so that every estimated voltage counts once."""
    runs = pd.DataFrame([result for result in results if not result["failed"]])
    row = {"feeders with right records": len(results), "failed": len(results) - len(runs)}
    if runs.empty:
        return [row]
    pooled = partial(np.average, weights=runs.customers)
    return [
        row
        | {
            "with any change, %": percent((runs.changed > 0).mean()),
            "coverage, %": percent(pooled(runs.coverage)),
            "least": percent(runs.coverage.min()),
            "greatest": percent(runs.coverage.max()),
            "RMSE with no calibration, %": 100 * np.sqrt(pooled(runs.rmse_before**2)),
            "RMSE with it, %": 100 * np.sqrt(pooled(runs.rmse_after**2)),
        }
    ]


def phase_totals(results):
    for snapshots, runs in pd.DataFrame(results).groupby("snapshots", sort=False):
        yield {
            "snapshots": snapshots,
            "feeders with wrong records": len(runs),
            "failed": runs.failed.sum(),
            "wrong phases": runs.wrong_phases.sum(),
            "changed to the true phase, %": percent(
                runs.phases_found.sum(), runs.wrong_phases.sum()
            ),
        }


def finding_totals(results):
    for snapshots, runs in pd.DataFrame(results).groupby("snapshots", sort=False):
        columns = ["parameter", "probability", "is_right"]
        findings = pd.DataFrame([row for item in runs.findings for row in item], columns=columns)
        for parameter, item in [*findings.groupby("parameter"), ("all", findings)]:
            yield {
                "snapshots": snapshots,
                "parameter": parameter,
                f"findings given {LEAST_PROBABILITY} or more": len(item),
                "mean probability, %": percent(item.probability.sum(), len(item)),
                "right, %": percent(item.is_right.sum(), len(item)),
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--feeders", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    options, sys.argv[1:] = parser.parse_known_args()
    data = data_folder(__doc__).resolve()
    networks = sorted(data.glob("enwl/networks/network_*"))
    masters = [next(filter(has_only_houses, sorted(n.glob("*/Master.dss")))) for n in networks]
    masters = sorted(masters, key=house_count)[: options.feeders]
    with ProcessPoolExecutor(options.jobs) as pool:
        spread = pool.map if options.jobs > 1 else map
        right, wrong = zip(*spread(partial(feeder, data=data), masters), strict=True)
    wrong = [result for chunk in wrong for result in chunk]
    table(right_totals(right))
    table(list(phase_totals(wrong)))
    table(list(finding_totals(wrong)))
