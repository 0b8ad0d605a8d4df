"""Rescales a Program so that solvers' absolute tolerances mean the same in any units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lemopt.solvers.program import Program, Solution, with_entries

COST_SPREAD = 50  # the most that a cone program's largest cost may be, once scaled
OFF_CENTRE = 10  # times the usual size of a variable, or of a cost
TINY = 1e-4
FAR = 1e4  # times a variable's stated size: a bound beyond this is likely to stand for no limit


@dataclass(frozen=True)
class Scaled:
    original: Program
    program: Program
    column_unit: np.ndarray
    row_unit: np.ndarray
    cost_unit: float

    def restore(self, solution: Solution) -> Solution:
        return replace(
            solution,
            program=self.original,
            x=solution.x * self.column_unit,
            duals=solution.duals * self.cost_unit / self.row_unit,
            bound=solution.bound * self.cost_unit,
        )


def scale(program: Program) -> Scaled:
    """Variables by their `units`, or else by the usual bound; rows and objective to about 1."""
    p = program
    unit = p.units
    if unit is None:
        limits = np.r_[p.lower, p.upper]
        if not (np.isfinite(limits) & (limits != 0)).any() and not len(p.products.row):
            limits = np.r_[p.row_lower, p.row_upper]
        unit = np.full(len(p.c), _usual(limits) if not len(p.products.row) else 1.0)
    unit = np.where(p.integer, 1.0, power_of_two(unit))

    A, Q, products = p.A, p.Q, p.products
    row_of = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    entries = A.data * unit[A.indices]
    curved = products.coefficient * unit[products.i] * unit[products.j]
    largest = np.zeros(A.shape[0])
    np.maximum.at(largest, np.r_[row_of, products.row], np.abs(np.r_[entries, curved]))
    row_unit = power_of_two(np.where(largest > 0, largest, 1.0))

    c = p.c * unit
    hessian = Q.data * unit[Q.indices] * np.repeat(unit, np.diff(Q.indptr))
    real = abs(c) > 1e-12 * abs(c).max(initial=0.0)  # the rest is rounding
    usual = _usual(c[real] if c.any() else hessian)
    if p.units is not None and len(products.row):  # many tiny terms, such as losses, do not count
        usual = max(usual, np.abs(c[p.lower < p.upper]).max(initial=0.0) / COST_SPREAD)
    cost_unit = float(power_of_two(np.array(usual)))
    scaled = replace(
        p,
        c=c / cost_unit,
        Q=with_entries(Q, hessian / cost_unit),
        offset=p.offset / cost_unit,
        A=with_entries(A, entries / row_unit[row_of]),
        products=products._replace(coefficient=curved / row_unit[products.row]),
        row_lower=p.row_lower / row_unit,
        row_upper=p.row_upper / row_unit,
        lower=p.lower / unit,
        upper=p.upper / unit,
        start=None if p.start is None else p.start / unit,
        units=np.ones(len(unit)),
    )
    return Scaled(p, scaled, unit, row_unit, cost_unit)


def with_visible_rows(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Rows whose coefficients are all tiny are enlarged, as absolute tolerances would hide them."""
    p, A = program, program.A
    if not (abs(np.r_[A.data, p.products.coefficient]) < TINY).any():
        return solve(p)
    row_of, largest = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), np.zeros(A.shape[0])
    np.maximum.at(
        largest, np.r_[row_of, p.products.row], abs(np.r_[A.data, p.products.coefficient])
    )
    factor = 1 / power_of_two(np.where((largest > 0) & (largest < TINY), largest, 1.0))
    solution = solve(
        replace(
            p,
            A=with_entries(A, A.data * factor[row_of]),
            products=p.products._replace(
                coefficient=p.products.coefficient * factor[p.products.row]
            ),
            row_lower=p.row_lower * factor,
            row_upper=p.row_upper * factor,
        )
    )
    return replace(solution, program=p, duals=solution.duals * factor)


def without_far_bounds(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Try first without them, as they loosen an interior-point method's relative tolerances."""
    p = program
    if p.units is None:
        return solve(p)
    reach, free = FAR * p.units, p.lower < p.upper
    lower = np.where(free & (p.lower < -reach), -np.inf, p.lower)
    upper = np.where(free & (p.upper > reach), np.inf, p.upper)
    far = _far_rows(p, reach)
    if (lower != p.lower).any() or (upper != p.upper).any() or far.any():
        row_lower = np.where(far, -np.inf, p.row_lower)
        row_upper = np.where(far, np.inf, p.row_upper)
        loose = replace(p, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        solution = solve(loose)
        rows = p.A[far] @ solution.x
        within = ((p.lower <= solution.x) & (solution.x <= p.upper)).all()
        within &= ((p.row_lower[far] <= rows) & (rows <= p.row_upper[far])).all()
        if within or solution.status == "infeasible":
            return replace(solution, program=p)
    return solve(p)


def _far_rows(p: Program, reach: np.ndarray) -> np.ndarray:
    """The linear rows of a cone program that have limits, all out of reach."""
    far = (p.row_lower < 0) & (p.row_upper > 0) & bool(len(p.products.row))
    far[p.products.row] = False
    if far.any():
        slack = np.minimum(-p.row_lower, p.row_upper)
        far &= np.isfinite(slack) & (slack > abs(p.A) @ reach)
    return far


def centred(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Measure a cone program's variable from where it will stay, if it moves little beside that.

    That is the least of a steep square, such as 1e6·(x − 100)², or a start far beyond its size.
    Otherwise the constant part would take up the digits that the prices need.
    """
    p = program
    if p.units is None or not len(p.products.row):
        return solve(p)
    start = np.zeros(len(p.c)) if p.start is None else np.nan_to_num(p.start)
    centre = np.where(abs(start) > OFF_CENTRE * p.units, start, 0.0)
    curvature, slope = p.Q.diagonal(), abs(p.c) * p.units
    plain = slope[(curvature == 0) & (p.lower < p.upper)].max(initial=0.0)
    steep = (curvature > 0) & (slope > OFF_CENTRE * plain) & (plain > 0)
    centre[steep] = np.clip(-p.c[steep] / curvature[steep], p.lower[steep], p.upper[steep])
    centre[p.products.i] = centre[p.products.j] = centre[p.integer] = 0.0
    if not centre.any():
        return solve(p)
    rows = p.A @ centre
    c = p.c + p.Q @ centre
    c[abs(c) < 1e-15 * abs(p.c)] = 0.0  # all that is left is rounding
    moved = replace(p, c=c, offset=0.0, lower=p.lower - centre, upper=p.upper - centre)
    moved = replace(moved, row_lower=p.row_lower - rows, row_upper=p.row_upper - rows)
    solution = solve(replace(moved, start=None if p.start is None else p.start - centre))
    if not solution.usable:  # other limits may force it far up the slope after all
        return solve(p)
    x = np.clip(solution.x + centre, p.lower, p.upper)
    return replace(solution, program=p, x=x, bound=solution.bound + p.sense * p.cost(centre))


def _usual(values: np.ndarray) -> float:
    """The median size, or just below it, so that a few huge stand-ins for no limit do not count."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    middle = (len(sizes) - 1) // 2
    return float(np.partition(sizes, middle)[middle]) if len(sizes) else 1.0


def power_of_two(values: np.ndarray) -> np.ndarray:
    """Scaling by these loses no digits."""
    return np.exp2(np.round(np.log2(values)))
