"""Name a mistake in the readings, such as a wrong sign, if undoing it makes them fit."""

from __future__ import annotations

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.assessment import Assessment, linearized
from dsse_opt.diagnostics.input_mistakes import Blunder, candidates
from dsse_opt.diagnostics.linearization import CRITICAL
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.errors import DsseError, SolveError, listing
from dsse_opt.formulations.ivr_matrices import Shortcut, System
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.measurements.observations import Observations, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.arrays import Complexes
from dsse_opt.network.network import Network
from dsse_opt.solvers.gauss_newton import least_squares

_LEAST_SIGMAS = 2 * CLASS_SIGMAS  # two sound meters can differ by this much, with no blunder
# These bound the work: the candidates of each kind that are solved in full, the hints, and the
# neighbours that are tried for a wrong phase.
_TRIALS = {"sign": 3, "unit": 4, "line-to-line": 2, "phase": 8}
_MOST_HINTS, _NEIGHBOURS = 3, 30
# Of chi-square: another blunder that fits within this cannot be ruled out.
_TIE = -2 * np.log(FALSE_ALARM)


@dataclass(frozen=True, eq=False)
class _Fit:
    blunder: Blunder
    chi_square: float
    seen: Observations
    system: System
    states: Complexes


def hints(assessment: Assessment) -> list[dict[str, Any]]:
    """The blunders that explain as much of a snapshot's misfit as its worst reading does.

    The linear model picks a few candidates, and each is then corrected and solved in full.
    """
    found: list[dict[str, Any]] = []
    system, linear, seen = assessment.system, assessment.linear, assessment.observations
    while len(found) < _MOST_HINTS:
        network, before = system.layout.network, linear.chi_square[0]
        errors, redundancy = linear.errors[0], linear.redundancy[0]
        worst = np.max(errors**2 / np.where(redundancy > CRITICAL, redundancy, np.inf))
        if worst < _LEAST_SIGMAS**2:
            break
        by_kind = defaultdict(list)
        for blunder in candidates(network, seen, errors, redundancy):
            if blunder.promise > 0.2 * worst:
                by_kind[blunder.kind].append(blunder)
        likely = [
            blunder
            for kind, blunders in by_kind.items()
            for blunder in heapq.nlargest(_TRIALS[kind], blunders, key=lambda item: item.promise)
        ]
        fits = _fits(network, seen, likely, system.reference)
        if not fits or before - fits[0].chi_square < 0.98 * worst - 4:
            break
        first = fits[0].blunder
        others = [item for item in by_kind[first.kind] if item not in likely]
        # Those that were not tried may be as good as the linear model says they are.
        close = [item for item in others if item.promise > first.promise - _TIE]
        if first.kind == "phase":  # there it says little: any neighbour may draw as much
            alike = sorted((b for b in others if b.claim == first.claim), key=lambda b: -b.promise)
            fits += _fits(network, seen, alike[:_NEIGHBOURS], system.reference)
            fits.sort(key=lambda fit: fit.chi_square)
            close = alike[_NEIGHBOURS:]
        best, seen = fits[0], fits[0].seen
        found.append(_described(fits, close))
        system, linear = best.system, linearized(best.system, best.states, seen.snapshot[None])
    return found


def hint_after_failure(network: Network, seen: Observations, reference: str) -> str | None:
    """With no estimate there are no residuals. Try the widest blunders, and the largest power's."""
    nothing, largest = np.zeros(len(seen)), int(np.abs(seen.snapshot.value).argmax())
    likely = [
        blunder
        for blunder in candidates(network, seen, nothing, nothing)
        if blunder.kind == "unit"
        and ("every" in blunder.subject or (largest in blunder.readings and blunder.factor < 1))
    ]
    fits = _fits(network, seen, sorted(likely, key=lambda item: item.factor)[:10], reference)
    return _described(fits, [])["message"] if fits and fits[0].chi_square < 5 * len(seen) else None


def _fits(
    network: Network, seen: Observations, blunders: list[Blunder], reference: str
) -> list[_Fit]:
    """Those that can be solved once they are corrected, best first."""
    fits = []
    for blunder in blunders:
        try:
            fits.append(_fit(blunder, *blunder.corrected(network, seen), reference))
        except DsseError:
            continue
    return sorted(fits, key=lambda fit: fit.chi_square)


def _fit(blunder: Blunder, network: Network, table: pd.DataFrame, reference: str) -> _Fit:
    seen = observe(Locator(network), table)
    system = System(lay_out(network, seen, reduce=True), reference)
    now = seen.snapshot[None]
    found = least_squares(Shortcut(system, now), system.unknowns(Starts(system)(now)))
    if not found.iterations[0]:
        raise SolveError("the corrected readings have no estimate")
    return _Fit(
        blunder, float(np.square(found.residuals).sum()), seen, system, system.states(found.x)
    )


def _described(fits: list[_Fit], untried: list[Blunder]) -> dict[str, Any]:
    best = fits[0].blunder
    message = f"{best.subject} seems {best.claim}"
    close = [
        fit.blunder for fit in fits[1:] if fit.chi_square < fits[0].chi_square + _TIE
    ] + untried
    if rivals := {
        item.subject: 0 for item in close if set(best.readings).isdisjoint(item.readings)
    }:
        message += f" (or else it is {listing(list(rivals))})"
    return {"kind": best.kind, "subject": best.subject, "message": message}
