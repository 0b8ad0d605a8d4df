"""Local optima of nonconvex quadratic Programs, on SciPy's sparse LU alone.

Newton steps on the optimality conditions come first, as they need only a few factorisations. An
interior-point method takes what they cannot settle. An answer counts only if it meets those
conditions, and no direction is found in which the cost curves down.
"""

import time
from dataclasses import replace

import numpy as np

from lemopt.solvers.backends.cones import is_convex
from lemopt.solvers.backends.local import interior, newton
from lemopt.solvers.backends.local.conditions import Conditions, Iterate
from lemopt.solvers.program import TIME_LIMIT, Program, Solution
from lemopt.solvers.scaling import scale

NAME = "newton"
QUICK, BOLD, CAREFUL = ("newton",), ("bold",), ("careful",)
INTERIOR = BOLD + CAREFUL
THOROUGH = QUICK + INTERIOR


def solve(
    program: Program,
    time_limit: float | None = None,
    duals: np.ndarray | None = None,
    *,
    methods: tuple[str, ...] = THOROUGH,
    memory: dict[str, np.ndarray] | None = None,
) -> Solution:
    """From `program.start`, and the `duals` of a similar Program's answer if there is one.

    The `methods` are tried in turn. One `memory` speeds up a run of Programs of one shape.
    """
    deadline = time.monotonic() + (time_limit or np.inf)
    scaled = scale(program)
    p = scaled.program
    conditions = Conditions(p, {} if memory is None else memory)
    x = np.clip(np.zeros(len(p.c)) if p.start is None else np.nan_to_num(p.start), p.lower, p.upper)
    y = np.zeros(len(p.row_lower)) if duals is None else duals * scaled.row_unit / scaled.cost_unit
    with np.errstate(all="ignore"):  # a step that overflows is refused like any other bad one
        found = None
        for method in methods:
            if method == "newton":
                found = found or newton.solve(conditions, Iterate(x, np.nan_to_num(y)), deadline)
            else:
                found = found or interior.solve(conditions, x, deadline, method == "careful")
    if found is None:
        late = time.monotonic() > deadline
        message = "The time limit was reached." if late else "No local optimum was found."
        return Solution.none(program, "not_converged", NAME, message, TIME_LIMIT * late)
    x = np.clip(found.x, p.lower, p.upper)
    return scaled.restore(Solution(p, "optimal" if is_convex(p) else "feasible", x, found.y, NAME))


def confirm(solution: Solution, time_limit: float | None = None) -> Solution:
    """Another solver's answer, refined until its multipliers meet the optimality conditions."""
    program = solution.program
    held = program.fixing(program.integer, solution.x[program.integer])
    again = solve(replace(held, start=solution.x), time_limit, solution.duals)
    return replace(again, program=program, solver=solution.solver)
