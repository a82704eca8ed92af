"""What a plain estimate loads."""

import subprocess
import sys

SCRIPT = """
import sys
import pandas as pd
import dsse_opt as dsse
from dsse_opt.cli import main

network = dsse.cases.ieee13()
dsse.Estimator(network).solve(dsse.simulate(network).readings).flows
day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(20))
day.to_csv("day.csv", index=False)
assert main(["estimate", "ieee13", "day.csv", "--out", "out"]) == 0
print("loaded:", [name for name in ("pyomo", "scipy.stats", "casadi") if name in sys.modules])
"""


def test_a_plain_estimate_loads_no_modelling_library(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.endswith("loaded: []\n"), done.stdout + done.stderr
