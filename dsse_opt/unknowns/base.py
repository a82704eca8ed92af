"""The base class of a block of unknowns, and `Parameter`, which says what each one changes."""

from __future__ import annotations

import fnmatch
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from dsse_opt.errors import InputError, suggestion
from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network

# The effects that a parameter can have on a branch, by the names of its fields.
IMPEDANCE, ZERO_SEQUENCE, REACTANCE = "impedance_of", "zero_sequence_of", "reactance_of"
RATIO, MAGNETISING, NO_LOAD_LOSS = "ratio_of", "magnetising_of", "no_load_loss_of"
BRANCH_EFFECTS = (IMPEDANCE, ZERO_SEQUENCE, REACTANCE, RATIO, MAGNETISING, NO_LOAD_LOSS)

# The least and the most that one step may multiply a positive quantity by. Far from the optimum,
# a linear model can ask for a negative impedance or ratio.
_STEP_FACTOR_RANGE = (0.3, 10.0)


@dataclass(frozen=True)
class Parameter:
    """A number to estimate, with a normal prior of width `sigma` on its change from `recorded`.

    Most parameters are factors. Their change is the logarithm of the estimate over the record, so
    `sigma` is a share. The estimate over the record multiplies:

    - the impedance of the branches in `impedance_of`: as a longer line would, or the leakage
      impedance of a transformer;
    - the zero-sequence impedance of the three-phase lines in `zero_sequence_of`;
    - the reactance of the lines in `reactance_of`;
    - the ratio of the tapped winding of the transformers in `ratio_of`;
    - what the meters in `gain_of` read of the truth. Those are pairs of an element and `vm`, `p`,
      `q` or `cm`.

    A parameter with `magnetising_of` or `no_load_loss_of` is additive, and has no other effect. Its
    change is the estimate less the record, which may be zero. The cores of those transformers draw
    that much more, in percent of their rated power.

    `lowest` and `highest` bound the estimate, in the record's unit.
    """

    element: str
    name: str
    _: KW_ONLY
    sigma: float
    recorded: float = 1.0
    impedance_of: Sequence[str] = ()
    ratio_of: Sequence[str] = ()
    gain_of: Sequence[tuple[str, str]] = ()
    zero_sequence_of: Sequence[str] = ()
    reactance_of: Sequence[str] = ()
    magnetising_of: Sequence[str] = ()
    no_load_loss_of: Sequence[str] = ()
    lowest: float | None = None
    highest: float | None = None

    @property
    def is_additive(self) -> bool:
        """Whether its change is a difference from the record, and not a logarithm."""
        return bool(self.magnetising_of or self.no_load_loss_of)

    @property
    def scales_impedance(self) -> bool:
        """Whether it multiplies a series impedance, or a part of one."""
        return bool(self.impedance_of or self.zero_sequence_of or self.reactance_of)

    @property
    def branches(self) -> tuple[str, ...]:
        """The names of all the branches that it changes, each once."""
        names = (name for effect in BRANCH_EFFECTS for name in getattr(self, effect))
        return tuple(dict.fromkeys(names))

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest change."""
        return (
            -math.inf if self.lowest is None else self._change_to(self.lowest),
            math.inf if self.highest is None else self._change_to(self.highest),
        )

    def value(self, change: float) -> float:
        """The estimate after this change, in the record's unit."""
        return self.recorded + change if self.is_additive else self.recorded * math.exp(change)

    def stepped(self, old: float, new: float) -> float:
        """The change after a Gauss-Newton step from `old` towards `new`, within the bounds.

        The laws are linear in an impedance, in one over a ratio or a gain, and in an additive
        parameter itself. The step is taken in that quantity.
        """
        if not self.is_additive:
            sign, (least, most) = 1 if self.scales_impedance else -1, _STEP_FACTOR_RANGE
            new = old + sign * math.log(min(max(1 + sign * (new - old), least), most))
        lowest, highest = self.bounds
        return min(max(new, lowest), highest)

    def _change_to(self, value: float) -> float:
        if self.is_additive:
            return value - self.recorded
        return math.log(value / self.recorded) if value > 0 else -math.inf


class Unknowns(ABC):
    """Parameters to estimate along with the state."""

    @abstractmethod
    def parameters(self, network: Network, meters: pd.DataFrame) -> Iterable[Parameter]:
        """`meters` has the `element` and `quantity` of everything that a real meter reads."""


def parameters_of(
    blocks: Iterable[Unknowns], network: Network, channels: pd.DataFrame
) -> tuple[Parameter, ...]:
    """Those of all blocks, checked."""
    if not (blocks := list(blocks)):
        return ()
    real = channels[~channels["pseudo"].astype(bool)] if "pseudo" in channels else channels
    meters = real[["element", "quantity"]].assign(element=real["element"].str.lower())
    found = [
        item for block in blocks for item in block.parameters(network, meters.drop_duplicates())
    ]
    for item in found:
        label = f"the {item.name} of {item.element}"
        _check_numbers(item, label)
        _check_branches(item, label, network)
        for _, quantity in item.gain_of:
            if quantity not in ("vm", "p", "q", "cm"):
                raise InputError(f"{label}: a gain is of vm, p, q or cm, not of {quantity!r}")
    return tuple(found)


def _check_numbers(item: Parameter, label: str) -> None:
    if item.is_additive:
        if item.scales_impedance or item.ratio_of or item.gain_of:
            raise InputError(f"{label} adds to a transformer's core, so it cannot be a factor too")
        if not (0 < item.sigma < math.inf and math.isfinite(item.recorded)):
            raise InputError(f"{label} needs a sigma above zero and a finite recorded value")
    elif not (0 < item.sigma < math.inf and 0 < item.recorded < math.inf):
        raise InputError(f"{label} needs a sigma and a recorded value above zero")
    lowest, highest = item.bounds
    if not lowest <= 0 <= highest:
        raise InputError(f"{label}: its recorded value is not between `lowest` and `highest`")


def _check_branches(item: Parameter, label: str, network: Network) -> None:
    for effect in BRANCH_EFFECTS:
        for name in getattr(item, effect):
            branch = network.grid.elements.get(name)
            if not isinstance(branch, Branch):
                raise InputError(f"{label}: no branch {name!r}{suggestion(name, network.elements)}")
            if effect in (RATIO, MAGNETISING, NO_LOAD_LOSS) and not branch.has_ratio:
                raise InputError(f"{label}: {name} is not a transformer in service")
            has_core = branch.nameplate and branch.nameplate.core
            if effect in (MAGNETISING, NO_LOAD_LOSS) and not has_core:
                raise InputError(f"{label}: {name} has no rated power, or has an open conductor")
            if effect == ZERO_SEQUENCE and not branch.is_three_phase_line:
                raise InputError(f"{label}: {name} is not a line of three phases and no neutral")
            if effect == REACTANCE and not branch.is_plain_line:
                raise InputError(f"{label}: {name} is not a line with all its conductors closed")


def matching(patterns: str | Sequence[str], names: Iterable[str], what: str) -> list[str]:
    """The names that fit a pattern. Any pattern but `*` must fit one."""
    names, found = list(names), set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        fitting = fnmatch.filter(names, pattern.lower().replace("[", "[[]"))
        if not fitting and pattern != "*":
            raise InputError(f"no {what} matches {pattern!r}{suggestion(pattern, names)}")
        found.update(fitting)
    return [name for name in names if name in found]
