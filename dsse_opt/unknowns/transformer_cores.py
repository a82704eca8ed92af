"""The transformers' magnetising currents and no-load losses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter, Unknowns, matching

# The most that a core may draw, in percent of the rated power. They are ten and fifteen of the
# default sigmas, so they stop only a fit that has run away.
_HIGHEST_MAGNETISING_PERCENT = 10.0
_HIGHEST_NO_LOAD_LOSS_PERCENT = 3.0
# A regulator's rated voltages differ by no more than the usual range of its taps, which is 10%.
_REGULATOR_RATIO_RANGE = (0.9, 1.1)
# Its impedance is below this. The regulators of the IEEE 13, 37 and 123 bus feeders have at most
# 1.1% on record, where a transformer with separate windings has several percent.
_REGULATOR_IMPEDANCE_PERCENT = 1.5


@dataclass(frozen=True)
class TransformerCores(Unknowns):
    """The `magnetising` current and the `no_load_loss` of each transformer in `elements`.

    They are the reactive and the active power that the core draws at its rated voltage, in
    percent of the rated power, as OpenDSS's `%imag` and `%noloadloss` are. Records often hold
    zero, so these parameters add to the record, and the sigmas are in percent too.

    A transformer whose rated power is not on record has neither. Nor has a regulator, whose core
    is far smaller than the power that passes through it.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(4)
    >>> readings = dsse.simulate(network).readings
    >>> result = dsse.Estimator(network, unknowns=dsse.TransformerCores()).solve(readings)
    >>> "estimated" in result.parameters
    True
    """

    elements: str | Sequence[str] = "*"
    _: KW_ONLY
    magnetising_sigma: float = 1.0
    no_load_loss_sigma: float = 0.2

    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterator[Parameter]:
        cores = {
            item.name: item.nameplate.core
            for item in network.grid.branches
            if item.nameplate and item.nameplate.core and item.has_ratio and not _is_regulator(item)
        }
        for name in matching(self.elements, cores, "transformer with a rated core"):
            magnetising, loss = cores[name].magnetising_percent, cores[name].no_load_loss_percent
            yield Parameter(
                name,
                "magnetising",
                sigma=self.magnetising_sigma,
                recorded=magnetising,
                magnetising_of=(name,),
                lowest=min(0.0, magnetising),
                highest=max(_HIGHEST_MAGNETISING_PERCENT, magnetising),
            )
            yield Parameter(
                name,
                "no_load_loss",
                sigma=self.no_load_loss_sigma,
                recorded=loss,
                no_load_loss_of=(name,),
                lowest=min(0.0, loss),
                highest=max(_HIGHEST_NO_LOAD_LOSS_PERCENT, loss),
            )


def _is_regulator(transformer: Branch) -> bool:
    assert transformer.nameplate is not None
    lowest, highest = _REGULATOR_RATIO_RANGE
    ratio = transformer.rated_v[1][0] / transformer.rated_v[0][0]
    is_stiff = transformer.nameplate.impedance_percent < _REGULATOR_IMPEDANCE_PERCENT
    return lowest <= ratio <= highest and is_stiff
