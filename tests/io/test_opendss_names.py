"""Every name that the installed engine knows has been classed in `opendss_names.toml`."""

import tomllib
from contextlib import suppress
from pathlib import Path

import opendssdirect
import pytest
from dss import DSSException

from dsse_opt.io.opendss import script
from dsse_opt.io.opendss.elements import NO_CONDUCTORS

CLASSED = tomllib.loads(Path(__file__).with_name("opendss_names.toml").read_text())


def names(entry, *verdicts):
    verdicts = verdicts or ("honoured", "harmless", "refused")
    return sorted(name for verdict in verdicts for name in entry.get(verdict, "").split())


@pytest.fixture
def engine():
    engine = opendssdirect.NewContext()
    engine("new circuit.c")
    return engine


def test_every_class(engine):
    known = sorted(map(str.lower, engine.Basic.Classes()))
    assert known == sorted([*CLASSED["class"], *names(CLASSED["whole"])])


def test_every_property(engine):
    for kind, entry in CLASSED["class"].items():
        with suppress(DSSException):  # it is made, even if it wants more said
            engine(f"new {kind}.x")
        engine.Basic.SetActiveClass(kind)
        engine.ActiveClass.First()
        assert sorted(map(str.lower, engine.Element.AllPropertyNames())) == names(entry), kind
        is_control = engine.ActiveClass.ActiveClassParent() in ("TControlClass", "TMeterClass")
        assert is_control == (kind in NO_CONDUCTORS), kind
        for name in set(names(entry, "refused")) - {"rneut", "controlmode", "sequence"}:
            assert script._PROGRAM.search(f"{name}=x"), name


def test_every_option_and_command(engine):
    known = script.Script(engine, print)
    assert sorted(known._options) == names(CLASSED["option"])
    assert sorted(known._commands) == names(CLASSED["command"])
    assert set(names(CLASSED["option"], "harmless")) >= script._DROPPED_OPTIONS
    run = {*script._RUN, *script._INSTEAD, "redirect", "compile", "cd"}
    assert sorted(run) == names(CLASSED["command"], "honoured")
