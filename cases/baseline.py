"""A whole method of your own, as a baseline: the power flow of the loads that are on record."""

import dsse_opt as dsse


def estimate(network, readings):
    """It ignores the readings, so it shows what an estimator gains from them."""
    return dsse.power_flow(network).voltages[["bus", "phase", "vm_pu", "va_deg"]]
