"""Factors on the transformers' leakage impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns, matching

# The lowest and the highest factor. From a typical record of 4%, they reach from the 1.3% of a
# small pole-mounted unit to the 12% of a substation's.
_FACTOR_RANGE = (1 / 3, 3.0)


@dataclass(frozen=True)
class TransformerImpedances(Unknowns):
    """A factor on the leakage impedance of each transformer in `elements`.

    It multiplies the resistance and the reactance, between every pair of windings. The default
    `sigma` is the tolerance of IEC 60076-1, which is 7.5 to 10%. It is taken as one sigma because
    records often hold a typical value, and not that of the test report.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.TransformerImpedances()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.1

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        lowest, highest = _FACTOR_RANGE
        names = [item.name for item in network.grid.branches if item.nameplate and item.has_ratio]
        for name in matching(self.elements, names, "transformer"):
            yield Parameter(
                name,
                "impedance",
                sigma=self.sigma,
                impedance_of=(name,),
                lowest=lowest,
                highest=highest,
            )
