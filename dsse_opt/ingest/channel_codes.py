"""What a channel holds, by its OBIS code or its NEM12 suffix."""

from __future__ import annotations

import re
from dataclasses import replace

from dsse_opt.ingest.channel import QUANTITY_OF, Channel, UnknownChannelError
from dsse_opt.measurements.quantities import POWERS, UNITS

# The six groups of an OBIS code (IEC 62056-61) are A-B:C.D.E*F. Only C, D and E must be there.
OBIS = re.compile(
    r"(?<![\d.])(?:(\d\d?)[-.]\d+[:.])?(\d{1,2})[._](\d{1,2})[._](\d{1,3})(?:[.*&](\d{1,3}))?"
    r"(?![\d.])"
)
# Value group C, less 20 for each phase: the quantity and its sign. 5 to 8 are the quadrants.
_OBIS_C = {1: ("p", 1), 2: ("p", -1), 3: ("q", 1), 4: ("q", -1), 5: ("q", 1), 6: ("q", 1)}
_OBIS_C |= {7: ("q", -1), 8: ("q", -1), 11: ("cm", 0), 12: ("vm", 0), 16: ("p", 0)}
_OBIS_TOTALS, _OBIS_INTERVALS, _OBIS_MEANS = (8, 9), (29,), (4, 5, 7, 14, 15, 24, 25, 27, 28)
# The first letter of a NEM12 data stream. E is the market's export, and so the customer's import.
# D, A, P and J are the averages of a meter and its check meter.
STREAMS = dict.fromkeys("ed", ("p", 1)) | dict.fromkeys("ba", ("p", -1)) | {"n": ("p", 0)}
STREAMS |= dict.fromkeys("qp", ("q", 1)) | dict.fromkeys("kj", ("q", -1)) | {"x": ("q", 0)}


def stream_channel(suffix: str, unit: str) -> Channel | None:
    """Of a NEM12 data stream. None for a check meter's, or for one that is of no use."""
    letter, number, unit = suffix[:1].lower(), suffix[1:].lower(), unit.lower()
    quantity, label = QUANTITY_OF.get(unit, "cm" * (unit == "a")), f"{suffix} {unit}".strip()
    if letter == "v" and (quantity in ("vm", "cm") or not unit):
        phase = number * (number in ("1", "2", "3"))
        return Channel(quantity or "vm", unit or "v", phase=phase, stream=suffix, label=label)
    if letter not in STREAMS:
        return None
    if STREAMS[letter][0] != quantity:
        raise UnknownChannelError("has no unit that fits its stream", is_power=True)
    return Channel(
        quantity, unit, STREAMS[letter][1], "", f"tariff {number}", False, suffix, label=label
    )


def obis_channel(code: re.Match[str], unit: str, label: str) -> Channel | None:
    """None for another medium than electricity, a past billing period, or a quantity of no use."""
    medium, (c, d, e), period = code[1], map(int, code.group(2, 3, 4)), code[5]
    if medium not in (None, "1") or period not in (None, "255"):
        return None
    phase, kind = divmod(c, 20)
    if phase > 3 or kind not in _OBIS_C or d not in _OBIS_TOTALS + _OBIS_INTERVALS + _OBIS_MEANS:
        return None
    quantity, sign = _OBIS_C[kind]
    found = Channel(quantity, unit, phase=str(phase or ""), has_code=True, label=label)
    if quantity not in POWERS:  # there, E counts harmonics
        return None if e else replace(found, unit=unit or next(iter(UNITS[quantity])))
    if unit not in UNITS[quantity]:
        raise UnknownChannelError("has no unit that fits its code", is_power=True)
    part = f"quadrant {kind - 4}" * (4 < kind < 9) + f"tariff {e}" * bool(e)
    return replace(found, sign=sign, part=part, is_total=d in _OBIS_TOTALS)
