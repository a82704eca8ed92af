"""What all snapshots of one set of meters share: their places, the reduced network and the
model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dsse_opt.criteria import CRITERIA, MLE, RWLS, WLS, Criterion
from dsse_opt.criteria.objective import criteria_of
from dsse_opt.diagnostics.assessment import Assessment, linearized
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.user_model import UserModelAnalysis
from dsse_opt.diagnostics.wide_sigmas import Widening
from dsse_opt.estimation.settings import Settings
from dsse_opt.formulations.base import refusal
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import system_for, without_shared_errors
from dsse_opt.formulations.starts import Starts
from dsse_opt.formulations.tie_break import Pull
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.layout import Layout, lay_out
from dsse_opt.measurements.observations import Observations, Snapshot, observe
from dsse_opt.network.arrays import Bools, Complexes, Floats
from dsse_opt.network.controls import control_buses
from dsse_opt.results.estimates import Estimates
from dsse_opt.solvers.solution import Run
from dsse_opt.unknowns.base import parameters_of
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.effects import Effects


@dataclass(frozen=True, eq=False)
class Task:
    """For one table of channels. It serves every snapshot that reads some of them."""

    settings: Settings
    observations: Observations
    system: System
    criteria: list[Criterion]
    record: Correction  # the unknowns, as they are on record
    starts: Starts
    is_second_try: bool = False

    @classmethod
    def of(cls, settings: Settings, channels: pd.DataFrame) -> Task:
        seen = observe(settings.locator, channels, settings.about.meters)
        for index, quantity in enumerate(seen.column("quantity")):
            if quantity not in settings.formulation.mappings:
                seen.reject(index, refusal(settings.formulation, quantity))
        criteria = criteria_of(seen, settings.criterion)
        network = settings.network
        parameters = parameters_of(settings.unknowns, settings.network, channels)
        # A branch that has an unknown of its own is not joined to the next.
        varied = (network.grid.elements[name] for p in parameters for name in p.branches)
        keep = {network.grid.assembly.bus_index[t.bus] for item in varied for t in item.terminals}
        keep |= settings.limits.buses | control_buses(network, settings.controls)
        layout = lay_out(network, seen, reduce=settings.reduce, keep=keep)
        record = Correction(network, parameters, np.zeros(len(parameters)))
        system = System(layout, settings.reference)
        return cls(settings, seen, system, criteria, record, Starts(system))

    @cached_property
    def full_system(self) -> System:
        """With the errors that the readings share, if a calibration has found any."""
        return system_for(self.system, self.observations)

    @cached_property
    def _widening(self) -> Widening:
        return Widening(self.system, self.observations)

    def snapshots(self, block: Block) -> Snapshot:
        """The readings as any formulation takes them: with errors that are each one's own."""
        return without_shared_errors(self.full_system, self.observations.snapshots(block))

    @cached_property
    def snapshot(self) -> Snapshot:
        """The same for the channels' own values."""
        return without_shared_errors(self.full_system, self.observations.snapshot[None])[0]

    @cached_property
    def _effects(self) -> Effects | None:
        correction = self.settings.correction
        return (
            Effects(correction, self.system, self.observations)
            if correction and correction.draws.size
            else None
        )

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @cached_property
    def start(self) -> Complexes:
        """A state near the channels' own values."""
        return self.starts(self.observations.snapshot[None], other=self.is_second_try)[0]

    def with_table(self, table: pd.DataFrame) -> Task:
        """The same meters with other numbers."""
        return replace(self, observations=replace(self.observations, table=table))

    def uses(self, *criteria: type[Criterion]) -> Bools:
        """The readings whose criterion is exactly one of these."""
        return np.array([type(criterion) in criteria for criterion in self.criteria])

    def underdetermined(self, now: Snapshot, starts: Complexes) -> Bools:
        """The snapshots whose readings leave something free at the start, or as good as free."""
        present, reference = now.weight > 0, self.settings.reference
        voltages = present[:, [probe.quantity[0] in "vw" for probe in self.layout.probes]].any(
            axis=1
        )
        anchored = (reference == "fixed") | voltages & (reference in ("angles", "balanced"))
        found = np.array(~anchored | self.layout.injection_meters.unmetered(present).any(axis=1))
        if found.any():  # with fewer readings than unknowns there is no doubt
            doubted = np.flatnonzero(found & (present.sum(axis=1) >= self.system.null_space.free))
            patterns = [row.tobytes() for row in present[doubted]]
            _, first, pattern = np.unique(patterns, return_index=True, return_inverse=True)
            if len(some := doubted[first]):
                linear = linearized(self.system, starts[some], now[some])
                legs = self.layout.injection_meters.unmetered(present[some])
                is_faint = Pull.of(self.system.circuit, linear.x, legs).outweighs(
                    linear.covariance_times, linear.x.shape[1]
                )
                found[doubted] = (is_faint | ~linear.is_determined)[pattern]
        return found

    def estimates(
        self,
        block: Block,
        found: Complexes | Linearization | UserModelAnalysis,
        errors: Floats,
        runs: list[Run],
    ) -> Estimates:
        """Judge the states that were `found`, or a linearisation at them."""
        seen, formulation = self.observations, self.settings.formulation
        system, about, causes = self.system, self.settings.about, []
        if isinstance(found, UserModelAnalysis):
            causes = found.approximate + ["they leave out the calibration's doubt"] * bool(
                self._effects
            )
            system, found, about = found.system, found.linear, replace(about, gives_hints=False)
        elif not isinstance(found, Linearization) or self.full_system is not system:
            states = system.states(found.x) if isinstance(found, Linearization) else found
            system = self.full_system
            found = linearized(system, states, seen.snapshots(block))
        skewed = np.array([name not in ("", "normal") for name in seen.column("distribution")])
        # Only `mle` reads a distribution, and a criterion of the user's might.
        unused = (
            skewed & self.uses(*(kind for kind in CRITERIA.values() if kind is not MLE))
        ).sum()
        warnings = [f"{unused} readings name a distribution, which only mle uses"] * bool(unused)
        causes += [f"{formulation.name} has an error of its own"] * (not formulation.exact)
        if skewed.any() or not self.uses(WLS, RWLS, MLE).all():
            causes.insert(0, "the criterion is not least squares")
        widening, signs = 1.0, set[str]()
        if block.times is not None and seen.errors is None and system is self.system:
            widening, signs = self._widening(found, block)
        assessment = Assessment(system, found, seen, self._effects, widening)
        warnings = seen.warnings + warnings + sorted(signs)
        return Estimates(about, block, assessment, errors, runs, warnings, causes)
