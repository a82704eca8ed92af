"""Hold the customers' sum against the substation's meter, to catch a misread file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dsse_opt.measurements import quantities
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.observations import Observations
from dsse_opt.network.arrays import Floats, components
from dsse_opt.network.elements import Branch, Injection, Source
from dsse_opt.network.grid import Grid
from dsse_opt.network.network import Network

_FEWEST = 12  # times, for a correlation


class Balance:
    def __init__(self, network: Network) -> None:
        self._grid, self._parts = network.grid, list[pd.DataFrame]()
        self._customers: set[str] = set()

    def add(self, table: pd.DataFrame) -> None:
        """Readings that have been placed."""
        if (
            "time" not in table
            or (rows := table[(table["quantity"] == "p") & table["value"].notna()]).empty
        ):
            return
        names = [
            name for name in ("element", "phase", "side", "unit", "interval_min") if name in rows
        ]
        codes = tables.combined_codes([rows[name].to_numpy() for name in names])
        columns, factors = [], []
        for row in rows.iloc[tables.first_positions(codes)][names].to_dict("records"):
            item = self._grid.elements.get(row["element"].lower())
            unit = quantities.unit_key(row.get("unit", ""))
            factors.append(
                quantities.UNITS["p"].get(unit, 1)
                * (60 / row["interval_min"] if unit in quantities.ENERGIES else 1)
            )
            if isinstance(item, Injection):
                self._customers.add(item.name)
                factors[-1] *= -1 if item.produces else 1
            columns.append(
                ""
                if isinstance(item, Injection)
                else f"{row['element'].lower()} {tables.parse_side(row.get('side') or '1')}"
            )
        powers = pd.DataFrame(
            {
                "time": rows["time"].array,
                "place": np.array(columns, object)[codes],
                "kw": rows["value"].to_numpy() * np.array(factors)[codes],
            }
        )
        self._parts.append(powers.groupby(["place", "time"]).kw.agg(["sum", "count"]))

    def _sign(self, place: str) -> int:
        name, _, side = place.rpartition(" ")
        return head_sign(self._grid, name, int(side), self._customers)

    def warnings(self) -> Iterator[str]:
        if not self._customers:
            return
        table = pd.concat(self._parts)
        heads = (place for place in table.index.unique("place") if place and self._sign(place))
        if (place := next(heads, None)) is None:
            return
        customer_sums, head = table.loc[""], table.loc[place]
        most = customer_sums["count"].max()
        both = pd.concat(
            [
                (customer_sums["sum"] * most / customer_sums["count"])[
                    customer_sums["count"] > 0.8 * most
                ],
                self._sign(place) * head["sum"][head["count"] == head["count"].max()],
            ],
            axis=1,
            keys=["meters", "head"],
            sort=True,
        )
        share = len(self._customers) / len(self._grid.injections)
        if cause := _disagreement(both, share):
            yield f"the customers' sum disagrees with {place.rpartition(' ')[0]}: {cause}"


def head_sign(grid: Grid, name: str, side: int, customers: Iterable[str]) -> int:
    """Of the customers' import at this place, or 0 if not all of it passes there."""
    item, index = grid.elements.get(name), grid.assembly.bus_index
    if not isinstance(item, Branch) or side > len(item.terminals):
        return int(isinstance(item, Source) and len(grid.sources) == 1)
    wired = (b for b in grid.branches if len(b.law.incidence) and b is not item)
    links = [
        (0, 0),
        *((index[b.terminals[0].bus], index[t.bus]) for b in wired for t in b.terminals),
    ]
    part = components(len(index), *np.array(links).T)
    fed = {part[index[source.terminals[0].bus]] for source in grid.sources}
    if any(part[index[grid.elements[customer].terminals[0].bus]] in fed for customer in customers):
        return 0
    return 1 if part[index[item.terminals[side - 1].bus]] in fed else -1


def balance_signs(grid: Grid, seen: Observations) -> tuple[Floats, Floats]:
    """Each reading's sign in what the customers draw, and in what the feeder's head supplies.

    It is zero for a reading that is no part of either.
    """
    places: dict[tuple[str, int], dict[str, int]] = {}
    words = zip(*map(seen.column, ("element", "quantity", "phase", "side", "pseudo")), strict=True)
    for index, (name, quantity, phase, side, pseudo) in enumerate(words):
        if quantity == "p" and pseudo is not True:
            place = name.lower(), tables.parse_side(side or "1") or 1
            places.setdefault(place, {}).setdefault(phase, index)
    metered = {
        name: item for name, _ in places if isinstance(item := grid.elements.get(name), Injection)
    }
    taken = {item.terminal.bus for item in metered.values()}
    taken |= {item.terminals[0].bus for item in grid.sources}
    drawn, head = np.zeros((2, len(seen)))
    everyone = {item.name for item in grid.injections}
    for (name, side), phases in places.items():
        counted = [phases["total"]] if "total" in phases else list(phases.values())
        if name in metered:
            drawn[counted] = -1 if metered[name].produces else 1
        elif name.startswith("bus.") and name[4:] not in taken:
            drawn[counted] = 1 if grid.buses_consume else -1
        elif not head.any() and len(places) - len(metered) < 100:
            head[counted] = head_sign(grid, name, side, everyone)
    return drawn, head


def _disagreement(both: pd.DataFrame, share: float) -> str:
    """`share` of the customers have a meter."""
    if (
        len(both.dropna()) >= _FEWEST
        and isinstance(both.index, pd.DatetimeIndex)
        and both.std().all()
    ):
        step = both.index.to_series().diff().median()
        moves = both - both.shift(freq=step)
        reach = min(int(pd.Timedelta("14h") / step) + 1, len(both) // 3, 200)
        with np.errstate(all="ignore"):
            alike = pd.Series(
                {
                    k: moves.meters.shift(-k, freq=step).corr(moves["head"], min_periods=8)
                    for k in range(-reach, reach + 1)
                }
            ).fillna(0)
        if (best := int(alike.idxmax())) and alike[best] > max(abs(alike[0]) + 0.2, 0.6):
            minutes = abs(best) * step.total_seconds() / 60
            return (
                f"its times are {minutes:g} minutes {'late' if best > 0 else 'early'}. Check the "
                "time zone, and whether stamps start or end their intervals (--stamps)"
            )
    if (known := both.dropna()).empty or not known["head"].any():
        return ""
    size = float(np.sqrt((known**2).sum().meters / (known**2).sum()["head"]))
    if known.meters @ known["head"] < -0.5 * size * (known["head"] ** 2).sum():
        return "it has the other sign. Check which channel is import, and the meters' sides"
    if not 0.65 * share**2 < size < 1.35:
        return (
            f"it is {size:.3g} times as large, with {share:.0%} of them metered. Check the units, "
            "the interval and the multipliers"
        )
    return ""
