"""The unknowns `Reactances`: factors on the lines' reactances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns
from dsse_opt.unknowns.cable_types import CABLE_FACTOR_RANGE, cable_types


@dataclass(frozen=True)
class Reactances(Unknowns):
    """A factor on X alone, and so on X/R, for each cable type among the lines in `elements`.

    It multiplies the reactance of every sequence. A conductor that is earthed at both ends is
    Kron-reduced first, so the factor means the same whether or not the record has done that.
    A line with an open conductor keeps its reactance.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.Reactances()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.25

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        lowest, highest = CABLE_FACTOR_RANGE
        for cable_type, lines in cable_types(network, self.elements).items():
            if names := tuple(line.name for line in lines if line.is_plain_line):
                yield Parameter(
                    cable_type,
                    "reactance",
                    sigma=self.sigma,
                    reactance_of=names,
                    lowest=lowest,
                    highest=highest,
                )
