"""The quality of some estimates: their sigmas, the tests of their fit, and their warnings."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from dsse_opt.diagnostics import uncertainty
from dsse_opt.diagnostics.bad_data import CHI_SQUARE_LEVEL, Verdict, judge, misfit, p_values
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.diagnostics.tap_referral import Movement
from dsse_opt.errors import listing
from dsse_opt.formulations.ivr_matrices import Shortcut, System
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.quantities import LIVE_PU
from dsse_opt.network.arrays import Complexes, Floats, Sparse
from dsse_opt.solvers.threads import one_thread
from dsse_opt.unknowns.effects import Effects

# A chi-square this unlikely is worth a warning even with nothing flagged. A day has about a hundred
# snapshots, so this keeps a day's false alarms to the usual rate.
HOPELESS_FIT = FALSE_ALARM / 100


def linearized(system: System, states: Complexes, now: Snapshot) -> Linearization:
    """The exact equations at these states, whichever formulation found them."""
    return Linearization(system.model(now), system.unknowns(states), now.weight > 0)


class Assessment:
    """Of a stack of snapshots. A method that takes `k` speaks of that one."""

    @one_thread
    def __init__(
        self,
        system: System,
        linear: Linearization,
        observations: Observations,
        effects: Effects | None = None,
        least_widening: Floats | float = 1.0,
        movement: Movement | None = None,
    ) -> None:
        """With `effects`, the sigmas include what a correction has left in doubt. The wide sigmas
        of each snapshot are at least `least_widening` times the plain ones.

        `states` are the model's. If the `movement` says that the readings were referred, the
        network's `real_states` differ from them.
        """
        self.system, self.linear, self.observations = system, linear, observations
        self.layout, self.states = system.layout, system.states(linear.x)
        self.effects, self.movement, self.real_states = effects, movement, self.states
        if movement and movement.is_referred:
            self.real_states = movement.referral.controls.moved(self.states, movement.positions)[0]
        doubts = [effects.follows] if effects else []
        doubts += [movement.columns] if movement and movement.widens else []
        if doubts and isinstance(linear.model, Shortcut):
            linear.set_doubt([partial(f, states=self.states, now=linear.model.now) for f in doubts])
        self.p_values = p_values(linear)
        sigmas = uncertainty.voltage_sigmas(system, linear, self.full_states())
        if self.real_states is not self.states:
            rows = self.layout.network.grid.assembly.node_rows @ self.layout.reduction.restore
            sigmas["vm_sigma_pu"] *= self.growth(rows)
        is_poor = self.p_values < CHI_SQUARE_LEVEL
        widening = np.maximum(np.where(is_poor, misfit(linear), 1) ** 0.5, least_widening)[:, None]
        self.widening = widening
        self.unexplained_pu = observations.errors.unexplained_pu if observations.errors else 0.0
        wide = np.hypot(sigmas["vm_sigma_pu"] * widening, self.unexplained_pu)
        sigmas["vm_sigma_pu"] = np.hypot(sigmas["vm_sigma_pu"], self.unexplained_pu)
        self.voltage_columns = sigmas | {
            "observable": np.isfinite(sigmas["vm_sigma_pu"]),
            "vm_sigma_wide_pu": wide,
        }
        are_fixed = np.isfinite(sigmas["vm_sigma_pu"]) & ~np.isinf(sigmas["va_sigma_deg"])
        # The injections on one bus may share their sum in any way.
        self.is_observable = linear.is_determined | are_fixed.all(axis=1)

    def full_states(self) -> Complexes:
        """The real states, of the whole network."""
        return self.real_states @ self.layout.reduction.restore.T

    def with_movement(self, movement: Movement) -> Assessment:
        linear, widening = self.linear, self.widening[:, 0]
        return Assessment(self.system, linear, self.observations, self.effects, widening, movement)

    def growth(self, voltages: Sparse) -> Floats:
        """The size of these rows over the real states, as a share of that over the model's."""
        real, modelled = (np.abs(states @ voltages.T) for states in (self.real_states, self.states))
        return np.where(modelled > LIVE_PU, real / np.maximum(modelled, LIVE_PU), 1)

    def port_currents(self) -> Complexes:
        """Into every port. Those of a tap or a capacitor depend on its position."""
        rows = self.layout.network.grid.assembly.ports.current @ self.layout.reduction.restore
        currents = self.real_states @ rows.T
        if (movement := self.movement) and movement.is_referred:
            controls = movement.referral.controls
            factors = controls.factors(movement.positions)
            currents[:, controls.ports] += controls.added_currents(self.real_states, factors)
        return currents

    @cached_property
    @one_thread
    def verdict(self) -> Verdict:
        self.linear.release(keep_exact=True)
        return judge(self.linear, self.observations.snapshot.exact)

    @one_thread
    def port_columns(self) -> dict[str, Floats]:
        self.linear.release(keep_exact=True)
        return uncertainty.port_sigmas(self.system, self.linear, self.full_states())

    def unmetered(self, k: int) -> list[str]:
        """The injections with a current that no P and Q, or phasor, of their own fixes."""
        network = self.layout.network
        legs = self.layout.injection_meters.unmetered(self.linear.present[k])
        owners = np.unique(network.grid.assembly.leg_element[legs]).tolist()
        return [network.elements[owner] for owner in owners]

    def summary(self, k: int) -> dict[str, Any]:
        verdict, linear = self.verdict, self.linear
        return {
            "readings": int(linear.present[k].sum()),
            "observable": bool(self.is_observable[k]),
            "unobservable_nodes": int((~self.voltage_columns["observable"][k]).sum()),
            "unmetered": self.unmetered(k),
            "critical_readings": int(verdict.critical[k].sum()),
            "chi_square": float(linear.chi_square[k]),
            "degrees_of_freedom": int(linear.degrees_of_freedom[k]),
            "p_value": float(self.p_values[k]),
            "chi_square_passed": bool(self.p_values[k] >= CHI_SQUARE_LEVEL),
            "flag_threshold": float(verdict.threshold[k]),
            "flagged": int(verdict.flagged[k].sum()),
        }

    def warnings(self, k: int, islands: str = "") -> list[str]:
        found = [text + islands for text in self.underdetermined(k)]
        nodes = self.layout.circuit.nodes
        # A blunder in every voltage moves them all together, and leaves the residuals small.
        phases = np.abs(self.layout.no_load[:nodes]) > 0.5
        level = np.median(np.abs(self.states[k, :nodes][phases])) if phases.any() else 1
        if not 0.6 < level < 1.4:
            mixed_up = 1.5 < level < 2
            cause = "line-to-line and given as line-to-neutral" if mixed_up else "in another unit"
            found.append(f"the voltages come out near {level:.3g} pu: are the readings {cause}?")
        if self.verdict.suspects[k]:
            count = self.verdict.flagged[k].sum()
            found.append(f"{count} flagged as bad data; the worst is {self.worst(k)}")
        elif self.p_values[k] < HOPELESS_FIT:
            found.append(
                f"the readings fit far worse than their sigmas allow (chi-square "
                f"{self.linear.chi_square[k]:.4g} on {self.linear.degrees_of_freedom[k]} degrees "
                "of freedom), so the estimate's sigmas are too small: see vm_sigma_wide_pu"
            )
        return found

    def notes(self, k: int) -> list[str]:
        """What is worth knowing, but true of most sound estimates, and so is no warning."""
        seen = self.observations
        if not (critical := self.verdict.critical[k] & seen.is_real).any():
            return []
        elements = list(dict.fromkeys(np.array(seen.column("element"))[critical].tolist()))
        total = (self.linear.present[k] & seen.is_real).sum()
        return [
            f"{critical.sum()} of {total} readings are critical: the others would not show even a "
            f"gross error in them ({listing(elements, 3)})"
        ]

    def worst(self, k: int) -> str:
        """The first group of suspects, by its worst."""
        first, *others = self.verdict.suspects[k][0]
        size = abs(self.verdict.normalized[k, first])
        text = f"{self.observations.label(first)}, {size:.1f} sigma off"
        return f"{text}, or one of {len(others)} that cannot be told from it" if others else text

    def underdetermined(self, k: int) -> list[str]:
        if self.is_observable[k]:
            return []
        names = self.layout.network.grid.node_names
        sizes, angles = (self.voltage_columns[c][k] for c in ("vm_sigma_pu", "va_sigma_deg"))
        text = "the problem is underdetermined: the readings do not fix "
        if nodes := names[np.isinf(sizes)].tolist():
            text += f"the voltage at {listing(nodes)}, whose values are only a guess"
        else:
            text += f"the angle at {listing(names[np.isinf(angles)].tolist())}"
        if unmetered := self.unmetered(k):
            text += f". Add meters or pseudo-measurements for {listing(unmetered)}"
        return [text]
