"""A scaled Program's optimality conditions: their derivatives, and how far a point misses them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.program import Program

ACCURACY = 1e-9  # relative to the terms of each condition


class Iterate(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # the rows' duals


class Conditions:
    def __init__(self, program: Program, memory: dict[str, np.ndarray]) -> None:
        self.memory = memory  # what solves of Programs of one shape can share
        p = self.program = program
        self.free = p.lower < p.upper
        curved = np.bincount(p.products.row, minlength=len(p.row_lower)) > 0
        moving = curved | (abs(p.A) @ self.free > 0)
        self.equal = np.flatnonzero(moving & (p.row_lower == p.row_upper))
        # Equations with no linear term hold a magnitude, and several may well say the same.
        self.may_repeat = np.diff(p.A.indptr)[self.equal] == 0
        # Each side of an inequality is sign * (activity - bound) >= 0.
        unequal = moving & (p.row_lower < p.row_upper)
        above, below = (
            np.flatnonzero(unequal & np.isfinite(b)) for b in (p.row_lower, p.row_upper)
        )
        self.rows = np.r_[above, below]
        self.signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.bounds = np.r_[p.row_lower[above], p.row_upper[below]]

    def jacobian(self, x: np.ndarray) -> sp.csr_array:
        p = self.program
        return p.A + p.products.gradients(x, len(p.row_lower))

    def hessian(self, y: np.ndarray) -> sp.csr_array:
        """Of the Lagrangian."""
        products = self.program.products
        weighted = products._replace(coefficient=-products.coefficient * y[products.row])
        return self.program.Q + weighted.hessian(len(self.free))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.program.c + self.program.Q @ x

    def sides(self, jacobian: sp.csr_array) -> sp.csr_array:
        return sp.diags_array(self.signs) @ jacobian[self.rows]

    def slack(self, activity: np.ndarray) -> np.ndarray:
        """By side: negative where it is broken."""
        return self.signs * (activity[self.rows] - self.bounds)

    def row_duals(self, equations: np.ndarray, sides: np.ndarray) -> np.ndarray:
        y = np.bincount(self.rows, self.signs * sides, len(self.program.row_lower)).astype(float)
        y[self.equal] = equations
        return y

    def error(self, point: Iterate, size: sp.csr_array) -> float:
        """The worst of infeasibility, of stationarity, and of a multiplier on a slack limit.

        `size` is the magnitude of the Jacobian at or near the point.
        """
        p, (x, y) = self.program, point
        activity, terms = p.activity(x), 1 + size @ abs(x)
        gradient = self.gradient(x)
        magnitude = 1 + abs(p.c) + abs(gradient - p.c) + size.T @ abs(y)
        reduced = p.reduced_costs(x, y) / magnitude
        low, high = (activity - p.row_lower) / terms, (p.row_upper - activity) / terms
        faults = [
            -np.minimum(low, high),
            -np.minimum(x - p.lower, p.upper - x),
            _slackness(y, low, high),
            _slackness(reduced, x - p.lower, p.upper - x),
        ]
        worst = float(np.max(np.concatenate(faults), initial=0.0))
        return worst if np.isfinite(worst) else np.inf


def _slackness(multiplier: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Complementarity: a multiplier, its limit's slack, or their product, is 0."""
    size, slack = abs(multiplier), np.maximum(np.where(multiplier > 0, low, high), 0)
    return np.fmin(np.minimum(size, slack), 10 * size * slack)
