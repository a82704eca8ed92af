"""An unbalanced power flow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsse_opt.errors import SolveError, listing
from dsse_opt.network.arrays import Complexes, scaled
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.demand import Demand
from dsse_opt.network.network import Network
from dsse_opt.network.newton_power_flow import newton
from dsse_opt.network.state import State

_TOLERANCE_PU = 1e-11
_MAX_ITERATIONS = 100


def power_flow(network: Network) -> State:
    """Solve the network with its own loads, generators and sources.

    A fixed-point iteration with one factorisation solves most feeders. Newton's method takes the
    rest, and any network with a generator that holds its voltage.

    Parameters
    ----------
    network : Network
        Use `Network.with_powers` for other loads than those on record.

    Returns
    -------
    State
        Every voltage, flow and injection.

    Raises
    ------
    SolveError
        If the loads are more than the network can feed.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> round(dsse.power_flow(dsse.cases.baran_wu33()).losses_kw)
    203
    """
    circuit, demand = network.grid.assembly.circuit, network.grid.demand
    state = next((attempt for attempt in _attempts(circuit, demand) if attempt is not None), None)
    if state is None:
        raise SolveError(
            f"the power flow of {network.name} does not converge: are its loads too large?"
        )
    level = demand.held @ (np.abs(demand.across @ state[: circuit.nodes]) / demand.rated)
    if names := [demand.holders[k] for k in np.flatnonzero(abs(level - demand.set_point) > 1e-6)]:
        raise SolveError(
            f"{listing(names)} hold one bus at different voltages. Give them the same set point"
        )
    return State(network, state)


def _attempts(circuit: Circuit, demand: Demand) -> Iterator[Complexes | None]:
    nothing = np.zeros(circuit.legs.shape[0], complex)
    if demand.holders:  # with its generators idle, a transmission network may be near resonance
        bare = replace(circuit, shunt=0 * circuit.shunt)
        yield newton(circuit, demand, bare.solver(circuit.leak())(nothing))
    # Each injection is its nominal admittance plus a correcting current.
    admittance = demand.power.conj() / demand.rated**2 + 1e-12
    linear = scaled(admittance, demand.across, np.ones(circuit.nodes))
    solve = circuit.solver(demand.to_legs @ linear)
    state = start = solve(nothing)
    change = np.inf
    for _ in range(0 if demand.holders else _MAX_ITERATIONS):
        volts = state[: circuit.nodes]
        state = solve(demand.to_legs @ (demand.currents(volts) - linear @ volts))
        change = np.abs(state[: circuit.nodes] - volts).max()
        if change < _TOLERANCE_PU:
            yield state
        if not change < 1e6:
            break
    if change < 1e-2:  # it creeps: near the limit, or where only the loads ground a section
        yield newton(circuit, demand, state)
    yield newton(circuit, demand, start)
