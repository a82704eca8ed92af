"""Run cyipopt's Ipopt."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import cyipopt

from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.solution import DualSolution

_OUTCOMES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
    -100: "Unrecoverable_Exception",
    -101: "NonIpopt_Exception_Thrown",
    -102: "Insufficient_Memory",
}


class _Callbacks:
    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self.iterations = problem, 0
        self.raised: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def hessian(self, *arguments: Any) -> Any:
        try:
            return self._problem.hessian(*arguments)
        except BaseException as error:  # cyipopt passes on those of every callback but this one
            self.raised = error
            raise

    def intermediate(self, _mode: int, iteration: int, *_: Any) -> bool:
        self.iterations = iteration
        return self.raised is None


def version() -> str:
    return ".".join(map(str, cyipopt.IPOPT_VERSION))


def takes(name: str, value: str | float) -> bool:
    try:
        _silent_ipopt().add_option(name, value)
    except TypeError:
        return False
    return True


@cache
def _silent_ipopt() -> Any:
    """Ipopt prints why it refuses an option, until a solve has put `print_level` into effect."""
    square = SimpleNamespace(objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    ipopt = cyipopt.Problem(1, 0, square)
    for option in (("sb", "yes"), ("print_level", 0), ("option_file_name", "")):
        ipopt.add_option(*option)
    ipopt.solve([0.0])
    return ipopt


def run(problem: CompiledProblem, options: Mapping[str, Any]) -> tuple[str, DualSolution]:
    callbacks = _Callbacks(problem)
    ipopt = cyipopt.Problem(
        len(problem.start),
        len(problem.rows),
        callbacks,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
    )
    for name, value in options.items():
        ipopt.add_option(name, value)
    x, report = ipopt.solve(problem.start)
    if callbacks.raised:
        raise callbacks.raised
    multipliers = -report["mult_g"], report["mult_x_L"] - report["mult_x_U"]
    point = DualSolution("ipopt", x, callbacks.iterations, *multipliers)
    return _OUTCOMES.get(report["status"], "Internal_Error"), point
