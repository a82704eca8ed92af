"""The Pyomo model of one estimate, as a user gets it to extend and to solve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dsse_opt.estimation.false_optima import unless_absurd
from dsse_opt.formulations.labels import Labels
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.base import Near
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.results.result import Result, announced

if TYPE_CHECKING:
    from dsse_opt.estimation.program import Program


class Problem:
    """What `Estimator.build` returns. `model` is an ordinary Pyomo `ConcreteModel`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> problem = dsse.Estimator(network, pseudo=True).build()
    >>> _ = problem.model.rules.add(problem.expression("load.611", "p", 3) == 150)
    >>> round(problem.solve().injections.query("element == 'load.611'").p_kw.item())
    150
    """

    def __init__(self, program: Program) -> None:
        self.model: pyo.ConcreteModel = program.model
        self._program = program
        program.additions.watch()

    @property
    def labels(self) -> Labels:
        """`nodes` and `paths`: the bus, element and conductor of each index in the model."""
        return self._program.formulation.labels

    def expression(
        self, element: str, quantity: str, phase: str | int, *, side: int | None = None
    ) -> Any:
        """A Pyomo expression for anything that a reading could hold, in its default unit."""
        task = self._program.task
        probe = task.settings.locator.probe(element, quantity.lower(), str(phase).lower(), side)
        probe = probe.on(task.layout.reduction)
        start = MeasurementFunction([probe], len(task.start))(task.start)[0]
        return probe.base * self._program.express(probe, Near.fixed(float(start)))

    def solve(self) -> Result:
        """Solve the model as it now stands. Raises `SolveError` unless the solver converges."""
        return announced(unless_absurd(self._program.task, self._program.solve()))

    def __repr__(self) -> str:
        return (
            f"<Problem of {self.model.name!r}: {self.model.nvariables()} "
            f"variables, {self.model.nconstraints()} constraints>"
        )
