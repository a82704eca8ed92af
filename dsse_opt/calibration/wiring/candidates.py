"""The base class of a kind of wiring fault, and the candidates that it proposes to the search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.unknowns.wiring import Edit


@dataclass(frozen=True, eq=False)
class Effect:
    """What a fault adds in each snapshot, while the state stays as it is.

    `laws` pairs a row of the whole circuit's laws with a phasor in per unit: the current that is
    drawn at a node, or minus the voltage that is lost along a series current. `errors` pairs a
    reading with the change of its error, in sigmas.
    """

    laws: Sequence[tuple[int, Complexes]] = ()
    errors: Sequence[tuple[int, Floats]] = ()

    def __sub__(self, other: Effect) -> Effect:
        return Effect(
            [*self.laws, *((row, -values) for row, values in other.laws)],
            [*self.errors, *((row, -values) for row, values in other.errors)],
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """One fault that there may be. Its `effect` is against the record, and for a size of one.

    subject      of the candidates that share it, at most one is true
    log_odds     the logarithm of its prior odds
    size_sigma   the prior of its size, if that is to be estimated. Otherwise the size is one
    too_small    the sizes between these two are not worth acting on, or not physical
    present      the size at which the correction holds it now
    is_outdated  whether the correction holds it with other numbers than `edit` has
    blur         by which its gain counts for less, as its own meter would still misfit
    """

    edit: Edit
    subject: str
    log_odds: float
    effect: Effect
    size_sigma: float | None = None
    too_small: tuple[float, float] = (0.0, 0.0)
    present: float = 0.0
    is_outdated: bool = False
    blur: float = 1.0


@dataclass(frozen=True, eq=False)
class Finding:
    """A candidate that the search has taken, with what its verdict needs.

    probability  that there is a fault of this kind, here or at one of the `places`
    places       the candidates of its kind that the readings cannot rule out, best first, each with
                 its probability if there is such a fault
    rival        the best such candidate of another kind, with its probability
    moves        the mean square by which it moves each real channel's residual, in sigmas
    effect_v     the most that it moves any voltage meter's residual
    """

    kind: Kind
    edit: Edit
    probability: float
    size_sigma: float = np.nan
    places: dict[Edit, float] = field(default_factory=dict)
    rival: tuple[Kind, Edit, float] | None = None
    is_in_both_halves: bool = True
    moves: dict[object, float] = field(default_factory=dict)
    effect_v: float = 0.0


@dataclass(frozen=True)
class Description:
    """A finding's row in the table of corrections. `evidence` is a sentence with no full stop.

    One that `is_in_doubt` has another explanation, and so is at most suspect.
    """

    element: str
    parameter: str
    evidence: str
    recorded: float = np.nan
    estimated: float = np.nan
    sigma: float = np.nan
    to: str = ""
    is_in_doubt: bool = False


class Kind(ABC):
    """A kind of fault. The search calls `candidates` and `applied`, and the table the other two."""

    # Whether it is sought before the phases are chosen, which it would otherwise mislead.
    comes_first: ClassVar[bool] = False
    # Whether it leaves readings out for good, so that it cannot be tested again.
    is_final: ClassVar[bool] = False

    @abstractmethod
    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        """Those of its kind that the correction holds must be among them, or they are dropped."""

    def applied(self, edit: Edit, size: float) -> Edit:
        """A candidate's edit at the size that was estimated."""
        return edit

    @abstractmethod
    def name(self, edit: Edit) -> str:
        """A few words, as in "a joint at line.m3"."""

    @abstractmethod
    def described(self, finding: Finding, residuals: Residuals) -> Description: ...
