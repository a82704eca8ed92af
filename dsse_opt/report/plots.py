"""Plots of states and of studies. Each returns a Matplotlib figure, or draws on `ax`."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import optional
from dsse_opt.network.state import State
from dsse_opt.report.geometry import buses_of, geometry_of

__all__ = ["errors", "feeder_map", "solve_times", "voltage_profile"]

VARIANT = (
    "label",
    "method",
    "meters",
    "formulation",
    "criterion",
    "solver",
    "records",
    "errors",
    "calibrate",
)
_PHASE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")  # safe for the colour-blind
_ALARM = "#b42318"
_NEUTRAL_PU = 0.3
_MOST_NAMES = 12  # on a large map, where more would cover each other
_MANY = 3000  # past this many marks they are drawn as pixels, which keeps an SVG small


def voltage_profile(
    state: State, *, ax: Any = None, limits_pu: tuple[float, float] | None = None
) -> Any:
    """|V| against the distance from the source, with an estimate's 95% band. No neutrals."""
    ax = ax or new_axes()
    lines = optional("matplotlib.collections", "plots")
    shape, table = geometry_of(state.network), state.voltages
    bus = state.network.grid.assembly.node_bus
    known = table.get("observable", table.energized).to_numpy()
    shown = (table.vm_pu > _NEUTRAL_PU).to_numpy() & np.isfinite(shape.distance[bus])
    style = {"rasterized": len(table) > _MANY}
    for k, phase in enumerate(np.unique(table.phase[shown])):
        colour, rows = _PHASE_COLOURS[k % 4], shown & known & (table.phase == phase).to_numpy()
        vm, band = np.full((2, len(shape.distance)), np.nan)
        vm[bus[rows]] = table.vm_pu[rows]
        ends = np.column_stack([shape.parent, np.arange(len(vm))])[shape.parent >= 0]
        ends = ends[np.isfinite(vm[ends]).all(axis=1)]
        x, y = shape.distance[ends], vm[ends]
        if "vm_sigma_wide_pu" in table:
            band[bus[rows]] = 1.96 * table.vm_sigma_wide_pu[rows]
            sides = (
                np.hstack([x, x[:, ::-1]]),
                np.hstack([y - band[ends], (y + band[ends])[:, ::-1]]),
            )
            pale = 0.25 * np.array(optional("matplotlib.colors", "plots").to_rgb(colour)) + 0.75
            ax.add_collection(lines.PolyCollection(np.dstack(sides), color=pale, zorder=0, **style))
            ax.vlines(shape.distance, vm - band, vm + band, color=pale, zorder=0, **style)
        ax.add_collection(
            lines.LineCollection(np.dstack([x, y]), color=colour, linewidth=0.9, **style)
        )
        ax.plot(
            shape.distance, vm, ".", color=colour, ms=_size(table), label=f"phase {phase}", **style
        )
    if (guessed := shown & ~known).any():
        where = shape.distance[bus[guessed]], table.vm_pu[guessed]
        ax.plot(*where, "x", color="0.55", ms=_size(table), label="not determined", **style)
    low, high = table.vm_pu[shown].min(), table.vm_pu[shown].max()
    room = 0.01 + (high - low) / 2  # a very wide band must not flatten the profile
    ax.set_ylim(max(ax.get_ylim()[0], low - room), min(ax.get_ylim()[1], high + room))
    for limit, label in zip(limits_pu or (), ("limits", None), strict=False):
        ax.axhline(limit, color=_ALARM, linestyle="--", linewidth=1, label=label)
        ax.set_ylim(min(ax.get_ylim()[0], limit - 0.005), max(ax.get_ylim()[1], limit + 0.005))
    kind = "distance" if shape.unit == "m" else "line impedance"
    ax.set(xlabel=f"{kind} from the source, {shape.unit}", ylabel="|V|, pu")
    ax.grid(alpha=0.25)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=7 / _size(table))
    return ax.figure


def feeder_map(
    state: State, *, ax: Any = None, limits_pu: tuple[float, float] | None = None
) -> Any:
    """The buses, coloured by the phase that is furthest from 1 pu. Without coordinates, a tree.

    Marked on it are an estimate's suspect readings, and the buses outside `limits_pu`.
    """
    ax = ax or new_axes()
    network, table = state.network, state.voltages
    shape, index = geometry_of(network), network.grid.assembly.bus_index
    table = table[table.vm_pu > _NEUTRAL_PU]
    worst = table.loc[(table.vm_pu - 1).abs().sort_values().index].drop_duplicates(
        "bus", keep="last"
    )
    known = table.get("observable", table.energized).groupby(table.bus).all()[worst.bus].to_numpy()
    x, y = shape.xy[worst.bus.map(index)].T
    style, area = {"rasterized": len(table) > _MANY}, 2 * _size(table) ** 2
    wires = optional("matplotlib.collections", "plots").LineCollection
    ax.add_collection(wires(shape.xy[shape.edges], color="0.7", linewidth=0.8, zorder=0, **style))
    if known.any():
        dots = ax.scatter(x[known], y[known], area, worst.vm_pu[known], linewidth=0, **style)
        ax.figure.colorbar(dots, ax=ax, label="|V| of the worst phase, pu", shrink=0.8)
    if not known.all():
        ax.scatter(
            x[~known], y[~known], s=area, c="0.55", marker="x", label="not determined", **style
        )
    beyond = table.bus[~table.vm_pu.between(*limits_pu or (0, np.inf))]
    readings = getattr(state, "residuals", None)
    suspects = [] if readings is None else buses_of(network, readings.element[readings.flagged])
    for buses, marker, size, label in (
        (beyond.map(index).unique(), "o", 2.5 * area, "outside the limits"),
        (suspects, "^", 170, "suspect reading"),
    ):
        if len(buses):
            look = {"c": "none", "edgecolors": _ALARM, "linewidth": 0.8, "label": label}
            ax.scatter(*shape.xy[buses].T, s=size, marker=marker, **look, **style)
    sources = shape.xy[[index[source.terminals[0].bus] for source in network.grid.sources]]
    ax.scatter(*sources.T, s=90, c="none", marker="s", edgecolors="black", label="source")
    if len(worst) > 40:  # then only the suspect readings are named
        for bus in list(dict.fromkeys(suspects))[:_MOST_NAMES]:
            look = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
            ax.annotate(network.buses[bus], shape.xy[bus], (8, 4), **look)
    else:
        for place, names in pd.Series(worst.bus.to_numpy()).groupby([x, y]):
            text = ", ".join(names)
            ax.annotate(
                text, place, (4, 4), textcoords="offset points", fontsize=7, parse_math=False
            )
    ax.set_aspect("equal" if shape.is_map else "auto", adjustable="datalim")
    ax.set_axis_off()
    ax.legend(loc="lower left", bbox_to_anchor=(0, -0.08), ncols=4, frameon=False)
    return ax.figure


def solve_times(results: pd.DataFrame, *, ax: Any = None) -> Any:
    """Solve time against the number of readings, for each variant of a study."""
    ax = ax or new_axes()
    for k, (name, rows) in enumerate(_variants(results)):
        marker = "osD^v<>"[k // 4 % 7]
        ax.loglog(
            rows.readings, rows.solve_s, marker, color=f"C{k % 4}", ms=4, mfc="none", label=name
        )
    ax.set(xlabel="readings", ylabel="solve time, s")
    ax.grid(alpha=0.25)
    _legend(ax)
    return ax.figure


def errors(results: pd.DataFrame, *, ax: Any = None) -> Any:
    """The distribution of each variant's largest error, or its course as meters are added."""
    ax, variants = ax or new_axes(), _variants(results)
    label = "largest error of |V|, pu"
    if "metered" in results and results.metered.nunique() > 1:
        for name, rows in variants:
            median = rows.groupby("metered").err_max.median()
            ax.semilogy(median.index, median, ".-", label=name)
        ax.set(xlabel="customers with a meter", ylabel=label)
        _legend(ax)
    else:
        ax.boxplot([rows.err_max for _, rows in variants], orientation="horizontal", widths=0.6)
        ax.set_yticks(range(1, len(variants) + 1), [name for name, _ in variants], parse_math=False)
        ax.set(xscale="log", xlabel=label)
        ax.invert_yaxis()
    ax.grid(alpha=0.25)
    return ax.figure


def _variants(results: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The solved rows, named by the columns in which variants differ."""
    solved = results[results.status == "solved"]
    keys = [key for key in VARIANT if key in solved and solved[key].nunique(dropna=False) > 1]
    if "calibrate" in keys:
        solved = solved.assign(calibrate=np.where(solved.calibrate, "calibrated", ""))
    groups = solved.fillna(dict.fromkeys(keys, "")).groupby(keys or ["formulation"], sort=False)
    return [(" ".join(map(str, values)).strip() or "default", rows) for values, rows in groups]


def _legend(ax: Any) -> None:
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _size(table: pd.DataFrame) -> float:
    return 5.0 if len(table) < 400 else 2.5


def new_axes(height: float = 4.5) -> Any:
    """A figure that pyplot does not keep, and that still shows itself in a notebook."""
    figure = optional("matplotlib.figure", "plots").Figure((8, height), 110, layout="constrained")

    def as_png() -> bytes:
        figure.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    figure._repr_png_ = as_png
    return figure.add_subplot()
