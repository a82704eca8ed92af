"""Read a network that is named by a file's path, or by the name of a bundled case."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dsse_opt.cases import names
from dsse_opt.io.networks import read_network
from dsse_opt.network.network import Network


def network_named(text: str, **options: Any) -> Network:
    """The file at this path or, if there is none, the bundled case of this name."""
    if names.is_bundled(text) and not Path(text).is_file():
        return names.bundled(text)
    return read_network(text, **options)
