"""Read a network file."""

from __future__ import annotations

import os
from pathlib import Path

from dsse_opt.network.network import Network


def read_network(path: str | os.PathLike[str]) -> Network:
    """Read the master file of an OpenDSS model.

    Taps and capacitor steps are those at which the file's own controls settle. Reading runs no
    program and writes nothing. Raises `NetworkError`, and warns of buses that no source reaches.
    """
    from dsse_opt.io.opendss.reader import read_opendss

    return read_opendss(Path(path))
