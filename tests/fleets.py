"""A small utility's files: some streets, one register, and each day's shared exports."""

import numpy as np
import pandas as pd

from tests import spoiled


def street(houses):
    lines = ["new circuit.street basekv=0.416 bus1=p0 mvasc3=20 mvasc1=20"]
    cable = "r1=0.3 x1=0.07 r0=1.1 x0=0.1 c1=0 c0=0 length=0.06"
    lines += [f"new line.m{k} bus1=p{k} bus2=p{k + 1} {cable}" for k in range(houses // 3)]
    lines += [
        f"new load.h{k} phases=1 bus1=p{k // 3 + 1}.{k % 3 + 1} kv=0.24 kw=1" for k in range(houses)
    ]
    return "\n".join([*lines, "set voltagebases=[0.416]", "calcvoltagebases"])


def write_utility(folder, names, edits=lambda number, day: ()):
    """Two days of hourly readings. Each later street is longer. Returns each one's truth."""
    feeders, readings, truth = [], [], {}
    for number, name in enumerate(names):
        houses, rng = 6 + 6 * number, np.random.default_rng(number)
        (master := folder / f"street{number}.dss").write_text(street(houses))
        truth[name] = days = spoiled.days(
            master,
            [],
            rng,
            rng.gamma(2, 1.5, (48, houses)),
            each=lambda k, n=number: edits(n, k // 24),
        )
        start = days.readings.time.iloc[0]
        readings.append(
            days.readings.assign(feeder=name, time=start + 4 * (days.readings.time - start))
        )
        feeders.append((name, master.name))
    pd.DataFrame(feeders, columns=["Feeder", "Network"]).to_csv(folder / "list.csv", index=False)
    table = pd.concat(readings)
    is_home = table.element.str.startswith("load.")
    wide = (
        table[is_home].pivot_table("value", ["time", "feeder", "element"], "quantity").reset_index()
    )
    wide["meter"] = "S" + (wide.groupby(["feeder", "element"]).ngroup() + 1000).astype(str)
    wide[["meter", "feeder", "element"]].drop_duplicates().to_csv(
        folder / "register.csv", index=False
    )
    export = wide.rename(columns={"p": "Import kW", "q": "Import kvar", "vm": "Voltage (V)"})
    for number, (date, export_rows) in enumerate(export.groupby(wide.time.dt.date), 1):
        (day := folder / f"day{number}").mkdir()
        export_rows.drop(columns=["feeder", "element"]).to_csv(day / "homes.csv", index=False)
        table[~is_home & (table.time.dt.date == date)].to_csv(day / "heads.csv", index=False)
    return truth
