"""The tariffs nearest the bus's price that the cost stage and the budgets allow.

Distance is weighted by energy. The nearest tariffs are then the price plus one margin for every
load and less the same margin for every generator, each within the cap.
"""

from dataclasses import dataclass

import numpy as np

from lemopt.markets.secondary.inputs import Assets


@dataclass(frozen=True)
class Turnover:
    """What operators buy and sell under a schedule. Arrays end in the axes (operator, power)."""

    generation: np.ndarray
    load: np.ndarray
    price: np.ndarray
    cap: float

    @classmethod
    def of(cls, assets: Assets, schedule: np.ndarray, price: np.ndarray, cap: float) -> "Turnover":
        return cls(assets.total(schedule.clip(0)), assets.total((-schedule).clip(0)), price, cap)

    def payments(self, margin: np.ndarray) -> np.ndarray:
        paid = self.generation * np.clip(self.price - margin, 0, self.cap)
        return paid - self.load * np.clip(self.price + margin, 0, self.cap)

    def least_margin(self, budget: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """The margins that keep each power within its budget, and their sum within `cost`."""
        kinks = self._kinks().clip(0)
        margin = _first_within(kinks, self.payments(kinks), budget)
        shared = np.sort(np.concatenate([*np.moveaxis(kinks, -1, 0), margin.T]), axis=0)
        costs = self.payments(np.maximum(shared[..., None], margin)).sum(axis=-1)
        return np.maximum(margin, _first_within(shared, costs, cost)[:, None])

    def margin_for(self, payments: np.ndarray) -> np.ndarray:
        """The margins, of either sign, that pay out these amounts."""
        kinks = self._kinks()
        return _first_within(kinks, self.payments(kinks), payments)

    def _kinks(self) -> np.ndarray:
        """Payments fall as the margin grows, in straight lines between these margins."""
        price, headroom = self.price, self.cap - self.price
        return np.sort([np.zeros_like(price), price, -price, headroom, -headroom], axis=0)


def tariffs(
    assets: Assets, schedule: np.ndarray, price: np.ndarray, margin: np.ndarray, cap: float
) -> np.ndarray:
    return np.clip(assets.spread(price) - np.sign(schedule) * assets.spread(margin), 0, cap)


def _first_within(points: np.ndarray, values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Where a falling polyline, given along the first axis, reaches `limit` or stops falling."""
    limit = np.maximum(limit, values[-1])
    above, drop = values[:-1] - limit, values[:-1] - values[1:]
    share = np.divide(above, drop, out=(above > 0).astype(float), where=drop > 0).clip(0, 1)
    return points[0] + (share * np.diff(points, axis=0)).sum(axis=0)
