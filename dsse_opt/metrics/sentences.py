"""Sum up a series in a few sentences: voltages, overloads, faulty meters and energy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from dsse_opt.errors import listing
from dsse_opt.events.history import INFERRED
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.measurements.quantities import VOLTAGES
from dsse_opt.metrics.verdicts import OK
from dsse_opt.network.injections import behind_loads
from dsse_opt.network.network import Network

# In chi-square for each degree of freedom. A sound meter may have a lasting error of one sigma and
# a scatter of one sigma. Beyond the second, the usual reading is off by more than its class.
_SOUND, _GROSS = 2, CLASS_SIGMAS**2
_LEAST_HOURS = 0.1  # expected outside a limit: the least that the sentences' one decimal shows


def distinct(customers: pd.DataFrame, network: Network) -> pd.DataFrame:
    """A house with a generator is one customer."""
    return customers[~customers.element.isin(behind_loads(network.grid))]


def is_outside(customers: pd.DataFrame, limits_pu: Sequence[float]) -> pd.Series:
    """Whether the estimate itself broke a limit."""
    return (customers.vm_min_pu < limits_pu[0]) | (customers.vm_max_pu > limits_pu[1])


def ranked(loading: pd.DataFrame) -> pd.DataFrame:
    """The most loaded first, but a rating that is only a default says little: those come last."""
    order = {"by": ["rating_is_default", "peak_percent"], "ascending": [True, False]}
    return loading.dropna(subset="peak_percent").sort_values(**order)


def overloaded(loading: pd.DataFrame) -> pd.DataFrame:
    return ranked(loading[(loading.peak_percent > 100) & ~loading.rating_is_default])


def findings(
    customers: pd.DataFrame,
    loading: pd.DataFrame,
    health: pd.DataFrame,
    events: pd.DataFrame,
    summary: dict[str, Any],
    *,
    is_calibrated: bool,
) -> dict[str, Any]:
    """The counts of what is wrong, and the sentences."""
    hours = "h" if summary["is_dated"] else "steps"
    return {
        "customers_outside": customers.element[
            is_outside(customers, summary["limits_pu"])
        ].nunique(),
        "customers_off": customers.element[customers.hours_off > 0].nunique(),
        "overloaded": len(overloaded(loading)),
        "faulty_meters": health.element[health.verdict != OK].nunique(),
        "is_in_doubt": _misfits(summary)
        or bool(customers.hours_unknown.any() or _may_be(customers, summary)),
        "findings": [
            *_outages(customers, hours),
            *_voltages(customers, summary, hours),
            loading_sentence(loading, hours),
            *_moves(events, summary["operations"]),
            *_meters(health, summary, is_calibrated),
            *_unchecked_voltages(customers, health),
            *_energy(summary, hours),
        ],
    }


def operations(events: pd.DataFrame) -> dict[str, int]:
    """How often each element moved."""
    return {name: int(count) for name, count in events.groupby("element").size().items()}


def _outages(customers: pd.DataFrame, hours: str) -> Iterator[str]:
    if len(off := customers[customers.hours_off > 0]):
        yield (
            f"{off.element.nunique()} of {customers.element.nunique()} customers had no supply, "
            f"for up to {off.hours_off.max():.1f} {hours}. That time is left out of what follows."
        )


def _moves(events: pd.DataFrame, counts: dict[str, int]) -> Iterator[str]:
    if len(events):
        names = sorted(counts, key=lambda name: -counts[name])
        times = [
            f"{name} {'once' if counts[name] == 1 else f'{counts[name]} times'}" for name in names
        ]
        inferred = (events.source == INFERRED).sum()
        how = f" Of these moves, {inferred} are in no log and were inferred from the readings."
        yield f"Taps and switches moved: {listing(times, 4)}.{how * bool(inferred)}"


def _may_be(customers: pd.DataFrame, summary: dict[str, Any]) -> int:
    sure = customers.element[is_outside(customers, summary["limits_pu"])]
    likely = customers.element[customers.hours_under + customers.hours_over >= _LEAST_HOURS]
    return len(set(likely) - set(sure))


def _voltages(customers: pd.DataFrame, summary: dict[str, Any], hours: str) -> Iterator[str]:
    limits, known = (
        "{:g} to {:g} pu".format(*summary["limits_pu"]),
        customers.dropna(subset="vm_min_pu"),
    )
    total, bad = known.element.nunique(), customers[is_outside(customers, summary["limits_pu"])]
    if len(bad):
        worst = bad.loc[(bad.hours_under + bad.hours_over).idxmax()]
        is_low = worst.vm_min_pu < summary["limits_pu"][0]
        is_low &= (
            worst.hours_under >= worst.hours_over or worst.vm_max_pu <= summary["limits_pu"][1]
        )
        detail = (
            f"{worst.hours_under:.1f} {hours} under, down to {worst.vm_min_pu:.3f}"
            if is_low
            else f"{worst.hours_over:.1f} {hours} over, up to {worst.vm_max_pu:.3f}"
        )
        yield (
            f"{bad.element.nunique()} of {total} customers were outside {limits}. "
            f"The worst is {worst.element}: {detail} pu."
        )
    elif total:
        yield (
            f"The estimates of all {total} customers stayed within {limits}: between "
            f"{known.vm_min_pu.min():.3f} and {known.vm_max_pu.max():.3f}."
        )
    if more := _may_be(customers, summary):
        yield f"{more}{' more' * bool(len(bad))} may have been outside, within their sigmas."
    if len(unknown := customers[customers.hours_unknown > 0]):
        yield (
            f"The voltage of {unknown.element.nunique()} customers is not known for up to "
            f"{unknown.hours_unknown.max():.1f} of the {summary['hours']:.1f} {hours}."
        )
    tested = customers[customers.en50160 != ""]
    if failing := tested.element[tested.en50160 == "fail"].nunique():
        yield f"{failing} fail EN 50160's test of 10-minute values."
    elif len(tested):
        yield f"{tested.element.nunique()} pass EN 50160's weekly test, and none fails it."


def loading_sentence(loading: pd.DataFrame, hours: str | None) -> str:
    """Of a series or, with no unit of time, of one estimate."""
    if (known := ranked(loading)).empty:
        return "No branch has a rating." if loading.empty else "No branch's loading is known."
    worst, count = known.iloc[0], len(overloaded(loading))
    text = f"Overloaded branches, {count} of {len(loading)}" if count else "No overload is seen"
    text += f": the highest is {worst.element} at {worst.peak_percent:.0f}%"
    text += f", over for {worst.hours_over:.1f} {hours}" if count and hours else ""
    default = "a rating that is only the format's default"
    if more := int((known.peak_percent > 100).sum()) - count:
        return f"{text}. Not counted: {more} above {default}."
    return f"{text} of {default}." if worst.rating_is_default else f"{text}."


def _meters(health: pd.DataFrame, summary: dict[str, Any], is_calibrated: bool) -> Iterator[str]:
    faulty, total = health[health.verdict != OK], health.element.nunique()
    if len(faulty):
        text = f"Faulty meters, {faulty.element.nunique()} of {total}:"
        if names := _named(faulty[faulty.left_out]):
            text += f" {names}. Their readings are left out while they are known to be faulty."
        if names := _named(faulty[~faulty.left_out]):
            far_off = ", and may be far off" * ((summary["misfit"] or 0) > _GROSS)
            text += f" {names}. The estimates include their readings{far_off}."
        yield text
    elif summary["misfit"] is None:
        yield "The meters are too few to check each other."
    elif total:
        yield f"No meter looks faulty, of {total}."
    if summary["misfit"] is not None and (weak := health.element[health.critical].nunique()):
        have = "meter has" if weak == 1 else "meters have"
        yield f"{weak} {have} a critical reading, in which even a gross error may go unseen."
    if _misfits(summary):
        advice = "run `dsse-opt calibrate` to find the wrong records"
        if is_calibrated:
            advice = "the calibration's warnings and the meters' health say where"
        yield (
            "The readings do not fit the network in a way that faulty meters explain, so these "
            f"figures are in doubt: {advice}."
        )


def _unchecked_voltages(customers: pd.DataFrame, health: pd.DataFrame) -> Iterator[str]:
    places = {*customers.element, *(f"bus.{bus}" for bus in customers.bus)}
    read = health.element[health.quantity.isin(VOLTAGES)]
    if places and places.isdisjoint(read.str.lower()):
        yield "No customer's voltage was read, so nothing checks the estimates of those voltages."


def _named(faulty: pd.DataFrame) -> str:
    """Each meter, with its serial number and its faults."""
    names = []
    for element, rows in faulty.groupby("element", sort=False):
        words = [f"meter {serial}" for serial in rows.meter.unique() if serial]
        names.append(f"{element} ({', '.join([*words, *rows.verdict.unique()])})")
    return listing(names, 4)


def _misfits(summary: dict[str, Any]) -> bool:
    return not summary["is_explained"] or (summary["misfit_without_faults"] or 0) > _SOUND


def _energy(summary: dict[str, Any], hours: str) -> Iterator[str]:
    if (worst := summary["unbalance"]) and worst["hours_unbalanced"]:
        yield (
            f"Voltage unbalance reached {worst['unbalance_max_percent']:.1f}% at bus "
            f"{worst['bus']}, and was over 2% there for {worst['hours_unbalanced']:.1f} {hours}."
        )
    supplied, lost, rest = (
        summary[f"{name}_kwh"] for name in ("supplied", "losses", "unaccounted")
    )
    if summary["is_dated"] and (supplied or lost):
        text = f"Of {supplied:,.0f} kWh supplied, {lost:,.1f} were lost in the network"
        yield f"{text} and {round(rest, 1) + 0:,.1f} are not accounted for by the meters."
