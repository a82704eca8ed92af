"""Estimators that are not one mathematical program."""

from __future__ import annotations

import inspect
from typing import Any

from dsse_opt.errors import InputError
from dsse_opt.estimation.estimator import Estimator
from dsse_opt.estimation.method import Method
from dsse_opt.methods.completion import MatrixCompletion
from dsse_opt.methods.tracking import Tracker
from dsse_opt.methods.two_step import TwoStep
from dsse_opt.network.network import Network

METHODS: dict[str, Any] = {
    "static": Estimator,
    "two-step": TwoStep,
    "matrix-completion": MatrixCompletion,
    "tracking": Tracker,
}


def make(method: str, network: Network, **options: Any) -> Method:
    """A method by name. An option of `Estimator` that it lacks must be left at its default."""
    accepted, static = (inspect.signature(kind).parameters for kind in (METHODS[method], Estimator))
    for name in options.keys() - accepted.keys():
        value = options.pop(name)
        if name not in static or (value and value != static[name].default):
            raise InputError(
                f"the method {method} does not take {name}={value!r}. Leave that option out, or "
                "use the static method"
            )
    return METHODS[method](network, **options)
