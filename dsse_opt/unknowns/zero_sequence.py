"""Factors on the lines' zero-sequence impedances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns
from dsse_opt.unknowns.cable_types import CABLE_FACTOR_RANGE, cable_types


@dataclass(frozen=True)
class ZeroSequence(Unknowns):
    """A factor on the zero-sequence impedance of each cable type among the lines in `elements`.

    Z0 depends on the return path through the neutral and the earth, which records seldom know.
    The factor leaves Z1 as it is. It applies to lines with three phase conductors and no other:
    where the neutral is a conductor of the model, Z0 follows from it.

    Z0/Z1 of real cables is between 1 and 4, and two of the default `sigma` span that range.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.ZeroSequence()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    sigma: float = 0.7

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        lowest, highest = CABLE_FACTOR_RANGE
        for cable_type, lines in cable_types(network, self.elements).items():
            if names := tuple(line.name for line in lines if line.is_three_phase_line):
                yield Parameter(
                    cable_type,
                    "zero_sequence",
                    sigma=self.sigma,
                    zero_sequence_of=names,
                    lowest=lowest,
                    highest=highest,
                )
