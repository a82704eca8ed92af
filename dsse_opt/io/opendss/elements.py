"""Convert one element of OpenDSS's engine into a branch, a source or an injection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dsse_opt.errors import NetworkError, warn
from dsse_opt.io.opendss import nameplates, ratings
from dsse_opt.io.opendss.loads import OpenDSSLoadModel
from dsse_opt.network import multiport
from dsse_opt.network.arrays import Complexes
from dsse_opt.network.elements import (
    Branch,
    Element,
    Exponential,
    Injection,
    Multiport,
    Source,
    TapChanger,
    Terminal,
    delta_legs,
    winding_ratings,
    wye_legs,
)

# Controls have done their work once the snapshot is solved, and meters carry no current.
NO_CONDUCTORS = frozenset(
    """capcontrol energymeter espvlcontrol expcontrol fuse gendispatcher invcontrol monitor
    recloser regcontrol relay sensor storagecontroller swtcontrol upfccontrol""".split()  # noqa: SIM905
)
# Metres in each of the engine's length units, by their number. 0 means that none was given.
_METRES = (None, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)
# The engine adds up Z0 and Z1 before it inverts them. Below this share of Y0, Z1 is off by 0.1%.
_DROWNED = 1e-13


class Converter:
    """Reads elements from a solved engine."""

    def __init__(self, engine: Any) -> None:
        self._engine, self._active = engine, engine.CktElement
        self._load_factor = engine.Solution.LoadMult()
        self._has_grown = engine.Solution.Year() != 0
        self._all_impedances = engine.Solution.LoadModel() == 2  # set loadmodel=admittance
        self._laws: dict[bytes, Multiport] = {}
        self._kinds: dict[str, Callable[[str, tuple[Terminal, ...]], Element]] = {
            "vsource": self._source,
            "line": self._line,
            "load": self._load,
            **dict.fromkeys(("capacitor", "reactor", "fault"), self._reactive),
            **dict.fromkeys(("transformer", "autotrans"), self._transformer),
            **dict.fromkeys(("generator", "pvsystem", "storage"), self._producer),
        }

    def convert(self, name: str) -> Element:
        """The active element, whose name this is."""
        kind = name.partition(".")[0]
        if kind not in self._kinds:
            raise NetworkError(f"{name} cannot be modelled: disable it, or replace it")
        nodes, width = self._active.NodeOrder(), self._active.NumConductors()
        terminals = tuple(
            Terminal(bus.partition(".")[0].lower(), tuple(map(int, nodes[k * width :][:width])))
            for k, bus in enumerate(self._active.BusNames())
        )
        try:
            return self._kinds[kind](name, terminals)
        except np.linalg.LinAlgError:
            raise NetworkError(
                f"{name} has an impedance that is singular. Check its matrices, or make it a switch"
            ) from None

    def with_closed_laws(self, branches: list[Branch]) -> tuple[Branch, ...]:
        """Give each open line and capacitor its law when closed.

        This closes them in the engine, so it comes last.
        """
        circuit, found = self._engine.Circuit, {branch.name: branch for branch in branches}
        opened = [b for b in branches if b.name.startswith(("line.", "capacitor."))]
        opened = [branch for branch in opened if not branch.is_closed]
        for branch in opened:
            if branch.name.startswith("capacitor."):
                self._engine.Capacitors.Name(branch.name.partition(".")[2])
                self._engine.Capacitors.Close()
            circuit.SetActiveElement(branch.name)
            for side, terminal in enumerate(branch.terminals, 1):
                for conductor in range(len(terminal.nodes)):
                    self._active.Close(side, conductor + 1)
        if opened:
            self._engine.Solution.BuildYMatrix(2, False)  # the whole of it, in place
        for branch in opened:
            circuit.SetActiveElement(name := branch.name)
            if name.startswith("line."):
                found[name] = replace(branch, closed_law=self._series_law(name))
            else:
                law = self._reactive(name, branch.terminals).law
                found[name] = replace(branch, switched_on_law=law)
        return tuple(found.values())

    def _property(self, name: str) -> str:
        return self._engine.Properties.Value(name)

    def _numbers(self, name: str) -> list[float]:
        return list(nameplates.numbers(self._engine, name))

    def _admittance(self, name: str) -> Complexes:
        values = _complex(self._active.YPrim())
        if not np.isfinite(values).all():
            raise NetworkError(
                f"{name} has an impedance that is zero or not a number. Give it a small impedance "
                "above zero"
            )
        size = round(len(values) ** 0.5)
        return values.reshape(size, size).T  # the engine stores columns

    def _series_law(self, name: str) -> Multiport:
        admittance = self._admittance(name)
        size = len(admittance) // 2
        is_admittance = name.startswith(("fault.", "capacitor."))  # which nothing has inverted
        if not is_admittance and multiport.is_unearthed(admittance[:size, size:], _DROWNED):
            warn(
                f"{name} has so large a zero-sequence impedance that OpenDSS rounds away some or "
                "all of its positive-sequence one. It is read as OpenDSS has it: write 1e8 ohm"
            )
        try:
            return multiport.series_law(admittance)
        except np.linalg.LinAlgError:
            raise NetworkError(
                f"{name} has an impedance that is singular. Check its impedances and its connection"
            ) from None

    def _source(self, name: str, terminals: tuple[Terminal, ...]) -> Source:
        """The EMF is taken from the solution, which covers every way of specifying it."""
        law, size = self._series_law(name), len(terminals[0].nodes)
        if len(law.incidence) < size:
            raise NetworkError(f"{name} has an open conductor: disable it, or open a line")
        if law.incidence[0, 0] < 1 and self._property("sequence").lower() == "zero":
            raise NetworkError(f"{name} cannot be modelled with sequence=zero behind so large a Z0")
        volts, amps = _complex(self._active.Voltages()), _complex(self._active.Currents())
        emf = law.incidence @ volts - law.impedance_ohm @ (amps - law.shunt_s @ volts)[:size]
        base_v = float(self._property("basekv")) * 1e3
        base_v /= 2 * np.sin(np.pi / size) if size > 1 else 1
        return Source(name, terminals, law, np.where(np.abs(emf) > 1e-9 * base_v, emf, 0), base_v)

    def _line(self, name: str, terminals: tuple[Terminal, ...]) -> Branch:
        law, lines = self._series_law(name), self._engine.Lines
        lines.Name(name.partition(".")[2])
        metres, length, size = _METRES[lines.Units()], lines.Length(), len(terminals[0].nodes)
        closed_law = law if lines.IsSwitch() and len(law.incidence) == size else None
        code, metres = (lines.LineCode() or lines.Geometry()).lower(), metres and metres * length
        rating = ratings.of_line(self._engine)
        return Branch(name, terminals, law, (), metres, code, length, 1.0, closed_law, rating)

    def _reactive(self, name: str, terminals: tuple[Terminal, ...]) -> Branch:
        """A shunt, unless it is in series or may be as stiff as an earthing reactor."""
        if len(terminals) == 1 or (name.startswith("capacitor.") and not any(terminals[1].nodes)):
            law = multiport.shunt_law(self._admittance(name))
        else:
            law = self._series_law(name)
        is_rated = name.startswith("reactor.")
        rating = ratings.of_reactor(self._engine, terminals) if is_rated else None
        return Branch(name, terminals, law, rating=rating)

    def _transformer(self, name: str, terminals: tuple[Terminal, ...]) -> Branch:
        admittance = self._admittance(name)
        if name.startswith("autotrans."):
            admittance, terminals = _join_series_winding(admittance, terminals)
        key = admittance.tobytes()
        if key not in self._laws:
            self._laws[key] = multiport.coupled_law(admittance, len(terminals[0].nodes))
        kvs, taps, phases = self._numbers("kvs"), self._numbers("taps"), self._active.NumPhases()
        rated_v = tuple(winding_ratings(kv, phases) for kv in kvs)
        rating = ratings.of_transformer(self._engine, kvs, self._numbers("kvas"))
        branch = Branch(name, terminals, self._laws[key], rated_v, rating=rating)
        plate = nameplates.of_transformer(self._engine, branch, admittance)
        changer = self._tap_changer(name, branch.tapped_side)
        return replace(branch, tap=taps[branch.tapped_side], nameplate=plate, tap_changer=changer)

    def _tap_changer(self, name: str, side: int) -> TapChanger | None:
        if name.startswith("autotrans."):  # which the engine's interface does not reach
            return TapChanger()
        transformers = self._engine.Transformers
        transformers.Name(name.partition(".")[2])
        transformers.Wdg(side + 1)
        lowest, highest, count = (
            transformers.MinTap(),
            transformers.MaxTap(),
            transformers.NumTaps(),
        )
        return TapChanger((highest - lowest) / count) if highest > lowest and count > 0 else None

    def _legs(self, terminal: Terminal, is_delta: bool) -> tuple[tuple[int, int], ...]:
        nodes = terminal.nodes
        return delta_legs(nodes, self._active.NumPhases()) if is_delta else wye_legs(nodes)

    def _load(self, name: str, terminals: tuple[Terminal, ...]) -> Injection:
        (terminal,), is_open = terminals, self._active.IsOpen(1, 0)
        is_earthed = float(self._property("rneut")) >= 0 and terminal.nodes[-1] != 0
        v_low, loads = float(self._property("vlowpu")), self._engine.Loads
        loads.Name(name.partition(".")[2])
        number, is_delta = int(loads.Model()), loads.IsDelta()
        if is_earthed and not is_delta:
            raise NetworkError(
                f"{name} cannot be modelled with rneut: earth its neutral by a reactor"
            )
        legs = self._legs(terminal, is_delta)
        rated_v = loads.kV() * 1e3 / (3**0.5 if not is_delta and len(legs) in (2, 3) else 1)
        if is_open or self._all_impedances:  # the engine then takes it as its admittance alone
            powers = self._admittance_powers(name, is_delta, rated_v)
            return Injection(name, terminal, legs, powers, False, rated_v, Exponential(2.0))
        nominal = complex(loads.kW(), loads.kvar()) * 1e3 / len(legs)
        factor = self._load_factor if loads.Status() == 0 else 1.0  # fixed loads ignore it
        if self._has_grown and nominal:
            grown = self._admittance_powers(name, is_delta, rated_v)[0]
            factor = grown.real / nominal.real if nominal.real else grown.imag / nominal.imag
        shape: tuple[float, ...] = ()
        if number == 4:
            shape = loads.CVRwatts(), loads.CVRvars()
        elif number > 5:
            shape = tuple(loads.ZipV()) if number == 8 else (factor,)
        model = OpenDSSLoadModel(number, v_low, loads.Vminpu(), loads.Vmaxpu(), shape)
        power = complex(nominal.real * factor, nominal.imag * (1 if number in (6, 7) else factor))
        return Injection(name, terminal, legs, (power,) * len(legs), False, rated_v, model)

    def _admittance_powers(self, name: str, is_delta: bool, rated_v: float) -> tuple[complex, ...]:
        """What a load's admittance in each leg draws at its rated voltage."""
        admittance, phases = self._admittance(name), self._active.NumPhases()
        conductors = tuple(range(len(admittance)))
        if not is_delta and self._active.IsOpen(1, phases + 1) and np.triu(admittance, 1).any():
            raise NetworkError(
                f"{name} cannot be modelled with its neutral open: put that on a node of its own"
            )
        legs = delta_legs(conductors, phases) if is_delta else wye_legs(conductors)
        return tuple(complex(-admittance[leg].conjugate() * rated_v**2) for leg in legs)

    def _producer(self, name: str, terminals: tuple[Terminal, ...]) -> Injection:
        """Its prior is the constant power at which its controls left it."""
        if not name.startswith("generator.") and self._property("controlmode").lower() == "gfm":
            raise NetworkError(f"{name} cannot be modelled as grid-forming: make it a vsource")
        legs = self._legs(terminals[0], self._property("conn").lower().startswith(("d", "ll")))
        return Injection(name, terminals[0], legs, self._solved_powers(terminals[0], legs), True)

    def _solved_powers(
        self, terminal: Terminal, legs: tuple[tuple[int, int], ...]
    ) -> tuple[complex, ...]:
        """The power in each leg: as even as the solved conductor currents allow."""
        volts, amps = _complex(self._active.Voltages()), _complex(self._active.Currents())
        incidence = np.zeros((len(legs), len(volts)))
        for leg, (_, end) in enumerate(legs):
            incidence[leg, leg] += 1
            incidence[leg, len(volts) - 1 - terminal.nodes[::-1].index(end)] -= 1
        across = incidence @ volts
        if not np.isfinite([*volts, *amps]).all() or np.abs(across).max() < 1e-6:
            return (0j,) * len(legs)
        even = np.conj(volts @ amps.conj() / len(legs)) * across
        even /= np.maximum(np.abs(across), 1e-6) ** 2
        currents = even + np.linalg.lstsq(incidence.T, amps - incidence.T @ even)[0]
        return tuple((across * currents.conj()).tolist())


def _join_series_winding(
    admittance: Complexes, terminals: tuple[Terminal, ...]
) -> tuple[Complexes, tuple[Terminal, ...]]:
    """An autotransformer lists its series winding's far ends under side 1; they are on side 2."""
    high, phases = terminals[0], len(terminals[0].nodes) // 2
    join = np.eye(len(admittance))
    join[phases : 2 * phases] = join[2 * phases : 3 * phases]
    high = Terminal(high.bus, high.nodes[:phases] + (0,) * phases)
    return join.T @ admittance @ join, (high, *terminals[1:])


def _complex(pairs: Any) -> Complexes:
    return np.ascontiguousarray(pairs).view(complex).ravel()
