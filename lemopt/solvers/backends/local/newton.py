"""Newton's method on the optimality conditions, with a guess at the variables that are at a bound.

Inequality rows stay out of the factorised system. Each step finds those that bind from a small
dense problem in their multipliers, since a grid has thousands of limits and few of them bind. One
factorisation serves for as long as its steps converge quickly.
"""

import time
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import nnls

from lemopt.solvers.backends.local.conditions import ACCURACY, Conditions, Iterate
from lemopt.solvers.backends.local.system import (
    DUAL_REGULARISATION,
    PRIMAL_REGULARISATION,
    Singular,
    System,
)

FACTORISATIONS, STEPS = 12, 40
FAR = 4.0  # usual sizes: a longer step only revises the guess
QUICKLY = 0.15  # the most that a step may leave of the error, for its factors to serve again
MOST_ROWS = 160  # that may bind
RIDGE = 1e-8  # makes limits that say the same share their multiplier evenly


def solve(
    conditions: Conditions, point: Iterate, deadline: float, factorisations: int = FACTORISATIONS
) -> Iterate | None:
    """None where the guess does not settle, or the answer is a saddle."""
    p, linear, before = conditions.program, None, np.inf
    side = np.select([point.x <= p.lower + 1e-7, point.x >= p.upper - 1e-7], [-1, 1])
    with suppress(Singular, LinAlgError, RuntimeError):
        for _ in range(STEPS):
            if time.monotonic() > deadline or (factorisations := factorisations - (not linear)) < 0:
                break
            linear = linear or _Linearised(conditions, point, side)
            moved, reduced = linear.step(point)
            side = np.where(conditions.free & (side * reduced > 1e-11), 0, side)
            side[moved.x < p.lower - 1e-11], side[moved.x > p.upper + 1e-11] = -1, 1
            same, length = (side == linear.side).all(), abs(moved.x - point.x).max(initial=0.0)
            point = moved if same or length <= FAR else point
            if (error := conditions.error(point, linear.size)) <= ACCURACY and same:
                return point if linear.is_minimum(point) else None
            if not same or error > QUICKLY * before or length > 0.5 or not linear.informed:
                linear, error = None, np.inf
            before = error
    return None


class _Followers:
    """Unbounded variables with no curvature, that one equation each defines and no other uses.

    The currents at thousands of ratings that do not bind are such, and need no factorising.
    """

    def __init__(self, c: Conditions, jacobian: sp.csr_array, hessian: sp.csr_array) -> None:
        p, equations = c.program, jacobian[c.equal]
        lone = np.bincount(equations.indices, minlength=len(p.c)) == 1
        lone &= np.isneginf(p.lower) & np.isposinf(p.upper) & (abs(hessian).sum(axis=1) == 0)
        linear = p.A[c.equal].tocoo()
        at = np.flatnonzero(lone[linear.col] & (linear.data != 0))
        rows, first = np.unique(linear.row[at], return_index=True)
        self.rows, self.columns = c.equal[rows], linear.col[at[first]]
        self.pivots = equations[rows, self.columns] if len(rows) else np.zeros(0)
        self.slopes = sp.diags_array(-1 / self.pivots) @ equations[rows]

    def substituted(self, gradients: Any) -> Any:
        """Along the last axis, with the followers following."""
        own = gradients[self.columns] if gradients.ndim == 1 else gradients[:, self.columns]
        return gradients + own @ self.slopes


class _Linearised:
    def __init__(self, conditions: Conditions, point: Iterate, side: np.ndarray) -> None:
        c, self.conditions, self.side = conditions, conditions, side
        self.jacobian, self.hessian = c.jacobian(point.x), c.hessian(point.y)
        self.size, self.informed = abs(self.jacobian), bool(point.y.any())
        self.follow = _Followers(c, self.jacobian, self.hessian)
        self.free = np.setdiff1d(np.flatnonzero(side == 0), self.follow.columns, assume_unique=True)
        self.equal = np.setdiff1d(c.equal, self.follow.rows, assume_unique=True)
        self.all_sides = c.sides(self.jacobian)
        self.sides = self.follow.substituted(self.all_sides)[:, self.free]
        # Finding an order of elimination takes half the time, and one serves all similar systems.
        places, count = np.r_[self.free, len(side) + self.equal], len(side) + len(point.y)
        rank = c.memory.get("rank", np.zeros(0))
        self.system = System(
            self.hessian[self.free][:, self.free],
            self.jacobian[self.equal][:, self.free],
            DUAL_REGULARISATION * c.may_repeat[np.searchsorted(c.equal, self.equal)],
            PRIMAL_REGULARISATION,
            np.argsort(rank[places], kind="stable") if len(rank) == count else None,
        )
        if len(rank) != count and self.informed:
            c.memory["rank"] = np.full(count, -1)
            c.memory["rank"][places] = self.system.factors.perm_c
        # The sides that may bind, and the step for a unit of each multiplier.
        self.rows = np.zeros(0, int)
        self.responses = np.zeros((0, len(places)))

    def step(self, point: Iterate) -> tuple[Iterate, np.ndarray]:
        """The next point, and the reduced costs expected there."""
        c, free, (x, y) = self.conditions, self.free, point
        p = c.program
        dx = np.select([self.side < 0, self.side > 0], [p.lower - x, p.upper - x])
        activity, reduced = p.activity(x), p.reduced_costs(x, y)
        missed = p.row_lower - activity - self.jacobian @ dx
        dx[self.follow.columns] = missed[self.follow.rows] / self.follow.pivots
        # Solving for the change alone keeps the rounding in step with the error.
        before = np.maximum(c.signs * y[c.rows], 0)
        unknown = before.copy()
        unknown[self.rows] = 0.0
        dual_residual = (
            self.follow.substituted(reduced + self.hessian @ dx)[free] + unknown @ self.sides
        )
        step = (
            self.system.raw(np.r_[-dual_residual, missed[self.equal]])
            - before[self.rows] @ self.responses
        )
        slack = c.slack(activity) + self.all_sides @ dx + self.sides @ step[: len(free)]
        z = self._bind(slack, before)
        step += z[self.rows] @ self.responses
        moved = np.zeros(len(x))
        moved[free] = step[: len(free)]
        dx += moved
        dx[self.follow.columns] += self.follow.slopes @ moved
        duals = c.row_duals(y[c.equal], z)
        duals[self.equal] -= step[len(free) :]
        reduced = reduced + self.hessian @ dx
        left = reduced - (duals - y) @ self.jacobian
        duals[self.follow.rows] += left[self.follow.columns] / self.follow.pivots
        return Iterate(x + dx, duals), self.follow.substituted(left)

    def _bind(self, slack: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The multipliers that keep every side's `slack` from going below 0."""
        z, size, left = np.zeros(len(slack)), len(self.free), slack
        active = np.flatnonzero(before > max(1e-6 * before.max(initial=0.0), 1e-8))
        self._add(np.setdiff1d(active, self.rows))
        while True:
            if len(rows := self.rows):
                own = self.sides[rows]
                used = np.unique(own.indices)
                coupling = own[:, used] @ self.responses[:, used].T
                if not (
                    np.diag(coupling) > 1e-14
                ).all():  # nothing free eases it, or it curves down
                    raise Singular
                unit = np.diag(coupling) ** -0.5
                coupling = (coupling + coupling.T) / 2 * np.outer(unit, unit)
                root = cholesky(coupling + RIDGE * np.eye(len(rows)))
                wanted = solve_triangular(
                    root, RIDGE * before[rows] / unit - slack[rows] * unit, trans="T"
                )
                z[rows] = unit * nnls(root, wanted, maxiter=30 * len(rows))[0]
                left = slack + self.sides @ (z[rows] @ self.responses[:, :size])
                if left[rows].min() < -1e-4 - 1e-4 * abs(slack[rows]).max():  # not all can be met
                    raise Singular
            if not len(broken := np.setdiff1d(np.flatnonzero(left < -1e-11), rows)):
                return z
            worst = np.sort(left[broken])[min(len(rows) // 6, len(broken) - 1)]
            self._add(broken[left[broken] <= worst * (1 - 1e-6)])  # with any that tie

    def _add(self, new: np.ndarray) -> None:
        if len(self.rows) + len(new) > MOST_ROWS:
            raise Singular
        if len(new):
            self.rows = np.r_[self.rows, new]
            more = self.system.responses(self.sides[new].toarray())
            self.responses = np.vstack([self.responses, more])

    def is_minimum(self, point: Iterate) -> bool:
        c, free = self.conditions, np.flatnonzero(self.side == 0)
        if len(self.free) <= len(self.equal) or (self.informed and self.system.downhill() is None):
            return True
        binding = np.unique(c.rows[abs(point.y[c.rows]) > 1e-8])
        rows = np.r_[c.equal, binding]
        delta = DUAL_REGULARISATION * np.r_[c.may_repeat, np.ones(len(binding))]
        hessian, jacobian = c.hessian(point.y)[free][:, free], c.jacobian(point.x)[rows][:, free]
        return System(hessian, jacobian, delta, PRIMAL_REGULARISATION).downhill() is None
