"""Write a calibration's corrections as a script of OpenDSS commands, `edits.dss`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from dsse_opt.errors import InputError
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import GROUND, Branch, Injection, Terminal
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import REACTANCE, ZERO_SEQUENCE
from dsse_opt.unknowns.branch_laws import changes_of
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.wiring import Joint, LineFault

_HEAD = """! Corrections from dsse-opt calibrate. Redirect this file after the model's master file.
! The controls settle first, as they did when the model was read, and are then held.
set mode=snapshot maxiterations=500 maxcontroliter=200
solve
set controlmode=off"""
_ROUNDING = 1e-12  # of a sum of a few numbers, as a share of the largest
# The metres in each of OpenDSS's units of length.
_UNITS = {
    "mi": 1609.344,
    "kft": 304.8,
    "km": 1e3,
    "m": 1.0,
    "ft": 0.3048,
    "in": 0.0254,
    "cm": 0.01,
    "mm": 0.001,
}


def script(correction: Correction) -> str:
    """The meters' gains are no part of a network, and are left out."""
    record, lines = correction.record.grid.elements, [_HEAD]
    changes = changes_of(correction.parameters, correction.logs)
    jointed = {edit.line for edit in correction.wiring if isinstance(edit, Joint | LineFault)}
    for name, element in correction.network.grid.elements.items():
        if name not in record:
            assert isinstance(element, Injection)
            lines.append(_new_load(element, correction.network))
            continue
        old, target = record[name], _quoted(name)
        edits = list(_places(name, old.terminals, element.terminals))
        if isinstance(element, Branch) and isinstance(old, Branch):
            if name in changes[ZERO_SEQUENCE] or name in changes[REACTANCE] or name in jointed:
                edits += _line_matrices(element, correction.record.grid.frequency_hz)
            elif element.nameplate:
                edits += _transformer_edits(old, element)
            elif element.length != old.length:
                edits.append(f"length={element.length:.9g}")
        lines += [f"edit {target} {' '.join(edits)}"] * bool(edits)
        if name in correction.switches:
            closes = correction.switches[name]
            lines += (
                [f"close {target} {side}" for side in (1, 2)] if closes else [f"open {target} 1"]
            )
    for number, edit in enumerate(correction.wiring, 1):
        if isinstance(edit, LineFault):
            end = correction.network.grid.elements[edit.line].terminals[1]
            lines += _shunt_reactors(f"reactor.dsse_fault_{number}", end, edit.shunt_s)
    return "\n".join([*lines, "solve", ""])


def _shunt_reactors(name: str, end: Terminal, siemens: Complexes) -> Iterator[str]:
    """A matrix of admittances, as one impedance between each two conductors and one to earth."""
    for k, node in enumerate(end.nodes):
        others = [(GROUND, siemens[k].sum()), *zip(end.nodes[:k], -siemens[k], strict=False)]
        for j, (other, admittance) in enumerate(others):
            if node != other and abs(admittance) > _ROUNDING * abs(siemens).max():
                first, second = (_place(Terminal(end.bus, (number,))) for number in (node, other))
                ohm = 1 / admittance
                yield (
                    f"new {name}_{k}_{j} phases=1 bus1={first} bus2={second} "
                    f"z=[{ohm.real:.9g} {ohm.imag:.9g}]"
                )


def _new_load(load: Injection, network: Network) -> str:
    """At its mean power, whatever the voltage."""
    assembly, (power_va,), end = network.grid.assembly, load.power_va, load.terminal
    bus = assembly.bus_index[end.bus]
    nodes = assembly.nodes_of(bus)
    first, second = (assembly.no_load[nodes[node]] if node else 0 for node in end.nodes)
    kv = abs(first - second) * assembly.bus_base_v[bus] / 1e3
    return (
        f"new {load.name} phases=1 bus1={_place(end)} kv={kv:.6g} kw={power_va.real / 1e3:.9g} "
        f"kvar={power_va.imag / 1e3:.9g} model=1 vminpu=0.5 vmaxpu=2"
    )


def _line_matrices(line: Branch, frequency_hz: float | None) -> Iterator[str]:
    """The whole line by its matrices, which replace a line code, a geometry or sequence values.

    They hold at the frequency of the solution, so OpenDSS must not convert them from another.
    It forgets the unit of length when it is given a matrix, so that comes last.
    """
    assert frequency_hz is not None, "only a network from OpenDSS has a script"
    ohm, size = line.law.impedance_ohm / line.length, len(line.law.impedance_ohm)
    charging_s = 2 * line.law.shunt_s[:size, :size].imag / line.length  # half is at each end
    yield f"basefreq={frequency_hz:.9g}"
    yield f"rmatrix={_lower_triangle(ohm.real)}"
    yield f"xmatrix={_lower_triangle(ohm.imag)}"
    yield f"cmatrix={_lower_triangle(1e9 * charging_s / (2 * math.pi * frequency_hz))}"
    yield f"length={line.length:.9g}"
    for unit, metres in _UNITS.items():
        if line.length_m and math.isclose(line.length_m, line.length * metres):
            yield f"units={unit}"


def _transformer_edits(old: Branch, new: Branch) -> Iterator[str]:
    before, after = old.nameplate, new.nameplate
    assert before is not None and after is not None
    if after.impedance_percent != before.impedance_percent:
        yield f"%rs=[{_numbers(after.resistances_percent)}]"
        yield f"xscarray=[{_numbers(after.reactances_percent)}]"
    tap, core_scale = new.tap, 1.0
    if new.tap != old.tap:
        if new.name.startswith("autotrans."):
            tap = _autotransformer_tap(old, new.tap / old.tap)
            # OpenDSS counts the core's percentages at the second winding's tap.
            core_scale = (tap / new.tap) ** 2 if new.tapped_side == 1 else 1.0
        yield f"wdg={new.tapped_side + 1} tap={tap:.9g}"
    if before.core and after.core:
        for key, recorded, percent in (
            ("%imag", before.core.magnetising_percent, after.core.magnetising_percent),
            ("%noloadloss", before.core.no_load_loss_percent, after.core.no_load_loss_percent),
        ):
            if percent * core_scale != recorded:
                yield f"{key}={percent * core_scale:.9g}"


def _autotransformer_tap(record: Branch, factor: float) -> float:
    """The tap that gives the tapped side this factor on its voltage with no load.

    An autotransformer's tap in OpenDSS scales the turns of one coil. The high voltage over the low
    one is 1 plus the turns of the series coil over those of the common coil.
    """
    assert record.nameplate is not None
    series_tap, common_tap = record.nameplate.recorded_taps[:2]
    turns = (record.rated_v[0][0] / record.rated_v[1][0] - 1) * series_tap / common_tap
    if record.tapped_side == 0:
        return series_tap * ((1 + turns) * factor - 1) / turns
    return common_tap * turns / ((1 + turns) / factor - 1)


def _lower_triangle(matrix: Floats) -> str:
    return f"[{' | '.join(_numbers(row[: k + 1]) for k, row in enumerate(matrix.tolist()))}]"


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value:.9g}" for value in values)


def _places(name: str, old: tuple[Terminal, ...], new: tuple[Terminal, ...]) -> Iterator[str]:
    for side, (before, terminal) in enumerate(zip(old, new, strict=True), 1):
        if terminal != before:
            place = _place(terminal)
            has_windings = name.startswith(("transformer.", "autotrans."))
            yield f"wdg={side} bus={place}" if has_windings else f"bus{side}={place}"


def _place(terminal: Terminal) -> str:
    return _quoted(".".join(map(str, (terminal.bus, *terminal.nodes))))


def _quoted(text: str) -> str:
    """As one word to OpenDSS's parser, which has five kinds of quotes and no escape."""
    if text.replace(".", "").replace("_", "").isalnum():
        return text
    for opening, closing in ('""', "''", "[]", "{}", "()"):
        if closing not in text and text.isprintable():
            return f"{opening}{text}{closing}"
    raise InputError(
        f"the name {text!r} cannot be written in an OpenDSS script. Rename that element in the "
        "network, without quotation marks or brackets"
    )
