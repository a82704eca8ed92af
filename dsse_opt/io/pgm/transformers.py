"""power-grid-model's transformers, which are pi sections."""

from __future__ import annotations

import math
from dataclasses import replace

from dsse_opt.io.records import Record
from dsse_opt.network.elements import TapChanger
from dsse_opt.network.sequence import Section, TransformerRating

_WYE, _EARTHED_WYE, _DELTA, _ZIGZAG, _EARTHED_ZIGZAG = range(5)


def two_winding(item: Record) -> Section:
    volts = _tapped(item, [item("u1"), item("u2")])
    section = _section(
        item,
        volts,
        sn=item("sn"),
        leakage=(_at_tap(item, "uk"), _at_tap(item, "pk")),
        windings=(item("winding_from"), item("winding_to")),
        earthing=(_earthing(item, "from"), _earthing(item, "to")),
        clock=item("clock"),
    )
    rating = _rating(item, item("sn"), volts[1], _at_tap(item, "uk"))
    changer = _tap_changer(item, volts)
    side = item("tap_side", 0) if changer else None
    return replace(section, rating=rating, tap_changer=changer, tap_side=side)


def _tap_changer(item: Record, volts: list[float]) -> TapChanger | None:
    """Of two windings, whose present ratio counts as one."""
    direction, side = 1 if item("tap_max", 0) > item("tap_min", 0) else -1, item("tap_side", 0)
    step = direction * item("tap_size", 0) / volts[side]
    return TapChanger(step, 1 - _position(item)[0] * step) if step else None


def three_winding(item: Record) -> list[Section]:
    """A star at the first side's voltage. The core is in the first side's leg."""
    volts, sn = _tapped(item, [item(f"u{k}") for k in "123"]), [item(f"sn_{k}") for k in "123"]
    opposite = [("23", min(sn[1:])), ("13", min(sn[::2])), ("12", min(sn[:2]))]
    uk = [_at_tap(item, f"uk_{pair}") / base for pair, base in opposite]
    pk = [_at_tap(item, f"pk_{pair}") / base**2 for pair, base in opposite]
    legs = [
        _section(
            item if k == 0 else Record(item.name, {"i0": 0, "p0": 0}),
            [volts[k], volts[0]],
            sn=sn[k],
            leakage=(
                (sum(uk) / 2 - uk[k] or 1e-9 * sum(uk)) * sn[k],
                (sum(pk) / 2 - pk[k]) * sn[k] ** 2,
            ),
            windings=(item(f"winding_{k + 1}"), item("winding_1")) if k else (_EARTHED_WYE,) * 2,
            earthing=(_earthing(item, str(k + 1)), 0),
            clock=-item(f"clock_1{k + 1}") if k else 0,
        )
        for k in range(3)
    ]
    rating = _rating(item, sn[0], volts[1], _at_tap(item, "uk_12"))
    return [replace(legs[0], rating=rating), *legs[1:]]


def _rating(item: Record, sn: float, second_v: float, uk: float) -> TransformerRating:
    return TransformerRating(
        va=sn,
        second_v=second_v,
        impedance_percent=100 * abs(uk),
        no_load_current_percent=100 * item("i0"),
        no_load_loss_percent=100 * item("p0") / sn,
    )


def _section(
    core: Record,
    volts: list[float],
    *,
    sn: float,
    leakage: tuple[float, float],
    windings: tuple[int, int],
    earthing: tuple[complex, complex],
    clock: int,
) -> Section:
    ohm, ratio, (size, loss) = volts[1] ** 2 / sn, volts[0] / volts[1], leakage
    z = complex(loss / sn, math.copysign(math.sqrt(max(size**2 - (loss / sn) ** 2, 0)), size)) * ohm

    def magnetising(current: float, watts: float) -> complex:
        return complex(watts / sn, -math.sqrt(max(current**2 - (watts / sn) ** 2, 0))) / ohm

    y1 = magnetising(core("i0"), core("p0"))
    current = core("i0_zero_sequence", core("i0"))
    y0 = magnetising(
        current, core("p0_zero_sequence", core("p0") + loss * (current**2 - core("i0") ** 2))
    )
    section = Section(z1=z, y1=(y1 / 2, y1 / 2), ratio=ratio, shift_deg=30 * clock, zero="nowhere")
    neutral = 3 * earthing[0] / ratio**2, 3 * earthing[1]
    if windings == (_EARTHED_WYE, _EARTHED_WYE):
        return replace(section, zero="through", z0=z + sum(neutral), y0=(y0 / 2, y0 / 2))
    shunts = [0j, 0j]
    for side, (winding, other) in enumerate((windings, windings[::-1])):
        if (winding, other) == (_EARTHED_WYE, _DELTA):
            return replace(
                section, zero=("first", "second")[side], z0=1 / (1 / z + y0) + neutral[side]
            )
        if (winding, other) == (_EARTHED_WYE, _WYE) and y0:
            shunts[side] = 1 / (1 / y0 + neutral[side])
        if winding == _EARTHED_ZIGZAG:
            shunts[side] = 1 / (0.1 * z + neutral[side])
    return replace(section, y0=(shunts[0], shunts[1]))


def _earthing(item: Record, side: str) -> complex:
    return complex(item(f"r_grounding_{side}", 0), item(f"x_grounding_{side}", 0))


def _position(item: Record) -> tuple[int, int]:
    """The tap, within its range, and the nominal one."""
    limits, nominal = sorted((item("tap_min", 0), item("tap_max", 0))), item("tap_nom", 0)
    return min(max(item("tap_pos", nominal), limits[0]), limits[1]), nominal


def _tapped(item: Record, volts: list[float]) -> list[float]:
    position, nominal = _position(item)
    direction = 1 if item("tap_max", 0) > item("tap_min", 0) else -1
    volts[item("tap_side", 0)] += direction * (position - nominal) * item("tap_size", 0)
    return volts


def _at_tap(item: Record, key: str) -> float:
    """A value that runs linearly from the nominal tap to each end of the range."""
    position, nominal = _position(item)
    for end in ("min", "max"):
        if (span := item(f"tap_{end}", 0) - nominal) * (position - nominal) > 0:
            return (
                item(key)
                + (item(f"{key}_{end}", item(key)) - item(key)) * (position - nominal) / span
            )
    return item(key)
