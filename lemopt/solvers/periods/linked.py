"""Periods that batteries link, by an interior-point method on the controls alone.

The states follow from the equations, and a limit on them counts once it has come near. So each step
sees the grid as a small quadratic in what is put in at each bus.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError

from lemopt.solvers.optimality import gap
from lemopt.solvers.periods.banded import Band
from lemopt.solvers.periods.devices import Devices
from lemopt.solvers.periods.flows import Flows
from lemopt.solvers.periods.split import Split
from lemopt.solvers.periods.view import View
from lemopt.solvers.program import Program, Solution
from lemopt.solvers.scaling import scale

MOST_INPUTS = 48  # in a period; beyond, the cone program is sparser
GAP = 1e-8  # of the cost at stake
ROUGH_GAP = 3e-6  # which leaves prices right to about five digits
BREACH = 1e-6  # of each limit's unit
STEPS = 80
SHORT = 0.1  # of Newton's step; a shorter one may be due to old derivatives
REGULARISATION = 1e-7  # of each limit's multiplier; any less would drown the losses in rounding
# These are of the duality measure, the mean of slack times multiplier, which falls to 0.
START = 3.0
FIRST_FLOW_GAP = 1.0  # below it, the power flow is solved on the way
FLOW_GAP_RATIO = 4  # by which it falls between two power flows
REFACTOR_GAP_RATIO = 100  # and between two factorisations of their Jacobian
END = 1e-9  # any higher, and a battery at a price near 0 goes both ways


def solve(program: Program, split: Split, start: np.ndarray, aim: float = GAP) -> Solution | None:
    """`split` is of one period. None unless the optimality conditions are met."""
    scaled = scale(program)
    start = start / scaled.column_unit
    # SuperLU raises a RuntimeError at voltage collapse.
    with np.errstate(all="ignore"), suppress(RuntimeError, LinAlgError):
        flows = Flows(scaled.program, split, start)
        if 0 < flows.inputs.shape[0] <= MOST_INPUTS * flows.count:
            found = _Path(scaled.program, flows, start).follow(aim)
            if found and flows.is_convex:
                return scaled.restore(found)
    return None


class _Path:
    """Mehrotra's method. The devices' own limits come first, and then those of the view."""

    def __init__(self, p: Program, flows: Flows, start: np.ndarray) -> None:
        self.p, self.flows, self.view = p, flows, View(flows)
        d = self.devices = Devices(p, flows.other_rows, flows.free)
        if not (len(d.c) and len(d.h)):
            raise LinAlgError
        inputs = flows.inputs[:, flows.free]
        self.N, self.base = inputs @ d.basis, flows.inputs @ d.fixed + inputs @ d.offset
        self.band, self.own = Band(d.H, d.G, self.N, flows.count), len(d.h)
        self.z, self.slack = np.zeros(len(d.c)), np.maximum(d.h, 1.0)
        self.multiplier = START / self.slack
        self._linearise(flows.inputs @ start, START, afresh=True)

    def follow(self, aim: float) -> Solution | None:
        solved_at, factored_at, length = FLOW_GAP_RATIO * FIRST_FLOW_GAP, np.inf, 1.0
        for _ in range(STEPS):
            mean = self.slack @ self.multiplier / len(self.multiplier)
            if not 1e-14 < mean < 1e8:
                break
            if mean < min(END, aim / 100) and (found := self._proven(aim)):
                return found
            if mean < solved_at / FLOW_GAP_RATIO or (mean < FIRST_FLOW_GAP and length < SHORT):
                afresh = mean < factored_at / REFACTOR_GAP_RATIO or length < SHORT
                self._linearise(self.base + self.N @ self.z, mean, afresh)
                solved_at, factored_at = mean, mean if afresh else factored_at
            try:
                length = self._step()
            except LinAlgError:  # rounding may stop it just short of the end
                break
        return self._proven(aim)

    def _linearise(self, inputs: np.ndarray, mean: float, afresh: bool) -> None:
        accuracy = np.clip(mean, 1e-11, 1e-3)
        new_slack = self.view.move(inputs.reshape(self.flows.count, -1), accuracy)
        if len(new_slack):
            new_slack = np.maximum(abs(new_slack), min(1.0, np.sqrt(mean)))
            self.slack, self.multiplier = (
                np.r_[self.slack, new_slack],
                np.r_[self.multiplier, mean / new_slack],
            )
        self.view.price(self.multiplier[self.own :], accuracy, afresh)

    def _step(self) -> float:
        """Gives the share of Newton's step that the limits let it take."""
        d, own, slack, multiplier, z = self.devices, self.own, self.slack, self.multiplier, self.z
        inputs, F = (self.base + self.N @ z).reshape(self.flows.count, -1), self.view.F
        marginal, excess = self.view.expected(inputs, multiplier[own:])
        dual = d.H @ z + d.c + d.G.T @ multiplier[:own] + self.N.T @ marginal
        primal = np.concatenate([d.G @ z - d.h, excess]) + slack
        ratio, mean = slack / multiplier, slack @ multiplier / len(multiplier)
        weights = 1 / (ratio + REGULARISATION)
        self.band.factorise(weights[:own], self.view.hessian(weights[own:]))
        aim = -multiplier
        for is_last in (False, True):
            right = weights * (primal + aim * ratio)
            way = self.band.solve(-dual - d.G.T @ right[:own] - self.N.T @ (F.T @ right[own:]))
            to_multiplier = right + weights * np.concatenate([d.G @ way, F @ (self.N @ way)])
            to_slack = (aim - to_multiplier) * ratio
            primal_step, dual_step = (
                0.995 / max(0.995, -s.min()) for s in (to_slack / slack, to_multiplier / multiplier)
            )
            self.slack, self.multiplier = (
                slack + primal_step * to_slack,
                multiplier + dual_step * to_multiplier,
            )
            if not is_last:
                reached = self.slack @ self.multiplier / len(multiplier)
                aim = (mean * (reached / mean) ** 3 - to_slack * to_multiplier) / slack - multiplier
        self.z = z + primal_step * way
        return min(primal_step, dual_step)

    def _proven(self, aim: float) -> Solution | None:
        """The whole Program's answer, if it keeps every limit and leaves too little to gain."""
        p, flows, view = self.p, self.flows, self.view
        x, y = self.devices.point(self.z), np.zeros(p.A.shape[0])
        flows.settle((flows.inputs @ x).reshape(flows.count, -1), 1e-10)
        flows.price(view.rows, -view.side * self.multiplier[self.own :], 1e-12)
        x[flows.state], y[flows.rows] = flows.v[: flows.size], flows.y[: len(flows.rows)]
        self.devices.add_duals(x, y, self.multiplier[: self.own])
        found, rows = (
            Solution(p, "optimal", x, y, "newton", bound=p.sense * p.cost(x)),
            p.activity(x),
        )
        breach = np.r_[p.row_lower - rows, rows - p.row_upper, p.lower - x, x - p.upper].max()
        return found if breach <= BREACH and gap(found) <= aim else None
