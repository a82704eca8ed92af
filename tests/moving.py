"""An 11 kV feeder whose regulator, capacitor and switches move, with OpenDSS as the truth."""

import numpy as np
import pandas as pd

from tests import spoiled

TRANSFER = ["close line.tie 1", "open line.section 1"]
USUAL = ["open line.tie 1", "close line.section 1"]
OUTAGE = ["open line.tie 1", "open line.section 1"]
STEP = 0.00625
_CABLE = "phases=3 r1=0.25 x1=0.4 r0=0.7 x0=1.5 c1=0 c0=0 units=km"


def script(edits=""):
    """Six loads in a row. The regulator follows the first, and the tie can feed the last two."""
    lines = [
        "new circuit.rural bus1=n0 basekv=11 mvasc3=300 mvasc1=300",
        "new transformer.reg buses=[n1 n1r] kvs=[11 11] kvas=[6000 6000] xhl=0.2 %loadloss=0.02",
        "new capacitor.bank bus1=n3 kv=11 kvar=750",
        "new line.section bus1=n4 bus2=n4s switch=yes",
        f"new line.spare bus1=n0 bus2=n6t length=4 {_CABLE}",
        "new line.tie bus1=n6t bus2=n6 switch=yes",
    ]
    for k, near in enumerate(["n0", "n1r", "n2", "n3", "n4s", "n5"], 1):
        lines.append(f"new line.s{k} bus1={near} bus2=n{k} length=1.8 {_CABLE}")
        lines.append(f"new load.c{k} bus1=n{k} kv=11 kw=400 pf=0.96")
    return "\n".join([*lines, "set voltagebases=[11]", "calcvoltagebases", USUAL[0], edits])


def day(master, each=lambda step: (), *, steps=24, seed=0, at_source=True):
    """Readings every quarter of an hour."""
    rng = np.random.default_rng(seed)
    kw = 400 * rng.uniform(0.6, 1.2, (steps, 6))
    return spoiled.days(master, [], rng, kw, each=each, at_source=at_source)


def tap(steps):
    return [f"edit transformer.reg wdg=2 tap={1 + STEP * steps}"]


def bank(is_on):
    return [f"edit capacitor.bank states=[{int(is_on)}]"]


def log(days, element, quantity, values, **more):
    """`values` are by the number of a snapshot, which need not be whole."""
    times = [days.volts.index[0] + pd.Timedelta(minutes=15 * step) for step in values]
    rows = {"element": element, "quantity": quantity, "value": list(values.values())}
    return pd.DataFrame(rows | {"time": times} | more)


def errors(days, series):
    """Of each row of the voltages, in per unit, and the rows themselves."""
    table = series.voltages
    nodes = table.bus.astype(str) + "." + table.phase.astype(str)
    true = days.volts.stack().reindex(pd.MultiIndex.from_arrays([table.time, nodes])).to_numpy()
    return (table.vm_v - true).abs() / (11e3 / 3**0.5), table


def worst_error(days, series):
    return errors(days, series)[0].max(skipna=False)


def events(days, series):
    """Each one's snapshot, element, new value and source."""
    table = series.events
    steps = (table.time - days.volts.index[0]) / pd.Timedelta("15min")
    return list(zip(steps, table.element, table.after.round(6), table.source, strict=True))
