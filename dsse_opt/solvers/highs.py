"""HiGHS, for linear, convex quadratic and mixed-integer programs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.options import plain
from dsse_opt.solvers.solution import DualSolution

DEFAULTS: dict[str, Any] = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # a switch's impedance is small, not zero
}
# The unit in which steps go to HiGHS, and its tolerance in that unit. Its QP solver rounds small
# values to zero, while a step of 1e-4 can be many sigmas.
_SCALES = {"LP": (2.0**-7, {}), "QP": (2.0**-17, {"kkt_tolerance": 1e-3})}
_MIXED = {"mip_feasibility_tolerance": 1e-8, "mip_rel_gap": 1e-6}
_STATUS = {
    "kInfeasible": "infeasible",
    "kIterationLimit": "iteration_limit",
    "kTimeLimit": "time_limit",
}


def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> DualSolution:
    if problem.kind == "NLP":
        raise InputError(
            "HiGHS takes only linear constraints and a linear or quadratic objective, "
            f"but {problem.first_curved()} is nonlinear: use ipopt"
        )
    unit, tolerances = _SCALES[problem.kind]
    highs = _with_options({**tolerances, **options})
    # In terms of the step from the start, a variable that nothing determines stays where it was.
    highs.passModel(_step_model(problem, unit))
    info = _run(highs)
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count
    found, slope = highs.getSolution(), unit if problem.kind == "QP" else 1
    return DualSolution(
        "highs",
        problem.start + unit * np.array(found.col_value),
        sum(max(count, 0) for count in counts),
        slope * np.array(found.row_dual),
        slope * np.array(found.col_dual),
    )


class Mixed:
    """Minimise `cost x`, with some of x `whole`. It is solved for the step from `origin`."""

    def __init__(
        self,
        cost: Vector,
        bounds: Vector,
        whole: Vector,
        origin: Vector,
        options: Mapping[str, Any],
    ) -> None:
        self._highs, self._cost, self._origin = _with_options({**_MIXED, **options}), cost, origin
        columns = np.arange(len(cost), dtype=np.int32)
        self._highs.addVars(len(cost), *(bounds - origin))
        self._highs.changeColsCost(len(cost), columns, cost)
        self._highs.changeColsIntegrality(len(cost), columns, whole.astype(np.uint8))

    def add_rows(self, rows: Any, lower: Vector, upper: Vector) -> None:
        rows, at = sparse.csr_array(rows), rows @ self._origin
        entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        self._highs.addRows(len(at), lower - at, upper - at, *entries)

    def run(self) -> tuple[Vector, float, int]:
        """The best point, a bound below which there is none, and the nodes that were searched."""
        info, step = _run(self._highs), np.array(self._highs.getSolution().col_value)
        bound = info.mip_dual_bound + float(self._cost @ self._origin)
        return self._origin + step, bound, max(info.mip_node_count, 1)


def _with_options(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in {**DEFAULTS, **plain(options)}.items():
        _set(highs, name, value)
    return highs


def _run(highs: Any) -> Any:
    highs.run()
    if (status := highs.getModelStatus()).name == "kUnboundedOrInfeasible":
        status = _unbounded_or_infeasible(highs)
    if status != highspy.HighsModelStatus.kOptimal:
        reason = highs.modelStatusToString(status)
        if status.name == "kUnbounded":
            reason += ": the constraints can be met, but the objective falls without limit"
        if status.name == "kSolveError":
            reason += "; ipopt takes this model too, and is the more reliable on QPs"
        raise SolveError(f"HiGHS found no solution: {reason}", _STATUS.get(status.name, "failed"))
    return highs.getInfo()


def _unbounded_or_infeasible(highs: Any) -> Any:
    """HiGHS's presolve may not say which. With no costs, a model cannot be unbounded."""
    count = highs.getNumCol()
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.zeros(count))
    highs.run()
    status, statuses = highs.getModelStatus(), highspy.HighsModelStatus
    known = {
        statuses.kOptimal: statuses.kUnbounded,
        statuses.kUnboundedOrInfeasible: statuses.kInfeasible,
    }
    return known.get(status, status)


def _set(highs: Any, name: str, value: Any) -> None:
    try:
        refused = highs.setOptionValue(name, value) == highspy.HighsStatus.kError
    except TypeError:
        refused = True
    if refused:
        raise InputError(
            f"HiGHS does not take the option {name}={value!r}. Check its name and its value in "
            "the documentation of HiGHS"
        )


def _step_model(problem: CompiledProblem, unit: float) -> Any:
    x, model = problem.start, highspy.HighsModel()
    lp, rows, matrix = model.lp_, problem.constraints(x), problem.jacobian_matrix(x).tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = problem.gradient(x) / (unit if problem.kind == "QP" else 1)
    lp.col_lower_, lp.col_upper_ = (np.array([problem.lower, problem.upper]) - x) / unit
    lp.row_lower_, lp.row_upper_ = (np.array([problem.row_lower, problem.row_upper]) - rows) / unit
    _fill(lp.a_matrix_, matrix)
    if problem.kind == "QP":
        entries = problem.hessian(x, np.zeros(len(rows)), 1.0), problem.hessianstructure()
        model.hessian_.dim_ = len(x)
        _fill(model.hessian_, sparse.csc_array(entries, shape=(len(x), len(x))))
    return model


def _fill(target: Any, matrix: Any) -> None:
    target.start_, target.index_, target.value_ = matrix.indptr, matrix.indices, matrix.data
