"""Detect a meter that is listed for a customer, but is not on this network at all."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.customers import Customer, metered_customers, withheld_misfit
from dsse_opt.calibration.wiring.fed_elsewhere import Places
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.linearization import CRITICAL
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square, critical_value
from dsse_opt.unknowns.wiring import Edit, ForeignMeter

_LEAST_SNAPSHOTS = 3  # a straight line fits any two


class ForeignMeters(Kind):
    """Its voltage must fit no place, and the other meters must not see the swings of its power.

    Either alone is a fault of the meter or of the record. Its readings are then left out, so the
    finding is never tested again.
    """

    is_final = True

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        customers, places = list(metered_customers(residuals)), cache(lambda: Places(residuals))
        for customer in customers:
            k = customer.voltages[0]
            redundancy = residuals.linear.redundancy[residuals.now.weight[:, k] > 0, k]
            misfit = withheld_misfit(customer, residuals) * redundancy.sum()
            limit = critical_mean_square(len(redundancy), len(customers)) * len(redundancy) ** 2
            if misfit <= limit:
                continue
            cost = sum(_cost_of_no_prediction(k, residuals) for k in customer.voltages)
            at_best_place = misfit - max(places().best_for(customer)[0], 0) * redundancy.sum()
            if at_best_place > cost * len(redundancy) and _is_power_unseen(customer, residuals):
                its_elements = {residuals.names[k].element for k in customer.voltages} | {
                    customer.name
                }
                read = (n for n in residuals.names if n.element in its_elements and not n.is_pseudo)
                as_predicted = [(k, -residuals.withheld_errors[:, k]) for k in customer.voltages]
                yield Candidate(
                    ForeignMeter(customer.name, tuple(read)),
                    customer.name,
                    np.log(FALSE_ALARM / len(customers)) - cost / 2,
                    Effect(errors=as_predicted),
                )

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, ForeignMeter)
        return f"a meter of another network being listed for {edit.customer}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        assert isinstance(finding.edit, ForeignMeter)
        text = (
            "Its meter seems not to be on this network: its voltage fits no place here, and the "
            "other meters do not see its power. Its readings are left out"
        )
        return Description(finding.edit.customer, "bus", text, is_in_doubt=True)


def _is_power_unseen(customer: Customer, residuals: Residuals) -> bool:
    """Whether its power, as the other meters predict it, falls short wherever its reading rises.

    Its own voltage is withheld too. The test is of the slope of that regression, against the
    regression's own scatter, since a learned level may have absorbed the misfit.
    """
    powers, now = residuals.channels.get((customer.name, "p"), []), residuals.now
    its_channels = [*powers, *customer.voltages]
    is_read = (now.weight[:, its_channels] > 0).all(axis=1)
    if not powers or is_read.sum() < _LEAST_SNAPSHOTS:
        return False
    covariance = residuals.linear.error_covariance(
        np.tile(np.array(its_channels), (len(now.weight), 1))
    )[:, its_channels]
    withheld = np.linalg.pinv(covariance) @ residuals.linear.errors[:, its_channels, None]
    excess = (withheld[..., 0] * now.sigma[:, its_channels])[is_read, : len(powers)].sum(axis=1)
    read = now.value[is_read][:, powers].sum(axis=1)
    if not (np.ptp(read) and np.ptp(excess)):
        return False
    correlation = np.corrcoef(read, excess)[0, 1]
    return bool(-correlation * (len(read) - 1) ** 0.5 > critical_value())


def _cost_of_no_prediction(reading: int, residuals: Residuals) -> float:
    """On the scale of chi-square: a foreign voltage is known only by its own mean and spread, which
    is wider than that of a prediction from the other meters."""
    now = residuals.now
    is_read = now.weight[:, reading] > 0
    redundancy = np.maximum(residuals.linear.redundancy[is_read, reading], CRITICAL)
    ratios = now.value[is_read, reading].var() * now.weight[is_read, reading] ** 2 * redundancy
    return float((1 + np.log(np.maximum(ratios, 1))).sum())
