"""Independent periods, all at once, by Newton's steps on one factorisation.

Each round moves the states towards the equations and the multipliers towards the prices. Then each
control makes its best reply, within the few limits that bind. The residuals are always exact, so a
period counts as solved only once it meets the optimality conditions.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.lu import splu
from lemopt.solvers.periods.replies import best_replies
from lemopt.solvers.periods.split import Split
from lemopt.solvers.periods.stack import Stack

ROUNDS = 60
TOLERANCE = 1e-8  # of each variable's unit, and of the usual price
MOST_LIMITS = 24  # that bind in one period
REGULARISATION = 1e-2  # the least curvature of a control, so that a linear one takes finite steps
MOST_CELLS = 4_000_000  # states times controls


class Answers(NamedTuple):
    solved: np.ndarray
    x: np.ndarray
    duals: np.ndarray


class _Rows:
    """A Stack's rows in their units, with a row for each state that has a bound."""

    def __init__(self, stack: Stack, split: Split) -> None:
        one, unit = stack.one, stack.one.units
        assert unit is not None
        self.floors = np.where(split.implied[:, None], -np.inf, stack.lower)
        has_bound = (np.isfinite(self.floors) | np.isfinite(stack.upper)).any(axis=1)
        bounded = np.flatnonzero(split.state & has_bound)
        data = one.A.data.copy()
        data[stack.moving] = abs(stack.entries).max(axis=1)
        A = sp.csr_array((data * unit[one.A.indices], one.A.indices, one.A.indptr), one.A.shape)
        row, self.i, self.j, coefficient = one.products
        coefficient = coefficient * unit[self.i] * unit[self.j]
        size = abs(A).max(axis=1).toarray().ravel()
        np.maximum.at(size, row, abs(coefficient))
        self.size = np.where(size > 0, size, 1.0)
        A.data[stack.moving] = 0
        extra = sp.eye_array(len(unit), format="csr")[bounded]
        self.A = sp.vstack([sp.diags_array(1 / self.size) @ A, extra], format="csr")
        self.AT = self.A.T.tocsr()

        def summing(places: np.ndarray, weights: np.ndarray, count: int) -> sp.csr_array:
            return sp.csr_array((weights, (places, np.arange(len(places)))), (count, len(places)))

        self.row, self.coefficient = row, coefficient / self.size[row]
        self.to_rows = summing(row, self.coefficient, self.A.shape[0])
        self.to_i, self.to_j = (summing(k, self.coefficient, len(unit)) for k in (self.i, self.j))
        self.moving = stack.row_of[stack.moving], one.A.indices[stack.moving]
        self.entries = stack.entries * (unit[self.moving[1]] / self.size[self.moving[0]])[:, None]
        self.lower, self.upper = (
            np.vstack([limits / self.size[:, None], (bounds / unit[:, None])[bounded]])
            for limits, bounds in ((stack.row_lower, self.floors), (stack.row_upper, stack.upper))
        )

    def keep(self, periods: np.ndarray) -> None:
        self.entries, self.lower, self.upper = (
            cells[:, periods] for cells in (self.entries, self.lower, self.upper)
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        found = self.A @ x + self.to_rows @ (x[self.i] * x[self.j])
        np.add.at(found, self.moving[0], self.entries * x[self.moving[1]])
        return found

    def weighted_gradient(
        self, x: np.ndarray, y: np.ndarray, periods: slice | np.ndarray
    ) -> np.ndarray:
        """The transposed Jacobian times y."""
        weights = y[self.row]
        found = self.AT @ y + self.to_i @ (weights * x[self.j]) + self.to_j @ (weights * x[self.i])
        np.add.at(found, self.moving[1], self.entries[:, periods] * y[self.moving[0]])
        return found

    def jacobian(self, x: np.ndarray) -> sp.csr_array:
        """At one point, leaving out the entries that move."""
        slopes = np.tile(self.coefficient, 2) * x[np.r_[self.j, self.i]]
        places = np.tile(self.row, 2), np.r_[self.i, self.j]
        return self.A + sp.csr_array((slopes, places), self.A.shape)

    def hessian(self, y: np.ndarray) -> sp.csr_array:
        places = np.r_[self.i, self.j], np.r_[self.j, self.i]
        return sp.csr_array(
            (np.tile(-self.coefficient * y[self.row], 2), places), (self.A.shape[1],) * 2
        )


def solve(stack: Stack, split: Split, start: np.ndarray) -> Answers:
    answers = Answers(np.zeros(stack.count, bool), start.copy(), np.zeros(stack.row_lower.shape))
    controls = ~split.state & (stack.lower < stack.upper).any(axis=1)
    if 0 < split.state.sum() * max(controls.sum(), 1) <= MOST_CELLS:
        with np.errstate(all="ignore"):  # a period that runs away is dropped
            try:
                _Rounds(stack, split, np.flatnonzero(controls), start).run(answers)
            except (RuntimeError, np.linalg.LinAlgError):  # at voltage collapse
                return answers
    return answers


class _Rounds:
    def __init__(self, stack: Stack, split: Split, controls: np.ndarray, start: np.ndarray) -> None:
        assert stack.one.units is not None
        self.rows, self.unit = _Rows(stack, split), stack.one.units[:, None]
        self.state, self.controls = np.flatnonzero(split.state), controls
        self.equations = np.flatnonzero(split.equations)
        self.limits = np.setdiff1d(np.arange(self.rows.A.shape[0]), self.equations)
        self.cones = np.intersect1d(self.equations, self.rows.row)
        self.x = np.clip(start, stack.lower, stack.upper) / self.unit
        self.y = np.zeros(self.rows.lower.shape)
        self.money = float(abs(stack.c * self.unit)[self.state].max()) or 1.0
        self.c, self.squares = (
            stack.c * self.unit / self.money,
            stack.squares * self.unit**2 / self.money,
        )
        self.low, self.high = (
            bound[controls] / self.unit[controls] for bound in (stack.lower, stack.upper)
        )
        self.worth = self.unit[controls] * abs(stack.c[self.state]).max() / self.money
        self.periods = np.arange(stack.count)

    def run(self, answers: Answers) -> None:
        rows, equations, state = self.rows, self.equations, self.state
        for number in range(ROUNDS):
            if number < 4 or number % 4 == 0:
                self._linearise()
            self.x[state] -= self.factors.solve((rows.values(self.x) - rows.upper)[equations])
            gradient = (
                self.c + self.squares * self.x - rows.weighted_gradient(self.x, self.y, slice(None))
            )
            self.y[equations] += self.factors.solve(gradient[state], "T")
            reduced = gradient[self.controls] + self.response.T @ gradient[state]
            values = rows.values(self.x)
            error = self._error(values, gradient[state], reduced)
            if number > 1 and (error > TOLERANCE).any():  # at first, the prices are not yet known
                error[self._reply(values, reduced, error > TOLERANCE)] = np.nan
            if (done := ~(error > TOLERANCE)).any():
                self._finish(answers, done, error)
            if not len(self.periods):
                return

    def _linearise(self) -> None:
        """At the mean of the periods that are left."""
        jacobian = self.rows.jacobian(self.x.mean(axis=1))[self.equations]
        self.factors = splu(jacobian[:, self.state].tocsc())
        self.response = -self.factors.solve(jacobian[:, self.controls].toarray())
        usual = self.y.mean(axis=1)
        bends = self.rows.hessian(usual)[self.state][:, self.state]
        self.coupling = abs(self.response.T @ (bends @ self.response))
        self.coupling /= abs(usual[self.rows.row]).sum() or 1.0

    def _error(self, values: np.ndarray, of_state: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """By period, the worst fault in the optimality conditions."""
        rows, y, u = self.rows, self.y[self.limits], self.x[self.controls]
        below, above = ((values - rows.lower)[self.limits], (rows.upper - values)[self.limits])
        faults = (
            abs(values - rows.upper)[self.equations],
            abs(of_state),
            -np.minimum(below, above),
            np.where(y > 0, below, np.where(y < 0, above, 0.0)),
            abs(np.clip(u - reduced / self.worth, self.low, self.high) - u),
        )
        worst = np.max([fault.max(axis=0, initial=0.0) for fault in faults], axis=0)
        return np.where(worst < 1e6, worst, np.nan)

    def _reply(self, values: np.ndarray, reduced: np.ndarray, open_: np.ndarray) -> np.ndarray:
        """Moves the controls of the `open_` periods. Gives those in which too many limits bind."""
        u, rows = self.x[self.controls], self.rows
        down, up = (np.where(open_, bound - u, 0.0) for bound in (self.low, self.high))
        free = np.where(reduced > 0, down < 0, up > 0)
        bend = (self.coupling @ free + self.coupling.diagonal()[:, None] * ~free) * abs(
            self.y[rows.row]
        ).sum(axis=0)
        curvature = np.maximum(self.squares[self.controls] + bend, REGULARISATION * self.worth)
        step = np.clip(-reduced / curvature, down, up)

        y = self.y[self.limits]
        below, above = (values - rows.lower)[self.limits], (rows.upper - values)[self.limits]
        breach = np.where(y == 0, -np.minimum(below, above), 0.0)
        priority = np.where(y != 0, np.inf, np.where(breach > TOLERANCE / 10, breach, 0.0)) * open_
        priority = np.nan_to_num(priority, posinf=np.inf)
        wanted = np.minimum((priority > 0).sum(axis=0), (y != 0).sum(axis=0) + 2)
        at = np.flatnonzero((wanted > 0) & (wanted <= MOST_LIMITS))
        if len(at):
            chosen = np.argsort(-priority[:, at], axis=0, kind="stable")[: wanted[at].max()]
            used = np.arange(len(chosen))[:, None] < wanted[at]
            side = np.where(
                y[chosen, at] != 0, np.sign(y[chosen, at]), np.where(below[chosen, at] < 0, 1, -1)
            )
            slack = np.where(used, np.where(side > 0, below[chosen, at], above[chosen, at]), 1.0)
            slopes = np.stack([self._slopes(self.limits[own], at) for own in chosen], axis=1)
            slopes *= (side * used).T[..., None]
            given = (cells[:, at].T for cells in (reduced, curvature, down, up))
            moves, multipliers = best_replies(slopes, slack.T, abs(y[chosen, at]).T, *given)
            step[:, at], self.y[self.limits[chosen], at] = moves.T, side * used * multipliers.T
        self.x[self.controls] += step
        self.x[self.state] += self.response @ step
        return wanted > MOST_LIMITS

    def _slopes(self, row: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Of one limit in each of these periods, by period and control."""
        picked = np.zeros((len(self.y), len(periods)))
        picked[row, np.arange(len(periods))] = 1
        own = self.rows.weighted_gradient(self.x[:, periods], picked, periods)
        felt = np.flatnonzero(own[self.state].any(axis=1))
        return own[self.controls].T + own[self.state[felt]].T @ self.response[felt]

    def _finish(self, answers: Answers, done: np.ndarray, error: np.ndarray) -> None:
        """A cone that would rather be slack has a multiplier of the wrong sign."""
        good = (
            done & (error <= TOLERANCE) & (self.y[self.cones].max(axis=0, initial=0) <= TOLERANCE)
        )
        at, size = self.periods[good], self.rows.size[:, None]
        answers.solved[at], answers.x[:, at] = True, self.x[:, good] * self.unit
        answers.duals[:, at] = self.y[: len(size), good] * self.money / size
        self.periods = self.periods[~done]
        self.rows.keep(~done)
        for name in ("x", "y", "c", "squares", "low", "high"):
            setattr(self, name, getattr(self, name)[:, ~done])
