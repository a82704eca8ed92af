"""One page for a fleet: its feeders by what needs attention, and all their findings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from dsse_opt.report.html import document

_MOST_FINDINGS = 5000  # which keeps the page quick to sort. The CSV file has them all
_NUMBERS = {
    "customers_outside": ("Customers outside the limits", "{:d}"),
    "vm_min_pu": ("Lowest voltage, pu", "{:.3f}"),
    "vm_max_pu": ("Highest voltage, pu", "{:.3f}"),
    "overloaded": ("Overloaded branches", "{:d}"),
    "peak_percent": ("Highest loading, %", "{:.0f}"),
    "wrong_records": ("Wrong records", "{:d}"),
    "suspect_records": ("Suspect records", "{:d}"),
    "faulty_meters": ("Faulty meters", "{:d}"),
    "customers": ("Customers", "{:d}"),
}
_TROUBLES = {
    "customers_outside": "customers outside the limits",
    "overloaded": "overloads",
    "customers_off": "outages",
    "faulty_meters": "faulty meters",
    "wrong_records": "wrong records",
    "is_in_doubt": "estimates that are in doubt",
}


def page(
    feeders: pd.DataFrame, findings: pd.DataFrame, links: Sequence[dict[str, str]], told: list[str]
) -> str:
    """`links` are each feeder's, to its `estimate` and its `calibration`."""
    count, failures = len(feeders), int((feeders["status"] == "failed").sum())
    counts = {
        name: int((feeders[name].fillna(0) > 0).sum())
        for name in _TROUBLES
        if name != "is_in_doubt"
    }
    counts["is_in_doubt"] = int(feeders["is_in_doubt"].sum())
    said = [f"{failures} of {count} feeders could not be estimated"] * bool(failures)
    said += [
        f"{troubled} of {count} feeders {'has' if troubled == 1 else 'have'} {_TROUBLES[name]}"
        for name, troubled in counts.items()
        if troubled
    ]
    is_poor = failures or counts["customers_outside"] or counts["overloaded"]
    tone = "poor" if is_poor else "fair" if said else "good"
    headline = "; ".join(said[:2]) or f"Nothing needs attention on any of the {count} feeders"
    headings = ["Feeder", "Status", *(heading for heading, _ in _NUMBERS.values())]
    rows = (
        _feeder_row(row, feeder_links)
        for row, feeder_links in zip(feeders.itertuples(), links, strict=True)
    )
    shown = findings.head(_MOST_FINDINGS).fillna("")
    more = f"<p>The other {len(findings) - len(shown)} are in findings.csv.</p>"
    sections = {
        "Feeders": '<p class="hint">Those that need attention come first. Click a heading to sort '
        "by it, and a name for that feeder's page.</p>"
        + _sortable("feeders", headings, rows, "wrapped"),
        "Findings": _sortable(
            "findings",
            ["Feeder", "Kind", "Element", "Verdict", "Evidence"],
            ([_cell(text) for text in row] for row in shown.itertuples(index=False)),
            "words",
        )
        + more * (len(shown) < len(findings)),
    }
    script = files(__package__).joinpath("sorting.js").read_text("utf-8")
    return document("The fleet's feeders", tone, headline, [*said[2:], *told], sections, [script])


def _cell(text: object, key: object = None, link: str = "") -> str:
    """A cell with a `key` is sorted by that number."""
    words = f'<a href="{escape(link)}">{escape(str(text))}</a>' if link else escape(str(text))
    return f"<td>{words}</td>" if key is None else f'<td data-key="{key}">{words}</td>'


def _feeder_row(row: Any, links: dict[str, str]) -> list[str]:
    status = "in doubt" if row.status == "solved" and row.is_in_doubt else row.status
    cells = [_cell(row.feeder, link=links.get("estimate", "")), _cell(status)]
    for name, (_, form) in _NUMBERS.items():
        link = links.get("calibration", "") if name == "wrong_records" else ""
        value = getattr(row, name)
        cells.append(_cell("") if pd.isna(value) else _cell(form.format(value), value, link))
    return cells


def _sortable(name: str, headings: list[str], rows: Iterable[list[str]], style: str) -> str:
    head = "".join(f'<th><button type="button">{escape(text)}</button></th>' for text in headings)
    if not (body := "".join(f"<tr>{''.join(cells)}</tr>" for cells in rows)):
        return "<p>None.</p>"
    table = (
        f'<table id="{name}" class="sortable"><thead><tr>{head}</tr></thead><tbody>{body}</tbody>'
    )
    return f'<div class="scroll {style}">{table}</table></div>'
