"""The quantities that a reading can hold, their units, and how a phase is written."""

from __future__ import annotations

import math
import re
from functools import lru_cache

VOLTAGES = ("vm", "va", "vr", "vi", "w")
POWERS = ("p", "q")
LOCAL = ("cp", "cq")  # the active and the reactive current: P / |V| and Q / |V|
CURRENTS = ("cm", "ca", "cr", "ci", *LOCAL)
QUANTITIES = VOLTAGES + POWERS + CURRENTS
ANGLES = ("va", "ca")

# A voltage meter that reads more than this has a supply. It is between the 5% below which EN 50160
# speaks of an interruption and the half that a phase can take through the loads on the others.
LIVE_PU, INTERRUPTION_PU = 0.3, 0.05

PER_UNIT = "pu"
_VOLTS = {"v": 1.0, "kv": 1e3, PER_UNIT: math.nan}
_AMPS = {"a": 1.0, "ka": 1e3, "ma": 1e-3}
_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / math.pi}
# Each unit as a multiple of the quantity's default, which is listed first.
UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("vm", "vr", "vi"), _VOLTS),
    **dict.fromkeys(("cm", "cr", "ci", *LOCAL), _AMPS),
    **dict.fromkeys(ANGLES, _DEGREES),
    "w": {"v2": 1.0, "kv2": 1e6, PER_UNIT: math.nan},
    "p": {"kw": 1.0, "w": 1e-3, "mw": 1e3, "kwh": 1.0, "wh": 1e-3, "mwh": 1e3},
    "q": {"kvar": 1.0, "var": 1e-3, "mvar": 1e3, "kvarh": 1.0, "varh": 1e-3, "mvarh": 1e3},
}
# These are the mean power over an interval, times its length in hours.
ENERGIES = frozenset(unit for quantity in POWERS for unit in UNITS[quantity] if unit.endswith("h"))

# An export's readings need the network for their phases and signs. `own` stands for the element's
# phases and `own 2` for its second. The column `NET` is `import` or `as read` for a meter's power,
# and `voltage` for its voltage.
OWN, NET = "own", "net_power"
LIKELY = "likely"  # the column that may say, of a missing reading, what should stand in for it

TOTAL = ()
MEAN = "mean"  # the phase of a |V| that is the mean of three phases
_LETTERS = {"a": 1, "b": 2, "c": 3, "n": 4}
_NODE = r"(?:l?(\d{1,6})(?:\.0+)?|([abcn]))"
_PHASE = re.compile(rf"{_NODE}(?:\s*[-\u2010-\u2015\u2212]\s*{_NODE})?|([abcn])([abcn])")


def check_phase(quantity: str, phase: str) -> None:
    """Raise `ValueError` if a quantity cannot be read over all phases in this way."""
    if phase == "total" and quantity not in POWERS:
        raise ValueError(f"phase 'total' goes with p and q, not with {quantity}")
    if phase == MEAN and quantity != "vm":
        raise ValueError(f"phase 'mean' goes with vm, not with {quantity}")


def unit_key(text: str) -> str:
    """A unit as `UNITS` spells it."""
    return re.sub(r"[\s.^]", "", text.lower()).replace("²", "2")


@lru_cache(maxsize=1024)
def parse_phase(text: str) -> tuple[int, ...]:
    """One node, a pair, or `TOTAL` for all phases. Raises `ValueError` with the cause."""
    if text in ("total", MEAN):
        return TOTAL
    found = _PHASE.fullmatch(text)
    if not found:
        is_date = re.search(r"jan|feb|mar|mär|apr|\d[-/.]\d+[-/.]\d", text)
        hint = " (a spreadsheet may have made a date of a pair: write it as bc)" if is_date else ""
        raise ValueError(
            f"phase {text!r} is not a node (1, a), a pair (2-3, bc) or total{hint}"
            if text
            else "the phase is missing"
        )
    nodes = tuple(_LETTERS.get(part) or int(part) for part in found.groups() if part)
    if nodes[0] == 0 or len(set(nodes)) < len(nodes):
        raise ValueError(f"phase {text!r} must start from a node other than ground and its return")
    return nodes[:1] if nodes[-1] == 0 else nodes
