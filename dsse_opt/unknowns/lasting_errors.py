"""The errors that last: a gain or an offset of each channel, which many snapshots share.

Left out, any of them would become overwhelming evidence for some wrong record as snapshots add up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsse_opt.measurements.meter_errors import ChannelName, MeterErrors
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.quantities import POWERS
from dsse_opt.network.arrays import Bools, Floats

GAIN, OFFSET, EXPORT = "gain", "offset", "export"
# The gains that the table of corrections has rows for, each with the quantities that it is of.
METER_PARAMETERS = {"voltage_gain": ("vm",), "power_gain": ("p", "q")}

# One customer's mean demand is taken to differ from the usual one's by about half, as `Pseudo`
# assumes of a single reading. It is only where the learning of that spread starts.
_CUSTOMER_SPREAD = 0.5
# Nothing is known of the level of a source's voltage behind an unread tap: half a per unit.
_SOURCE_SPREAD_PU = 0.5


@dataclass(frozen=True)
class LastingError:
    """Its size has a normal prior about zero, of width `sigma` times the scale of its `group`.

    The size is the logarithm of a gain, an offset in the quantity's default unit, or the kW that
    the `channels` export on average while they read zero.
    """

    kind: str
    channels: tuple[ChannelName, ...]
    sigma: float
    group: str = ""
    known: float | None = None  # the size, if it was measured in the field


def lasting_errors(
    seen: Observations, numbers: tuple[Floats, Floats], is_meter: Bools
) -> Iterator[LastingError]:
    """One for each meter's channel, whose prior is its class, and some for pseudo-measurements.

    `numbers` are values and stated sigmas from some snapshots, in the readings' own units.
    """
    errors = seen.errors
    assert errors is not None
    value, sigma = (part / seen.unit for part in numbers)
    is_read, count = np.isfinite(value + sigma), len(value)
    variance = np.where(seen.is_real, errors.class_variance(sigma), sigma**2)
    size, spread = (
        np.sqrt(np.where(is_read, part, 0).sum(axis=0) / np.maximum(is_read.sum(axis=0), 1))
        for part in (value**2, variance)
    )
    first = {name: k for k, name in reversed(list(enumerate(errors.names)))}
    alike = defaultdict(list)
    for name, k in sorted(first.items(), key=lambda item: item[1]):
        kind, offset_sigma = str(errors.kinds[k]), float(spread[k] * errors.base[k])
        if is_meter[k] and spread[k] > 0 and not seen.snapshot.exact[k]:
            if name.quantity in ("vm", "cm", *POWERS) and size[k] > spread[k]:
                yield LastingError(GAIN, (name,), float(spread[k] / size[k]), kind)
            else:
                yield LastingError(OFFSET, (name,), offset_sigma, kind)
        elif name.is_pseudo and 2 * is_read[:, k].sum() > count > 1:  # and no stand-in for a gap
            if name.quantity not in POWERS:
                yield LastingError(OFFSET, (name,), float(_SOURCE_SPREAD_PU * errors.base[k]))
                continue
            yield LastingError(OFFSET, (name,), _CUSTOMER_SPREAD * offset_sigma, kind)
            if name.quantity == "p":
                yield LastingError(GAIN, (name,), _CUSTOMER_SPREAD, f"{kind} gain")
            alike[name.element.partition(".")[0], name.quantity].append(name)
    # The file's loads, and its power factor, may be wrong for all customers alike.
    for names in alike.values():
        yield LastingError(GAIN, tuple(names), _CUSTOMER_SPREAD)


def with_sizes(errors: MeterErrors, lasting: Sequence[LastingError], sizes: Floats) -> MeterErrors:
    """The meters' errors with these lasting ones.

    A pseudo-measurement's gain g multiplies it by 1 + g, as the truth is linear in that.
    """
    gains: dict[ChannelName, float] = defaultdict(float)
    offsets: dict[ChannelName, float] = defaultdict(float)
    export_kw = 0.0
    for error, size in zip(lasting, sizes.tolist(), strict=True):
        export_kw += size * (error.kind == EXPORT)
        for name in error.channels if error.kind != EXPORT else ():
            (gains if error.kind == GAIN else offsets)[name] += size
    factors = {name: 1 + g if name.is_pseudo else float(np.exp(g)) for name, g in gains.items()}
    return replace(errors, gains=factors, offsets=dict(offsets), export_kw=export_kw)
