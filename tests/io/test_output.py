import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

from dsse_opt.io.output import TableWriter, write_csv


def test_floats_read_back_exactly(tmp_path):
    numbers = np.random.default_rng(0).integers(0, 2**64, (5000, 3), np.uint64).view(float)
    numbers[np.isnan(numbers)] = np.nan
    numbers[:2] = [np.nan, np.inf, -np.inf], [-0.0, 5e-324, 1e22]
    write_csv(pd.DataFrame(numbers), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text().splitlines()[1:]
    assert lines[0] == ",inf,-inf"
    found = np.array([[float(cell or "nan") for cell in line.split(",")] for line in lines])
    assert found.tobytes() == numbers.tobytes()


@pytest.mark.parametrize(
    "cells",
    [
        ["a,b", 'say "é"', "two\nlines", "", None, "null", "%b"],
        pd.Categorical(["x", None, "y,z"]),
        [1, True, 1.0, None, -2.5e-9, ["a", "b"]],
        [True, False],
        [True, None],
        [1.5, np.nan, 2.0],
        np.array([0.1, np.nan, -1e-9], np.float32),
        pd.array([-1, None]),
        pd.array([-1e-9, None]),
        pd.to_datetime(["2024-01-01 10:00", None]),
        pd.date_range("2024-01-01", periods=3, freq="500us"),
        pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin"),
        pd.Categorical(pd.date_range("2024-01-01", periods=3, freq="h")),
        pd.to_timedelta([-1, 5], "min"),
        [],
    ],
)
def test_cells_are_spelled_as_pandas_spells_them(tmp_path, cells):
    alone = pd.DataFrame({"a,b": cells})
    for table in (alone, alone.assign(x=0.25, y=1.0, n=-3, z=np.nan)):
        write_csv(table, tmp_path / "t.csv")
        want = table.to_csv(index=False, lineterminator="\n")
        assert (tmp_path / "t.csv").read_bytes() == want.encode()


def test_categories_are_written_as_text(tmp_path):
    for format in ("csv", "parquet"):
        with TableWriter(tmp_path, "t", format) as writer:
            for name in ("=x", "b\rc"):
                writer.write(pd.DataFrame({"bus": pd.Categorical([name]), "@v": -1.0}))
    assert (tmp_path / "t.csv").read_bytes() == b"bus,'@v\n'=x,-1.0\n\"b\rc\",-1.0\n"
    column = pyarrow.parquet.read_table(tmp_path / "t.parquet")["bus"]
    text = "string" if pd.__version__.startswith("2.") else "large_string"
    assert (str(column.type), column.to_pylist()) == (text, ["=x", "b\rc"])
