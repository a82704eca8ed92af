"""A year of half-hourly exports from 200 meters: the time to read them, and to estimate them."""

import tempfile
from pathlib import Path

import pandas as pd
from common import data_folder, days, process, table

import dsse_opt as dsse

READ = """import sys
from dsse_opt.ingest.recording import Recording
with Recording(sys.argv[1], meters=sys.argv[2]) as recording:
    assert sum(map(len, recording.blocks(100)))"""
ESTIMATE = """import sys, dsse_opt as dsse
estimator = dsse.Estimator(dsse.cases.lv_feeder(200))
path, meters, out = sys.argv[1:]
dsse.stream(estimator, path, meters=meters, out=out, tables=[], progress=False)"""


def write_export(day, count, path):
    """The same day again and again."""
    for k, date in enumerate(pd.date_range("2025-01-01", periods=count).strftime("%d/%m/%Y")):
        p, q, volts = day.p, day.q, day.vm
        columns = {"Meter": day.element.str[6:], "Date": date, "Start": day.clock}
        for unit, energy in (("kWh", p / 2), ("kvarh", q / 2)):
            columns[f"Import {unit}"] = energy.clip(0).round(3)
            columns[f"Export {unit}"] = (-energy).clip(0).round(3)
        rows = pd.DataFrame(columns | {"Voltage": volts.round(1)})
        rows.to_csv(path, index=False, header=not k, mode="a" if k else "w")


def rows(data, folder):
    network = dsse.cases.lv_feeder(200)
    loads = {f"bus.{item.terminal.bus}": item.name for item in network.grid.injections}
    day = days(network, data, 48).replace({"element": loads})
    day = day[day.element.isin(loads.values())]
    starts = pd.Timestamp(0) + 6 * (day.time - day.time.min())
    day = day.assign(clock=starts.dt.strftime("%H:%M"))
    day = day.pivot(index=["clock", "element"], columns="quantity", values="value")
    names, day = day.index.unique("element"), day.reset_index()
    files = folder / "export.csv", folder / "meters.csv"
    pd.DataFrame({"meter": names.str[6:], "element": names}).to_csv(files[1], index=False)
    for count in (36, 365):
        write_export(day, count, files[0])
        _, reading, least = process("-c", READ, *files)
        _, both, peak = process("-c", ESTIMATE, *files, folder / "out")
        times = {"reading, s": reading, "estimating, s": both - reading}
        times |= {"reading, MB": round(least)}
        yield {"days": count, **times, "ratio": reading / (both - reading), "peak MB": round(peak)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table(list(rows(data_folder(__doc__).resolve(), Path(scratch))))
