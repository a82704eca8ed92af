"""Pyomo, imported only when a model is built.

A plain estimate is solved from the network's own matrices. Importing Pyomo would add a second and
about 50 MB to it. The blocks use these stand-ins, so that they can be imported without that cost.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["expressions", "pyo"]


class _LateModule:
    """Imports a module when one of its names is first used, and then keeps that name."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools such as pickle and doctest probe for these
            raise AttributeError(name)
        vars(self)[name] = found = getattr(import_module(self._module), name)
        return found


if TYPE_CHECKING:
    import pyomo.core.expr.numeric_expr as expressions
    import pyomo.environ as pyo
else:
    expressions = _LateModule("pyomo.core.expr.numeric_expr")
    pyo = _LateModule("pyomo.environ")
