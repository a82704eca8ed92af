"""Phases and path impedances found by `calibrate` on ENWL feeders, beside voltage correlation.

OpenDSS runs the first feeder of each network with 15% of the phases wrong, cable types off by 20%,
services by 40% and voltage meters by 0.2%. `--scale` times the largest case instead.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FEEDERS, data_folder, process, table

import dsse_opt as dsse
from dsse_opt.network.topology import bus_depths

sys.path.append(str(Path(__file__).parent.parent))
from tests import spoiled

SNAPSHOTS = (24, 120, 480)


def case(master, data, steps):
    rng, names = np.random.default_rng(0), spoiled.engine_of(master).Loads.AllNames()
    homes = pd.read_csv(data / "enwl/profiles/Winter_Load_Profiles.csv", header=None).to_numpy()
    homes = homes.reshape(96, 3, -1).mean(axis=1)
    kw = np.vstack([homes[:, rng.integers(100, size=len(names))] for _ in range(-(-steps // 96))])
    commands, moved = spoiled.wrong_records(master, rng, phases=0.15, cables=0.2)
    gains = {(f"load.{name}", "vm"): rng.normal(1, 0.002) for name in names}
    return commands, moved, spoiled.days(master, commands, rng, kw[:steps], gains=gains).readings


def by_correlation(readings, recorded):
    """Pearson's, with the substation's phases, and then again and again with each phase's mean."""
    volts = readings[readings.quantity == "vm"]
    head = volts[~volts.element.str.startswith("load.")].pivot(
        index="time", columns="phase", values="value"
    )
    by_meter = volts[volts.element.isin(recorded.index)].pivot(
        index="time", columns="element", values="value"
    )
    by_meter = by_meter[recorded.index]

    def nearest(references):
        return pd.DataFrame({phase: by_meter.corrwith(ref) for phase, ref in references}).idxmax(
            axis=1
        )

    grouped = recorded
    for _ in range(5):
        grouped = nearest((p, by_meter.loc[:, grouped == p].mean(axis=1)) for p in grouped.unique())
    return nearest((int(phase), head[phase]) for phase in head), grouped


def path_ohm(network):
    """From the substation to each customer: the sum of the lines' mean self-impedances."""
    depth, ohm = bus_depths(network), {}
    for branch in sorted(network.grid.branches, key=lambda item: depth[item.terminals[0].bus]):
        near, far = sorted((terminal.bus for terminal in branch.terminals), key=depth.get)
        ohm[far] = ohm.get(near, 0) + (
            0 if branch.rated_v else branch.law.impedance_ohm.diagonal().mean()
        )
    return np.array([ohm[load.terminal.bus] for load in network.grid.injections])


def feeder(master, data, folder):
    commands, moved, readings = case(master, data, max(SNAPSHOTS))
    (folder / "real.dss").write_text("\n".join([f'redirect "{master}"', *commands]))
    network, true = dsse.read_network(master), path_ohm(dsse.read_network(folder / "real.dss"))
    for steps in SNAPSHOTS:
        some = readings[readings.time.isin(readings.time.unique()[:: 96 // min(steps, 96)][:steps])]
        calibration = dsse.calibrate(network, some, progress=False)
        found = calibration.corrections.query("parameter == 'phase'").set_index("element")
        recorded = found.recorded.astype(int)
        real = pd.Series(moved).reindex(found.index).fillna(recorded)
        right, sure = found.estimated == real, found.probability > 0.99
        row = {
            "feeder": master.parts[-3],
            "snapshots": steps,
            "customers": len(found),
            "ours": right.sum(),
        }
        row["Pearson"] = max((guess == real).sum() for guess in by_correlation(some, recorded))
        row |= {"sure": sure.sum(), "sure and right": (sure & right).sum()}
        print(row, file=sys.stderr, flush=True)
        for when, candidate in (("record", network), ("found", calibration.network)):
            ohm = path_ohm(candidate)
            row[f"R, {when}"], row[f"X, {when}"] = (
                abs(ohm.real / true.real - 1),
                abs(ohm.imag / true.imag - 1),
            )
        yield row


def totals(rows):
    for steps, group in pd.DataFrame(rows).groupby("snapshots"):
        yield {
            "snapshots": steps,
            "feeders": len(group),
            "customers": group.customers.sum(),
            **{
                f"right, {k}, %": f"{100 * group[k].sum() / group.customers.sum():.2f}"
                for k in ("ours", "Pearson")
            },
            "feeders behind Pearson": (group.ours < group.Pearson).sum(),
            "over 0.99": group.sure.sum(),
            "of those right": group["sure and right"].sum(),
            **{
                f"median error of {k}, %": 100 * np.median(np.concatenate(group[k].tolist()))
                for k in group.columns[-4:]
            },
        }


def scale(master, data, folder):
    readings, first = case(master, data, 1920)[2], None
    for command, steps in (("estimate", 192), ("calibrate", 192), ("calibrate", 1920)):
        readings[readings.time.isin(readings.time.unique()[:steps])].to_csv(
            folder / "m.csv", index=False
        )
        more = ["--tables", "voltages"] if command == "estimate" else []
        _, seconds, peak = process(
            "-m", "dsse_opt", command, master, folder / "m.csv", "--out", folder, *more
        )
        first = first or seconds
        yield {
            "ENWL 17/6": command,
            "snapshots": steps,
            "s": seconds,
            "ratio": seconds / first,
            "peak MB": round(peak),
        }


if __name__ == "__main__":
    is_scale = "--scale" in sys.argv and not sys.argv.remove("--scale")
    data = data_folder(__doc__).resolve()
    warnings.simplefilter("ignore", dsse.DsseWarning)
    with tempfile.TemporaryDirectory() as scratch:
        if is_scale:
            table(list(scale(data / FEEDERS["ENWL 17/6"], data, Path(scratch))))
        else:
            masters = sorted(data.glob("enwl/networks/*/Feeder_1/Master.dss"))
            table(
                list(totals([row for path in masters for row in feeder(path, data, Path(scratch))]))
            )
