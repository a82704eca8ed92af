import shutil
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import dsse_opt as dsse
from dsse_opt.report.geometry import geometry_of
from tests.opendss import OWN, network_of

ROOT = Path(__file__).parents[2]


def test_the_profile_has_each_phase_at_its_distance(ieee13, readings):
    result = dsse.Estimator(ieee13).solve(readings)
    lines = {line.get_label(): line for line in dsse.plots.voltage_profile(result).axes[0].lines}
    x, y = lines["phase 3"].get_data()
    at_611 = ieee13.buses.index("611")
    assert x[at_611] == pytest.approx(4600 * 0.3048)
    assert y[at_611] == result.voltages.query("bus == '611'").vm_pu.item()
    assert np.isnan(lines["phase 1"].get_ydata()[at_611])


@pytest.mark.parametrize("name", OWN)
def test_a_network_with_no_coordinates_is_drawn_as_a_tree(name):
    assert np.isfinite(geometry_of(network_of(name)).xy).all()
    state = dsse.power_flow(network_of(name))
    for plot in (dsse.plots.feeder_map, dsse.plots.voltage_profile):
        assert plot(state)._repr_png_().startswith(b"\x89PNG")


def test_a_missing_extra_is_named(ieee13, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(dsse.InputError, match=r"pip install '\.\[plots\]'"):
        dsse.plots.feeder_map(dsse.power_flow(ieee13))


@pytest.mark.parametrize("path", sorted(ROOT.glob("[a-z]*/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    (folder := tmp_path / path.parent.name).mkdir()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("[a-z]*/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_can_be_read_without_running(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell.outputs)
