"""State estimation for unbalanced distribution networks, posed as an optimal power flow.

Only the names in `__all__` are public. They are imported when one is first used, so that the
command line starts at once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsse_opt._version import __version__ as __version__

if TYPE_CHECKING:
    from dsse_opt._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "cases":
        return import_module("dsse_opt.cases")
    if name == "__all__" or not name.startswith("_"):
        api = import_module("dsse_opt._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
