"""Format 1 put every tap on the second winding. Such a file still gives the voltages that it gave.

`tap_in_format_1.json` holds what the release with that format saved for `substation()` from
`readings()`, and the voltages that it then estimated for the first time.
"""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import dsse_opt as dsse


def substation(tap_pos=0):
    net = pp.create_empty_network()
    high, low = (pp.create_bus(net, kv) for kv in (20, 0.4))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.25 MVA 20/0.4 kV", tap_pos=tap_pos)
    pp.create_load(net, low, 0.1, 0.03)
    return net


def readings():
    """pandapower's power flows, with the tap on the high side two steps from its record."""
    net, rows = substation(tap_pos=2), []
    for time, mw in enumerate(np.linspace(0.02, 0.24, 24)):
        net.load["p_mw"], net.ext_grid["vm_pu"] = mw, 1 + 0.01 * np.sin(time)
        pp.runpp(net, numba=False)
        rows += [(time, f"bus.{k}", "vm", 1, pu, 1e-3, "pu") for k, pu in net.res_bus.vm_pu.items()]
        rows += [(time, "load.0", "p", "total", mw, 1e-3, "mw")]
        rows += [(time, "load.0", "q", "total", 0.03, 1e-3, "mvar")]
    columns = ["time", "element", "quantity", "phase", "value", "sigma", "unit"]
    return pd.DataFrame(rows, columns=columns)


def test_a_tap_of_format_1_is_moved_to_its_winding(write):
    stored = json.loads(Path(__file__).with_name("tap_in_format_1.json").read_text())
    path = write("calibration.json", json.dumps(stored["calibration"]))
    series = dsse.Estimator(dsse.read_network(substation()), calibration=path).solve(readings())
    np.testing.assert_allclose(series.vm_pu.iloc[0], stored["vm_pu"], atol=1e-4)
