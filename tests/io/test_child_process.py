"""No network file can end the process that reads it."""

import os

import pytest

import dsse_opt as dsse
from dsse_opt.io import child_process
from dsse_opt.io.opendss.script import Script

MODEL = """new circuit.feeder basekv=11 bus1=head
new line.main bus1=head bus2=end r1=0.5 x1=0.4 r0=1 x0=1.2
new load.works bus1=end kv=11 kw=600 kvar=200
"""
needs_fork = pytest.mark.skipif(not child_process.CAN_FORK, reason="a patch reaches only a fork")


def test_a_sensor_with_its_powers_is_read(write):
    sensor = "new sensor.s element=line.main kvbase=11 kws=[200 200 200] kvars=[70 70 70]\n"
    assert "load.works" in dsse.read_network(write("model.dss", MODEL + sensor)).elements


@needs_fork
def test_a_crash_of_the_engine_names_the_line(write, monkeypatch):
    run = Script._line
    monkeypatch.setattr(
        Script,
        "_line",
        lambda engine, *line: os.abort() if "line.main" in line[0] else run(engine, *line),
    )
    with pytest.raises(dsse.NetworkError, match=r"model\.dss, line 2: OpenDSS's engine crashed"):
        dsse.read_network(write("model.dss", MODEL))


def test_without_a_fork_a_new_interpreter_gives_the_network_its_warnings_and_errors(
    write, monkeypatch
):
    monkeypatch.setattr(child_process, "CAN_FORK", False)
    with pytest.warns(dsse.DsseWarning, match="no coordinates"):
        network = dsse.read_network(write("model.dss", MODEL + "buscoords none.csv\n"))
    assert list(network.buses) == ["head", "end"]
    with pytest.raises(dsse.NetworkError, match="line 4"):
        dsse.read_network(write("model.dss", MODEL + "new line.x linecode=none\n"))


def test_redirects_past_the_limit_are_not_called_a_loop(write):
    for depth in range(60):
        path = write(f"{depth}.dss", f"redirect {depth + 1}.dss")
    with pytest.raises(dsse.NetworkError, match="deeper than the limit of 50"):
        dsse.read_network(path.with_name("0.dss"))
