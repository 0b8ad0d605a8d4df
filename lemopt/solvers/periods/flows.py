"""The states of linked periods, as a function of what the controls put in.

A period's inputs are the controls' sum in each equation that they enter, and each control that
stands in a limit with a state. The cost and the limits of the states depend on the inputs alone.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from lemopt.solvers.lu import splu
from lemopt.solvers.periods.split import Split
from lemopt.solvers.program import Products, Program

SWEEPS = 40


class Flows:
    """`q` is the states' part of the Program. States and equations come first in it, then the other
    variables that its rows hold, and the limits. A state's bounds count as a limit."""

    def __init__(self, p: Program, one: Split, start: np.ndarray) -> None:
        split, each = one.repeated(p), len(one.state)
        self.count, self.width = len(p.c) // each, int(one.state.sum())
        equations = np.flatnonzero(split.equations)
        self.state = self._in_each(_sparse_order(p, one, start), each).ravel()
        self.size, is_free = len(self.state), ~split.state & (p.lower < p.upper)
        is_felt = abs(p.A) @ split.state > 0
        is_felt[p.products.row] = True
        felt = np.flatnonzero(is_felt & ~split.equations)
        self.rows, self.free = np.r_[equations, felt], np.flatnonzero(is_free)
        self.other_rows = np.flatnonzero(~is_felt & ~split.equations)

        is_held = np.zeros(len(p.c), bool)
        is_held[np.r_[p.A[felt].indices, p.products.i, p.products.j]] = True
        direct = self._in_any_period(is_held & is_free)
        still = np.setdiff1d(self._in_any_period(is_held & ~split.state), direct)
        self.direct = self._in_each(direct, each)
        inner = np.r_[self.state, self.direct.ravel(), self._in_each(still, each).ravel()]

        fixed, A = np.where(split.state | is_free, 0.0, p.lower), p.A[self.rows]
        fixed[inner] = 0.0
        outer = is_free.copy()
        outer[inner] = False
        entering = A[: self.size] @ sp.diags_array(1.0 * outer)
        entered = self._in_any_period(np.diff(entering.indptr) > 0)
        self.entered = self._in_each(entered, self.width)
        own = sp.eye_array(len(p.c), format="csr")[self.direct.ravel()]
        order = np.c_[self.entered, self.size + np.arange(own.shape[0]).reshape(self.count, -1)]
        self.inputs = sp.vstack([entering, own], format="csr")[order.ravel()]

        floors = np.where(split.implied, -np.inf, p.lower)[self.state]
        bounded = np.flatnonzero(np.isfinite(floors) | np.isfinite(p.upper[self.state]))
        bounds, taken = sp.eye_array(len(inner), format="csr")[bounded], A @ fixed
        column, row = np.zeros(len(p.c), int), np.zeros(p.A.shape[0], int)
        column[inner], row[self.rows] = np.arange(len(inner)), np.arange(len(self.rows))
        terms, is_state = p.products, split.state[inner]
        self.q = Program(
            p.c[inner] * is_state,
            sp.diags_array(p.Q.diagonal()[inner] * is_state, format="csr"),
            0.0,
            sp.vstack([A[:, inner], bounds], format="csr"),
            np.r_[p.row_lower[self.rows] - taken, floors[bounded]],
            np.r_[p.row_upper[self.rows] - taken, p.upper[self.state[bounded]]],
            p.lower[inner],
            p.upper[inner],
            p.integer[inner],
            products=Products(row[terms.row], column[terms.i], column[terms.j], terms.coefficient),
        )
        self.q.Q.eliminate_zeros()
        self.period = np.r_[self.rows // len(one.equations), bounded // self.width]
        self.v, self.y = start[inner], np.zeros(len(self.period))
        self.moving = slice(self.size, self.size + self.direct.size)
        # Such a limit may be all that bounds its control.
        self.is_needed = abs(self.q.A[:, self.moving]).sum(axis=1) > 0
        self.is_needed[: self.size] = False
        self._factorise()

    @property
    def is_convex(self) -> bool:
        """Whether the cones' duals show that the relaxation too would hold them as equations."""
        return bool(self.y[self.q.products.row].max(initial=0) <= 1e-7 * abs(self.y).max())

    def _in_any_period(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask.reshape(self.count, -1).any(axis=0))

    def _in_each(self, places: np.ndarray, each: int) -> np.ndarray:
        return each * np.arange(self.count)[:, None] + places

    def _factorise(self) -> None:
        self.jacobian = self.q.A + self.q.products.gradients(self.v, len(self.y))
        square = self.jacobian[: self.size, : self.size]
        self.factors, self.is_fresh = splu(square.tocsc(), "NATURAL", relax=1, panel_size=1), True

    def settle(self, inputs: np.ndarray, accuracy: float) -> np.ndarray:
        """Moves the states onto the equations, and gives every row's value."""
        size, split = self.size, self.entered.shape[1]
        self.v[self.moving] = inputs[:, split:].ravel()
        wanted, last = self.q.row_upper[:size].copy(), np.inf
        wanted[self.entered] -= inputs[:, :split]
        for sweep in range(SWEEPS):
            values = self.q.activity(self.v)
            missed = values[:size] - wanted
            if (worst := abs(missed).max()) <= accuracy:
                return values
            if sweep > 2 and not worst < last / 3:
                self._factorise()
            self.v[:size] -= self.factors.solve(missed)
            last, self.is_fresh = worst, False
        raise LinAlgError

    def price(self, rows: np.ndarray, duals: np.ndarray, accuracy: float) -> np.ndarray:
        """Finds the equations' duals from these limits', and gives each input's marginal cost."""
        size = self.size
        self.y[size:] = 0.0
        np.add.at(self.y, rows, duals)
        for sweep in range(SWEEPS):
            left = self.q.reduced_costs(self.v, self.y)
            if abs(left[:size]).max() <= accuracy * max(1.0, abs(self.y).max()):
                return np.c_[-self.y[self.entered], left[self.moving].reshape(self.count, -1)]
            if sweep == SWEEPS // 4:
                self._factorise()
            self.y[:size] += self.factors.solve(left[:size], "T")
        raise LinAlgError

    def linearise(self) -> None:
        """Finds how the variables of `q` respond to the inputs of their period."""
        if not self.is_fresh:
            self._factorise()
        (count, split), direct = self.entered.shape, self.direct.shape[1]
        right_sides = np.zeros((self.size, split + direct), order="F")
        right_sides[self.entered, np.arange(split)] = -1.0
        own = np.tile(np.eye(split + direct)[split:], (count, 1))
        right_sides[:, split:] = self.jacobian[: self.size, self.moving] @ -own[:, split:]
        self.response = np.zeros((len(self.v), split + direct))
        self.response[: self.size], self.response[self.moving] = (
            self.factors.solve(right_sides),
            own,
        )

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        return self.jacobian[rows] @ self.response

    def curvature(self) -> np.ndarray:
        """Of the Lagrangian in each period's inputs, without the terms that are not convex."""
        terms = self.q.products
        weighted = terms._replace(coefficient=terms.coefficient * (-self.y[terms.row]).clip(0))
        bent = (weighted.hessian(len(self.v)) + self.q.Q) @ self.response
        inputs = bent.shape[1]
        blocks = np.zeros((self.count, inputs, inputs))
        for part in (slice(self.size), self.moving):
            left, right = (a[part].reshape(self.count, -1, inputs) for a in (self.response, bent))
            blocks += left.swapaxes(1, 2) @ right
        return (blocks + blocks.swapaxes(1, 2)) / 2


def _sparse_order(p: Program, one: Split, x: np.ndarray) -> np.ndarray:
    """Of one period's states, so that SuperLU need not search for it among all periods."""
    state, equations = np.flatnonzero(one.state), np.flatnonzero(one.equations)
    terms = p.products.take(p.products.row < len(one.equations))
    jacobian = p.A[equations] + terms.gradients(x, len(one.equations))[equations]
    return state[np.argsort(splu(jacobian[:, state].tocsc()).perm_c)]
