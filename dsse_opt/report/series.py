"""One self-contained HTML page for a series. `series.js` draws its plots, with Plotly."""

from __future__ import annotations

from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import orjson
import pandas as pd

from dsse_opt.errors import optional
from dsse_opt.metrics.sentences import distinct, is_outside, overloaded, ranked
from dsse_opt.metrics.series_tables import Answers, PlotSeries
from dsse_opt.metrics.snapshot_figures import nominal_voltages
from dsse_opt.metrics.verdicts import OK
from dsse_opt.network.arrays import Floats
from dsse_opt.report import events
from dsse_opt.report.geometry import buses_of, geometry_of
from dsse_opt.report.html import counted, document, sentences, table

# These keep a page under 10 MB, of which Plotly is about half.
_MOST_CUSTOMERS, _MOST_BRANCHES, _MOST_MARKS, _MOST_EDGES = 250, 5, 3000, 20_000
_MOST_NAMES = 8  # that are written on the map. The other marks show theirs when pointed at
_STEP_PU = 1e-4


def page(answers: Answers, summary: dict[str, Any]) -> str:
    facts, health = answers.summary, answers.meter_health
    lower, upper = facts["limits_pu"]
    customers = (
        distinct(answers.customers, answers.network)
        .assign(
            outside=lambda rows: is_outside(rows, facts["limits_pu"]),
            hours=lambda rows: (rows.hours_under + rows.hours_over).round(2),
            margin=lambda rows: np.minimum(rows.vm_min_pu - lower, upper - rows.vm_max_pu),
        )
        .pipe(_with_volts_and_meters, answers)
        .sort_values(["outside", "hours", "margin"], ascending=[False, False, True])
    )
    loading = ranked(answers.loading)
    data = {
        "limits": facts["limits_pu"],
        "step": _STEP_PU,
        "voltages": _voltages(answers, customers),
        "map": _map(answers, customers),
        "loading": _loading(answers.loading_course, loading),
        "events": events.plot_data(answers.history),
    }
    shown = ["element", *["meter"] * bool((customers.meter != "").any()), "phase", "hours_under"]
    shown += ["hours_over", "vm_min_v", "vm_min_pu", "min_time", "vm_max_v", "vm_max_pu"]
    shown += ["hours_off"] * bool(facts["hours_off"])
    shown += ["en50160"] * bool((customers.en50160 != "").any())
    pooled = len(answers.voltage_course.times) < summary["snapshots"]
    pooling = " Each point is the extreme of several snapshots." * pooled
    some = f" The {_MOST_CUSTOMERS} worst are shown." * (len(customers) > _MOST_CUSTOMERS)
    peaks = ["element", "peak_percent", "peak_sigma_percent", "peak_time", "hours_over", "rating_a"]
    suspects = health[health.evidence != ""].sort_values(
        "verdict", key=lambda verdicts: verdicts == OK
    )
    sections = {
        "The worst customers": table(_rounded(customers[shown], 1), most=10),
        "Voltage over time": _plot(
            "course",
            f"Pick a customer here, on the heat map or on the map.{pooling}",
            '<select id="customer" aria-label="Customer"></select>',
        ),
        "Customers against time": _plot(
            "heat", f"By phase, and then outwards from the source.{some}"
        ),
        **_events_section(answers),
        "Feeder map": _plot("map", "Point at a mark to see its values. Drag to zoom."),
        "Loading": _plot("loading", "The most loaded branches, on their worst conductor.")
        + table(
            _rounded(loading[[*peaks, "rating_is_default"]], 1).rename(
                columns={"hours_over": "hours_overloaded"}
            ),
            most=10,
        ),
        "Meters": table(
            suspects[["element", "meter", "quantity", "phase", "verdict", "evidence"]], words=True
        ),
    }
    notes = [*facts["findings"], *(text for text in summary["warnings"] if "not solved" in text)]
    times = answers.voltage_course.times
    about = f"{summary['snapshots']:,} snapshots from {times[0]}, estimated with "
    about += "{formulation} and {criterion} by dsse-opt {version}.".format_map(summary)
    sections["The estimates"] = f"<p>{escape(about)}</p>{sentences(summary['warnings'])}"
    text = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY).decode().replace("<", "\\u003c")
    scripts = [
        optional("plotly.offline", "plots").get_plotlyjs(),
        f"const data = {text};\n" + files(__package__).joinpath("series.js").read_text("utf-8"),
    ]
    return document(
        f"Estimates of {answers.network.name}", *_verdict(facts, summary), notes, sections, scripts
    )


def _with_volts_and_meters(customers: pd.DataFrame, answers: Answers) -> pd.DataFrame:
    nominal = {name: volts[0] for name, volts in nominal_voltages(answers.network).items()}
    nominal_v = customers.element.map(nominal).astype(float)
    serials = answers.meter_health.drop_duplicates("element").set_index("element").meter
    return customers.assign(
        vm_min_v=customers.vm_min_pu * nominal_v,
        vm_max_v=customers.vm_max_pu * nominal_v,
        meter=[serials.get(name, "") for name in customers.element],
    )


def _events_section(answers: Answers) -> dict[str, str]:
    if answers.events.empty:
        return {}
    hint = "Each mark is a move. A hollow one is in no log, and was inferred from the readings."
    tables = (
        table(events.operations_table(answers.events)),
        table(_rounded(events.moves_table(answers.events), 2), 20),
    )
    return {"Taps, capacitors and switches": _plot("events", hint) + "<br>".join(tables)}


def _verdict(facts: dict[str, Any], summary: dict[str, Any]) -> tuple[str, str]:
    words = {
        "customers_off": ("customer lost its supply", "customers lost their supply"),
        "overloaded": ("branch was overloaded", "branches were overloaded"),
        "customers_outside": (
            "customer was outside the limits",
            "customers were outside the limits",
        ),
        "faulty_meters": ("meter is faulty", "meters are faulty"),
    }
    if found := [counted(facts[key], *said) for key, said in words.items() if facts[key]]:
        return "poor", ", and ".join(filter(None, [", ".join(found[:-1]), found[-1]]))
    if summary["failed"] or facts["is_in_doubt"]:
        return "fair", "Nothing is seen to be wrong, but the estimates leave doubt"
    return "good", "No customer outside the limits, no overload and no faulty meter"


def _plot(name: str, hint: str, more: str = "") -> str:
    return f'<p class="hint">{hint}</p>{more}<div class="plot" id="{name}"></div>'


def _rounded(rows: pd.DataFrame, digits: int = 2) -> pd.DataFrame:
    rows = rows.round(
        {name: 4 if name.endswith("_pu") else digits for name in rows.select_dtypes(float)}
    )
    dated = rows.select_dtypes(["datetime", "datetimetz"])
    return rows.assign(
        **{name: column.dt.strftime("%Y-%m-%d %H:%M") for name, column in dated.items()}
    )


def _times(course: PlotSeries) -> list[Any]:
    """As the clock on the wall showed them."""
    if isinstance(course.times, pd.DatetimeIndex):
        return course.times.strftime("%Y-%m-%d %H:%M:%S").tolist()
    return course.times.tolist()


def _steps(values: Floats) -> list[list[int | None]]:
    """A list for each column, in whole steps, which are short to write."""
    whole = np.rint(np.nan_to_num(values.T) / _STEP_PU).astype(int).astype(object)
    whole[np.isnan(values.T)] = None
    return whole.tolist()


def _voltages(answers: Answers, customers: pd.DataFrame) -> dict[str, Any]:
    """The customers are worst first, and `order` is that of the heat map."""
    arrays, worst = answers.voltage_course.arrays, customers.head(_MOST_CUSTOMERS)
    distance = geometry_of(answers.network).distance[buses_of(answers.network, worst.element)]
    low, high = (arrays[name][:, worst.index] for name in ("low", "high"))
    every = [
        np.fmin.reduce(arrays["low"], 1, initial=np.nan),
        np.fmax.reduce(arrays["high"], 1, initial=np.nan),
    ]
    return {
        "times": _times(answers.voltage_course),
        "names": _names(worst),
        "order": np.lexsort((distance, worst.phase.to_numpy(str))),
        "low": _steps(low),
        "high": None if np.array_equal(low, high, equal_nan=True) else _steps(high),
        "sigma": _steps(np.minimum(arrays["sigma"][:, worst.index], 1)),
        "every": _steps(np.column_stack(every)),
    }


def _names(customers: pd.DataFrame) -> list[str]:
    return [f"{row.element}, phase {row.phase}" for row in customers.itertuples()]


def _map(answers: Answers, customers: pd.DataFrame) -> dict[str, Any]:
    network, health = answers.network, answers.meter_health
    shape, index = geometry_of(network), network.grid.assembly.bus_index
    corner, size = (
        np.nanmin(shape.xy, axis=0),
        np.nanmax(shape.xy, axis=0) - np.nanmin(shape.xy, axis=0),
    )
    xy = np.round((shape.xy - corner) / np.maximum(size.max() if shape.is_map else size, 1e-9), 5)

    def marks(names: pd.Series, texts: list[str]) -> dict[str, Any]:
        x, y = xy[buses_of(network, names[:_MOST_MARKS])].T.tolist()
        return {"x": x, "y": y, "text": texts[:_MOST_MARKS]}

    def wires(edges: Any) -> dict[str, Any]:
        ends = xy[np.array(edges, np.intp).reshape(-1, 2)[:_MOST_EDGES]]
        x, y = (
            np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T.tolist()
        )
        return {"x": x, "y": y}

    texts = [
        f"{name}\n{row.vm_min_v:.1f} to {row.vm_max_v:.1f} V\n"
        f"{row.vm_min_pu:.3f} to {row.vm_max_pu:.3f} pu\n"
        f"{row.hours_under:.1f} h under, {row.hours_over:.1f} h over"
        for name, row in zip(_names(customers), customers.itertuples(), strict=True)
    ]
    over = overloaded(answers.loading)
    ends = (
        network.grid.elements[name].terminals
        for name in over.element
        if name in network.grid.elements
    )
    faulty = health[health.verdict != OK]
    said = (
        (faulty.quantity + " " + faulty.verdict + ": " + faulty.evidence)
        .groupby(faulty.element)
        .agg("\n".join)
    )
    worst = customers.element[customers.outside].head(1), over.element.head(1), faulty.element
    named = pd.concat(worst).drop_duplicates().head(_MOST_NAMES)
    named = named[[bool(buses_of(network, [name])) for name in named]] if len(named) else named
    sources = pd.Series([f"bus.{item.terminals[0].bus}" for item in network.grid.sources])
    return {
        "isMap": shape.is_map,
        "named": marks(named, named.tolist()),
        "wires": wires(shape.edges),
        "customers": marks(customers.element, texts) | {"outside": int(customers.outside.sum())},
        "overloadedWires": wires(
            [(index[terminals[0].bus], index[terminals[-1].bus]) for terminals in ends]
        ),
        "overloaded": marks(
            over.element,
            [f"{r.element}\n{r.peak_percent:.0f}% at its peak" for r in over.itertuples()],
        ),
        "meters": marks(said.index.to_series(), [f"{name}\n{text}" for name, text in said.items()]),
        "sources": marks(sources, [item.name for item in network.grid.sources]),
    }


def _loading(course: PlotSeries, loading: pd.DataFrame) -> dict[str, Any]:
    """Of the sections of one cable, which carry the same current, only the first."""
    worst = loading[~loading.peak_percent.round(1).duplicated()].head(_MOST_BRANCHES)
    peaks = np.round(course.arrays["peak"][:, worst.index].T, 1).tolist()
    return {"times": _times(course), "names": worst.element.tolist(), "peaks": peaks}
