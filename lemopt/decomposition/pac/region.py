"""One region's atoms and their state. Its methods' arguments and answers are all that travels.

It hears the values of its guests, and the prices that other regions put on the columns it has lent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.decomposition.pac.losses import Losses
from lemopt.decomposition.pac.parts import Part
from lemopt.decomposition.pac.rounds import Steps

LEAP = 30.0  # the most imbalance that one restart responds to
RESPONSE = 0.4  # the power of the imbalance by which a penalty changes
OWN_RANGE = (1e-3, 1e7)
MOST_PENALTY = 1e8  # both factors together; beyond it, rounding in a value swamps its price
FAMILY_RANGE = (1e-2, 1e5)
NOISE = 1e-22  # of a column's worth: a squared movement this small is rounding
REACH = 1e3  # a proof of infeasibility covers values up to this many times their present size


@dataclass(frozen=True)
class Protocol:
    variant: str = "accelerated"
    message_loss: float = 0.0
    seed: int = 0

    @property
    def is_local(self) -> bool:
        return self.variant == "local"

    @property
    def reflects(self) -> bool:
        """Reflection leaves no damping, without which stale messages build up."""
        return self.variant != "plain" and not self.message_loss


class Start(NamedTuple):
    point: np.ndarray  # the values, and then the multipliers
    own: np.ndarray  # each column's factor on its first penalty
    family: np.ndarray  # and each family's


class Totals(NamedTuple):
    primal: float  # the worst row
    dual: float  # the worst column
    min_price: float  # against its usual size
    cost: float
    unmet_worth: float
    squared_length: float


class Region:
    """`point` is where the next round starts, and `anchor` where the last restart was. `answer` is
    what the last round's steps gave, and `move` how far they went."""

    def __init__(self, part: Part, start: Start, protocol: Protocol) -> None:
        self.part, self.protocol = part, protocol
        self.own, self.columns = len(part.c), len(part.is_free)
        self.factor, self.family = start.own, start.family
        self.answer = np.insert(start.point, self.own, np.zeros(self.columns - self.own))
        self._losses: Losses | None = None

    def opening(self) -> np.ndarray:
        """The penalty and the value of each lent column."""
        return np.array([self._penalty(), self.answer[: self.own]])[:, self.part.lent]

    def begin(self, guests: np.ndarray) -> np.ndarray:
        """Anchor at the last answer. Gives its prices for its guests."""
        self.steps = Steps(self.part, np.r_[self._penalty(), guests[0]])
        self.answer[self.own : self.columns], self.age = guests[1], 0
        self.point, self.anchor = self.answer.copy(), self.answer.copy()
        if (chance := self.protocol.message_loss) and not self._losses:
            x, y = np.split(self.point, [self.columns])
            self._losses = Losses(self.part, chance, self.protocol.seed, x, y)
        return self._guest_prices()

    def step_values(self, prices: np.ndarray) -> np.ndarray:
        self._used = self._column_prices[: self.own]
        self._used[self.part.lent] += prices
        self.steps.values(self.point[: self.own], self._used, self.answer[: self.own])
        return np.asarray(self.answer[self.part.lent])

    def step_prices(self, values: np.ndarray) -> np.ndarray:
        point, answer, columns = self.point, self.answer, self.columns
        answer[self.own : columns] = values
        ahead = 2 * answer[:columns] - point[:columns]
        activity = self._losses.activity(ahead) if self._losses else self.part.A @ ahead
        self.steps.prices(point[columns:], activity, answer[columns:])
        self.move, self.age = answer - point, self.age + 1
        if self.protocol.reflects:  # and then lean towards the anchor
            np.add(answer, self.move, out=point)
            point -= self.anchor
            point *= self.age / (self.age + 1)
            point += self.anchor
        else:
            point[:] = answer
        if self._losses:
            self._losses.send_prices(point[columns:])
        return self._guest_prices()

    def run_alone(self, count: int) -> None:
        nothing = np.empty(0)
        for _ in range(count):
            self.step_values(nothing)
            self.step_prices(nothing)

    def answer_prices(self) -> np.ndarray:
        self._last = self._transposed @ self.answer[self.columns :]
        return np.asarray(self._last[self.own :])

    def totals(self, prices: np.ndarray) -> Totals:
        """Each row and column on its own scale. Follows `answer_prices`."""
        part, own = self.part, self.own
        x, y = np.split(self.answer, [self.columns])
        self._last[part.lent] += prices
        unpriced = self.steps.R * self.move[:own] + self._last[:own] - self._used
        unmet = part.A @ x - part.b
        return Totals(
            float(abs(unmet).max(initial=0.0)),
            float((abs(unpriced) / part.worth)[part.is_free[:own]].max(initial=0.0)),
            float((abs(y[part.priced]) / part.usual_price).min(initial=1.0)),
            float(np.sum((part.c + part.q * x[:own] / 2) * x[:own])),
            float(np.sum(y * unmet)),
            self.squared_length(),
        )

    def squared_length(self) -> float:
        return self.steps.squared_length(*np.split(self.move, [self.columns]))

    def price_movement(self) -> np.ndarray:
        """How far each guest's price has gone since the last restart, squared and in money."""
        part, moved = self.part, (self.answer - self.anchor)[self.columns :]
        each = (part.copies.T @ moved) ** 2 / self.steps.each
        self._last = np.bincount(part.original, each, self.columns)
        return np.asarray(self._last[self.own :])

    def adapt(self, prices: np.ndarray) -> np.ndarray | None:
        """Steps are well balanced where a column's price and value move equally far.

        Follows `price_movement`. Gives those two sums for each family, unless all is local.
        """
        part, own = self.part, self.own
        self._last[part.lent] += prices
        values = self.steps.R * (self.answer - self.anchor)[:own] ** 2
        moved = np.array([(self._last * part.is_free)[:own], values]) + NOISE * part.worth
        pieces = np.r_[np.arange(part.tails), part.heads.start + part.cone_of]
        of_prices, of_values = (np.bincount(pieces, each)[pieces] for each in moved)
        self.factor = _respond(self.factor, np.sqrt(of_prices / of_values), OWN_RANGE)
        if self.protocol.is_local:
            return None
        return np.array([np.bincount(part.family + 1, m, len(self.family) + 1)[1:] for m in moved])

    def adapt_families(self, imbalance: np.ndarray) -> None:
        self.family = _respond(self.family, imbalance, FAMILY_RANGE)

    def drift_prices(self) -> np.ndarray:
        self._last = (self._transposed @ self._drifts().T).T
        return np.asarray(self._last[:, self.own :])

    def drift_totals(self, prices: np.ndarray) -> np.ndarray:
        """For two ways in which the multipliers drift: by how much the rows, so weighted, cannot be
        met (Farkas), and the largest weight. Follows `drift_prices`."""
        part, drifts, weights = self.part, self._drifts(), self._last[:, : self.own]
        weights[:, part.lent] += prices
        reach, heads = REACH * (1 + abs(self.answer[: self.own])), part.heads
        lower, upper = np.maximum(part.lower, -reach), np.minimum(part.upper, reach)
        lower[heads] = np.maximum(lower[heads], 0)
        for each in weights:
            each[heads] += np.sqrt(np.bincount(part.cone_of, each[part.tails :] ** 2, part.cones))
        most = np.maximum(weights * lower, weights * upper)[:, : part.tails].sum(axis=1)
        return np.array([(drifts * part.b).sum(axis=1) - most, abs(drifts).max(axis=1, initial=0)])

    def reached(self) -> Start:
        point = np.delete(self.answer, slice(self.own, self.columns))
        return Start(point, self.factor, self.family)

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.part.A.T.tocsr()

    def _drifts(self) -> np.ndarray:
        return np.array([self.move, self.answer - self.anchor])[:, self.columns :]

    def _guest_prices(self) -> np.ndarray:
        y = self.point[self.columns :]
        self._column_prices = self._losses.column_prices() if self._losses else self._transposed @ y
        return np.asarray(self._column_prices[self.own :])

    def _penalty(self) -> np.ndarray:
        factor = self.factor * np.r_[self.family, 1][self.part.family]
        return np.asarray(self.part.penalty * np.minimum(factor, MOST_PENALTY))


def _respond(factor: np.ndarray, imbalance: np.ndarray, within: tuple[float, float]) -> np.ndarray:
    return np.clip(factor * np.clip(imbalance, 1 / LEAP, LEAP) ** RESPONSE, *within)
