"""Put the evidence for a meter's fault into a sentence."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.meter_fault import MISFIT, Fault
from dsse_opt.measurements.quantities import VOLTAGES
from dsse_opt.measurements.stuck_readings import StuckReadings
from dsse_opt.timeseries.clock import DAY_HOURS, Clock, zone_name

_UNITS = {"p": "kW", "q": "kvar", "w": "V²", "va": "deg", "ca": "deg"}


def default_unit(quantity: str) -> str:
    return _UNITS.get(quantity, "V" if quantity in VOLTAGES else "A")


def stuck_evidence(runs: StuckReadings, channel: int, unit: str, clock: Clock) -> str:
    names = "value", "longest", "start", "end"
    value, count, start, end = (runs.totals[name][channel] for name in names)
    return (
        f"reads {value:.6g} {unit} {count:.0f} times in a row, from {clock.times[int(start)]} "
        f"until {clock.times[int(end)]}"
    )


def fault_evidence(fault: Fault, quantity: str, base: float, sampled: pd.Index) -> str:
    """Of any fault but a stuck meter. `base` is one per unit, and `sampled` the search's times."""
    kind = fault.resembles or fault.kind
    if kind == MISFIT or (fault.kind == MISFIT and not fault.rivals):
        return "does not fit, in a way that is more like a wrong record than a meter's fault"
    if kind == "noisy":
        text = f"scatters {fault.scatter:.3g} times as much as the sigmas allow"
    elif kind == "shifted":
        is_dated = isinstance(sampled, pd.DatetimeIndex)
        size, unit = (60, "minutes") if is_dated else (3600, "steps")
        side = "late" if fault.seconds > 0 else "early"
        text = f"has times that are {abs(fault.seconds) / size:g} {unit} {side}"
    elif kind == "reversed":
        text = "reads with the wrong sign"
    elif fault.hours:
        text = _daily_evidence(fault, quantity, base, zone_name(sampled))
    elif kind == "scaled" and np.isfinite(fault.gain):
        text = f"reads {fault.gain:.3g} times the truth"
    else:
        side = "high" if fault.error > 0 else "low"
        text = f"reads {abs(fault.error) * base:.3g} {default_unit(quantity)} too {side}"
    if not fault.hours:
        first, last = np.flatnonzero(fault.when)[[0, -1]]
        text += f" from about {sampled[first]}" * bool(first)
        text += f" until about {sampled[last]}" * bool(last < len(sampled) - 1)
    if fault.rivals:
        return f"{text}, or else one of {fault.rivals} other meters is at fault"
    return text


def _daily_evidence(fault: Fault, quantity: str, base: float, zone: str | None) -> str:
    assert fault.hours is not None
    first, last = fault.hours
    share = f"only {fault.gain:.0%} of the truth" if fault.gain else "nothing"
    text = f"reads {share} from {_time_of_day(first)} to {_time_of_day(last)} each day"
    text += f" ({zone})" if zone else ""
    if quantity != "p" or np.isnan(fault.error):
        return text
    missed_kwh = abs(fault.error) * base * ((last - first) % DAY_HOURS)
    return f"{text}, and so misses about {float(f'{missed_kwh:.2g}'):g} kWh a day"


def _time_of_day(hour: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(60 * hour), 60))
