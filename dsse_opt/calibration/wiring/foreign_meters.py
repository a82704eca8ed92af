"""A meter that is listed for a customer, and is not on this network at all."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.customers import metered_customers, withheld_misfit
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square
from dsse_opt.unknowns.wiring import Edit, ForeignMeter


class ForeignMeters(Kind):
    """Its voltage must misfit, and the swings of its power must be missing from the other meters.

    Either alone is a fault of the meter or of the record. Its readings are then left out, so the
    finding is never tested again.
    """

    comes_last = True

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        customers, now = list(metered_customers(residuals)), residuals.now
        for customer in customers:
            k, powers = customer.voltages[0], residuals.channels.get((customer.name, "p"), [])
            redundancy = residuals.linear.redundancy[now.weight[:, k] > 0, k]
            misfit = withheld_misfit(customer, residuals) * redundancy.sum()
            limit = critical_mean_square(len(redundancy), len(customers)) * len(redundancy) ** 2
            if powers and misfit > limit:
                value, weight = np.nan_to_num(now.value[:, powers]), now.weight[:, powers]
                mean = value.sum(axis=0) / np.maximum((weight > 0).sum(axis=0), 1)
                own = {residuals.names[k].element for k in customer.voltages} | {customer.name}
                read = (n for n in residuals.names if n.element in own and not n.is_pseudo)
                yield Candidate(
                    ForeignMeter(customer.name, tuple(read)),
                    customer.name,
                    np.log(FALSE_ALARM / len(customers)),
                    Effect(errors=list(zip(powers, ((value - mean) * weight).T, strict=True))),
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
