"""Vehicles and heat pumps as one kind of device, whose power raises a level.

A vehicle's level is the kWh that it has drawn in its stay. A heat pump's is its home's temperature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lemopt.devices.offers import Rows

_TIMED = ("most_kw", "keep", "gain", "drift", "low", "high")


@dataclass(frozen=True, eq=False)
class Appliances:
    """level' = keep·level + gain·kW + drift, within low..high, by period and device."""

    names: list[str]  # vehicles first; one that charges in two places stands twice
    places: list[str]  # each one's bus, or member
    bus: np.ndarray  # and the position of that
    is_vehicle: np.ndarray
    initial: np.ndarray
    aim: np.ndarray  # the level that it heads for where nothing is planned
    home: np.ndarray  # the temperature that a plan should end with; −∞ for a vehicle
    most_kw: np.ndarray
    keep: np.ndarray
    gain: np.ndarray
    drift: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def labels(self) -> list[str]:
        """Their names in a model, each its own."""
        kinds = np.where(self.is_vehicle, "vehicle", "heat pump")
        named = zip(kinds, self.names, self.places, strict=True)
        found = [f"{kind} {name} at {place}" for kind, name, place in named]
        is_unique = len(set(found)) == len(found)
        return found if is_unique else [f"{label} ({at + 1})" for at, label in enumerate(found)]

    def take(self, rows: Rows) -> "Appliances":
        return replace(self, **{name: getattr(self, name)[rows] for name in _TIMED})

    def during(self, rows: Rows, level: np.ndarray | None = None) -> "Appliances":
        """A stretch that ends where the rest can be met. It starts as usual, or at `level`."""
        if not self.names:
            return self.take(rows)
        at = np.arange(len(self.keep))[rows]
        if level is None:
            level = self.levels(self.usual_kw)[at[0] - 1] if at[0] else self.initial
        part = self.take(at)
        part.low[-1], part.high[-1] = (bound[at[-1]] for bound in self.viable)
        return replace(part, initial=level)

    def step(self, at: int, level: np.ndarray, kw: Any) -> np.ndarray:
        return self.keep[at] * level + self.gain[at] * kw + self.drift[at]

    def power_for(self, at: int, level: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The kW that come nearest to a level by the end of that period."""
        return np.clip((wanted - self.step(at, level, 0)) / self.gain[at], 0, self.most_kw[at])

    def levels(self, kw: np.ndarray) -> np.ndarray:
        """At the end of each period."""
        found, level = np.empty(kw.shape), self.initial
        for at in range(len(kw) if self.names else 0):
            level = found[at] = self.step(at, level, kw[at])
        return found

    @cached_property
    def viable(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest level from which every later bound can be kept."""
        low, high = self.low.copy(), self.high.copy()
        for at in range(len(low) - 1, 0, -1):
            kept, keep = self.keep[at] > 0, np.maximum(self.keep[at], 1e-9)
            needed = (low[at] - self.step(at, 0 * keep, self.most_kw[at])) / keep
            np.maximum(low[at - 1], needed, out=low[at - 1], where=kept)
            np.minimum(
                high[at - 1], (high[at] - self.drift[at]) / keep, out=high[at - 1], where=kept
            )
        return low, high

    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest level that each period can end with, before its own bounds."""
        least, most = np.empty((2, *self.low.shape))
        low = high = self.initial
        for at in range(len(least)):
            least[at], most[at] = self.step(at, low, 0), self.step(at, high, self.most_kw[at])
            low, high = (np.clip(bound[at], least[at], most[at]) for bound in (self.low, self.high))
        return least, most

    def attainable(self) -> "Appliances":
        """With any bound that is out of reach moved to the nearest level that is not."""
        least, most = self.reach()
        return replace(self, low=np.minimum(self.low, most), high=np.maximum(self.high, least))

    def with_reserve(self) -> "Appliances":
        """For a plan that ends early: homes end as warm as the run began, and each vehicle has
        drawn as large a share of its need as this stretch is of its time."""
        (least, most), low, high = (end[-1] for end in self.reach()), self.low.copy(), self.high[-1]
        wanted = np.minimum(self.home, high)
        stays = self.is_vehicle & (low[-1] < high) & np.isfinite(high)
        now, need, later = (most - least)[stays], (high - least)[stays], (high - low[-1])[stays]
        wanted[stays] = least[stays] + need * now / (now + later)
        low[-1] = np.maximum(low[-1], np.minimum(wanted, most))
        return replace(self, low=low)

    @cached_property
    def usual_kw(self) -> np.ndarray:
        """A vehicle charges on arrival, and a heat pump holds the middle of its band."""
        kw, level, (low, high) = np.zeros(self.low.shape), self.initial, self.viable
        for at in range(len(kw) if self.names else 0):
            kw[at] = self.power_for(at, level, np.clip(self.aim, low[at], high[at]))
            level = self.step(at, level, kw[at])
        return kw

    def least_cost(self, price: np.ndarray) -> np.ndarray:
        """For each, the least sum of price times kW. It is one LP, apart from any model."""
        from scipy.optimize import linprog

        if not (count := len(self.names)):
            return np.zeros(0)
        own, size = self.attainable(), self.keep.size
        carried = sp.diags_array(own.keep[1:].ravel(), offsets=-count, shape=(size, size))
        given = own.drift.copy()
        given[0] += own.keep[0] * own.initial
        price = np.broadcast_to(price, given.shape)
        found = linprog(
            np.r_[price.ravel() / (abs(price).max() or 1.0), np.zeros(size)],
            A_eq=sp.hstack([-sp.diags_array(own.gain.ravel()), sp.eye_array(size) - carried]),
            b_eq=given.ravel(),
            bounds=np.c_[
                np.r_[np.zeros(size), own.low.ravel()], np.r_[own.most_kw.ravel(), own.high.ravel()]
            ],
        )
        kw = found.x[:size].reshape(given.shape) if found.success else np.nan
        return (price * kw).sum(axis=0)

    def expected(
        self, rows: np.ndarray, known: np.ndarray | None, level: np.ndarray, reserve: bool
    ) -> "Appliances":
        """In a plan from this level, with the weather of the `known` periods."""
        plan = self.during(rows, level)
        if known is not None:
            heats = ~self.is_vehicle
            plan.drift[:] = self.drift[known] * plan.gain / self.gain[known]
            plan.low[-1, heats] = self.low[rows[-1], heats]
            plan.high[-1, heats] = self.high[rows[-1], heats]
        return (plan.with_reserve() if reserve else plan).attainable()


def add_level_balance(
    m: Any, index: list[Any], before: Callable[..., Any], kw: Callable[..., Any]
) -> None:
    """A vehicle's kWh in its stay, or a home's temperature, from the level `before` the period.

    For a home this is T' = T + h (cop p − loss (T − outdoor)) / capacity.
    """
    import pyomo.environ as pyo

    m.level = pyo.Var(*index, bounds=lambda m, *key: (m.level_low[key], m.level_high[key]))

    @m.Constraint(*index)
    def level_balance(m: Any, *key: Any) -> Any:
        raised = m.level_keep[key] * before(*key) + m.level_gain[key] * kw(*key)
        return m.level[key] - raised == m.level_drift[key]
