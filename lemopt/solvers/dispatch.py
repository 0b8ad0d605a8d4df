"""Chooses a solver that can take a Program, and completes its answer."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from lemopt.errors import InputError, bad_option, install_hint, listing, nearest
from lemopt.solvers.backends import clarabel, external, highs, ipopt, local
from lemopt.solvers.backends.cones import is_convex
from lemopt.solvers.infeasibility import describe, find_conflict
from lemopt.solvers.program import Program, Solution
from lemopt.solvers.scaling import with_visible_rows

# The classes of model that each back end takes.
ABILITIES = {
    "clarabel": ("QP", "SOCP", "LP"),
    "highs": ("LP", "MILP", "QP"),
    "ipopt": ("nonconvex", "LP", "QP", "SOCP"),
    "newton": ("nonconvex", "SOCP"),
}
_DEFAULTS = {"LP": "highs", "MILP": "highs", "QP": "clarabel", "SOCP": "clarabel"}
_BACK_ENDS = {"clarabel": clarabel, "highs": highs, "ipopt": ipopt, "newton": local}
_WELL_KNOWN = ("scip_direct", "gurobi_direct", "gurobi", "cplex", "xpress", "mosek", "cbc", "glpk")


def has_ipopt() -> bool:
    return find_spec("cyipopt") is not None


def installed() -> dict[str, str]:
    """The solvers that can be used here, and what each is for."""
    built_in = {
        n: ", ".join(kinds) for n, kinds in ABILITIES.items() if n != "ipopt" or has_ipopt()
    }
    return built_in | {name: "through Pyomo" for name in _WELL_KNOWN if external.find(name)}


def check_solver(names: str) -> str:
    """One name, or several between commas, as `solve` takes them, if they are installed."""
    return str(joined(map(_checked, str(names).split(","))))


def joined(solvers: Iterable[str | None]) -> str | None:
    """As a Result names them."""
    return ", ".join(sorted({name for each in solvers for name in split(each)})) or None


def split(solver: str | None) -> list[str]:
    return solver.split(", ") if solver else []


def able(solver: str | None, kind: str) -> str | None:
    """Of the named solvers, the usual one for this class of model, or else one that can take it."""
    names = [name for name in split(solver) if kind in ABILITIES.get(name, [kind])]
    names.sort(key=lambda name: (name != _DEFAULTS.get(kind), name == local.NAME))
    return names[0] if names else None


def _checked(name: str) -> str:
    name = {"cyipopt": "ipopt"}.get(name := name.strip().lower(), name)
    if name == "ipopt" and not has_ipopt():
        raise InputError(
            f"Ipopt is not installed. {install_hint('ipopt')}. On Python 3.14 and Intel macOS, "
            "install cyipopt yourself, or leave the choice of solver to lemopt."
        )
    if name not in ABILITIES and external.find(name) is None:
        known = installed()
        guess = f"Did you mean '{meant}'? " if (meant := nearest(name, known)) else ""
        raise InputError(
            f"The solver '{name}' is unknown or not installed. {guess}"
            f"Installed: {', '.join(known)}."
        )
    return name


def model_class(program: Program) -> str:
    has_products, has_squares = program.products.coefficient.any(), program.Q.data.any()
    if not (has_products or has_squares):
        return "MILP" if program.integer.any() else "LP"
    if program.integer.any():
        return "mixed-integer quadratic"
    return "nonconvex" if not is_convex(program) else "SOCP" if has_products else "QP"


def solve(
    program: Program,
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    duals: bool = True,
    explain: bool = True,
    options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve with the named solver, or else the best one for this class of model.

    With integer variables, `duals` asks for those of the model with the integers fixed.
    `explain` asks for the limits that conflict, where there is no solution.
    `options` are the solver's own.
    """
    solution = _run(program, solver, time_limit, dict(options or {}))
    if solution.status == "infeasible" and explain and not _crossed_limits(program):
        other = None if solution.solver in ABILITIES else solution.solver
        again = partial(solve, solver=other, time_limit=time_limit, explain=False)
        return replace(solution, message=solution.message + describe(find_conflict(program, again)))
    if duals and solution.usable and np.isnan(solution.duals).any():
        return _with_duals(solution, time_limit)
    return solution


def _run(
    program: Program, solver: str | None, time_limit: float | None, options: dict[str, Any]
) -> Solution:
    kind = model_class(program)
    usual = _DEFAULTS.get(kind) or ("ipopt" if has_ipopt() else local.NAME)
    if (name := able(solver or usual, kind)) is None:
        others = [other for other, kinds in ABILITIES.items() if kind in kinds]
        advice = " or ".join(others) or "one that can, such as scip_direct (pip install pyscipopt)"
        who = f"The solver {solver} cannot" if solver else "No built-in solver can"
        raise InputError(f"{who} take this {kind} model. Use {advice}.")
    numbers = (program.c, program.Q.data, program.A.data, program.products.coefficient)
    limits = (program.lower, program.upper, program.row_lower, program.row_upper)
    if not all(np.isfinite(a).all() for a in numbers) or any(np.isnan(a).any() for a in limits):
        return Solution.none(program, "failed", name, "The model has a missing or infinite number.")
    if crossed := _crossed_limits(program):
        message = f"The lower limit of {listing(crossed)} is above its upper limit."
        return Solution.none(program, "infeasible", name, message)
    if (program.lower == program.upper).all():
        return _evaluate(program, name)
    if name == local.NAME and options:
        raise bad_option(name, *next(iter(options.items())))
    if name in _BACK_ENDS:
        return _BACK_ENDS[name].solve(program, time_limit, **options)
    return with_visible_rows(program, lambda p: external.solve(p, name, time_limit, options))


def _crossed_limits(p: Program) -> list[str]:
    pairs = ((p.columns, p.lower > p.upper), (p.rows, p.row_lower > p.row_upper))
    return [
        names.label(at) if at < len(names) else "an unnamed limit"
        for names, crossed in pairs
        for at in np.flatnonzero(crossed)
    ]


def _evaluate(program: Program, name: str) -> Solution:
    """A Program with nothing to choose, which not every solver takes. Any duals are optimal."""
    x = program.lower.copy()
    activity = program.activity(x)
    noise = 1e-9 * (1 + abs(program.A) @ np.abs(x))
    if ((activity < program.row_lower - noise) | (activity > program.row_upper + noise)).any():
        return Solution.none(program, "infeasible", name, "No solution meets all limits.")
    bound = program.sense * program.cost(x)
    return Solution(program, "optimal", x, np.zeros(len(activity)), name, bound=bound)


def _with_duals(solution: Solution, time_limit: float | None) -> Solution:
    """Duals from a built-in solver, with any integers fixed, if it reaches the same cost."""
    program = solution.program
    fixed = program.fixing(program.integer, solution.x[program.integer])
    again = _run(replace(fixed, start=solution.x), None, time_limit, {})
    cost = program.cost(solution.x)
    if not again.usable or program.cost(again.x) > cost + 1e-5 * (1 + abs(cost)):
        return solution
    return replace(solution, x=again.x, duals=again.duals)
