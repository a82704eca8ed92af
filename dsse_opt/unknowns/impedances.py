"""The unknowns `Impedances`: factors on the lines' impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.network.topology import bus_depths
from dsse_opt.unknowns.base import Parameter, Unknowns
from dsse_opt.unknowns.cable_types import CABLE_FACTOR_RANGE, cable_types

LOW_VOLTAGE_V = 1000.0  # the limit of low voltage in IEC 60038


@dataclass(frozen=True)
class Impedances(Unknowns):
    """One factor for each cable type among the lines in `elements`, and one for each service.

    A factor for every section could not be identified. A service is the low-voltage line that
    ends at a customer. Lines with no type on record are of one type if they have as many
    conductors and the same X/R; it is named `linecode.like-` and the first of them.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.Impedances()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    type_sigma: float = 0.25
    service_sigma: float = 0.6

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        grid, depth = network.grid, bus_depths(network)
        served = {injection.terminal.bus for injection in grid.injections}
        services = set()
        for cable_type, lines in cable_types(network, self.elements).items():
            yield _factor(cable_type, tuple(line.name for line in lines), self.type_sigma)
            for line in lines:
                end = max((side.bus for side in line.terminals), key=lambda b: depth.get(b, 0))
                base_v = grid.assembly.bus_base_v[grid.assembly.bus_index[end]]
                if end in served and base_v < LOW_VOLTAGE_V:
                    services.add(line.name)
        for name in network.elements:
            if name in services:
                yield _factor(name, (name,), self.service_sigma)


def _factor(element: str, lines: tuple[str, ...], sigma: float) -> Parameter:
    lowest, highest = CABLE_FACTOR_RANGE
    return Parameter(
        element, "impedance", sigma=sigma, impedance_of=lines, lowest=lowest, highest=highest
    )
