import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.opendss import network_of
from tests.warned import UNDERDETERMINED, expects


def worst_with(network, table, offered, meters, **options):
    both = pd.concat([table, offered[offered.element.isin(meters)]])
    return dsse.Estimator(network, **options).solve(both).voltages.vm_sigma_pu.max()


def voltmeters(network):
    return dsse.simulate(
        network, dsse.PMUs(elements=["bus.*"], quantities=["vm"]), noise=False
    ).readings


def test_five_placed_meters_beat_the_best_of_100_random_fives():
    network = network_of("ieee123")
    table, offered = (
        dsse.simulate(network, dsse.SubstationMeters(), noise=False).readings,
        voltmeters(network),
    )
    plan = dsse.place_meters(dsse.Estimator(network, pseudo=True).solve(table), budget=5)
    ours = worst_with(network, table, offered, plan.meter, pseudo=True)
    assert ours == pytest.approx(plan.worst_sigma_pu[5], rel=0.01)
    assert (plan.gain_pu > 0).all()
    rng, buses = np.random.default_rng(0), offered.element.unique()
    fives = (rng.choice(buses, 5, replace=False) for _ in range(100))
    assert ours < min(worst_with(network, table, offered, five, pseudo=True) for five in fives)


@expects(UNDERDETERMINED)
def test_a_target_makes_an_underdetermined_network_observable(ieee13):
    table = dsse.simulate(ieee13, dsse.SubstationMeters(), noise=False).readings
    result = dsse.Estimator(ieee13).solve(table)
    plan = dsse.place_meters(result, dsse.SmartMeters(), target_pu=0.003)
    assert plan.worst_sigma_pu.iloc[-1] <= 0.003 < plan.worst_sigma_pu.iloc[-2]
    assert plan.unobservable_nodes.iloc[0] > plan.unobservable_nodes.iloc[-1] == 0
    with pytest.warns(dsse.DsseWarning, match="cannot be met"):
        assert dsse.place_meters(result, target_pu=1e-6).empty
    with pytest.raises(dsse.InputError, match="budget or a target"):
        dsse.place_meters(result)


def test_candidates_from_a_file(tmp_path, write):
    rows = ["id,element,quantity,phase,sigma", "near,bus.650,vm,1,0.2%", "flow,load.645,p,2,1"]
    rows += [f"far,bus.675,vm,{phase},0.2%" for phase in (1, 3)]
    files = f"--candidates {write('c.csv', chr(10).join(rows))} --out {tmp_path}"
    assert main(f"place ieee13 --pseudo --reference fixed --budget 1 {files}".split()) == 0
    assert pd.read_csv(tmp_path / "placement.csv").meter.tolist() == ["far"]


@expects(UNDERDETERMINED)
def test_a_voltage_that_no_candidate_reaches_does_not_hide_a_useful_meter():
    builder = dsse.NetworkBuilder().source("s", "head", kv=0.4)
    for phase in (1, 2):
        builder.line(f"l{phase}", f"head.{phase}", f"h{phase}.{phase}", z_ohm=0.2)
        builder.load(f"h{phase}", f"h{phase}.{phase}", kw=3, kvar=1)
    table = dsse.simulate(network := builder.build()).readings
    table = table[~table.element.isin(["load.h2", "bus.h1", "bus.h2", "vsource.s"])]
    table.loc[table.element == "load.h1", "sigma"] = 2.0
    offered = {
        "element": ["bus.head", "bus.h1"],
        "quantity": "vm",
        "phase": [3, 1],
        "sigma": [40, 0.3],
    }
    result = dsse.Estimator(network).solve(table)
    assert dsse.place_meters(result, pd.DataFrame(offered), budget=1).meter.tolist() == ["bus.h1"]


def test_the_command_takes_the_usual_snapshot_of_a_series(ieee13, readings, tmp_path, capsys):
    few = readings[readings.element != "bus.611"]
    parts = [readings, few, few, few, few[few.element != "bus.652"]]
    pd.concat(part.assign(time=k) for k, part in enumerate(parts)).to_csv(
        tmp_path / "day.csv", index=False
    )
    assert (
        main(["place", "ieee13", f"{tmp_path}/day.csv", "--budget=2", f"--out={tmp_path}/o"]) == 0
    )
    assert "Of the 5 times, 2 is used" in capsys.readouterr().out
    want = dsse.place_meters(dsse.Estimator(ieee13).solve(few), budget=2)
    assert pd.read_csv(tmp_path / "o/placement.csv").meter.tolist() == want.meter.tolist()
