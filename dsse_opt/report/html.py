"""What the pages share. Each is one file that loads nothing, and keeps users' text as text."""

from __future__ import annotations

import base64
import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c2430; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
#verdict { border-left-width: 6px; border-left-style: solid;
           padding: .1rem 1.2rem; border-radius: 4px }
#verdict h2 { margin-top: .8rem }
.good { border-color: #1a7f37; background: #eefbf1 }
.poor { border-color: #b42318; background: #fef3f2 }
.plot { width: 100% } .hint { color: #566; font-size: .9rem; margin: .2rem 0 }
select { font: inherit; max-width: 100% }
.fair { border-color: #b54708; background: #fffaeb }
img { max-width: 100% } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; border: 0 }
th, td { padding: .25rem .7rem; text-align: right; border: 0; border-bottom: 1px solid #dde;
         white-space: nowrap }
.words th, .words td { text-align: left; vertical-align: top }
.words td:last-child { white-space: normal; min-width: 18rem }
.facts th, .facts td { text-align: left; white-space: normal; overflow-wrap: normal }
.wrapped th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
.wrapped td:first-child, .wrapped th:first-child { text-align: left }
th button { all: unset; cursor: pointer } th button:focus-visible { outline: 2px solid #0072b2 }
th[aria-sort=ascending] button::after { content: " ▲" }
th[aria-sort=descending] button::after { content: " ▼" }
body:has(#feeders) { max-width: 72rem } .scroll:has(#findings) { max-height: 80vh }
/* On a phone, a row's sentence goes below its other cells, where it needs no scrolling. */
@media (max-width: 40rem) {
  .words table, .words thead, .words tbody { display: block }
  .words tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #dde; padding: .3rem 0 }
  .words th, .words td { border: 0; padding: 0 .7rem 0 0 } .words td:empty { display: none }
  .words td:first-child { font-weight: 600 } .words td:last-child { min-width: 0; width: 100% }
}
"""
# The headings of the columns that the pages show, in words and with their units.
_HEADINGS = {
    "vm_v": "Voltage, V",
    "vm_pu": "Voltage, pu",
    "vm_sigma_pu": "Its sigma, pu",
    "p_outside": "Chance of being outside, %",
    "normalized": "Residual, in sigmas",
    "value": "Reading",
    "id": "Meter",
    "hours_under": "Hours too low",
    "hours_over": "Hours too high",
    "hours_off": "Hours with no supply",
    "vm_min_v": "Lowest, V",
    "vm_min_pu": "Lowest, pu",
    "min_time": "Lowest at",
    "vm_max_v": "Highest, V",
    "vm_max_pu": "Highest, pu",
    "en50160": "EN 50160",
    "peak_percent": "Peak, % of the rating",
    "peak_sigma_percent": "Its sigma, %",
    "peak_time": "Peak at",
    "hours_overloaded": "Hours overloaded",
    "rating_a": "Rating, A",
    "rating_is_default": "The rating is only a default",
    "inferred": "Of those, in no log",
}
_QUANTITIES = {
    "vm": "voltage",
    "va": "voltage's angle",
    "p": "active power",
    "q": "reactive power",
    "cm": "current",
    "ca": "current's angle",
}


def counted(count: int, one: str, several: str) -> str:
    """A number with the words that agree with it."""
    return f"{count} {one if count == 1 else several}"


def document(
    title: str,
    tone: str,
    headline: str,
    notes: Iterable[str],
    sections: Mapping[str, str],
    scripts: Sequence[str] = (),
) -> str:
    """`tone` is `good`, `fair` or `poor`. Only the sections' bodies are HTML already.

    The browser runs the `scripts`, which it knows by their hashes, and no other.
    """
    digests = (
        base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts
    )
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    body = "\n".join(f"<h2>{escape(name)}</h2>{text}" for name, text in sections.items())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {allowed}">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<section id="verdict" class="{tone}"><h2>{escape(headline)}</h2>
{sentences(notes)}</section>
{body}
{"".join(f"<script>{script}</script>" for script in scripts)}</body></html>
"""


def sentences(notes: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(_sentence(note))}</li>' for note in notes)}</ul>"


def _sentence(text: str) -> str:
    first = text.partition(" ")[0]
    return f"{text if '.' in first else text[:1].upper() + text[1:]}".removesuffix(".") + "."


def image(figure: Any, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=160)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def table(table: pd.DataFrame, most: int = 25, *, words: bool = False) -> str:
    """With `words`, the cells are text, and the last column's may take several lines."""
    if table.empty:
        return "<p>None.</p>"
    shown = table.head(most).rename(columns=lambda name: _HEADINGS.get(name, _sentence(name)[:-1]))
    if "Quantity" in shown:
        shown["Quantity"] = shown["Quantity"].replace(_QUANTITIES)
    flags = shown.select_dtypes(bool)
    shown = shown.assign(
        **{name: flag.map({True: "yes", False: "no"}) for name, flag in flags.items()}
    )
    rows = shown.to_html(index=False, na_rep="", float_format="{:.5g}".format)
    more = f"<p>And {len(table) - most} more.</p>" if len(table) > most else ""
    return f'<div class="scroll {"words" if words else "wrapped"}">{rows}</div>{more}'
