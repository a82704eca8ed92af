"""The study file's format. Every key is known and typed, so a slip is an error."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dsse_opt.batch.user_blocks import is_own
from dsse_opt.criteria import CRITERIA
from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.formulations import FORMULATIONS
from dsse_opt.io.text import read_text
from dsse_opt.measurements import meters
from dsse_opt.measurements.quantities import QUANTITIES
from dsse_opt.methods import METHODS
from dsse_opt.network.reference import REFERENCES
from dsse_opt.solvers.names import SOLVERS

MAX_ROWS = 1_000_000


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _numbers(value: Any) -> Any:
    """A number, a list, or a range `{start, stop, step}` that leaves out `stop`."""
    if not isinstance(value, dict):
        return _listed(value)
    bounds: list[Any] = [value.get("start", 0), value.get("stop"), value.get("step", 1)]
    if set(value) - {"start", "stop", "step"} or not all(type(b) in (int, float) for b in bounds):
        raise ValueError(
            "a range has the numbers start, stop and step. Give all three, and nothing else"
        )
    if not bounds[2] or not 0 < (count := (bounds[1] - bounds[0]) / bounds[2]) <= MAX_ROWS:
        raise ValueError(
            f"a range must hold from 1 to {MAX_ROWS} numbers. Check its start, stop and step"
        )
    return (bounds[0] + bounds[2] * np.arange(np.ceil(count - 1e-9), dtype=int)).round(9).tolist()


T = TypeVar("T")
Some = Annotated[list[T], BeforeValidator(_listed)]
Axis = Annotated[list[T], BeforeValidator(_listed), Field(min_length=1)]
Numbers = Annotated[list[T], BeforeValidator(_numbers), Field(min_length=1)]
Count = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Feeders(_Table):
    bundled: Some[str] = []
    files: Some[str] = []
    enwl: Some[str] = []
    fed_at: str | None = None


class Profiles(_Table):
    load: str
    pv: str | None = None
    steps: Numbers[Annotated[float, Field(ge=0)]]
    mode: Literal["kw", "shape"] = "kw"
    customers: Annotated[int, Field(ge=1)] = 1
    scale: Positive = 1
    load_q_ratio: float | None = None
    pv_q_ratio: float = 0.0


class MeterSet(_Table):
    substation: Some[meters.SubstationMeters] = []
    smart: Some[meters.SmartMeters] = []
    pmu: Some[meters.PMUs] = []
    ami: Some[meters.AMIMeters] = []
    random: Some[meters.RandomMeters] = []
    period: Annotated[int, Field(ge=1)] = 1  # in a stream, the steps over which powers are averaged

    def groups(self) -> list[meters.Meters]:
        return [*self.substation, *self.smart, *self.pmu, *self.ami, *self.random]


class Records(_Table):
    """How the real feeder differs from the one that the estimators are given."""

    phases: Share = 0  # the share of customers on another phase
    cables: Annotated[float, Field(ge=0, le=2)] = 0  # the spread of each type; twice for a service
    gains: Annotated[float, Field(ge=0, le=0.5)] = 0  # the spread of the voltage meters' gains
    taps: Annotated[int, Field(ge=0, le=16)] = 0  # the most steps of 0.625%
    snapshots: Annotated[int, Field(ge=2, le=10_000)] = 48  # that a calibration is given


class ReadingErrors(_Table):
    """What is wrong with the readings, beyond their noise."""

    gross: Share = 0  # the share of the readings with a gross error
    gross_sigmas: Positive = 20  # its size, as is usual in papers on bad data
    missing: Share = 0  # the share that does not arrive
    lasting: Annotated[float, Field(ge=0)] = 0  # the spread of each channel's bias, in its sigmas


def _named(value: Any) -> Any:
    if isinstance(value, dict) and not isinstance(value.get("use"), str):
        raise ValueError("a block with options must name its class in the key `use`")
    return value


# One of our names or an import path, alone or as the `use` of a table of its options.
Block = Annotated[str | dict[str, Any], BeforeValidator(_named)]


_ONLY_OURS = {"mappings", "constraints", "unknowns", "reference", "pseudo", "pseudo_from_profiles"}
_ONLY_OURS |= {"voltage_bounds", "solver_options", "options", "calibrate", "bad_data"}


class Variants(_Table):
    """Every combination of the lists."""

    label: str = ""
    meters: Some[str] = []
    metered: Numbers[Count] | None = None
    method: Axis[Block] = ["static"]
    formulation: Axis[Block] = ["ivr"]
    criterion: Axis[Block] = ["wls"]
    solver: Axis[str] = ["auto"]
    records: Axis[str] = [""]
    errors: Axis[str] = [""]
    calibrate: Axis[bool] = [False]
    bad_data: Literal["flag", "remove"] = "flag"
    mappings: dict[str, Block] = {}
    constraints: Some[Block] = []
    unknowns: Some[Block] = []
    reference: str | None = None
    pseudo: Positive | None = None
    pseudo_from_profiles: bool = False
    voltage_bounds: tuple[Positive, Positive] | None = None
    solver_options: dict[str, str | bool | int | float] = {}
    options: dict[str, int | float] = {}

    @model_validator(mode="after")
    def _known_names(self) -> Self:
        for key, names, known in (
            ("method", self.method, METHODS),
            ("formulation", self.formulation, FORMULATIONS),
            ("criterion", self.criterion, CRITERIA),
            ("solver", self.solver, SOLVERS),
            ("reference", [self.reference] if self.reference else [], REFERENCES),
        ):
            for name in names:
                is_block = key in ("method", "formulation", "criterion")
                if not (is_block and is_own(name)) and name not in known:
                    tail = ", or give a path such as mine.py:Name" * is_block
                    raise ValueError(unknown_choice(key, name, known) + tail)
        for quantity in self.mappings.keys() - set(QUANTITIES):
            raise ValueError(unknown_choice("quantity", quantity, QUANTITIES))
        if any(map(is_own, self.method)) and (given := self.model_fields_set & _ONLY_OURS):
            raise ValueError(
                f"a method of your own gets only a network and readings, so {min(given)} cannot "
                "apply to it: give it a [[grid]] of its own"
            )
        for method in (name for name in self.method if isinstance(name, str) and name in METHODS):
            for name in self.options.keys() - inspect.signature(METHODS[method]).parameters.keys():
                raise ValueError(f"the method {method} has no option {name!r}")
        return self


_AXES = ("meters", "metered", "method", "formulation", "criterion", "solver")
_OPTIONAL_AXES = ("records", "errors", "calibrate")


class Study(_Table):
    format_version: Literal[1] = 1
    feeders: Feeders
    profiles: Profiles | None = None
    meters: Annotated[dict[str, MeterSet], Field(min_length=1)] = {
        "default": MeterSet.model_validate({"substation": {}, "smart": {}})
    }
    records: dict[str, Records] = {}
    errors: dict[str, ReadingErrors] = {}
    load_spread: Annotated[float, Field(ge=0, le=1)] = 0
    seeds: Numbers[Count] = [0]
    grid: Axis[Variants] = [Variants()]
    time_limit_s: Positive = 600

    @model_validator(mode="after")
    def _known_meters(self) -> Self:
        for name in (name for grid in self.grid for name in grid.meters):
            if name not in self.meters:
                raise ValueError(unknown_choice("set of meters", name, self.meters))
        for name in (name for grid in self.grid for name in grid.records):
            if name and name not in self.records:
                raise ValueError(unknown_choice("set of wrong records", name, self.records))
        for name in (name for grid in self.grid for name in grid.errors):
            if name and name not in self.errors:
                raise ValueError(unknown_choice("set of errors", name, self.errors))
        return self

    def variants(self) -> Iterator[dict[str, Any]]:
        """Each estimator to run. An option that is not set is left out."""
        for grid in self.grid:
            options = grid.model_dump(exclude={*_AXES, *_OPTIONAL_AXES}, exclude_defaults=True)
            metered: list[Any] = grid.metered or [None]
            axes = grid.meters or list(self.meters), metered
            others = (getattr(grid, axis) for axis in (*_AXES[2:], *_OPTIONAL_AXES))
            for values in product(*axes, *others):
                variant = dict(zip((*_AXES, *_OPTIONAL_AXES), values, strict=True))
                if is_own(variant["method"]):  # it runs once, whatever ours are varied over
                    variant |= {"formulation": "", "criterion": "", "solver": ""}
                yield {k: v for k, v in variant.items() if v or k in _AXES} | options


def read_study(path: Path) -> Study:
    try:
        return Study.model_validate(tomllib.loads(read_text(path, InputError)))
    except tomllib.TOMLDecodeError as cause:
        raise InputError(f"{path}: {cause}") from None
    except ValidationError as cause:
        unknown = ("extra_forbidden", "unexpected_keyword_argument")
        error = min(cause.errors(), key=lambda error: error["type"] not in unknown)
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] in unknown:
            raise InputError(
                f"{path}: unknown key {key!r}. Check its spelling against the keys of a study "
                "file, which the manual lists"
            ) from None
        message = error["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: {key}: {message}" if key else f"{path}: {message}") from None
