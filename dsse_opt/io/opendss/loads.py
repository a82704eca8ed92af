"""OpenDSS's eight load models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsse_opt.network.arrays import Floats

_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}


@dataclass(frozen=True, slots=True)
class OpenDSSLoadModel:
    """A load's own law between `v_min` and `v_max`, and an impedance outside.

    From `v_min` down to `v_low` the current falls linearly to that of the nominal impedance.
    `shape` holds the two exponents of model 4, the seven `zipv` numbers of model 8, or for
    models 6 and 7 the load multiplier, which their Q obeys only below `v_low`.
    """

    number: int
    v_low: float
    v_min: float
    v_max: float
    shape: tuple[float, ...] = ()

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        return self._factor(vm_pu, 0), self._factor(vm_pu, 1)

    def _factor(self, v: Floats, part: int) -> Floats:
        """For P if `part` is 0, and for Q if it is 1."""
        if self.number == 2:
            return v**2
        v_min = max(self.v_min, 1e-9)
        at_min, at_max = self._inside(np.array([v_min, self.v_max]), part)
        if self.number in (3, 4):  # these leave their band from the nominal power
            at_min = at_max = 1.0
        slope = (at_min / v_min - self.v_low) / ((v_min - self.v_low) or 1.0)
        below = v * (self.v_low + slope * (v - self.v_low))
        above = at_max * (v / self.v_max) ** 2
        if self.number in (6, 7):
            below, above = ((v / v_min) ** 2, above) if part == 0 else (v**2, v**2)
        factor = np.select([v <= v_min, v > self.v_max], [below, above], self._inside(v, part))
        if self.number == 8 and self.shape[6] > 0:  # a smooth drop-out below the cut-off
            factor = factor * (1 + np.tanh(500 * (v - self.shape[6]))) / 2
        collapsed = v**2 * (self.shape[0] if self.number in (6, 7) and part == 1 else 1)
        return np.where(v <= self.v_low, collapsed, factor)

    def _inside(self, v: Floats, part: int) -> Floats:
        if self.number == 8:
            return np.polyval(self.shape[3 * part : 3 * part + 3], v)
        return v ** (self.shape if self.number == 4 else _EXPONENTS[self.number])[part]
