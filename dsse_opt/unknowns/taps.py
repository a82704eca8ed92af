"""The unknowns `Taps`: the transformers' ratios."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns, matching

# The lowest and the highest ratio, over the record. A regulator that is on record at one end of
# its usual range of ±10% can be at the other: 0.9 / 1.1 is 0.82, and 1.1 / 0.9 is 1.22.
_FACTOR_RANGE = (0.8, 1.25)


@dataclass(frozen=True)
class Taps(Unknowns):
    """The ratio of each transformer's tapped winding.

    Unless the network's file names that, it is the second of two windings, or the first of three.
    The default `sigma` is four steps of a regulator, or one of a fixed tap.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.Taps()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.025

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        taps = {branch.name: branch.tap for branch in network.grid.branches if branch.has_ratio}
        for name in matching(self.elements, taps, "transformer"):
            lowest, highest = (factor * taps[name] for factor in _FACTOR_RANGE)
            yield Parameter(
                name,
                "tap",
                sigma=self.sigma,
                recorded=taps[name],
                ratio_of=(name,),
                lowest=lowest,
                highest=highest,
            )
