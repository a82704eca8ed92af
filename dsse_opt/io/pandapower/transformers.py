"""pandapower's transformers, which are T sections."""

from __future__ import annotations

import cmath
import math
from dataclasses import replace

from dsse_opt.errors import NetworkError
from dsse_opt.io.pandapower.tables import Tables
from dsse_opt.io.records import Record
from dsse_opt.network.elements import TapChanger
from dsse_opt.network.sequence import Section, TransformerRating

# Where zero-sequence current goes, for each vector group.
_ZERO = {"ynyn": "through", "dyn": "second", "yzn": "second", "ynd": "first"}
_ZERO |= dict.fromkeys(("dd", "yy", "yd", "dy"), "nowhere")


def two_winding(item: Record, tables: Tables, *, balanced: bool) -> Section:
    item = _at_step(item, tables, [""])
    (high, lead), (low, lag) = (_tapped(item, side) for side in ("hv", "lv"))
    ohm = low**2 / item("sn_mva") / item("parallel", 1)
    z1 = _leakage(item, item("vk_percent"), item("vkr_percent")) * ohm
    share = item("leakage_resistance_ratio_hv", 0.5), item("leakage_reactance_ratio_hv", 0.5)
    near = complex(z1.real * share[0], z1.imag * share[1])
    series, shunts = _leg(tables, near, z1 - near, _magnetising(item, item("sn_mva")) / ohm)
    section = Section(
        z1=series,
        y1=shunts,
        ratio=high / low,
        shift_deg=item("shift_degree", 0) + lead - lag,
        rating=_rating(item, item("sn_mva"), low, item("vk_percent")),
        tap_changer=_tap_changer(item),
        tap_side={"hv": 0, "lv": 1}.get(item("tap_side", "")),
    )
    if balanced:
        return section
    group = str(item("vector_group")).lower().rstrip("0123456789")
    if group not in _ZERO:
        raise NetworkError(
            f"{item.name} cannot be modelled unbalanced with vector group {group}. Read the "
            "network with balanced=True"
        )
    if _ZERO[group] == "nowhere":
        return replace(section, zero="nowhere")
    z0 = (
        _leakage(
            item,
            item("vk0_percent") or item("vk_percent"),
            item("vkr0_percent") or item("vkr_percent"),
        )
        * ohm
    )
    core = (
        abs(z0)
        * item("mag0_percent")
        / 100
        * complex(item("mag0_rx"), 1)
        / math.hypot(item("mag0_rx"), 1)
    )
    earthing = 3 * complex(item("rn_ohm", 0), item("xn_ohm", 0))
    z0 += earthing / (section.ratio**2 if group.startswith("yn") else 1)
    near = z0 * item("si0_hv_partial")
    series, shunts = _as_pi(near, z0 - near, 1 / core)
    if _ZERO[group] != "through":  # the delta shorts the other end
        series, shunts = 1 / (1 / series + shunts[_ZERO[group] == "second"]), (0, 0)
    return replace(section, z0=series, y0=shunts, zero=_ZERO[group])


def three_winding(item: Record, tables: Tables, *, balanced: bool) -> list[Section]:
    """A star at the high side's rated voltage. The core is in one leg, or at the star point."""
    if not balanced:
        raise NetworkError(
            f"{item.name} cannot be modelled unbalanced: it has no zero sequence. Add that data, "
            "or read the network with balanced=True"
        )
    item = _at_step(item, tables, ["_hv", "_mv", "_lv"])
    # Only the option can put the core at the star point, and then it comes on top of `loss_side`.
    usual = tables.option("trafo3w_losses", "hv").lower()
    star = item("vn_hv_kv")
    pairs = [
        _leakage(item, item(f"vk_{first}_percent"), item(f"vkr_{first}_percent"))
        * star**2
        / min(item(f"sn_{first}_mva"), item(f"sn_{second}_mva"))
        for first, second in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    ]
    legs = []
    for index, side in enumerate(("hv", "mv", "lv")):
        z = sum(pairs) / 2 - pairs[(index + 1) % 3] or 1e-9j * abs(sum(pairs))
        (kv, turn) = _tapped(item, side)
        mva = item(f"sn_{side}_mva")
        core = _magnetising(item, mva) * mva / star**2
        scale = (item(f"vn_{side}_kv") / kv) ** 2 if item("tap_at_star_point", False) else 1
        core_share = core / scale * (item("loss_side", usual) == side)
        series, shunts = _leg(tables, z * scale / 2, z * scale / 2, core_share)
        shunts = shunts[0], shunts[1] + core * (usual == "star" and not index)
        shift = turn - (item(f"shift_{side}_degree", 0) if index else 0)
        legs.append(Section(z1=series, y1=shunts, ratio=kv / star, shift_deg=shift))
    rating = _rating(item, item("sn_hv_mva"), _tapped(item, "mv")[0], item("vk_hv_percent"))
    return [replace(legs[0], rating=rating), *legs[1:]]


def _rating(item: Record, sn_mva: float, second_kv: float, vk_percent: float) -> TransformerRating:
    return TransformerRating(
        va=sn_mva * 1e6 * item("parallel", 1),
        second_v=second_kv * 1e3,
        impedance_percent=abs(vk_percent),
        no_load_current_percent=item("i0_percent", 0),
        no_load_loss_percent=100 * item("pfe_kw", 0) / 1e3 / sn_mva,
    )


def _at_step(item: Record, tables: Tables, sides: list[str]) -> Record:
    """With the ratio, angle and impedances that its table gives for its tap, if it has one."""
    if item("tap_dependent_impedance", False):
        raise NetworkError(
            f"{item.name} cannot be modelled: its impedance follows a spline. Give it the fixed "
            "impedance of its present tap"
        )
    if not item("tap_dependency_table", False):
        return item
    row = tables.at_step(item, "trafo_characteristic_table", "tap_pos")
    keys = [f"{part}{side}_percent" for part in ("vk", "vkr") for side in sides]
    return item | {key: row(key) for key in (*keys, "voltage_ratio", "angle_deg")}


def _tapped(item: Record, side: str) -> tuple[float, float]:
    """A side's rated kV at its taps, and the degrees by which they turn it."""
    kv, turn = item(f"vn_{side}_kv"), 0.0
    for tap in ("tap", "tap2"):
        if item(f"{tap}_side", "") != side:
            continue
        if tap == "tap" and item("tap_dependency_table", False):
            kv, turn = kv * item("voltage_ratio"), item("angle_deg")
            continue
        # Files from before version 3 have a flag in place of the type.
        old = {True: "Ideal", False: "Ratio"}.get(item(f"{tap}_phase_shifter", None))
        kind = item(f"{tap}_changer_type", old)
        steps = item(f"{tap}_pos", math.nan) - item(f"{tap}_neutral", math.nan)
        if kind not in ("Ideal", "Ratio", "Symmetrical") or math.isnan(steps):
            continue
        share, degrees = item(f"{tap}_step_percent", 0) / 100, item(f"{tap}_step_degree", 0)
        if kind == "Ideal":
            turn += steps * degrees or 2 * math.degrees(math.asin(steps * share / 2))
        else:
            factor = 1 + cmath.rect(steps * share, math.radians(degrees))
            kv, turn = kv * abs(factor), turn + math.degrees(cmath.phase(factor))
    return kv, turn


def _tap_changer(item: Record) -> TapChanger | None:
    """Of two windings, if its steps are even and turn no angle. Its present ratio counts as one."""
    share, neutral = item("tap_step_percent", 0) / 100, item("tap_neutral", 0)
    kind = item("tap_changer_type", {False: "Ratio"}.get(item("tap_phase_shifter", None)))
    is_even = share and not item("tap_step_degree", 0) and not item("tap_dependency_table", False)
    if kind != "Ratio" or not is_even or item("tap_side", "") not in ("hv", "lv"):
        return None
    turns = 1 + (item("tap_pos", neutral) - neutral) * share
    return TapChanger(share / turns, (1 - neutral * share) / turns)


def _leakage(item: Record, size: float, resistance: float) -> complex:
    if abs(resistance) > abs(size):
        raise NetworkError(
            f"{item.name}: vkr_percent is above vk_percent, which is not possible. Correct one of "
            "them"
        )
    return complex(resistance, math.copysign(math.sqrt(size**2 - resistance**2), size)) / 100


def _magnetising(item: Record, sn_mva: float) -> complex:
    """In per unit of the rating."""
    loss = item("pfe_kw", 0) / 1e3 / sn_mva
    return complex(loss, -math.sqrt(max((item("i0_percent", 0) / 100) ** 2 - loss**2, 0)))


def _leg(
    tables: Tables, first: complex, second: complex, core: complex
) -> tuple[complex, tuple[complex, complex]]:
    if tables.option("trafo_model", "t") == "pi":
        return first + second, (core / 2, core / 2)
    return _as_pi(first, second, core)


def _as_pi(
    first: complex, second: complex, core: complex
) -> tuple[complex, tuple[complex, complex]]:
    series = first + second + first * second * core
    return series, (second * core / series, first * core / series) if series else (0, 0)
