"""Show how one file is read, with no network, and gather a map of its columns."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.errors import DsseWarning, InputError, listing
from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.register import Register
from dsse_opt.measurements.quantities import OWN

_FIRST_TIMES, _FIRST_METERS = 4, 3
_HEADINGS = {"p": "kW", "q": "kvar", "vm": "V", "cm": "A"}


@dataclass
class Inspection:
    """`uses` has, for each header or cell, the words that it was taken for and the reason."""

    file: str
    lines: list[str] = field(default_factory=list)
    uses: dict[str, tuple[str, str]] = field(default_factory=dict)
    refusal: str = ""

    def __str__(self) -> str:
        taken = [
            f"  {text!r}: {means or '?'} ({why})" for text, (means, why) in self.uses.items() if why
        ]
        lines = [*self.lines[:1], *["Columns and channels:"] * bool(taken), *taken, *self.lines[1:]]
        lines += [f"Refused: {self.refusal}"] * bool(self.refusal)
        return "\n  ".join([self.file, *lines])


def inspected(path: Path, *, meters: Any = None, **options: Any) -> Inspection:
    """Without a register, every meter is taken."""
    found, recording = Inspection(str(path)), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DsseWarning)
        try:
            recording = Recording(path, meters=meters or Register(None), is_alone=True, **options)
            with recording:
                found.lines = [*recording.account, *_first_values(recording)]
        except InputError as refusal:
            found.refusal = str(refusal)
    if recording and recording.exports:
        intake = recording.exports.intake
        # A refusal may have come before these were met, and the next map must not lose them.
        kept = {text: (means, "") for text, means in intake.unmatched().items()}
        found.uses = intake.uses | (kept if found.refusal else {})
        found.lines.insert(0, f"Format: {listing(list(recording.exports.formats)) or 'not known'}.")
    found.lines += [f"Warning: {item.message}" for item in caught if item.category is DsseWarning]
    return found


def _first_values(recording: Recording) -> Iterator[str]:
    if recording.times.empty:
        return
    zone = getattr(recording.times, "tz", None)
    yield f"Zone: {zone or 'none is given, so the times are as on the wall clock'}."
    first = next(recording.blocks(_FIRST_TIMES))
    names = (
        first["id"].where(first["id"] != "", first["element"])
        if "id" in first
        else first["element"]
    )
    units = first["unit"] if "unit" in first else pd.Series("", first.index)
    units = units.where(units != "", first["quantity"].map(_HEADINGS).fillna(first["quantity"]))
    phases = first["phase"].str.replace(f"{OWN} ", "L").replace(OWN, "")
    rows = first.assign(
        meter=names.to_numpy(), heading=(units + " " + phases).str.strip().to_numpy()
    )
    rows = rows[rows["meter"].isin(rows["meter"].unique()[:_FIRST_METERS])]
    yield "First values, with import positive:"
    table = rows.pivot_table("value", ["meter", "time"], "heading", dropna=False)
    for line in table.rename_axis(columns=None).reset_index().to_string(index=False).splitlines():
        yield f"  {line}"


def columns_map(inspections: list[Inspection]) -> pd.DataFrame:
    """Passed back as it is, it changes nothing. What is not understood has no `means`."""
    uses: dict[str, tuple[str, str, str]] = {}
    for text, (means, why) in (
        item for inspection in inspections for item in inspection.uses.items()
    ):
        first = uses.setdefault(text.lower(), (text, means, why))
        if first[1] != means:
            uses[text.lower()] = first[0], "", "it stands for different things in different files"
    return pd.DataFrame(uses.values(), columns=["column", "means", "why"])
