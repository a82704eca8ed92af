"""Power meters that register a constant share of what flows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns, matching


@dataclass(frozen=True)
class PowerGains(Unknowns):
    """Reading over truth, for each of `elements` whose power is read. P and Q share one gain.

    The default `sigma` is that of a sound meter. For one that may be bypassed, give 1.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.PowerGains()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.003

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        read = meters.element[meters.quantity.isin(["p", "q"])].unique()
        for name in matching(self.elements, read, "power meter"):
            yield Parameter(
                name, "power_gain", sigma=self.sigma, gain_of=((name, "p"), (name, "q"))
            )
