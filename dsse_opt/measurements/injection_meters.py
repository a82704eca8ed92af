"""Which readings are of an injection's own power or current."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints, row_terms
from dsse_opt.network.circuit import Circuit


@dataclass(frozen=True, eq=False)
class InjectionMeters:
    """For each leg, two readings by their index, or -1.

    Times its factor, each is what the leg draws.
    `power` is P and Q across the leg itself, and `phasor` two parts of its current. `others`
    holds pairs of readings that fix one more of several legs, as on another pair of a delta.
    """

    power: Ints
    power_factor: Floats
    phasor: Ints
    phasor_factor: Floats
    others: list[tuple[list[int], list[int]]]  # readings, legs

    @classmethod
    def of(cls, circuit: Circuit, probes: Sequence[Probe]) -> InjectionMeters:
        first_leg, across = circuit.nodes + circuit.series, row_terms(circuit.legs)
        power, phasor = np.full((2, len(across), 2), -1)
        power_factor, phasor_factor = np.ones(power.shape), np.ones(power.shape, complex)
        others: dict[Site, list[int]] = defaultdict(list)
        for position, probe in enumerate(probes):
            site, quantity = probe.sites[0], probe.quantity
            legs = [index - first_leg for index, _ in site.current]
            if (
                quantity not in ("p", "q", "cr", "ci")
                or len(probe.sites) > 1
                or min(legs, default=-1) < 0
            ):
                continue
            leg, weight, part = legs[0], site.current[0][1], int(quantity in ("q", "ci"))
            is_across_leg = len(legs) == 1 and dict(site.voltage).keys() == dict(across[leg]).keys()
            node, forward = across[leg][0]
            share = dict(site.voltage)[node] * forward * weight.conjugate() if is_across_leg else 1j
            if len(legs) == 1 and quantity[0] == "c":
                part = part or int(phasor[leg, 0] >= 0)  # a PMU gives two real parts
                if phasor[leg, part] < 0:
                    phasor[leg, part], phasor_factor[leg, part] = position, 1 / weight
            elif abs(share.imag) < 1e-9:
                if power[leg, part] < 0:
                    power[leg, part], power_factor[leg, part] = position, 1 / share.real
            else:
                others[site].append(position)
        rest = [(found, [k - first_leg for k, _ in site.current]) for site, found in others.items()]
        return cls(
            power, power_factor, phasor, phasor_factor, sorted(rest, key=lambda item: len(item[1]))
        )

    def lack_own_readings(self, present: Bools) -> Bools:
        """The legs that these readings leave without a P and Q, or a phasor, of their own."""
        there = np.insert(present, present.shape[-1], False, axis=-1)
        pairs = np.array([self.power, self.phasor]).transpose(2, 0, 1)
        return ~np.logical_or.reduce(there[..., pairs[0]] & there[..., pairs[1]], axis=-2)

    def unmetered(self, present: Bools) -> Bools:
        """Those legs, less one for each pair of readings that is of the sum of several."""
        found = self.lack_own_readings(present)
        for readings, legs in self.others:
            is_unmetered = found[..., legs]
            is_read = present[..., readings].sum(axis=-1, keepdims=True) > 1
            found[..., legs] = is_unmetered & ~(is_read & (is_unmetered.cumsum(axis=-1) == 1))
        return found

    def currents(
        self, across: Complexes, nominal: Complexes, value: Floats, direction: Floats
    ) -> Complexes:
        """A guess at each leg's current, at these voltages across them. Columns are snapshots."""

        def read(table: Floats, index: Ints) -> Floats:
            return np.where(index[:, None] >= 0, table[index], np.nan)

        expected = across * nominal[:, None].conj()
        p, q = (read(value, self.power[:, k]) * self.power_factor[:, k, None] for k in (0, 1))
        ratio = expected.imag / np.where(expected.real, expected.real, np.inf)
        q = np.where(np.isnan(q), p * np.clip(ratio, -1, 1), q)
        with np.errstate(invalid="ignore"):
            guess = np.conj((p + 1j * q) / np.where(np.abs(across) > 0.1, across, np.nan))
        if (self.phasor >= 0).any():
            parts = (
                read(value, self.phasor[:, k])
                * self.phasor_factor[:, k, None]
                * np.exp(1j * np.nan_to_num(read(direction, self.phasor[:, k]), nan=k * np.pi / 2))
                for k in (0, 1)
            )
            phasor = sum(parts, np.zeros_like(guess))
            guess = np.where(np.isnan(phasor), guess, phasor)
        return np.where(np.isnan(guess), nominal[:, None], guess)
