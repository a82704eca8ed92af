"""Read an OpenDSS model: run it, let its controls settle, and take its elements."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import opendssdirect
from dss import DSSException

from dsse_opt.errors import NetworkError, warn
from dsse_opt.io.child_process import CrashError, read_isolated
from dsse_opt.io.opendss.elements import NO_CONDUCTORS, Converter
from dsse_opt.io.opendss.script import Script, reason
from dsse_opt.network import assembly
from dsse_opt.network.builder import report_dead_buses
from dsse_opt.network.elements import Branch, Bus, Injection, Source
from dsse_opt.network.grid import Grid
from dsse_opt.network.network import Network

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")


def read_opendss(path: Path) -> Network:
    try:
        network = read_isolated(_read, path)
    except CrashError as crash:
        raise NetworkError(
            f"{crash.args[0] or path}: OpenDSS's engine crashed here. Check this part of the "
            "model in OpenDSS itself, or leave it out"
        ) from None
    try:
        report_dead_buses(network, str(path))
    except NetworkError as cause:
        raise NetworkError(f"{path}: {cause}") from None
    return network


def _read(path: Path, scratch: Path, report: Callable[[str], None]) -> Network:
    """In a process of its own, so the engine's switches are not those of the user's engine."""
    for name in _PERMISSIONS:
        getattr(opendssdirect.Basic, name)(False)
    engine = opendssdirect.NewContext()
    engine.Basic.DataPath(str(scratch))
    script = Script(engine, report)
    script.run(path)
    report(f"{path}, in the power flow that follows its last line")
    try:
        if engine.Basic.NumCircuits() == 0:
            raise NetworkError("the file defines no circuit; is it the model's master file?")
        engine.Text.Command("makebuslist")
        if engine.Circuit.NumNodes() > assembly.MAX_NODES:
            raise NetworkError(
                f"it has more than the limit of {assembly.MAX_NODES} nodes. Split the model into "
                "feeders"
            )
        _settle(engine, path)
        _check_frequencies(engine, path)
        return _network(engine, tuple(dict.fromkeys(script.files)))
    except (DSSException, NetworkError) as cause:
        raise NetworkError(f"{path}: {reason(cause)}") from None


def _settle(engine: Any, path: Path) -> None:
    """Solve with controls on, then once more with them held, to full precision."""
    try:
        engine.Text.Command("set mode=snapshot maxiterations=500 maxcontroliter=200")
        if engine.Solution.Year():  # a load's growth shows only in its admittance, once renewed
            engine.Text.Command("buildy")
        engine.Text.Command("solve")
        trouble = "" if engine.Solution.Converged() else "its power flow does not converge"
    except DSSException as cause:
        if "control" not in reason(cause).lower():
            raise
        trouble = "its controls keep moving"
    engine.Text.Command("set controlmode=off maxiterations=100 tolerance=1e-10")
    engine.Text.Command("solve")
    if trouble:
        warn(
            f"{path}: {trouble} in OpenDSS, so taps, capacitor steps and generator powers are as "
            "the last iteration left them. Check the model's loads and controls in OpenDSS"
        )


def _check_frequencies(engine: Any, path: Path) -> None:
    """OpenDSS takes a source that is at another frequency than the solution as a short circuit.

    That happens unnoticed if the base frequency is set after `new circuit`, which makes the first
    source. One that the file moved off its own base frequency is a harmonic source, and is meant.
    """
    solved_hz, sources = engine.Solution.Frequency(), []
    for source in engine.Vsources:  # the enabled ones
        name, own_hz = f"vsource.{source.Name().lower()}", source.Frequency()
        engine.Circuit.SetActiveElement(name)
        if math.isclose(own_hz, solved_hz):
            sources.append(("", False))
            continue
        cause = (
            f"{name} is at {own_hz:g} Hz, but the circuit is solved at {solved_hz:g} Hz, so it "
            f"gives 0 V. Put `set defaultbasefrequency={solved_hz:g}` before `new circuit`, or "
            f"give the source `basefreq={solved_hz:g} frequency={solved_hz:g}`"
        )
        sources.append((cause, math.isclose(own_hz, float(engine.Properties.Value("basefreq")))))
    if sources and all(cause for cause, _ in sources):
        raise NetworkError(f"the network has no voltage on it: {sources[0][0]}")
    for cause, is_oversight in sources:
        if is_oversight:
            warn(f"{path}: {cause}")


def _network(engine: Any, files: tuple[Path, ...]) -> Network:
    circuit, converter = engine.Circuit, Converter(engine)
    elements, disabled, seen = [], set(), set()
    for spelled in circuit.AllElementNames():
        name = spelled.lower()
        if name.partition(".")[0] in NO_CONDUCTORS:
            continue
        if name in seen:
            raise NetworkError(f"{name} is defined twice under allowduplicates: rename one")
        seen.add(name)
        circuit.SetActiveElement(spelled)
        if engine.CktElement.Enabled():
            elements.append(converter.convert(name))
        else:
            disabled.add(name)
    buses, bus = [], engine.Bus
    for index, name in enumerate(circuit.AllBusNames()):
        circuit.SetActiveBusi(index)
        xy = (bus.X(), bus.Y()) if bus.Coorddefined() else None
        buses.append(Bus(name.lower(), bus.kVBase() * 1e3 or None, xy))
    grid = Grid(
        tuple(buses),
        tuple(element for element in elements if isinstance(element, Source)),
        converter.with_closed_laws([item for item in elements if isinstance(item, Branch)]),
        tuple(element for element in elements if isinstance(element, Injection)),
        frozenset(disabled),
        files,
        is_opendss=True,
        frequency_hz=engine.Solution.Frequency(),
    )
    return Network(circuit.Name(), grid)
