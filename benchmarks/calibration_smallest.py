"""The smallest fault of each kind that `calibrate` finds in nine runs of ten.

OpenDSS runs a street of 28 houses with one fault. Each run has its own demand, its own meters'
errors and its own place for the fault. The fault is found if its row is `changed` or `suspect`. The
sizes are tried from the smallest up, and a size is given up at its second miss.

`--days N` and `--kind TEXT` choose some of the cases, and `--jobs N` runs N of them at once.
"""

import argparse
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import table

import dsse_opt as dsse

sys.path.append(str(Path(__file__).parent.parent))
from tests import wiring_faults

RUNS, MOST_MISSES = 10, 1
# Each kind has its fault, its sizes, and the way to write a size. Some faults have no size.
KINDS = {
    "joint in the neutral": (wiring_faults.neutral_joint, (0.025, 0.05, 0.1, 0.2, 0.4), "{} ohm"),
    "joint in a phase": (wiring_faults.phase_joint, (0.025, 0.05, 0.1, 0.2, 0.4), "{} ohm"),
    "load with no record": (wiring_faults.unrecorded_load, (0.25, 0.5, 1, 2, 4), "{} kW"),
    "meter that under-reads in the evening": (
        wiring_faults.evening_bypass,
        (0.1, 0.25, 0.5, 0.9),
        "{:.0%} hidden",
    ),
    "house further along its feeder": (wiring_faults.further_along, (3, 6, 12), "{} sections"),
    "house on the other feeder": (wiring_faults.other_feeder, (None,), "found"),
    "meter with its phases in another order": (wiring_faults.rotated_meter, (None,), "found"),
    "meter of another network": (wiring_faults.foreign_meter, (None,), "found"),
}


def outcome(make, size, days, seed):
    """Return the fault's verdict, or nothing, and the number of other rows that are changed."""
    rng = np.random.default_rng(seed)
    fault = make(size, rng)
    with tempfile.TemporaryDirectory() as folder:
        record, _, readings = wiring_faults.street_with(fault, Path(folder), rng, days)
        rows = dsse.calibrate(dsse.read_network(record), readings, progress=False).corrections
    is_its = fault.names_it(rows) & rows.verdict.isin(["changed", "suspect"])
    return min(rows.verdict[is_its], default=None), int((rows.changed & ~is_its).sum())


def smallest(case):
    """A fault with no size always has all its runs, so that their count can be given."""
    warnings.simplefilter("ignore", dsse.DsseWarning)
    (kind, days), every = case, []
    make, sizes, words = KINDS[kind]
    for size in sizes:
        verdicts = []
        while len(verdicts) < RUNS and (size == sizes[-1] or verdicts.count(None) <= MOST_MISSES):
            verdict, others = outcome(make, size, days, seed=len(verdicts))
            verdicts.append(verdict)
            every.append(others)
            print(f"{kind}, {days} days, {size}: {verdict}, {others} others", file=sys.stderr)
        if is_found := verdicts.count(None) <= MOST_MISSES:
            break
    return {
        "kind": kind,
        "days": days,
        "smallest found": words.format(size) if is_found else "none",
        "runs found": RUNS - verdicts.count(None),
        "of them changed": verdicts.count("changed"),
        "runs of all sizes": len(every),
        "with another row changed": np.count_nonzero(every),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="+", default=[1, 7])
    parser.add_argument("--kind", default="")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    cases = [(kind, days) for days in options.days for kind in KINDS if options.kind in kind]
    with ProcessPoolExecutor(options.jobs) as pool:
        table(list(pool.map(smallest, cases)))
