"""Say in a few lines how the exports were read, and warn of whatever was left out."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import pandas as pd

from dsse_opt.errors import listing
from dsse_opt.ingest.intake import map_line
from dsse_opt.ingest.netting import DEFAULT_CLASS
from dsse_opt.ingest.register import Register
from dsse_opt.ingest.spool import Spool
from dsse_opt.ingest.streams import Streams
from dsse_opt.ingest.vocabulary import says


def lines(
    spool: Spool, register: Register, streams: Streams, times: pd.Index, step: int
) -> Iterator[str]:
    read = [register.meters[index] for index in spool.places]
    yield (
        f"Meters: {len(read)} of the {len(register.meters)} in {register.file}, from "
        f"{listing(spool.files, 3)}: {listing([meter.name for meter in read], 3)}."
    )
    channels = (
        f"{c.label!r} as {c}{', a running total' * ((c, stamping) in streams.totals)}"
        for c, stamping in spool.kinds
    )
    unused = f" Not used: {listing(list(spool.unused))}." if spool.unused else ""
    yield f"Channels: {'; '.join(dict.fromkeys(channels))}.{unused}"
    stamps = {
        f"its {meaning}" + " (no header says so; see --stamps)" * (stamping in streams.assumed)
        for stamping, meaning in streams.stamps.items()
    }
    yield (
        f"Intervals: {len(times)} of {step / 60:g} minutes, from {times[0]} to {times[-1]}. In "
        f"the files, an interval's time is {' or '.join(sorted(stamps))}. In the results it is its "
        "start."
    )
    if count := sum(meter.accuracy is None for meter in read):
        limits = "{p:g}% of P, {q:g}% of Q and {vm:g}% of |V|".format_map(DEFAULT_CLASS)
        yield f"Accuracy: {count} meters have no class, and are taken to be within {limits}."
    else:
        yield "Accuracy: each meter's class for its energies, and its last digit."
    if left_out := _left_out(spool):
        yield f"Values left out: {left_out}."


def _left_out(spool: Spool) -> str:
    return "; ".join(f"{count} {why}" for why, count in spool.left_out.items() if count)


def warnings(spool: Spool, register: Register, alone: bool = False) -> Iterator[str]:
    """A file that is read `alone` need not hold all the register's meters."""
    yield from filter(None, spool.unused.values())
    yield from _missed(spool)
    if spool.strangers:
        yield (
            f"{len(spool.strangers)} meters are not in {register.file}, and are left out: "
            f"{listing(list(spool.strangers))}"
        )
    if spool.nameless:
        yield (
            f"no column, title or name of {listing(list(spool.nameless))} holds a meter of "
            f"{register.file}, so it is left out. Name the column or the meter in "
            f"{map_line(PurePath(next(iter(spool.nameless))).name, register.meters[0].name)}"
        )
    heard = spool.places.keys() | {meter for meter, *_ in spool.states}
    silent = [meter.name for k, meter in enumerate(register.meters) if k not in heard]
    if silent and not alone:
        yield f"{len(silent)} meters of {register.file} have no readings: {listing(silent)}"
    if left_out := _left_out(spool):
        yield f"some values are not readings, and leave gaps: {left_out}"


def _missed(spool: Spool) -> Iterator[str]:
    """A channel of no use is left out in silence only if another gives what it speaks of."""
    used = {
        (channel.quantity, channel.way if channel.quantity == "p" else 0)
        for channel, _ in spool.kinds
    }
    used |= {("p", 1), ("p", -1)} if ("p", 0) in used else set()
    wanted = {
        "import": ("p", 1),
        "consumption": ("p", 1),
        "export": ("p", -1),
        "voltage": ("vm", 0),
    }
    for label in (label for label, why in spool.unused.items() if not why and spool.kinds):
        words = [word for word in wanted if says(label, word)]
        words += ["voltage"] * bool(re.search(r"\bk?v\b", label.lower()))
        # An energy that does not say which way it flows could be either.
        words = words or ["import", "export"] * bool(re.search(r"\b[km]?wh\b", label.lower()))
        if word := next((word for word in words if wanted[word] not in used), None):
            yield (
                f"the channel {label!r} is of no use for an estimate, and no other gives the "
                f"{word}. If that is meant, say so in {map_line(label, 'ignore')}"
            )


def nothing(spool: Spool, register: Register, doubts: Sequence[str] = ()) -> str:
    causes = [
        *doubts,
        *warnings(spool, register),
        *(f"{name!r} is of no use" for name, why in spool.unused.items() if not why),
    ]
    return (
        f"{listing(spool.files) or 'the files'}: no export has a reading of a registered meter. "
        f"{'. '.join(causes)}"
    )
