"""Known powers and voltages, which the tests save in one shape or another and read back."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse

METERS = {"00417": "load.a", "00418": "load.b", "X9": "load.c"}
HALF = pd.Timedelta("30min")


def known(times, seed=0):
    """`kw` is the net import over the half hour from `time`."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([METERS, times], names=["meter", "time"]).to_frame(False)
    taken, given = rng.integers(1, 900, len(table)) / 1e3, rng.integers(0, 300, len(table)) / 1e3
    volts = rng.integers(2300, 2450, len(table)) / 10
    return table.assign(taken=taken, given=given, kw=2 * (taken - given), volts=volts)


@pytest.fixture
def truth():
    return known(pd.date_range("2026-01-13", periods=96, freq=HALF))


@pytest.fixture
def read(tmp_path):
    """Saves a table as CSV, and reads it with a register."""

    def read(table, register=None, *, saved=(), **options):
        table.to_csv(tmp_path / "export.csv", index=False, **dict(saved))
        register = pd.DataFrame(register or {"meter": list(METERS), "element": METERS.values()})
        register.to_csv(tmp_path / "meters.csv", index=False)
        return dsse.read_measurements(
            tmp_path / "export.csv", meters=tmp_path / "meters.csv", **options
        )

    return read


def assert_holds(found, truth, quantities=("p", "vm")):
    for quantity in quantities:
        rows = found[(found.quantity == quantity) & found.value.notna()].sort_values(["id", "time"])
        assert rows.id.tolist() == truth.meter.tolist()
        assert rows.time.tolist() == truth.time.tolist()
        want = truth.kw if quantity == "p" else truth.volts
        np.testing.assert_allclose(rows.value, want, atol=1e-8)


def plain(truth):
    columns = {
        "Meter": "meter",
        "Start": "time",
        "Import kWh": "taken",
        "Export kWh": "given",
        "Voltage": "volts",
    }
    return pd.DataFrame({name: truth[column] for name, column in columns.items()})
