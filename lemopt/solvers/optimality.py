"""Holds a solver's claim of an optimum against the optimality conditions."""

from dataclasses import replace

import numpy as np

from lemopt.solvers.program import Solution, with_entries

TOLERANCE = 1e-4
UNPROVEN = "The solver's answer does not meet the optimality conditions, so it is not proven."


def gap(solution: Solution) -> float:
    """What the multipliers leave to gain, as a share of the cost at stake.

    In a convex model, no answer is better by more. A variable with no bound on the side to which
    it would move counts as moving by its own size.
    """
    p, x, y = solution.program, solution.x, solution.duals
    activity, reduced = p.activity(x), p.reduced_costs(x, y)
    size = np.abs(x) + (np.abs(x).mean() if p.units is None else p.units)
    reach = with_entries(p.A, abs(p.A.data)) @ size + np.abs(activity)
    column_slack = np.minimum(np.where(reduced > 0, x - p.lower, p.upper - x), size)
    row_slack = np.minimum(np.where(y > 0, activity - p.row_lower, p.row_upper - activity), reach)
    left = np.abs(reduced) @ np.abs(column_slack) + np.abs(y) @ np.abs(row_slack)
    at_stake = np.abs(p.c) @ size + size @ (with_entries(p.Q, abs(p.Q.data)) @ size)
    return float(left / at_stake) if at_stake else 0.0


def confirmed(solution: Solution) -> Solution:
    """`feasible` in place of `optimal` unless its multipliers, or a MILP's bound, bear it out."""
    program = solution.program
    if solution.status != "optimal":
        return solution
    if program.integer.any() or np.isnan(solution.duals).any():
        cost, bound = program.cost(solution.x), program.sense * solution.bound
        is_proven = not cost - bound > TOLERANCE * (np.abs(program.c) @ np.abs(solution.x) + 1e-5)
    else:
        is_proven = gap(solution) <= TOLERANCE
    return solution if is_proven else replace(solution, status="feasible", message=UNPROVEN)
