"""Run CasADi's Ipopt, on the compiled problem's own values and derivatives."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.solution import DualSolution

# CasADi is to add nothing of its own: no output, no checks and no derivatives.
_PASSIVE = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "inputs_check": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
}


class _Function(casadi.Callback):
    """Hands NumPy views of CasADi's buffers to one Python function for each output.

    CasADi would print an exception and carry on, so it is kept in `raised` instead.
    """

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: Sequence[tuple[Any, Callable[..., Any]]],
        raised: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._raised = inputs, outputs, raised
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[index])

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        try:
            values = [np.frombuffer(buffer or b"") for buffer in arguments]
            for (_, function), buffer in zip(self._outputs, results, strict=True):
                if buffer:
                    np.frombuffer(buffer)[:] = np.nan if self._raised else function(*values)
        except BaseException as error:
            self._raised.append(error)
        return 0


def version() -> str:
    headers = Path(casadi.__file__).parent.glob("include/coin*/IpoptConfig.h")
    found = re.search(r'IPOPT_VERSION "(.+)"', "".join(path.read_text() for path in headers))
    return found[1] if found else f"casadi-{casadi.__version__}"


def takes(name: str, value: str | float) -> bool:
    # CasADi would round a real number for an option that wants a whole one.
    is_rounded = type(value) is float and "is_int()" in _objection(name, "")
    return not is_rounded and not _objection(name, value)


@lru_cache(maxsize=256, typed=True)
def _objection(name: str, value: str | float) -> str:
    x, options = casadi.SX.sym("x"), {"option_file_name": "", name: value}
    try:
        with redirect_stdout(io.StringIO()):
            casadi.nlpsol("probe", "ipopt", {"x": x, "f": x * x}, {"ipopt": options})
    except (RuntimeError, NotImplementedError) as error:
        return str(error)
    return ""


def run(problem: CompiledProblem, options: Mapping[str, Any]) -> tuple[str, DualSolution]:
    size, rows, dense = len(problem.start), len(problem.rows), casadi.Sparsity.dense
    raised: list[BaseException] = []
    first, by_column = _pattern(rows, size, *problem.jacobianstructure())
    second, upper = _pattern(size, size, *problem.hessianstructure()[::-1])
    objective = dense(1), lambda x, _: problem.objective(x)
    constraints = dense(rows), lambda x, _: problem.constraints(x)
    gradient = dense(size), lambda x, _: problem.gradient(x)
    jacobian = first, lambda x, _: problem.jacobian(x)[by_column]
    hessian = second, lambda x, _, factor, weights: problem.hessian(x, weights, factor[0])[upper]
    f, g = (_Function((size, 0), [output], raised) for output in (objective, constraints))
    derivatives = {
        "grad_f": _Function((size, 0), [objective, gradient], raised),
        "jac_g": _Function((size, 0), [constraints, jacobian], raised),
        "hess_lag": _Function((size, 0, 1, rows), [hessian], raised),
    }
    x, p = casadi.MX.sym("x", size), casadi.MX.sym("p", 0)
    nlp = {"x": x, "p": p, "f": f(x, p), "g": g(x, p)}
    ipopt = casadi.nlpsol("ipopt", "ipopt", nlp, {**_PASSIVE, **derivatives, "ipopt": options})
    bounds = {"lbx": problem.lower, "ubx": problem.upper}
    found = ipopt(x0=problem.start, lbg=problem.row_lower, ubg=problem.row_upper, **bounds)
    if raised:
        raise raised[0]
    report = ipopt.stats()
    x, of_rows, of_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    iterations = report["iter_count"] if "iterations" in report else 0
    return report["return_status"], DualSolution("ipopt", x, iterations, -of_rows, -of_bounds)


def _pattern(height: int, width: int, rows: Any, columns: Any) -> tuple[Any, Any]:
    """CasADi's sparsity for these entries, and the order in which it stores them."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(width + 1))
    return casadi.Sparsity(height, width, starts.tolist(), rows[order].tolist()), order
