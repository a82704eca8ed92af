"""The time and the memory of `dsse-opt calibrate` on the IEEE 8500-node feeder, and what it finds.

OpenDSS makes a day of hourly readings, once with right records and once with a tenth of the
service transformers on another phase. Times are ratios to the plain estimate of the same readings.
"""

import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import FEEDERS, data_folder, process, table

sys.path.append(str(Path(__file__).parent.parent))
from tests import spoiled

MOVED_SHARE = 0.1


def single_phase_spurs(master):
    """Each service transformer or single-phase lateral that leaves a bus of several phases: the
    phases of that bus, and the buses of each line and transformer that would move."""
    dss, buses, leaving = spoiled.engine_of(master), {}, defaultdict(list)
    for kind, elements in (("line", dss.Lines), ("transformer", dss.Transformers)):
        for element in elements:
            name, ends = f"{kind}.{element.Name()}", dss.CktElement.BusNames()
            is_service = kind == "transformer" and len(ends) == 3
            if is_service or (kind == "line" and dss.CktElement.NumPhases() == 1):
                buses[name] = ends[:1] if is_service else ends
                leaving[ends[0].partition(".")[0]].append(name)

    def phases(end):
        dss.Circuit.SetActiveBus(end.partition(".")[0])
        return sorted({1, 2, 3} & set(dss.Bus.Nodes()))

    for first, ends in buses.items():
        if len(phases(ends[0])) > 1 and all(len(phases(end)) == 1 for end in ends[1:]):
            spur = [first]
            for name in spur:
                spur += [
                    branch for end in buses[name][1:] for branch in leaving[end.partition(".")[0]]
                ]
            yield phases(ends[0]), {name: buses[name] for name in spur}


def moved_transformers(master, rng):
    """Commands that move spurs at random, and the real phase of each transformer that they move."""
    spurs, commands, moved = list(single_phase_spurs(master)), [], {}
    count = sum(name.startswith("transformer.") for _, spur in spurs for name in spur)
    for k in rng.permutation(len(spurs)):
        phases, spur = spurs[k]
        recorded = int(next(iter(spur.values()))[0].split(".")[1])
        real = int(rng.choice([phase for phase in phases if phase != recorded]))
        for name, ends in spur.items():
            ends = [f"{end.partition('.')[0]}.{real}" for end in ends]
            if name.startswith("line."):
                commands.append(f"edit {name} bus1={ends[0]} bus2={ends[1]}")
            else:
                commands.append(f"edit {name} wdg=1 bus={ends[0]}")
                moved[name] = real
        if len(moved) >= MOVED_SHARE * count:
            break
    return commands, moved


def hourly_readings(master, commands, data, rng):
    """A load is as many households as it has kW on record, scaled to peak at those kW."""
    homes = pd.read_csv(data / "enwl/profiles/Winter_Load_Profiles.csv", header=None).to_numpy()
    homes, columns = homes.reshape(24, -1, homes.shape[1]).mean(axis=1), []
    for load in spoiled.engine_of(master).Loads:
        kw = homes[:, rng.integers(homes.shape[1], size=max(int(load.kW()), 1))].sum(axis=1)
        columns.append(kw / kw.max() * load.kW())
    commands = ["set controlmode=off", *commands]
    readings = spoiled.days(master, commands, rng, np.array(columns).T).readings
    hours = pd.to_timedelta(pd.factorize(readings.time)[0], unit="h")
    return readings.assign(time=readings.time.min() + hours)


def measured(master, commands, moved, data, folder):
    readings = folder / "readings.csv"
    hourly_readings(master, commands, data, np.random.default_rng(0)).to_csv(readings, index=False)
    (_, plain_s, _), (_, seconds, peak_mb) = (
        process("-m", "dsse_opt", command, master, readings, "--out", folder / command)
        for command in ("estimate", "calibrate")
    )
    changed = pd.read_csv(folder / "calibrate/corrections.csv").query("changed")
    is_found = (changed.parameter == "phase") & (changed.estimated == changed.element.map(moved))
    return {
        "transformers moved": len(moved),
        "found": int(is_found.sum()),
        "other rows changed": int((~is_found).sum()),
        "time over the estimate's": seconds / plain_s,
        "peak MB": round(peak_mb),
    }


def main():
    data = data_folder(__doc__).resolve()
    master, rows = data / FEEDERS["8500-node"], []
    for commands, moved in (([], {}), moved_transformers(master, np.random.default_rng(0))):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measured(master, commands, moved, data, Path(folder)))
    table(rows)


if __name__ == "__main__":
    main()
