"""Repeat the search for wiring faults during a calibration, and keep what it has found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dsse_opt.calibration.meter_faults import STEADY_POWER
from dsse_opt.calibration.wiring.candidates import Description, Finding, Kind
from dsse_opt.calibration.wiring.fed_elsewhere import FedElsewhere
from dsse_opt.calibration.wiring.foreign_meters import ForeignMeters
from dsse_opt.calibration.wiring.joints import Joints
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.calibration.wiring.rotated_meters import RotatedMeters
from dsse_opt.calibration.wiring.search import search_wiring
from dsse_opt.calibration.wiring.unrecorded_loads import UnrecordedLoads, named
from dsse_opt.estimation.fitting import Fitting
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.wiring import Edit

STOCK_KINDS: tuple[Kind, ...] = (
    RotatedMeters(),
    FedElsewhere(),
    Joints(),
    UnrecordedLoads(),
    ForeignMeters(),
)
_MOST_ROUNDS = 8  # that change the wiring, which bounds the work
# Places that fit alike would take turns for ever, as each refit favours another a little. So each
# round asks this much more of a rival's score: what Kass and Raftery call barely worth a mention.
_BARE_MENTION = 2.0


class Rewiring:
    """`findings` are those that the correction holds, each with its description.

    `is_settled` if the last round changed nothing.
    """

    def __init__(self, kinds: Sequence[Kind], reference: str) -> None:
        self._kinds, self._reference = kinds, reference
        self.findings: list[tuple[Finding, Description]] = []
        self.is_settled, self._rounds, self._barred = True, 0, set[str]()

    def edits(
        self,
        correction: Correction,
        store: SnapshotStore,
        sample: Ints,
        priors: Floats,
        scale: float,
        *,
        is_first: bool,
    ) -> tuple[Edit, ...]:
        """The wiring after one more round. `store` has the faulty meters' readings still in.

        What has been allowed for a misfit with no known cause would hide that cause. So here
        no meter has a wider scatter, and no steady power stands in for a load.
        """
        kinds = [kind for kind in self._kinds if kind.comes_first or not is_first]
        if not kinds:
            return correction.wiring
        errors, is_kept = correction.errors, [e.group != STEADY_POWER for e in correction.lasting]
        assert errors is not None
        faults = [fault for fault in errors.faults if fault.verdict != "noisy"]
        plain = correction.with_lasting(is_kept).with_meters(
            options=(), errors=replace(errors, extra_scatter={}, faults=faults)
        )
        priors = priors[np.append(np.ones(len(correction.parameters), bool), is_kept).astype(bool)]
        with ExitStack() as stack:
            if faults:
                assert plain.errors is not None
                store = stack.enter_context(store.without_faults(plain.errors))
            fitting = Fitting(plain, store, self._reference)
            if not len((solved := fitting.solved(sample)).x):
                return correction.wiring
            residuals, loyalty = Residuals(fitting, solved), _BARE_MENTION * self._rounds
            found = search_wiring(kinds, residuals, priors, scale, self._barred, loyalty)
            self._barred |= found.failed
            self._rounds += not found.is_settled
            self.is_settled = found.is_settled
            if self._rounds > _MOST_ROUNDS:
                return correction.wiring
            lasting = [finding for finding in self.findings if finding[0].kind.is_final]
            new = [
                (finding, finding.kind.described(finding, residuals)) for finding in found.findings
            ]
        self.findings = lasting + new
        edits = tuple(named([finding.edit for finding, _ in self.findings]))
        return correction.wiring if found.is_settled else edits

    def described(self) -> Iterator[tuple[Finding, Description]]:
        """Where a fault of another kind fits about as well, the evidence says so."""
        for finding, description in self.findings:
            if finding.rival:
                kind, edit, _ = finding.rival
                text = f"{description.evidence}; {kind.name(edit)} fits about as well"
                description = replace(description, evidence=text, is_in_doubt=True)
            yield finding, description
