"""What a transformer's record says of its leakage impedance and of its core.

A transformer's law holds only the sum of these. A calibration changes them one at a time, so it
needs to know which part of the law each one is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsse_opt.network.arrays import Complexes, Floats

# A leakage admittance in the shunt that is below this share of the whole is left out. It would
# move a voltage by about as many per unit, and OpenDSS's own stray admittances are of this size.
_NEGLIGIBLE_LEAKAGE_SHARE = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Core:
    """The reactive and the active power that a core draws, in percent of the rated power.

    `magnetising_s` and `no_load_loss_s` are the admittance matrices of one percent of each, over
    all the transformer's conductors. They lie across the coils of the second winding, which is
    where OpenDSS puts `%imag` and `%noloadloss`.
    """

    magnetising_percent: float
    no_load_loss_percent: float
    magnetising_s: Complexes
    no_load_loss_s: Complexes

    @classmethod
    def across(
        cls,
        coils: Floats,
        coil_va: float,
        magnetising_percent: float = 0.0,
        no_load_loss_percent: float = 0.0,
    ) -> Core:
        """Each row of `coils` gives one coil's voltage, in per unit, from the conductors' volts."""
        one_percent_s = (coil_va / 100 * coils.T @ coils).astype(complex)
        return cls(magnetising_percent, no_load_loss_percent, -1j * one_percent_s, one_percent_s)

    def admittance_s(self, magnetising_percent: float, no_load_loss_percent: float) -> Complexes:
        """The admittance matrix that draws these percentages."""
        return magnetising_percent * self.magnetising_s + no_load_loss_percent * self.no_load_loss_s


@dataclass(frozen=True, slots=True, eq=False)
class Nameplate:
    """The data of a transformer, beyond its law.

    `impedance_percent` is the size of the leakage impedance between the first two windings.
    `core` is None if the rated power is not known, or if a conductor is open.

    Two parts of the law's shunt are told apart, and either may be None. `leakage_s` is the
    leakage admittance that the series impedance does not hold, so it shrinks as the impedance
    grows. `earthing_s` joins conductors to ground, and no tap changes it.

    The last three fields are OpenDSS's `%rs`, `xscarray` and `taps`, for a script of edits. They
    are empty for any other format, and `recorded_taps` stays as it was read.
    """

    impedance_percent: float
    core: Core | None = None
    leakage_s: Complexes | None = None
    earthing_s: Complexes | None = None
    resistances_percent: tuple[float, ...] = ()
    reactances_percent: tuple[float, ...] = ()
    recorded_taps: tuple[float, ...] = ()

    def with_impedance_times(self, factor: float) -> Nameplate:
        return replace(
            self,
            impedance_percent=self.impedance_percent * factor,
            leakage_s=None if self.leakage_s is None else self.leakage_s / factor,
            resistances_percent=tuple(factor * percent for percent in self.resistances_percent),
            reactances_percent=tuple(factor * percent for percent in self.reactances_percent),
        )

    def tapped(self, scale: Floats) -> Nameplate:
        """After a change of tap, which multiplies each entry of an admittance by `scale`'s."""
        core = self.core and replace(
            self.core,
            magnetising_s=self.core.magnetising_s * scale,
            no_load_loss_s=self.core.no_load_loss_s * scale,
        )
        leakage_s = None if self.leakage_s is None else self.leakage_s * scale
        return replace(self, core=core, leakage_s=leakage_s)


def unless_negligible(leakage_s: Complexes, admittance_s: Complexes) -> Complexes | None:
    """The leakage admittance in a shunt, or None if it is nothing beside the whole admittance."""
    size = np.sqrt(np.abs(admittance_s.diagonal()))
    matters = np.abs(leakage_s) > _NEGLIGIBLE_LEAKAGE_SHARE * np.outer(size, size)
    return leakage_s if matters.any() else None
