"""The grid as a step sees it: a quadratic cost of each period's inputs, and linear limits."""

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.periods.flows import Flows

NEAR = 1e-3  # of a limit's unit


class View:
    """Holds the limits that have come near, as F (inputs − at) ≤ slack, in the order they came."""

    def __init__(self, flows: Flows) -> None:
        self.flows, self.rows, self.side = flows, np.zeros(0, int), np.zeros(0)
        self.unused = np.tile(np.arange(len(flows.y)) >= flows.size, (2, 1))
        self.values: np.ndarray | None = None

    def move(self, inputs: np.ndarray, accuracy: float) -> np.ndarray:
        """Takes up the limits that two more such moves could reach, and gives their slack."""
        q, self.at = self.flows.q, inputs
        values = self.flows.settle(inputs, accuracy)
        slack = np.array([q.row_upper - values, values - q.row_lower])
        reach = NEAR if self.values is None else NEAR + 2 * abs(values - self.values)
        near = (slack < reach) | (self.flows.is_needed & np.isfinite(slack))
        is_lower, new = np.nonzero(near & self.unused)
        self.unused[is_lower, new], self.values = False, values
        self.rows, self.side = np.r_[self.rows, new], np.r_[self.side, 1 - 2 * is_lower]
        self.slack = slack[(self.side < 0).astype(int), self.rows]
        return slack[is_lower, new]

    def price(self, multiplier: np.ndarray, accuracy: float, afresh: bool = False) -> None:
        """The marginal costs are exact. Their derivatives are only renewed `afresh`."""
        flows = self.flows
        if afresh:
            flows.linearise()
        self.multiplier, self.marginal = (
            multiplier,
            flows.price(self.rows, -self.side * multiplier, accuracy),
        )
        if afresh:
            self.curvature = flows.curvature()
        if afresh or self.F.shape[0] < len(multiplier):
            self._take_slopes()

    def _take_slopes(self) -> None:
        slopes = self.side[:, None] * self.flows.slopes(self.rows)
        (count, each), period = slopes.shape, self.flows.period[self.rows]
        places, rows = (each * period[:, None] + np.arange(each)).ravel(), np.arange(count + 1)
        self.F: sp.csr_array = sp.csr_array(
            (slopes.ravel(), places, each * rows), (count, self.at.size)
        )
        self.squares = (slopes[:, :, None] * slopes[:, None]).reshape(count, each * each)
        self.by_period = sp.csc_array((np.ones(count), period, rows), (len(self.at), count))

    def expected(self, inputs: np.ndarray, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The marginal costs, and each limit's excess."""
        moved = inputs - self.at
        marginal = self.marginal.ravel() + (self.curvature @ moved[:, :, None]).ravel()
        return marginal + self.F.T @ (
            multiplier - self.multiplier
        ), self.F @ moved.ravel() - self.slack

    def hessian(self, weights: np.ndarray) -> np.ndarray:
        """The curvature plus Fᵀ diag(weights) F, for each period."""
        self.by_period.data = weights
        return self.curvature + (self.by_period @ self.squares).reshape(self.curvature.shape)
