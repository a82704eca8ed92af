"""Run the code in the README and the docs, and the write-your-own examples."""

import doctest
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from dsse_opt.cli.arguments import parser
from dsse_opt.cli.descriptions import COMMANDS
from tests import spoiled
from tests.calibration.conftest import street_script
from tests.opendss import OWN
from tests.warned import (
    BAD_DATA,
    BEHIND_A_METER,
    GAPS,
    HINT,
    MOST_DO_NOT_FIT,
    REMOVED,
    UNDERDETERMINED,
    expects,
)

ROOT = Path(__file__).parent.parent
PAGES = sorted(
    str(path.relative_to(ROOT))
    for pattern in ("README.md", "docs/*.md", "[a-z]*/README.md")
    for path in ROOT.glob(pattern)
)
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def a_users_files(folder, monkeypatch):
    """A street's model, a folder with its meters' export, and their register."""
    (folder / "Master.dss").write_text(street_script(lateral=False))
    rng = np.random.default_rng(0)
    table = spoiled.days(folder / "Master.dss", [], rng, rng.gamma(2, 1, (24, 18))).readings
    monkeypatch.chdir(folder)
    Path("exports").mkdir()
    is_home = table.element.str.startswith("load.")
    table[~is_home].to_csv("exports/substation.csv", index=False)
    homes = table[is_home].pivot(index=["element", "time"], columns="quantity", values="value")
    homes = (homes * [0.25, 0.25, 1]).set_axis(["kWh", "kvarh", "Voltage"], axis=1)
    homes.rename(index=lambda name: name[5:], level=0).rename_axis(["Meter", "Start"]).to_csv(
        "exports/homes.csv"
    )
    Path("meters.csv").write_text(
        "meter,element\n" + "".join(f"h{k},load.h{k}\n" for k in range(18))
    )


@expects(BAD_DATA, REMOVED, HINT, UNDERDETERMINED, MOST_DO_NOT_FIT, GAPS, BEHIND_A_METER)
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "--meters meters.csv" in (ROOT / page).read_text(encoding="utf-8"):
        a_users_files(tmp_path, monkeypatch)
    else:
        shutil.copy(OWN["transformers"], "Master.dss")
        dsse.simulate(dsse.read_network("Master.dss")).readings.to_csv("meters.csv", index=False)
    if (ROOT / "cases").is_dir():
        shutil.copytree(ROOT / "cases", "cases")
    blocks, names = BLOCK.findall((ROOT / page).read_text(encoding="utf-8")), {}
    for _, file, text in blocks:
        if file:
            Path(file).write_text(text, encoding="utf-8")
    for language, _, text in blocks:
        if language == "python":
            exec(compile(text, page, "exec"), names)
        for line in text.splitlines() if language == "sh" else ():
            if line.startswith("dsse-opt "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    targets = [(ROOT / page).parent / link for link in re.findall(r"\]\(([^)#:]+)[)#]", text)]
    assert [target for target in targets if not target.exists()] == []


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(dsse.__all__) - set(re.findall(r"`(\w+)", page)) == set()


def printed(script, capsys):
    source = (ROOT / script).read_text(encoding="utf-8")
    assert set(re.findall(r"dsse\.(\w+)", source)) <= set(dsse.__all__)
    assert not re.search(r"from dsse_opt|\._[a-z]", source)
    runpy.run_path(str(ROOT / script), run_name="__main__")
    return capsys.readouterr().out


def errors(text):
    return [float(number) for number in re.findall(r"error (\S+) pu", text)]


def test_the_table_of_quantities_is_current(capsys):
    page = (ROOT / "formulations/README.md").read_text(encoding="utf-8")
    assert printed("formulations/table.py", capsys) in page


def test_the_formulation_example(capsys):
    exact, decoupled = errors(printed("formulations/decoupled.py", capsys))
    assert exact < 1e-8
    assert 1e-5 < decoupled < 1e-2


@expects(BAD_DATA)
def test_the_criterion_example(capsys):
    wls, student = errors(printed("criteria/student.py", capsys))
    assert student < wls / 2


@expects(BAD_DATA)
def test_the_mixed_integer_example_agrees_with_calibrate(capsys):
    truth, program, calibrated = re.findall(r"\{.*\}", printed("formulations/phases.py", capsys))
    assert truth == program == calibrated


@pytest.mark.parametrize(
    "name", [n for n in dsse.__all__ if ">>>" in (getattr(dsse, n).__doc__ or "")]
)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(dsse, name).__doc__, {}, name, name, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_in_a_commands_help_has_valid_arguments(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert parser().parse_args(words[1:]).command == name
