"""Ipopt through cyipopt, with exact derivatives: every model here is at most quadratic."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from lemopt.errors import bad_option, require
from lemopt.solvers.backends.cones import is_convex
from lemopt.solvers.program import TIME_LIMIT, Program, Solution
from lemopt.solvers.scaling import centred, scale, without_far_bounds

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "constr_viol_tol": 1e-9,
    "acceptable_tol": 1e-8,  # Ipopt's default for `tol`
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-6,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 0,  # AMD, which is quickest on trees
    "max_iter": 1000,
}
_SOLVED, _INFEASIBLE, _OUT_OF_STEPS, _OUT_OF_TIME = (0, 1), 2, -1, (-4, -5)
_SQUARE = 6  # a point that meets as many equations as there are variables


class _Derivatives:
    """The callbacks that cyipopt asks for."""

    def __init__(self, program: Program) -> None:
        self.p = program
        A, Q = program.A.tocoo(), sp.tril(program.Q).tocoo()
        row, i, j, _ = program.products
        self.slopes, self.curvatures = A.data, Q.data
        self.jacobian_places = np.r_[A.row, row, row], np.r_[A.col, i, j]  # Ipopt adds up repeats
        self.hessian_places = np.r_[Q.row, j], np.r_[Q.col, i]
        self.objective, self.constraints = program.cost, program.activity

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.p.c + self.p.Q @ x

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.jacobian_places

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        _, i, j, coefficient = self.p.products
        return np.r_[self.slopes, coefficient * x[j], coefficient * x[i]]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hessian_places

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        row, i, j, coefficient = self.p.products
        return np.r_[weight * self.curvatures, multipliers[row] * coefficient * (1 + (i == j))]


def solve(original: Program, time_limit: float | None = None, /, **options: Any) -> Solution:
    """On a nonconvex Program the answer is a local one, so at best `feasible`."""
    attempt = partial(_solve, time_limit=time_limit, options=options)
    return centred(original, partial(without_far_bounds, solve=attempt))


def _solve(original: Program, time_limit: float | None, options: dict[str, Any]) -> Solution:
    cyipopt = require("cyipopt", "ipopt")
    scaled = scale(original)
    p = scaled.program
    problem = cyipopt.Problem(
        len(p.c), p.A.shape[0], _Derivatives(p), p.lower, p.upper, p.row_lower, p.row_upper
    )
    limit = {"max_cpu_time": float(time_limit)} if time_limit else {}
    for name, value in (_OPTIONS | limit | options).items():
        for form in (value, float(value)) if type(value) is int else (value,):
            with suppress(TypeError):
                problem.add_option(name, form)
                break
        else:
            raise bad_option("ipopt", name, value)
    start = np.zeros(len(p.c)) if p.start is None else np.nan_to_num(p.start)
    x, info = problem.solve(np.clip(start, p.lower, p.upper))

    convex = is_convex(p)
    if info["status"] in _SOLVED:
        status, bound = ("optimal", p.sense * p.cost(x)) if convex else ("feasible", np.nan)
        return scaled.restore(Solution(p, status, x, -info["mult_g"], "ipopt", bound=bound))
    if info["status"] == _SQUARE:
        return scaled.restore(Solution(p, "feasible", x, np.full(p.A.shape[0], np.nan), "ipopt"))
    if info["status"] == _INFEASIBLE:
        doubt = "" if convex else " Ipopt searches locally, so this is not a proof."
        message = f"No solution meets all limits.{doubt}"
        return Solution.none(original, "infeasible", "ipopt", message)
    status = "not_converged" if info["status"] in (_OUT_OF_STEPS, *_OUT_OF_TIME) else "failed"
    cause = TIME_LIMIT if info["status"] in _OUT_OF_TIME else ""
    return Solution.none(original, status, "ipopt", f"Ipopt: {info['status_msg'].decode()}", cause)
