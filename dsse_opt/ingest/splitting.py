"""Read the exports of many feeders once, and split them by feeder on disk.

The register says which feeder each meter is on, and a table of readings says so in each row. Only
what a whole file must settle is done here, such as which column is which. The times and the
intervals are left to each feeder's own `Recording`.
"""

from __future__ import annotations

import pickle
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, listing
from dsse_opt.ingest import read_summary
from dsse_opt.ingest.archives import unpacked
from dsse_opt.ingest.exports import Exports
from dsse_opt.ingest.register import Meter, Register, feeder_key
from dsse_opt.ingest.sources import Source, Sources, listed
from dsse_opt.ingest.spool import RECORD, Spool
from dsse_opt.io.tables import joined, read_pieces
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.table import REQUIRED

FEEDER = "feeder"


@dataclass(eq=False)
class _SplittingSpool(Spool):
    """It adds each value to its feeder's file, and remembers nothing for each meter."""

    folder: Path = Path()
    feeder_of: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))  # by meter, or -1

    def flush(self) -> None:
        values, self._held = np.concatenate([np.zeros(0, RECORD), *self._held]), []
        feeders = self.feeder_of[values["meter"]]
        order = feeders.argsort(kind="stable")
        numbers, firsts = np.unique(feeders[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False):
            if number >= 0:
                with (self.folder / f"{number}.values").open("ab") as file:
                    file.write(values.take(rows).tobytes())


@dataclass(frozen=True, eq=False)
class Share:
    """One feeder's part of the files. `meters` are by their place in the whole register."""

    folder: Path
    number: int
    meters: dict[int, Meter]
    announced: dict[int, dict[str, bool]]
    states: dict[tuple[Any, ...], list[np.ndarray]]

    @property
    def size(self) -> int:
        """In bytes, which tells roughly how much work it is."""
        paths = (self.folder / f"{self.number}.{kind}" for kind in ("values", "tables"))
        return sum(path.stat().st_size for path in paths if path.exists())

    def tables(self) -> list[pd.DataFrame]:
        """Its rows of each table of readings."""
        by_file = defaultdict(list)
        if (path := self.folder / f"{self.number}.tables").exists():
            with path.open("rb") as file:
                while file.peek(1):
                    source, piece = pickle.load(file)
                    by_file[source].append(piece)
        return [joined(pieces) for pieces in by_file.values()]


@dataclass(frozen=True, eq=False)
class Common:
    """What the feeders' shares have in common: the files' channels and days, and the options."""

    spool: dict[str, Any]
    register_file: str
    options: dict[str, Any]

    def arguments(self, share: Share) -> tuple[list[pd.DataFrame], dict[str, Any]]:
        """The source and the options of a `Recording` of this share. They serve only once."""
        shared_tables, path = share.tables(), share.folder / f"{share.number}.values"
        if not (shared_tables or path.exists()):
            raise MeasurementError(
                "the files hold no reading of this feeder. Check its name in the column feeder "
                "of the register and of the tables"
            )
        if not (path.exists() or share.states):
            return shared_tables, self.options | {"stamps": None}
        values = np.fromfile(path, RECORD) if path.exists() else np.zeros(0, RECORD)
        places, kinds = list(share.meters), list(self.spool["kinds"])
        used, values["kind"] = np.unique(values["kind"], return_inverse=True)
        values["meter"] = np.searchsorted(places, values["meter"])
        spool = Spool(tempfile.TemporaryFile(), **self.spool)  # noqa: SIM115
        spool = replace(
            spool,
            kinds={kinds[old]: new for new, old in enumerate(used.tolist())},
            announced=defaultdict(
                dict, {places.index(k): announced for k, announced in share.announced.items()}
            ),
            states={
                (places.index(k), q, u, s): states for (k, q, u, s), states in share.states.items()
            },
        )
        spool.add(values)
        register = Register.of(self.register_file, list(share.meters.values()))
        options = {name: option for name, option in self.options.items() if name != "decimal"}
        return shared_tables, self.options | {
            "meters": Exports(register, None, alone=False, spool=spool, **options)
        }


def split(
    source: Sources,
    feeders: Sequence[str],
    folder: Path,
    *,
    meters: Source | None = None,
    columns: Source | None = None,
    besides: Iterable[Source] = (),
    **options: Any,
) -> tuple[Common, list[Share], list[str]]:
    """A share for each of the `feeders`, and the warnings about the files as a whole.

    A folder of readings stands for its files, apart from those `besides`.
    """
    options = dict.fromkeys(("decimal", "dayfirst", "timezone", "interval_min", "stamps")) | options
    numbers = {feeder_key(name): number for number, name in enumerate(feeders)}
    register = Register.of("", []) if meters is None else Register(meters)
    if meters is not None and not any(meter.feeder for meter in register.meters):
        raise MeasurementError(
            f"{register.file}: a fleet's register needs a column feeder, which names each meter's "
            "feeder as the list of feeders does"
        )
    feeder_of = np.array([numbers.get(meter.feeder, -1) for meter in register.meters], np.intp)
    unlisted = Counter(meter.feeder for meter in register.meters if meter.feeder not in numbers)
    spool = _SplittingSpool(tempfile.TemporaryFile(), folder=folder, feeder_of=feeder_of)  # noqa: SIM115
    timing = {name: option for name, option in options.items() if name != "decimal"}
    exports = Exports(register, columns, alone=True, spool=spool, **timing)
    try:
        sources = listed(source, columns, meters, *besides)
        files = chain.from_iterable(unpacked(o) if isinstance(o, Path) else [o] for o in sources)
        for count, file in enumerate(files):
            for piece in _table_in(file, exports, options["decimal"], is_export=meters is not None):
                unlisted.update(_split_table(piece, count, numbers, folder))
        spool.flush()
    finally:
        exports.close()
    told = list(read_summary.warnings(spool, register, alone=True))
    if unlisted:
        names = listing([repr(name) for name in unlisted])
        told.append(f"these feeders are not in the list, so their meters are left out: {names}")
    shares = [Share(folder, number, {}, {}, {}) for number in range(len(feeders))]
    for index in np.flatnonzero(feeder_of >= 0).tolist():
        share = shares[feeder_of[index]]
        share.meters[index] = register.meters[index]
        share.announced.update({index: spool.announced[index]} if index in spool.announced else {})
    for key, parts in spool.states.items():
        if feeder_of[key[0]] >= 0:
            shares[feeder_of[key[0]]].states[key] = parts
    known = {
        name: getattr(spool, name) for name in ("files", "kinds", "days", "stream_sets", "periods")
    }
    return Common(known, register.file, options), shares, told


def _table_in(
    file: Path | pd.DataFrame, exports: Exports, decimal: str | None, *, is_export: bool
) -> Iterable[pd.DataFrame]:
    """The pieces of a table of readings. An export has none, as `exports` takes its values."""
    if is_export:
        return exports.take(file, DecimalMark(decimal)) or ()
    return [file] if isinstance(file, pd.DataFrame) else read_pieces(file, REQUIRED)


def _split_table(
    piece: pd.DataFrame, source: int, numbers: dict[str, int], folder: Path
) -> Iterator[str]:
    """Yields the names of the feeders that are not among the `numbers`."""
    columns = [k for k, name in enumerate(piece.columns) if str(name).strip().lower() == FEEDER]
    if len(columns) != 1:
        raise MeasurementError(
            f"{tables.origin(piece)}: a fleet's table of readings needs one column feeder, and an "
            "export needs a register (--meters)"
        )
    codes, cells = pd.factorize(tables.as_text(piece.iloc[:, columns[0]]))
    rest = piece.iloc[:, np.arange(piece.shape[1]) != columns[0]]
    for code, rows in rest.groupby(codes):
        if (name := feeder_key(cells[code])) not in numbers:
            yield name
            continue
        rows.attrs = piece.attrs
        with (folder / f"{numbers[name]}.tables").open("ab") as file:
            pickle.dump((source, rows), file)
