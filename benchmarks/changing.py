"""A network that changes: what following it costs, and how well unlogged taps are found.

The day is IEEE 123 every five minutes, under OpenDSS's own regulator controls. It is run from a
clone, as it takes its simulation from the tests.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FEEDERS, data_folder, table

import dsse_opt as dsse

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import spoiled

STEP, REPEATS = 0.00625, 9


def demand(master, data, rng):
    """Each load is the sum of twenty of ENWL's households, with its rating as its peak."""
    homes = pd.read_csv(data / "enwl/profiles/Winter_Load_Profiles.csv", header=None).to_numpy()
    ratings = [load.kW() for load in spoiled.engine_of(master).Loads]
    shapes = np.column_stack([homes[:, rng.choice(100, 20)].sum(axis=1) for _ in ratings])
    return shapes / shapes.max(axis=0) * ratings


def seconds(network, readings):
    """Until a user has the voltages and the answers."""
    started = time.perf_counter()
    series = dsse.Estimator(network).solve(readings)
    _ = series.voltages, series.customers
    return time.perf_counter() - started, len(series.events)


def logged_day(master, kw, capacitor_moves):
    """Fifty moves in all, each at a time of its own."""
    rng = np.random.default_rng(1)
    still = spoiled.days(master, [], rng, kw[:1], at_source=True)
    taps = still.taps.iloc[0].filter(like=".reg").to_dict()
    banks, commands, rows = {"c83": 1, "c88a": 1}, {}, []
    for number, step in enumerate(np.sort(rng.choice(np.arange(1, len(kw)), 50, replace=False))):
        if capacitor_moves and number % 12 == 6:
            name = list(banks)[number // 12 % 2]
            banks[name] = 1 - banks[name]
            commands[step] = [f"edit capacitor.{name} states=[{banks[name]}]"]
            rows.append((step, f"capacitor.{name}", "closed", banks[name]))
        else:
            name = rng.choice(list(taps))
            taps[name] += STEP * rng.choice([-1, 1])
            commands[step] = [f"edit {name} wdg=2 tap={taps[name]}"]
            rows.append((step, name, "tap", taps[name]))
    days = spoiled.days(master, [], rng, kw, each=lambda k: commands.get(k, ()), at_source=True)
    log = pd.DataFrame(rows, columns=["time", "element", "quantity", "value"])
    return pd.concat([days.readings, log.assign(time=days.volts.index[log.time])])


def cost(master, network, kw):
    still = spoiled.days(master, [], np.random.default_rng(1), kw, at_source=True).readings
    for name, capacitor_moves in (("50 tap moves", False), ("46 tap and 4 capacitor moves", True)):
        moving = logged_day(master, kw, capacitor_moves)
        runs = [
            [seconds(network, day_readings) for day_readings in (still, moving)]
            for _ in range(REPEATS)
        ]
        (plain, _), (changing, events) = np.median(runs, axis=0)
        yield {
            "log": name,
            "events": int(events),
            "still day, s": plain,
            "this day, s": changing,
            "ratio": changing / plain,
        }


def unlogged(master, network, data, seed):
    rng = np.random.default_rng(seed)
    first, second = (
        spoiled.days(
            master,
            [],
            rng,
            demand(master, data, rng),
            each=lambda step: ["set controlmode=static"],
            at_source=True,
        )
        for _ in range(2)
    )
    calibration = dsse.calibrate(network, first.readings, progress=False)
    series = dsse.Estimator(network, calibration=calibration).solve(second.readings)
    true, errors = second.taps.filter(like=".reg"), []
    for name in true:
        moves = series.events[series.events.element == name]
        start = moves.before.iloc[0] if len(moves) else calibration.network.grid.elements[name].tap
        found = moves.set_index("time").after.reindex(true.index).ffill().fillna(start)
        errors.append(np.abs(found - true[name]) / STEP)
    rmse, coverage, _ = second.scores(series)
    return {
        "seed": seed,
        "true moves": int((true.diff().abs() > STEP / 2).to_numpy().sum()),
        "events": len(series.events),
        "taps right, %": 100 * np.mean(np.array(errors) < 0.5),
        "within one step, %": 100 * np.mean(np.array(errors) < 1.01),
        "RMSE of |V|": rmse,
        "coverage, %": 100 * coverage,
    }


if __name__ == "__main__":
    data = data_folder(__doc__)
    warnings.simplefilter("ignore", dsse.DsseWarning)
    master = data / FEEDERS["IEEE 123"]
    network = dsse.read_network(master)
    table(list(cost(master, network, demand(master, data, np.random.default_rng(0)))))
    table([unlogged(master, network, data, seed) for seed in range(3)])
