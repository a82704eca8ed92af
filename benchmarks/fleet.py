"""A nightly job on many ENWL feeders: its cost for each thousand meters, and how that scales.

Each feeder has two days of half-hourly readings, with a tenth of its customers on wrong phases. The
first night calibrates and estimates one day. The second gets both days, and adds the new one. It is
run from a clone, as it takes its simulation from the tests.

    python benchmarks/fleet.py [--feeders 13 128] [--jobs 1 2]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from common import table

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import spoiled


def make(folder, data, count):
    """Writes the list of feeders, the register, and a folder of files for each day."""
    masters = sorted((data / "enwl/networks").glob("*etwork_*/Feeder_*/Master.dss"))
    homes = pd.read_csv(data / "enwl/profiles/Winter_Load_Profiles.csv", header=None).to_numpy()
    homes, parts = homes.reshape(48, 6, -1).mean(axis=1), []
    for seed, master in enumerate(masters := masters[:: len(masters) // count][:count]):
        rng, customers = np.random.default_rng(seed), spoiled.engine_of(master).Loads.Count()
        kw = np.vstack([homes[:, rng.integers(100, size=customers)] for _ in range(2)])
        readings = spoiled.days(
            master, spoiled.wrong_records(master, rng, 0.1)[0], rng, kw
        ).readings
        start = readings.time.iloc[0]
        parts.append(readings.assign(time=start + 2 * (readings.time - start), feeder=f"F{seed}"))
    feeders = {"feeder": [f"F{k}" for k in range(count)], "network": masters}
    pd.DataFrame(feeders).to_csv(folder / "feeders.csv", index=False)
    readings = pd.concat(parts)
    is_home = readings.element.str.startswith("load.")
    wide = readings[is_home].pivot_table("value", ["time", "feeder", "element"], "quantity")
    wide = wide.reset_index().assign(meter=lambda part: part.feeder + "-" + part.element.str[5:])
    register = wide[["meter", "feeder", "element"]].drop_duplicates()
    register.to_csv(folder / "register.csv", index=False)
    columns = {"Meter": wide.meter, "Interval Start": wide.time, "Voltage (V)": wide.vm.round(1)}
    export = pd.DataFrame(columns | {"Import (kWh)": (wide.p.clip(lower=0) / 2).round(3)})
    for number, (date, part) in enumerate(export.groupby(wide.time.dt.date), 1):
        (day := folder / f"day{number}").mkdir()
        part.to_csv(day / "customers.csv", index=False)
        heads = readings[~is_home & (readings.time.dt.date == date)]
        heads.to_csv(day / "substations.csv", index=False)
    return len(register)


def night(folder, days, jobs):
    """Its seconds, and the peak of all its processes' memory together, in MB."""
    words = ["fleet", "feeders.csv", *days, "--meters", "register.csv", "--tables", "voltages"]
    words += ["--jobs", str(jobs), "--out", f"out{jobs}"]
    started, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, "-m", "dsse_opt", *words], cwd=folder, **quiet) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children()]))
            time.sleep(0.1)
    assert set(pd.read_csv(folder / f"out{jobs}/feeders.csv").status) == {"solved"}
    return time.perf_counter() - started, peak / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("DSSE_OPT_DATA"))
    parser.add_argument("--feeders", type=int, nargs="+", default=[13, 128])
    parser.add_argument("--jobs", type=int, nargs="+", default=[1, 2])
    arguments, rows = parser.parse_args(), []
    for count in arguments.feeders:
        with tempfile.TemporaryDirectory() as scratch:
            thousands = make(Path(scratch), arguments.data, count) / 1000
            for jobs in arguments.jobs:
                first, second = (
                    night(Path(scratch), d, jobs) for d in (["day1"], ["day1", "day2"])
                )
                rows.append(
                    {
                        "feeders": count,
                        "meters": round(1000 * thousands),
                        "jobs": jobs,
                        "first night, s for 1,000 meters": first[0] / thousands,
                        "later night, s for 1,000 meters": second[0] / thousands,
                        "peak MB": round(max(first[1], second[1])),
                    }
                )
    table(rows)
