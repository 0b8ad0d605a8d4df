"""An offer of power: its range and its cost, by period and device."""

from dataclasses import dataclass, replace

import numpy as np

from lemopt.data.schema import Column, number

Rows = slice | list[int] | np.ndarray


def weight(name: str, unit: str, doc: str) -> Column:
    return number(name, f"per {unit}² per h", doc, default=0.0, at_least=0)


@dataclass(frozen=True, eq=False)
class Offer:
    """Power x within low..high at an hourly cost of price·x + weight·(x − wanted)².

    Each array is periods by devices.
    """

    low: np.ndarray
    high: np.ndarray
    wanted: np.ndarray
    price: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls,
        low: np.ndarray,
        high: np.ndarray,
        wanted: np.ndarray | float = 0.0,
        price: np.ndarray | float = 0.0,
        weight: np.ndarray | float = 0.0,
    ) -> "Offer":
        return cls(*np.broadcast_arrays(*np.atleast_2d(low, high, wanted, price, weight)))

    @classmethod
    def fixed(cls, power: np.ndarray) -> "Offer":
        return cls.of(power, power, power)

    def during(self, rows: Rows) -> "Offer":
        return Offer(**{name: values[rows] for name, values in vars(self).items()})

    def forecast(self, rows: Rows, known: Rows) -> "Offer":
        """The quantities of the `known` periods, at the true periods' prices."""
        return replace(self.during(known), price=self.price[rows], weight=self.weight[rows])

    def held(self, power: np.ndarray) -> "Offer":
        """At the same cost, with no choice."""
        return Offer.of(power, power, self.wanted, self.price, self.weight)

    def cost(self, power: np.ndarray) -> np.ndarray:
        return self.price * power + self.weight * (power - self.wanted) ** 2

    def reply(self, value: np.ndarray) -> np.ndarray:
        """The power that pays best when each unit of it is worth `value`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            move = np.where(value == self.price, 0, (value - self.price) / (2 * self.weight))
        return np.clip(self.wanted + move, self.low, self.high)

    @property
    def preferred(self) -> np.ndarray:
        return np.clip(self.wanted, self.low, self.high)

    @property
    def size(self) -> np.ndarray:
        """The most that each device can move, either way, in any period."""
        return np.maximum(abs(self.low), abs(self.high)).max(axis=0)


def filled(values: np.ndarray, default: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), default, values)
