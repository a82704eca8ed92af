"""One self-contained HTML page for a calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import optional
from dsse_opt.network.arrays import Floats
from dsse_opt.network.network import Network
from dsse_opt.report.geometry import buses_of, geometry_of
from dsse_opt.report.html import document, image, sentences, table
from dsse_opt.report.plots import new_axes

# What each parameter is called, and its marker, colour and size on the map.
_KINDS = {
    "joint": ("joint", "*", "#c00000", 190),
    "unrecorded_load": ("load with no record", "h", "#7b3294", 120),
    "bus": ("place", ">", "#8c510a", 90),
    "rotation": ("order of phases", "p", "#d55e00", 110),
    "closed": ("switch", "X", "#000000", 110),
    "tap": ("tap", "D", "#cc79a7", 70),
    "power_gain": ("power meter", "P", "#009e73", 110),
    "phase": ("phase", "o", "#d55e00", 55),
    "impedance": ("impedance", "s", "#0072b2", 22),
    "voltage_gain": ("voltage meter", "^", "#e69f00", 22),
    "zero_sequence": ("zero-sequence impedance", "s", "#0072b2", 22),
    "reactance": ("reactance", "s", "#0072b2", 22),
    "magnetising": ("magnetising current", "v", "#cc79a7", 55),
    "no_load_loss": ("no-load loss", "<", "#cc79a7", 55),
}
_OTHER_KIND = "8", "#555555", 90  # a kind that a user has added
_VERDICTS = (
    "Right: the readings confirm the record. Changed: they refute it, and say what is true. "
    "Suspect: something is wrong here, and worth a visit. Unknown: the readings cannot tell."
)


_HEADINGS = {
    "number": "Visit",
    "element": "Element",
    "meter": "Meter",
    "parameter": "Record",
    "verdict": "Verdict",
    "probability": "Probability",
    "evidence": "Evidence",
}
_MOST_FINDINGS = 200
_MOST_NAMES = 20  # that fit in a column beside the map


def page(
    network: Network,
    corrections: pd.DataFrame,
    found: pd.DataFrame,
    summary: dict[str, Any],
    errors_v: dict[str, Floats],
) -> str:
    """`found` are the rows that are changed or suspect, in order. `errors_v` are those of the
    withheld voltage readings, before and after."""
    changed, suspect = int(found.changed.sum()), int((~found.changed).sum())
    headline = {0: "No record is shown to be wrong", 1: "One record is wrong"}.get(
        changed, f"{changed} records are wrong"
    )
    headline += f", and {suspect} {'is' if suspect == 1 else 'are'} suspect" * bool(suspect)
    if (found.parameter == "joint").any():
        headline = f"A bad joint may be a risk of fire or shock. {headline}"
    headline += "" if summary["is_explained"] else ". The readings still do not fit"
    found = found.assign(number=range(1, len(found) + 1))
    rows = found[list(_HEADINGS)].assign(
        parameter=found.parameter.map(_label), probability=found.probability.map(_chance)
    )
    counts = pd.crosstab(corrections.parameter.map(_label), corrections.verdict)
    counts = counts.reindex(columns=list(summary["verdicts"]), fill_value=0).rename(
        columns=str.title
    )
    sections = {
        "Findings, in the order in which to visit them": table(
            rows.rename(columns=_HEADINGS), _MOST_FINDINGS, words=True
        ),
        "Where they are": image(changes_map(network, found), "The feeder, with the findings"),
        "How the meters behave": sentences(summary["meter_errors"]),
        "What the readings can tell": f"<p>{_VERDICTS}</p>"
        + table(counts.rename_axis(index="Record", columns=None).reset_index()),
    }
    if len(errors_v["after"]):
        sections["The calibration's check of itself"] = image(
            _histograms(errors_v),
            "The errors of the predicted voltages, with the record and with the calibration",
        )
    is_alarming = (found.parameter == "joint").any() or not summary["is_explained"]
    tone = "poor" if is_alarming else "fair" if len(found) else "good"
    # The findings that name an element are in the table below.
    notes = [text for text in summary["findings"] if not text.startswith(tuple(found.element))]
    return document(
        f"Calibration of {network.name}", tone, headline, notes + summary["warnings"], sections
    )


def _label(parameter: str) -> str:
    return _KINDS[parameter][0] if parameter in _KINDS else parameter.replace("_", " ")


def _chance(probability: float) -> str:
    return (
        "" if np.isnan(probability) else "over 99%" if probability > 0.99 else f"{probability:.0%}"
    )


def changes_map(network: Network, changed: pd.DataFrame) -> Any:
    """`changed` are the findings in order. The first of them are marked by number and name."""
    ax, shape, grid = new_axes(), geometry_of(network), network.grid
    index = grid.assembly.bus_index
    wires = optional("matplotlib.collections", "plots").LineCollection
    ax.add_collection(wires(shape.xy[shape.edges], color="0.75", linewidth=0.8, zorder=0))
    codes = set(
        changed.element.str.removeprefix("linecode.")[changed.element.str.startswith("linecode.")]
    )
    lines = [[index[t.bus] for t in item.terminals] for item in grid.branches if item.code in codes]
    if lines:
        ax.add_collection(
            wires(shape.xy[lines], color="#56b4e9", linewidth=2, zorder=0, label="cable type")
        )
    for name in dict.fromkeys(changed.parameter):
        marker, colour, size = _KINDS[name][1:] if name in _KINDS else _OTHER_KIND
        if places := buses_of(network, changed.element[changed.parameter == name]):
            ax.scatter(
                *shape.xy[places].T,
                size,
                colour,
                marker=marker,
                label=_label(name),
                linewidth=0,
                zorder=200 - size,
            )
    sources = shape.xy[[index[source.terminals[0].bus] for source in grid.sources]]
    ax.scatter(*sources.T, s=160, c="none", marker="s", edgecolors="black", label="source")
    ax.set_aspect("equal" if shape.is_map else "auto", adjustable="datalim")
    ax.set_axis_off()
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    named = [
        (f"{number}. {element}", shape.xy[place])
        for number, element in enumerate(changed.element, 1)
        for place in buses_of(network, [element])
    ]
    _name_places(ax, named[:_MOST_NAMES])
    return ax.figure


def _name_places(ax: Any, named: list[tuple[str, Floats]]) -> None:
    """The names stand in a column beside the map, in the order of their places from the bottom up,
    so that they never cover each other."""
    heights = np.linspace(0, 1, len(named) + 2)[1:-1]
    for height, (text, xy) in zip(
        heights, sorted(named, key=lambda place: place[1][1]), strict=True
    ):
        leader = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "relpos": (0, 0.5)}
        ax.annotate(
            text,
            xy,
            (1.02, height),
            textcoords="axes fraction",
            arrowprops=leader,
            fontsize=8,
            va="center",
            parse_math=False,
        )


def _histograms(errors: dict[str, Floats]) -> Any:
    ax, every = new_axes(height=3), np.abs(np.concatenate([[0.01], *errors.values()]))
    bins = np.linspace(-1, 1, 81) * 1.2 * np.quantile(every, 0.99)
    for when, label, colour in (
        ("before", "record", "#d55e00"),
        ("after", "calibration", "#0072b2"),
    ):
        ax.hist(errors[when], bins, color=colour, alpha=0.55, label=f"with the {label}")
    ax.set(xlabel="withheld voltage reading less its prediction, V", ylabel="readings")
    ax.legend(frameon=False)
    return ax.figure
