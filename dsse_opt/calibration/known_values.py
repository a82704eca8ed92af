"""Read the values that were checked in the field. A calibration holds them fixed."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, suggestion
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import states
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.quantities import parse_phase
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.lasting_errors import GAIN, METER_PARAMETERS

_COLUMNS = ("element", "parameter", "value")
_OF_WIRING = ("bus", "joint", "rotation", "unrecorded_load")
_ANY_GAIN_SIGMA = 1.0  # a gain that is known need not be within its meter's class


@dataclass(frozen=True, eq=False)
class Known:
    """`values` are by element and parameter, as the table of corrections names them."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    values: dict[tuple[str, str], float] = field(default_factory=dict)

    @classmethod
    def read(cls, source: Any) -> Known:
        """From a table or its file. Raises `MeasurementError`."""
        if source is None:
            return cls()
        raw = (
            read_table(Path(source), _COLUMNS) if isinstance(source, str | os.PathLike) else source
        )
        table = raw.rename(columns=lambda name: str(name).strip().lower())
        if not set(_COLUMNS) <= set(table) or table.columns.has_duplicates:
            raise MeasurementError(
                f"{tables.origin(table)}: a table of known values needs one column each of "
                "element, parameter and value"
            )
        table = table[np.any([tables.as_text(table[name]) != "" for name in _COLUMNS], axis=0)]
        words = [[cell.lower() for cell in tables.as_text(table[name])] for name in _COLUMNS[:2]]
        cells = [_as_number(*pair) for pair in zip(words[1], table["value"], strict=True)]
        for position in (k for k, name in enumerate(words[1]) if name in _OF_WIRING):
            cause = f"a {words[1][position]} is a part of the network: put it in the network's file"
            tables.reject(table, position, cause)
        table = table.assign(element=words[0], parameter=words[1], value=pd.array(cells, object))
        values: dict[tuple[str, str], float] = {}
        for position, value in enumerate(tables.numbers_of(table, "value").tolist()):
            if not math.isfinite(value):
                tables.reject(table, position, "the value is missing")
            if values.setdefault((words[0][position], words[1][position]), value) != value:
                tables.reject(table, position, "an earlier row has another value for this")
        return cls(table, values)

    def _reject(self, key: tuple[str, str], cause: str) -> NoReturn:
        is_its = (self.table["element"] == key[0]) & (self.table["parameter"] == key[1])
        tables.reject(self.table, int(is_its.to_numpy().argmax()), cause)

    def switches(self) -> dict[str, bool]:
        return {
            name: bool(state) for (name, kind), state in self.values.items() if kind == "closed"
        }

    def applied(self, start: Correction) -> Correction:
        """With these values, each of which is its own only option."""
        if not self.values:
            return start
        found = {(p.element.lower(), p.name) for p in start.parameters}
        parameters, logs = list(start.parameters), start.logs.copy()
        for k, item in enumerate(parameters):
            if (value := self.values.get(key := (item.element.lower(), item.name))) is not None:
                if value < 0 or not (value or item.is_additive):
                    self._reject(key, f"a value of {value:g} is not possible")
                parameters[k] = replace(item, lowest=value, highest=value)
                logs[k] = parameters[k].bounds[0]
        phases = {}
        for joined, phase in start.phases.items():
            found.update(keys := [(name, "phase") for name in (joined.element, *joined.customers)])
            for key in (key for key in keys if key in self.values):
                if self.values[key] not in joined.options:
                    self._reject(key, f"{key[0]} cannot be on phase {self.values[key]:g}")
                joined = replace(joined, options=(phase := int(self.values[key]),))
            phases[joined] = phase
        lasting, sizes = list(start.lasting), start.lasting_sizes.copy()
        for k, error in enumerate(lasting):
            name = error.channels[0]
            for kind, quantities in METER_PARAMETERS.items():
                if error.kind == GAIN and name.quantity in quantities and not name.is_pseudo:
                    found.add(key := (name.element, kind))
                    if key in self.values and self.values[key] <= 0:
                        self._reject(key, "a gain is the reading over the truth, and is above zero")
                    if key in self.values:
                        sizes[k] = size = math.log(self.values[key])
                        lasting[k] = replace(error, sigma=_ANY_GAIN_SIGMA, group="", known=size)
        switches = {
            item.name: item.is_closed for item in start.record.grid.branches if item.closed_law
        }
        self._check(found | {(name, "closed") for name in switches})
        return replace(
            start,
            parameters=tuple(parameters),
            logs=logs,
            phases=phases,
            switches={
                name: is_closed
                for name, is_closed in self.switches().items()
                if is_closed != switches[name]
            },
            lasting=tuple(lasting),
            lasting_sizes=sizes,
        )

    def _check(self, found: set[tuple[str, str]]) -> None:
        for key, value in self.values.items():
            if key[1] == states.CLOSED and (cause := states.problem_with(key[1], "", value)):
                self._reject(key, cause)
            if key not in found:
                near = suggestion(" ".join(key), map(" ".join, found))
                self._reject(
                    key,
                    f"this calibration does not judge a {key[1]!r} of {key[0]}. Name each as a row "
                    f"of corrections.csv does, and do not leave its kind out with --only{near}",
                )


def _as_number(parameter: str, cell: object) -> object:
    """A phase may be a letter, and a switch's state a word."""
    if parameter == "phase" and (text := tables.cell_text(cell).lower())[:1].isalpha():
        try:
            return float(parse_phase(text)[0])
        except (ValueError, IndexError):
            return cell
    return states.as_number(states.CLOSED, cell) if parameter == states.CLOSED else cell
