"""Check an estimator's options, and hold them together with its network."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import pandas as pd

from dsse_opt.constraints.base import Constraint, Limits
from dsse_opt.criteria import CRITERIA, Criterion
from dsse_opt.errors import InputError, MeasurementError, unknown_choice, warn
from dsse_opt.estimation import calibration_file
from dsse_opt.estimation.edited_records import adapted, signatures_of
from dsse_opt.estimation.pseudo import Pseudo, priors_of
from dsse_opt.formulations import FORMULATIONS, Formulation
from dsse_opt.ingest.readings import read_measurements
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.phases_and_signs import Placer
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.pseudo import Priors
from dsse_opt.measurements.states import NO_METERS, split_log
from dsse_opt.network.network import Network
from dsse_opt.network.reference import REFERENCES
from dsse_opt.network.switching import operated
from dsse_opt.results.estimates import About
from dsse_opt.solvers.names import checked_solver
from dsse_opt.unknowns.base import Unknowns
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.wiring import unrecorded_readings

Readings: TypeAlias = "pd.DataFrame | str | os.PathLike[str] | None"


class Calibrated(Protocol):
    correction: Correction


@dataclass(frozen=True, eq=False)
class Settings:
    locator: Locator
    formulation: Formulation
    criterion: Criterion
    limits: Limits
    rules: list[Callable[[Any], Any]]  # the constraints that are the user's own functions
    pseudo: Priors | None
    reference: str
    solver: Any
    solver_options: dict[str, Any]
    reduce: bool
    about: About
    unknowns: list[Unknowns]
    correction: Correction | None
    controls: Sequence[str] = ()  # the taps and capacitors that move, which no reduction may join

    @classmethod
    def checked(
        cls,
        network: Network,
        *,
        reference: str | None,
        method: str = "static",
        formulation: Formulation | str = "ivr",
        criterion: Criterion | str = "wls",
        constraints: Sequence[Any] = (),
        pseudo: Pseudo | bool | None = None,
        solver: Any = "auto",
        solver_options: Mapping[str, Any] | None = None,
        reduce: bool = True,
        bad_data: str = "flag",
        unknowns: Sequence[Unknowns] = (),
        calibration: Calibrated | str | os.PathLike[str] | None = None,
    ) -> Settings:
        if not isinstance(network, Network):
            raise InputError(f"expected a Network, as read_network gives, not {network!r}")
        reference = network.grid.reference if reference is None else reference
        if str(reference).lower() not in REFERENCES:
            raise InputError(unknown_choice("reference", reference, REFERENCES))
        if bad_data not in (choices := ("flag", "remove")):
            raise InputError(unknown_choice("treatment of bad data", bad_data, choices))
        if not isinstance(pseudo, Pseudo | bool | None):
            raise InputError(f"pseudo must be True or a Pseudo, not {type(pseudo).__name__}")
        rules = [item for item in constraints if not isinstance(item, Constraint)]
        for rule in rules:
            if isinstance(rule, type) or not callable(rule):
                raise InputError(f"{rule!r} is not a constraint or a function of a problem")
        for item in unknowns:
            if not isinstance(item, Unknowns):
                raise InputError(f"{item!r} is not a block of unknowns, such as Taps()")
        if unknowns and calibration is not None:
            raise InputError("give either unknowns or a calibration, not both")
        locator = Locator(network)
        block = _block("formulation", formulation, Formulation, FORMULATIONS)
        block.check(network)
        cost, reference = _block("criterion", criterion, Criterion, CRITERIA), reference.lower()
        pseudo = Pseudo() if pseudo is True or (pseudo is None and calibration) else pseudo
        solver, options = checked_solver(solver, solver_options or {})
        settings = cls(
            locator=locator,
            formulation=block,
            criterion=cost,
            limits=Limits([item for item in constraints if isinstance(item, Constraint)], locator),
            rules=rules,
            pseudo=priors_of(pseudo, network) if pseudo else None,
            reference=reference,
            solver=solver,
            solver_options=options,
            reduce=reduce,
            about=About(
                network, method, block.name, cost.name, reference, block.exact, bad_data == "remove"
            ),
            unknowns=list(unknowns),
            correction=None,
        )
        if calibration is None:
            return settings
        correction, told = _correction(calibration, network)
        for message in told:
            warn(message)
        about = replace(settings.about, calibration=correction.origin, warnings=told)
        return replace(settings, about=about).corrected(correction)

    def corrected(self, correction: Correction, parameters: pd.DataFrame | None = None) -> Settings:
        """The same on the corrected network and meters, with no unknowns left."""
        locator = Locator(correction.network)
        self.formulation.check(correction.network)
        about = replace(self.about, network=locator.network, gives_hints=False)
        about = replace(about, parameters=parameters, meters=correction.meters)
        limits = Limits(self.limits.constraints, locator)
        settings = replace(self, locator=locator, limits=limits, about=about)
        pseudo = self.pseudo and self.pseudo.with_rows(unrecorded_readings(correction.wiring))
        if pseudo and correction.habits and correction.errors:
            scale = correction.errors.levels.get("pseudo q", 1.0) ** -0.5
            pseudo = replace(pseudo, habits=correction.habits, reactive_scale=scale)
        return replace(settings, pseudo=pseudo, unknowns=[], correction=correction)

    def operated(
        self,
        closed: dict[str, bool],
        taps: dict[str, float],
        controls: Sequence[str],
        made: Network | None = None,
    ) -> Settings:
        """The same on its network with these states and ratios, which may be `made` already."""
        if (network := made or operated(self.network, closed, taps)) is self.network:
            return replace(self, controls=controls)
        self.formulation.check(network)
        locator = Locator(network)
        return replace(
            self,
            locator=locator,
            limits=Limits(self.limits.constraints, locator),
            about=replace(self.about, network=network, gives_hints=False),
            correction=self.correction and self.correction.on(network, closed, taps),
            controls=controls,
        )

    @property
    def network(self) -> Network:
        return self.locator.network

    @property
    def record(self) -> Network:
        """The network that the readings name."""
        return self.correction.record if self.correction else self.network

    def readings(
        self, readings: Readings, warned: list[str] | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The meters' validated readings, and the log of states. By default they are those that
        came with the network. The warnings about their places are issued, and added to `warned`."""
        readings = self.network.grid.readings if readings is None else readings
        if readings is not None:
            table, log = split_log(read_measurements(readings))
            if table.empty:
                raise MeasurementError(NO_METERS)
            table = (place := Placer(self.record))(table)
            (warned if warned is not None else []).extend(place.finish())
            return table, log
        if self.pseudo is None:
            raise InputError(
                f"{self.network.name} holds no readings: give some, or use pseudo-measurements"
            )
        value, sigma = self.pseudo.numbers(Block.single(self.pseudo.table))[:, 0]
        return split_log(self.pseudo.table.assign(value=value, sigma=sigma, pseudo=True))


def _correction(
    calibration: Calibrated | str | os.PathLike[str], network: Network
) -> tuple[Correction, list[str]]:
    """For this network, whose records may have been edited since, and the warnings about that."""
    if isinstance(calibration, str | os.PathLike):
        return calibration_file.read_correction(calibration, network)
    if not isinstance(found := getattr(calibration, "correction", None), Correction):
        raise InputError(f"expected a Calibration or its folder, not {type(calibration).__name__}")
    on_record = replace(found, record=network)
    if found.record is network:
        return on_record, []
    on_record, said = adapted(on_record, signatures_of(found), "the calibration")
    return on_record, [said] * bool(said)


def _block(what: str, choice: Any, base: type, known: Mapping[str, type]) -> Any:
    """A block, from an instance, its class or its name."""
    if isinstance(choice, str):
        choice = known.get(choice.lower(), choice)
    if isinstance(choice, type) and issubclass(choice, base):
        choice = choice()
    if not isinstance(choice, base):
        raise InputError(unknown_choice(what, choice, known))
    return choice
