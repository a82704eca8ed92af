"""Turn one channel's values, which may be running totals, into its means over intervals."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from dsse_opt.errors import listing
from dsse_opt.ingest.channel import Channel
from dsse_opt.ingest.export_times import UNKNOWN, ExportTimes
from dsse_opt.ingest.intake import map_line
from dsse_opt.ingest.spool import Spool, Stamping
from dsse_opt.measurements.quantities import POWERS, UNITS
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.timeseries.intervals import is_irregular, local_steps, usual_step
from dsse_opt.timeseries.repeated_values import latest
from dsse_opt.timeseries.resampling import Means

_SAMPLE = 40  # meters that show how the files count
# A historian's value holds until the next, but a longer silence is taken for a gap.
_LONGEST_HELD_S = 3600
_CODES = [*(10.0 ** np.arange(3, 11) - 1), 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]


class Streams:
    """What the words leave open is settled for all meters alike, from a sample of them."""

    def __init__(
        self, spool: Spool, times: ExportTimes, stamps: str | None, interval_min: float | None
    ) -> None:
        self._spool, self._times, self._given = spool, times, round(60 * (interval_min or 0))
        moves: dict[tuple[Channel, Stamping], Floats] = defaultdict(lambda: np.zeros(3))
        spans: dict[Stamping, Counter[str]] = defaultdict(Counter)
        self._digits: dict[str, float] = {}
        self._usual: dict[tuple[Channel, Stamping], Counter[int]] = defaultdict(Counter)
        self.sample = sorted(spool.places)[:: len(spool.places) // _SAMPLE + 1]
        for meter in self.sample:
            for channel, stamping, when, values in self._in_order(meter, Counter()):
                known = values["value"][~np.isnan(values["value"])]
                change = np.diff(known)
                is_small = (change != 0) & (50 * np.abs(change) < np.abs(known[1:]))
                moves[channel, stamping] += (change > 0).sum(), (change < 0).sum(), is_small.sum()
                self._digits[channel.unit] = min(
                    self._digits.get(channel.unit, 1), _last_digit(known)
                )
                self._usual[channel, stamping].update(filter(None, [usual_step(when)]))
                first, last = times.seconds_of_day(when[[0, -1]], values[[0, -1]])
                spans[stamping]["end" if first and not last else "start"] += 1
        energies = [kind for kind in spool.kinds if kind[0].is_energy]
        self.totals = set()
        for channel, stamping in energies:
            alike = (
                moves[key]
                for key in energies
                if key[1] == stamping and key[0].is_total == channel.is_total
            )
            channel_moves = moves[channel, stamping]
            if _are_totals(
                channel, channel_moves if channel_moves[:2].sum() >= 10 else sum(alike, np.zeros(3))
            ):
                self.totals.add((channel, stamping))
        self.stamps, self.assumed = {}, set()
        for stamping in {stamping for _, stamping in spool.kinds}:
            is_profile = any(
                other == stamping and (c.has_code or (c, other) in self.totals)
                for c, other in spool.kinds
            )
            shown = (
                "end"
                if is_profile or spans[stamping]["end"] > spans[stamping]["start"]
                else "start"
            )
            self.stamps[stamping] = stamping.stamps or stamps or shown
            self.assumed |= set() if stamping.stamps or stamps else {stamping}

    def _in_order(
        self, meter: int, left_out: Counter[str]
    ) -> Iterator[tuple[Channel, Stamping, Ints, np.ndarray]]:
        """Each time once, in its latest version."""
        for channel, stamping, values in self._spool.streams(meter):
            when = self._times.moments(stamping, values)
            left_out["in an hour that a change of clocks leaves in doubt"] += int(
                (when == UNKNOWN).sum()
            )
            if not (is_known := when != UNKNOWN).all():
                when, values = when[is_known], values[is_known]
            if not (np.diff(when) > 0).all():
                when, values = self._once(channel, when, values, left_out)
            if len(when):
                yield channel, stamping, when, values

    def _once(
        self, channel: Channel, when: Ints, values: np.ndarray, left_out: Counter[str]
    ) -> tuple[Ints, np.ndarray]:
        found = latest(when, values["version"], values["value"])
        when, values = when[found.order], values.take(found.order)
        for k in np.flatnonzero(found.conflicts).tolist():
            hint = ""
            if ignored := list(self._spool.unknown_columns):
                hint = (
                    f". If a column that is ignored tells them apart ({listing(ignored)}), say so "
                    f"in {map_line(ignored[0], 'channel')}"
                )
            if not self._times.tz:
                hint += ". If the clocks went back then, give the timezone option (--timezone)"
            self._spool.reject(
                values[k],
                f"{self._spool.where(values[k - 1])} has another value of {channel.label!r} for "
                f"this meter and time{hint}",
            )
        left_out["repeated"] += int(found.is_repeated.sum())
        left_out["replaced by a later version"] += int(found.is_replaced.sum())
        is_kept = ~(found.is_repeated | found.is_replaced)
        return when[is_kept], values.compress(is_kept)

    def means(self, meter: int, left_out: Counter[str]) -> Iterator[tuple[Channel, Means]]:
        """After them come zeros, for the days on which the meter's site lacked a stream."""
        found = list(self._means(meter, left_out))
        yield from ((channel, means) for channel, means, _ in found)
        sets = list(self._spool.stream_sets)
        for stream, channel in {
            channel.stream: channel for channel, *_ in found if channel.quantity in POWERS
        }.items():
            lacks = np.array(
                [bool(stream and streams) and stream not in streams for streams in sets]
            )
            if not lacks.any():
                continue
            read = np.concatenate(
                [means.start for channel, means, _ in found if channel.stream == stream]
            )
            for _, means, beside in (
                other for other in found if other[0].quantity == channel.quantity
            ):
                if (at := lacks[beside] & ~np.isin(means.start, read)).any():
                    yield channel, Means(means.start[at], means.width[at], *np.zeros((2, at.sum())))

    def _means(self, meter: int, left_out: Counter[str]) -> Iterator[tuple[Channel, Means, Ints]]:
        """Each with the `beside` of its records."""
        for channel, stamping, when, values in self._in_order(meter, left_out):
            value, is_total = values["value"], (channel, stamping) in self.totals
            is_end, beside = self.stamps[stamping] == "end", values["beside"]
            if are_held := not (stamping.width or stamping.is_numbered) and is_irregular(when):
                width, is_end = self._irregular_widths(channel, when, values[0], is_total), False
            else:
                width = self._widths(channel, stamping, when, values[0], is_end=is_end or is_total)
                fits = _are_in_step(when, width)
                left_out["between a meter's usual times"] += int((~fits).sum())
                when, width, value, beside = when[fits], width[fits], value[fits], beside[fits]
            known = np.unique(value[~np.isnan(value)])
            digit = (
                _last_digit(known)
                if len(known) > 8
                else min(self._digits.get(channel.unit, 1), _last_digit(known))
            )
            if is_total:
                counted, is_reset = _counted(value, is_signed=channel.sign == 0)
                left_out["at a reset of a running total"] += int(is_reset.sum())
                value = np.where(np.diff(when) == width[1:], counted, np.nan)
                when, width, digit = when[1:], width[1:], digit * 2**0.5
            else:
                is_code = np.isin(np.abs(value), _CODES)
                is_code &= np.abs(value) > 3 * np.nanmax(np.abs(value[~is_code]), initial=0)
                is_code |= (value <= 0) & (channel.quantity == "vm")
                left_out["codes for no value, such as 0 V or 9999"] += int(is_code.sum())
                value = np.where(is_code, np.nan, value)
            if channel.sign == -1 and not (value > 0).any():  # an export that is written negative
                value = -value
            factor = UNITS[channel.quantity][channel.unit] * (
                3600 / width if channel.is_energy else np.ones(len(width))
            )
            start, rounding = when - width * (is_end or is_total), digit * factor / 12**0.5
            yield channel, Means(start, width, value * factor, rounding, are_held), beside

    def _irregular_widths(
        self, channel: Channel, when: Ints, first: np.void, is_total: bool
    ) -> Ints:
        """A total counts since the one before it, and any other value holds until the next."""
        gaps = np.diff(when)
        if is_total:
            return np.append(gaps[0], gaps)
        if channel.is_energy:
            self._spool.reject(
                first,
                f"the times of {channel.label!r} are irregular, so its energies' intervals are not "
                "known. Export them at a fixed interval, or with a column of their ends",
            )
        return np.minimum(np.append(gaps, int(np.median(gaps))), _LONGEST_HELD_S)

    def _widths(
        self, channel: Channel, stamping: Stamping, when: Ints, first: np.void, *, is_end: bool
    ) -> Ints:
        said = self._times.width(stamping, first) or self._given * channel.is_energy
        if not said and len(when) < 8 and (usual := self._usual[channel, stamping]):
            said = usual.most_common(1)[0][0]
        if said or len(when) == 1:
            if not said and channel.quantity in POWERS and channel.is_energy:
                self._spool.reject(
                    first,
                    "an energy needs its interval, and this meter's times show none: give "
                    "--interval (interval_min) in minutes",
                )
            return np.full(len(when), said or 1)
        return np.pad(local_steps(when), (1, 0) if is_end else (0, 1), "edge")


def _are_in_step(when: Ints, width: Ints) -> np.ndarray:
    """Whether each time is at the meter's usual place in its interval, or one step from another."""
    places = when % width
    if (places == places[0]).all():
        return np.ones(len(when), bool)
    usual, counts = np.unique(places, return_counts=True)
    follows = (np.diff(when, prepend=0) == width) | (np.diff(when, append=0) == width)
    return (places == usual[counts.argmax()]) | follows


def _are_totals(channel: Channel, moves: Floats) -> bool:
    """Totals rise, and by little. `moves` counts the rises, falls, and small ones of both."""
    count, (_, falls, small) = moves[:2].sum(), moves
    if channel.is_total is False:
        return False
    if count < 10:
        return (
            channel.is_total
            if channel.is_total is not None
            else bool(count and small == count and not falls)
        )
    return bool(falls < 0.1 * count or (channel.is_total and small > 0.8 * count))


def _last_digit(values: Floats) -> float:
    some = values[:: len(values) // 200 + 1]
    return next(
        (
            unit
            for unit in 10.0 ** -np.arange(6)
            if np.allclose(some / unit, np.rint(some / unit), 0, 1e-3)
        ),
        1e-6,
    )


def _counted(totals: Floats, *, is_signed: bool) -> tuple[Floats, np.ndarray]:
    """What was counted between readings, through a rollover, and where the total was reset."""
    counted = np.diff(totals)
    moves = np.abs(counted[np.abs(counted) > 0 if is_signed else counted > 0])
    usual = np.quantile(moves, 0.9, method="lower") if len(moves) else 0.0
    full = 10 ** np.ceil(np.log10(np.maximum(totals[:-1], 1)))
    rolls = (counted < -0.9 * full) & (counted + full <= 10 * usual)
    counted = np.where(rolls, counted + full, counted)
    is_jump = (np.abs(counted) > 1000 * usual) | (np.abs(counted) > 10 * usual) & np.append(
        False, counted[:-1] < -10 * usual
    )[: len(counted)]
    is_reset = is_jump | ((counted < 0) & (not is_signed))
    return np.where(is_reset, np.nan, counted), is_reset
