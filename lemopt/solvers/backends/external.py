"""Any other solver that Pyomo knows, by name."""

import logging
import threading
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from lemopt.errors import InputError, listing
from lemopt.solvers.program import TIME_LIMIT, UNBOUNDED, Program, Solution

_TIME_OPTIONS = {
    "scip": "limits/time",
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "highs": "time_limit",
    "glpk": "tmlim",
    "cbc": "seconds",
    "xpress": "maxtime",
    "mosek": "dparam.optimizer_max_time",
    "ipopt": "max_cpu_time",
}
_GAP_OPTIONS = {"highs": "mip_rel_gap", "gurobi": "MIPGap"}  # their default gap is 1e-4
_ONE_AT_A_TIME = threading.Lock()  # Pyomo redirects the whole process's output as a solver runs
GAP = 1e-7  # a wider one proves nothing
_OUTCOMES = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "feasible",
    "feasible": "feasible",
    "infeasible": "infeasible",
    "maxTimeLimit": "not_converged",
    "maxIterations": "not_converged",
}


def find(name: str) -> Any:
    """The solver if it is installed, else None."""
    with _ONE_AT_A_TIME, LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # each interface fails in its own way
            return None


def solve(program: Program, name: str, time_limit: float | None, given: dict[str, Any]) -> Solution:
    """The solution without duals, as interfaces disagree on their sign and many give none."""
    solver, model = find(name), _as_model(program)
    options = {key: 1e-9 for family, key in _GAP_OPTIONS.items() if family in name}
    if time_limit:
        option = next((key for family, key in _TIME_OPTIONS.items() if family in name), None)
        if option is None:
            raise InputError(f"lemopt cannot pass a time limit to '{name}'. Remove time_limit.")
        options[option] = int(np.ceil(time_limit)) if "glpk" in name else time_limit
    try:
        with _ONE_AT_A_TIME, LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            results = solver.solve(model, load_solutions=False, options=options | given)
            outcome = str(results.solver.termination_condition)
            status = _OUTCOMES.get(outcome, "failed")
            if status == "not_converged" and program.integer.any() and _has_incumbent(results):
                status = "feasible"
            if status not in ("optimal", "feasible"):
                cause = {"maxTimeLimit": TIME_LIMIT, "unbounded": UNBOUNDED}.get(outcome, "")
                message = f"{name} stopped with: {outcome}."
                return Solution.none(program, status, name, message, cause)
            model.solutions.load_from(results)
    except Exception as error:  # such as a licence, or a class of model that it does not take
        if given and isinstance(error, LookupError | ValueError | AttributeError | TypeError):
            raise InputError(
                f"The solver {name} refuses the options {listing(given)}: {error}"
            ) from None
        return Solution.none(program, "failed", name, f"{name} failed: {error}")
    x = np.array([variable.value or 0.0 for variable in model.x.values()])
    x = np.clip(np.where(program.integer, np.round(x), x), program.lower, program.upper)
    cost = program.cost(x)
    bound = cost if status == "optimal" else np.nan
    if program.integer.any() and np.isfinite(proven := _number(results.problem.lower_bound)):
        bound = min(proven, cost)
        status = status if cost - bound <= GAP * (1 + abs(cost)) else "feasible"
    message = "" if status == "optimal" else f"{name} stopped without proof of the optimum."
    duals = np.full(program.A.shape[0], np.nan)
    return Solution(program, status, x, duals, name, message, program.sense * bound)


def _has_incumbent(results: Any) -> bool:
    return len(results.solution) > 0 and abs(_number(results.problem.upper_bound)) < 1e19


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else np.nan


def _as_model(p: Program) -> pyo.ConcreteModel:
    def limits(low: float, high: float) -> list[float | None]:
        return [float(limit) if np.isfinite(limit) else None for limit in (low, high)]

    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(p.c)),
        bounds=lambda _, at: tuple(limits(p.lower[at], p.upper[at])),
        domain=lambda _, at: pyo.Integers if p.integer[at] else pyo.Reals,
    )
    x = list(model.x.values())
    terms: list[list[Any]] = [[] for _ in p.row_lower]
    A, Q = p.A.tocoo(), p.Q.tocoo()
    for row, column, value in zip(A.row, A.col, A.data.tolist(), strict=True):
        terms[row].append(value * x[column])
    for row, i, j, value in zip(*(array.tolist() for array in p.products), strict=True):
        terms[row].append(value * x[i] * x[j])
    model.rows = pyo.ConstraintList()
    for row, row_terms in enumerate(terms):
        low, high = limits(p.row_lower[row], p.row_upper[row])
        body = pyo.quicksum(row_terms or [0 * x[0]])
        if low is not None or high is not None:
            model.rows.add(body == low if low == high else (low, body, high))
    cost = [value * x[at] for at, value in enumerate(p.c.tolist()) if value]
    cost += [
        v / 2 * x[i] * x[j] for i, j, v in zip(Q.row, Q.col, Q.data.tolist(), strict=True) if v
    ]
    model.cost = pyo.Objective(expr=pyo.quicksum(cost or [0 * x[0]]) + p.offset)
    return model
