"""A primal-dual interior-point method.

It first runs with Mehrotra's predictor and corrector, and full steps. The `careful` run lowers the
barrier only once its problem is solved, and searches each line with a filter, after Wächter and
Biegler (Mathematical Programming 106, 2006), so that it cannot cycle.
"""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.backends.local import newton
from lemopt.solvers.backends.local.conditions import ACCURACY, Conditions, Iterate
from lemopt.solvers.backends.local.system import (
    DUAL_REGULARISATION,
    PRIMAL_REGULARISATION,
    Singular,
    System,
)

STEPS = {False: 80, True: 250}
LEAST_BARRIER = 1e-12
ENOUGH = 1e-6  # where rounding keeps the error above ACCURACY
LOOSENED = 1e-10  # each limit and bound, so that one which is only just met leaves an interior
STALLED = {False: (8, 0.08), True: (12, 0.01)}  # so many steps that add up to less than this
PATIENCE = 4  # steps that hardly improve an answer that is good enough


class Step(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # of the equations
    s: np.ndarray  # the slack of each side of an inequality, and then of each bound
    z: np.ndarray  # and its multiplier


def solve(conditions: Conditions, x: np.ndarray, deadline: float, careful: bool) -> Iterate | None:
    method, best, least = _Method(conditions, x), None, ENOUGH
    window, progress = STALLED[careful]
    lengths, before, idle = [1.0], np.inf, 0
    with suppress(Singular):
        for _ in range(STEPS[careful]):
            method.linearise()
            error = conditions.error(method.iterate, abs(method.jacobian))
            if method.gap < 1e-9 and error > before / 2:  # it is adrift where the cost is flat
                method.damping = min(10 * method.damping, 1e-2)
                idle += best is not None
            if (before := error) < least and not method.downhill:
                best, least = method.iterate, error
            if (least <= ACCURACY and method.gap < 10 * LEAST_BARRIER) or idle >= PATIENCE:
                break
            lost = sum(lengths[-window:]) < progress or not method.at.z.max(initial=0.0) < 1e13
            if lost or time.monotonic() > deadline:
                break
            lengths.append(method.careful_step() if careful else method.bold_step())
    return best and (newton.solve(conditions, best, deadline, factorisations=1) or best)


class _Method:
    def __init__(self, conditions: Conditions, x: np.ndarray) -> None:
        p, self.conditions = conditions.program, conditions
        self.free = np.flatnonzero(conditions.free)
        floored, capped = (
            np.flatnonzero(conditions.free & np.isfinite(b)) for b in (p.lower, p.upper)
        )
        columns, signs = np.r_[floored, capped], np.repeat([1.0, -1.0], [len(floored), len(capped)])
        self.bounds = sp.csr_array((signs, (np.arange(len(signs)), columns)), (len(signs), len(x)))
        self.limits = signs * np.r_[p.lower[floored], p.upper[capped]] - LOOSENED
        inset = np.minimum(0.1 * (p.upper - p.lower), 0.1)
        x = np.clip(x, p.lower + inset, p.upper - inset)
        s = self._residuals(x, 0.0)[1]
        s[: len(conditions.rows)] = np.maximum(s[: len(conditions.rows)], 0.05)
        slopes = abs(conditions.gradient(x))[columns]
        self.barrier = float(np.clip(0.3 * slopes.mean() if len(slopes) else 0.1, 1e-2, 1.0))
        self.at = Step(x, np.zeros(len(conditions.equal)), s, np.minimum(self.barrier / s, 1e3))
        self.damping, self.regularisation = PRIMAL_REGULARISATION, 0.0
        self.downhill: tuple[float, np.ndarray] | None = None
        self.filter: list[tuple[float, float]] = []

    @property
    def iterate(self) -> Iterate:
        sides = self.at.z[: len(self.conditions.rows)]
        return Iterate(self.at.x, self.conditions.row_duals(self.at.y, sides))

    @property
    def gap(self) -> float:
        return float(self.at.s @ self.at.z) / max(len(self.at.s), 1)

    def _residuals(self, x: np.ndarray, s: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        c = self.conditions
        activity = c.program.activity(x)
        slack = np.r_[c.slack(activity) + LOOSENED, self.bounds @ x - self.limits]
        return (activity - c.program.row_lower)[c.equal], slack - s

    def linearise(self) -> None:
        c, (x, y, s, z) = self.conditions, self.at
        self.jacobian = c.jacobian(x)
        self.J = self.jacobian[c.equal][:, self.free]
        self.G = sp.vstack([c.sides(self.jacobian), self.bounds], format="csr")[:, self.free]
        self.slope = c.gradient(x)[self.free]
        self.dual_residual = self.slope - self.J.T @ y - self.G.T @ z
        self.missed, self.overstated = self._residuals(x, s)

    def _factorise(self) -> None:
        """With as much regularisation as makes the step go downhill."""
        c, weight, entries = self.conditions, self.at.z / self.at.s, np.diff(self.G.indptr)
        # Folding a row into the Hessian would fill it if it is long, and swamp it if it binds.
        self.kept = (entries > 30) | ((entries > 1) & (weight > 1e2))
        folded = self.G.T @ sp.diags_array(np.where(self.kept, 0.0, weight)) @ self.G
        H = c.hessian(self.iterate.y)[self.free][:, self.free] + folded
        rows = sp.vstack([self.J, self.G[self.kept]], format="csr")
        delta = np.r_[DUAL_REGULARISATION * c.may_repeat, 1 / weight[self.kept]]
        self.regularisation, self.downhill = 0.0, None
        for _ in range(12):
            self.system = System(H, rows, delta, self.damping + self.regularisation)
            if (found := self.system.downhill()) is None:
                return
            self.downhill = self.downhill or found
            self.regularisation = 3 * (self.regularisation - found[0])
        raise Singular

    def _direction(self, products: np.ndarray | float) -> Step:
        """Towards these products of each slack and its multiplier."""
        _, y, s, z = self.at
        wanted = products / z - s - self.overstated
        folded = np.where(self.kept, 0.0, z / s * wanted)
        dx, dy = self.system.solve(
            self.G.T @ folded - self.dual_residual, np.r_[-self.missed, wanted[self.kept]]
        )
        if self.downhill and abs(dx).max() < 0.05:  # leave a saddle
            away = self.downhill[1]
            dx = dx + 0.05 * away * (1 if away @ dx >= 0 else -1)
        ds = self.G @ dx + self.overstated
        dz = products / s - z - z / s * ds
        dz[self.kept] = dy[len(y) :]
        whole = np.zeros(len(self.at.x))
        whole[self.free] = dx
        return Step(whole, dy[: len(y)], ds, dz)

    def _longest(self, step: Step, share: float) -> tuple[float, float]:
        primal, dual = (
            share / max((-move / now).max(initial=0.0), share)
            for move, now in ((step.s, self.at.s), (step.z, self.at.z))
        )
        return primal, dual

    def _take(self, step: Step, primal: float, dual: float) -> float:
        x, y, s, z = self.at
        self.at = Step(
            x + primal * step.x, y + dual * step.y, s + primal * step.s, z + dual * step.z
        )
        return primal

    def bold_step(self) -> float:
        self._factorise()
        _, _, s, z = self.at
        guess = self._direction(0.0)
        primal, dual = self._longest(guess, 1.0)
        reached = (s + primal * guess.s) @ (z + dual * guess.z) / max(s @ z, 1e-300)
        barrier = max(self.gap * np.clip(reached**3, 1e-2, 1), LEAST_BARRIER)
        step = self._direction(barrier - primal * dual * guess.s * guess.z)
        primal, dual = self._longest(step, max(0.99, 1 - self.gap))
        primal = min(primal, newton.FAR / max(abs(step.x).max(initial=0.0), 1e-300))
        return self._take(step, primal, dual)

    def careful_step(self) -> float:
        _, y, s, z = self.at
        usual = max(1.0, abs(np.r_[y, z]).mean() / 100) if len(y) + len(z) else 1.0
        infeasible = abs(np.r_[self.missed, self.overstated]).max(initial=0.0)
        error = max(abs(self.dual_residual).max(initial=0.0) / usual, infeasible)
        while self.barrier > LEAST_BARRIER and (
            max(error, abs(s * z - self.barrier).max(initial=0.0)) < max(10 * self.barrier, 1e-8)
        ):
            self.barrier = max(min(self.barrier / 5, self.barrier**1.5), LEAST_BARRIER)
            self.filter = []
        self._factorise()
        step = self._direction(self.barrier)
        longest, dual = self._longest(step, max(0.99, 1 - self.barrier))
        primal = self._search(step, longest)
        self.at = self.at._replace(y=y + (primal - dual) * step.y)  # it goes as far as x
        self._take(step, primal, dual)
        centre = self.barrier / self.at.s
        self.at = self.at._replace(z=np.clip(self.at.z, centre / 1e10, centre * 1e10))
        return primal

    def _merits(self, step: Step, length: float) -> tuple[float, float]:
        x, s = self.at.x + length * step.x, self.at.s + length * step.s
        missed = float(abs(np.concatenate(self._residuals(x, s))).sum())
        return missed, self.conditions.program.cost(x) - self.barrier * float(np.log(s).sum())

    def _search(self, step: Step, length: float) -> float:
        """The longest step that lessens the infeasibility or the cost, against each point kept."""
        missed, cost = now = self._merits(step, 0.0)
        if abs(step.x).max(initial=0.0) < 1e-5:  # the merits are all rounding
            return length
        slope = self.slope @ step.x[self.free] - self.barrier * (step.s / self.at.s).sum()
        for _ in range(14):
            new_missed, new_cost = self._merits(step, length)
            better = all(
                new_missed <= 0.99999 * m or new_cost <= c - 1e-5 * m
                for m, c in [now, *self.filter]
            )
            if better and new_missed <= max(10 * missed, 0.1 * len(step.y) ** 0.5):
                if not (slope < -missed and new_cost <= cost + 1e-4 * length * slope):
                    self.filter.append(now)
                return length
            length /= 2
        self.filter = []
        return length
