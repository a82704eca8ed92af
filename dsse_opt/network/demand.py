"""What the injections draw by their own load models."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsse_opt.network.arrays import Complexes, Floats, Sparse
from dsse_opt.network.assembly import Assembly
from dsse_opt.network.bases import nominal_ratio
from dsse_opt.network.elements import Injection, LoadModel


@dataclass(frozen=True, eq=False)
class Demand:
    """The injections' nominal behaviour, in per unit, one entry for each wye or delta leg."""

    across: Sparse  # node voltages -> the voltage across each
    to_legs: Sparse  # their currents -> the circuit's independent leg currents
    power: Complexes
    rated: Floats
    models: dict[LoadModel, list[int]]

    @classmethod
    def of(cls, assembly: Assembly, injections: Sequence[Injection]) -> Demand:
        entries: list[tuple[int, int, int]] = []
        power: list[complex] = []
        rated = []
        models: dict[LoadModel, list[int]] = defaultdict(list)
        for injection in injections:
            index = assembly.element_index[injection.name]
            base_v = assembly.bus_base_v[assembly.bus_index[injection.terminal.bus]]
            for pair, power_va in zip(injection.legs, injection.power_va, strict=True):
                entries += [
                    (assembly.leg_of[index, node], len(power), sign)
                    for node, sign in zip(pair, (1, -1), strict=True)
                    if (index, node) in assembly.leg_of
                ]
                models[injection.model].append(len(power))
                power.append(power_va / assembly.base_va)
                rated.append((injection.rated_v or np.nan) / base_v)
        rows, columns, signs = np.array(entries, dtype=np.intp).reshape(-1, 3).T
        to_legs = sparse.csr_array(
            (signs * 1.0, (rows, columns)), (len(assembly.leg_of), len(power))
        )
        across = (to_legs.T @ assembly.circuit.legs).tocsr()
        volts = assembly.no_load[: assembly.circuit.nodes]
        nominal = nominal_ratio(across.maximum(0) @ volts, (-across).maximum(0) @ volts)
        rated_pu = np.where(np.isnan(rated), nominal, rated)
        return cls(across, to_legs, np.array(power, complex), rated_pu, dict(models))

    def currents(self, volts: Complexes) -> Complexes:
        """What each draws at these node voltages."""
        across = self.across @ volts
        share = np.maximum(np.abs(across) / self.rated, 1e-9)
        power = np.empty_like(self.power)
        for model, legs in self.models.items():
            active, reactive = model.factors(share[legs])
            power[legs] = active * self.power[legs].real + 1j * reactive * self.power[legs].imag
        return power.conj() * across / (share * self.rated) ** 2
