"""Batteries as arrays, for a market on a grid or for a community."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Batteries:
    names: list[str]
    bus: np.ndarray  # each one's place: among the buses, or among a community's members
    capacity_kwh: np.ndarray
    power_kw: np.ndarray
    efficiency: np.ndarray
    initial_kwh: np.ndarray
    final_kwh: np.ndarray  # the least that it may end with

    def most_kw(self, hours: float) -> np.ndarray:
        """Its power limit, or what fills it in one period."""
        return np.minimum(self.power_kw, self.capacity_kwh / (hours * self.efficiency))

    def gained(self, charged: np.ndarray) -> np.ndarray:
        """The change in stored energy for what goes in at the meter, or out if negative."""
        return np.minimum(charged * self.efficiency, charged / self.efficiency)

    def charged(self, gained: np.ndarray) -> np.ndarray:
        return np.maximum(gained / self.efficiency, gained * self.efficiency)

    def stored(self, charged_kwh: np.ndarray) -> np.ndarray:
        """At the end of each period."""
        return self.initial_kwh + self.gained(charged_kwh).cumsum(axis=0)

    def pooled(self) -> tuple["Batteries", np.ndarray]:
        """Those that differ only in size as one each, and each battery's share in each pool.

        Without a choice of direction, a pool can do exactly what its batteries can do together.
        """
        sizes = np.c_[self.capacity_kwh, self.power_kw, self.initial_kwh, self.final_kwh]
        size = np.where(self.capacity_kwh > 0, self.capacity_kwh, 1.0)
        shapes = np.c_[sizes / size[:, None], self.efficiency].round(12)
        _, first, pool = np.unique(shapes, return_index=True, return_inverse=True, axis=0)
        belongs = first[pool.ravel()] == (first := np.sort(first))[:, None]
        capacity, power, initial, final = (belongs @ sizes).T
        names, kept = [self.names[at] for at in first], self.efficiency[first]
        pools = Batteries(names, self.bus[first], capacity, power, kept, initial, final)
        return pools, belongs * size / (belongs @ size)[:, None]

    def serve(self, net_kwh: np.ndarray, hours: float) -> np.ndarray:
        """The kWh charged by ones that start empty, take in a surplus and cover a deficit."""
        wanted = self.gained(np.clip(-net_kwh, -hours * self.power_kw, hours * self.power_kw))
        return self.charged(np.diff(bounded_sum(wanted, self.capacity_kwh), axis=0, prepend=0.0))

    def add_balance(
        self, m: Any, hours: float, index: list[Any], opening: Callable[..., Any], closing: Any
    ) -> None:
        """The energy grows by what it keeps of its `charge`, and falls by its `discharge`.

        Those are powers over so many `hours`. The last `index` is the battery. `opening` gives the
        energy before the period, and the variable `closing` holds that after it.
        """
        kept = dict(zip(self.names, self.efficiency.tolist(), strict=True))

        @m.Constraint(*index)
        def storage_balance(m: Any, *key: Any) -> Any:
            share = kept[key[-1]]
            gained = hours * share * m.charge[key] - hours / share * m.discharge[key]
            return closing[key] - opening(*key) - gained == 0


def bounded_sum(steps: np.ndarray, top: np.ndarray) -> np.ndarray:
    """A running sum down the rows, held between 0 and `top` after each step.

    Within a block of rows, the sum from any start is the free sum, held between the sums from 0
    and from `top`. So all blocks run side by side, and a year takes a few hundred array steps.
    """
    count, width = steps.shape
    length = isqrt(count) or 1
    blocks = np.zeros((-(-count // length), length, width))
    blocks.reshape(len(blocks) * length, width)[:count] = steps
    lowest, highest = np.empty_like(blocks), np.empty_like(blocks)
    low, high = np.zeros(width), top
    for at in range(length):
        low = lowest[:, at] = np.clip(low + blocks[:, at], 0, top)
        high = highest[:, at] = np.clip(high + blocks[:, at], 0, top)
    start = np.zeros(width)
    for block, low, high in zip(blocks, lowest, highest, strict=True):
        start = np.clip(start + block.cumsum(axis=0), low, high, out=block)[-1]
    return blocks.reshape(len(blocks) * length, width)[:count]
