"""Voltage meters that read a constant share too much or too little."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.measurements.probes import Locator
from dsse_opt.network.network import Network
from dsse_opt.network.topology import bus_depths
from dsse_opt.unknowns.base import Parameter, Unknowns, matching


@dataclass(frozen=True)
class VoltageGains(Unknowns):
    """Reading over truth, for each of `elements` whose |V| is read. Its phases share one gain.

    Only differences between gains can be seen. The substation's meter, which is the one nearest
    to the source if no customer is on its bus, sets their level: it has `substation_sigma`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.VoltageGains()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.002
    substation_sigma: float = 0.0001

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        read = meters.element[meters.quantity == "vm"]
        locator, depth = Locator(network), bus_depths(network)
        buses = {name: network.buses[locator.bus(name)] for name in read}
        least = min((depth.get(bus, len(depth)) for bus in buses.values()), default=0)
        served = {injection.terminal.bus for injection in network.grid.injections}
        for name in matching(self.elements, read, "voltage meter"):
            is_head = depth.get(buses[name]) == least and buses[name] not in served
            sigma = self.substation_sigma if is_head else self.sigma
            yield Parameter(name, "voltage_gain", sigma=sigma, gain_of=((name, "vm"),))
