"""Read a network, whichever program it comes from."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.errors import InputError, NetworkError
from dsse_opt.io import text
from dsse_opt.io.other_formats import converter_for
from dsse_opt.io.pandapower.reader import from_pandapower
from dsse_opt.io.pandapower.tables import tables_of
from dsse_opt.io.pgm.reader import SourceDataset, from_pgm
from dsse_opt.io.pgm.sensors import checked
from dsse_opt.measurements.block import Block
from dsse_opt.network.builder import report_dead_buses
from dsse_opt.network.network import Network, edited


def read_network(
    source: Any, *, balanced: bool | None = None, frequency_hz: float = 50.0
) -> Network:
    """Read a network from OpenDSS, pandapower, power-grid-model, CIM or MATPOWER.

    Reading runs no program that a file names, and writes nothing. A warning lists the buses that
    no source reaches.

    Parameters
    ----------
    source : path, pandapower network or power-grid-model dataset
        An OpenDSS master file; the object or the JSON of pandapower or power-grid-model, whose
        own readings come along; a MATPOWER case; or the folder or the zip of a CIM model. The
        last two need the extra `converters`.
    balanced : bool, optional
        Whether one conductor stands for all three. By default it does unless the model holds
        something asymmetric. An OpenDSS model never is balanced.
    frequency_hz : float
        For power-grid-model and MATPOWER, whose data does not say.

    Returns
    -------
    Network
        The feeder, conductor by conductor.

    Raises
    ------
    NetworkError
        If the file is missing or broken, or holds something that cannot be modelled.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> from pathlib import Path
    >>> _ = Path("Master.dss").write_text("new circuit.a bus1=a\\nnew line.l bus1=a bus2=b")
    >>> list(dsse.read_network("Master.dss").buses)
    ['a', 'b']
    """
    is_file = isinstance(source, str | os.PathLike)
    convert = converter_for(Path(source)) if is_file else None
    if is_file and not convert and not is_json(Path(source)):
        from dsse_opt.io.opendss.reader import read_opendss

        if balanced:
            raise InputError(
                "an OpenDSS model is always read conductor by conductor, so it cannot be "
                "balanced. Leave out the option balanced"
            )
        return read_opendss(Path(source))
    if not is_file and not isinstance(source, Mapping):
        raise NetworkError(
            f"expected a file, a pandapower network or a dataset, not {type(source).__name__}"
        )
    label = str(source) if is_file else "the network"
    content = source
    if is_file:
        content = convert(Path(source), frequency_hz) if convert else _load(Path(source))
    with _named(label):
        if content.get("_class") == "pandapowerNet":
            content = tables_of(content)
        if isinstance(content.get("bus"), pd.DataFrame):
            network = from_pandapower(content, balanced)
        else:
            network = from_pgm(
                content, Path(source).stem if is_file else "grid", balanced, frequency_hz
            )
        network = edited(network, files=(Path(source).resolve(),) if is_file else ())
        report_dead_buses(network, label)
    return network


def read_batches(
    network: Network, update: Any, *, priors: bool = False
) -> list[tuple[Network, Block]] | None:
    """A power-grid-model batch as networks and their readings, or None if this is no batch."""
    is_file = isinstance(update, str | os.PathLike)
    if not (is_json(Path(update)) if is_file else isinstance(update, Mapping)):
        return None
    label = str(update) if is_file else "the update"
    if not isinstance(origin := network.grid.origin, SourceDataset):
        raise InputError(
            f"{label}: a batch of updates goes only with a power-grid-model network. For this "
            "network, give a table of readings"
        )
    content = _load(Path(update)) if is_file else update
    with _named(label):
        batches = list(origin.batches(network, content, priors=priors))
        if not batches:
            raise NetworkError("it holds no scenario")
    return [(changed, checked(block)) for changed, block in batches]


def is_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return path.suffix.lower() == ".json"
    head = text.first_bytes(path, NetworkError, 2**60)
    return head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{")


def _load(path: Path) -> Any:
    try:
        return json.loads(text.read_text(path, NetworkError))
    except json.JSONDecodeError as cause:
        raise NetworkError(
            f"{path}, line {cause.lineno}: this is not JSON: {cause.msg}. Save the network again "
            "from the program that made it"
        ) from None
    except RecursionError:
        raise NetworkError(
            f"{path}: this JSON is nested too deeply to be a network. Check that it is the right "
            "file"
        ) from None


@contextmanager
def _named(label: str) -> Iterator[None]:
    """Data from another program can hold anything where a number or a table belongs."""
    try:
        yield
    except NetworkError as cause:
        raise NetworkError(f"{label}: {cause}") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as cause:
        raise NetworkError(
            f"{label}: not a valid pandapower network or power-grid-model dataset ({cause!r}). "
            "Save it again with pandapower's to_json, or with power-grid-model's json_serialize"
        ) from cause
