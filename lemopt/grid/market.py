"""A market on a grid, as arrays with a row for each period. It is all that a formulation sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.devices.base import Device
from lemopt.devices.connections import Context
from lemopt.devices.fleet import Fleet
from lemopt.devices.offers import Rows
from lemopt.devices.wholesale import Wholesale
from lemopt.grid.choice import formulation_of, grid_of, positions_in
from lemopt.grid.connected import Dispatch, Grid
from lemopt.grid.network.circuit import summing


class Fees(NamedTuple):
    """By period and meter: a price on all that it draws, and the kW that no market moves there."""

    price: np.ndarray
    beside_kw: np.ndarray
    meter: np.ndarray  # of each device; −1 if its power is in `beside_kw`, or pays no fee

    def during(self, rows: Rows, known: Rows | None = None) -> "Fees":
        beside_kw = self.beside_kw[rows if known is None else known]
        return self._replace(price=self.price[rows], beside_kw=beside_kw)

    def by_meter(self, by_device: np.ndarray) -> np.ndarray:
        return by_device @ summing(self.meter, self.price.shape[1])

    def net_kw(self, power: np.ndarray) -> np.ndarray:
        return self.beside_kw - self.by_meter(power.real)


@dataclass(frozen=True, eq=False)
class GridMarket:
    periods: pd.Index
    hours: float  # the length of a period
    grid: Grid
    formulation: Any  # a subclass of Formulation
    fleet: Fleet
    wholesale: Wholesale
    loss_price: float
    limits: str
    forecast: bool = False  # whether plans rest on one
    fees: Fees | None = None
    moved: np.ndarray | None = None  # what the grid's limits allow in each period, if soft
    opened: np.ndarray | None = None  # by period and bus, whether `customize` changed its balance

    @classmethod
    def of(cls, instance: Instance, step: int = 1, count: int | None = None) -> Self:
        """From any instance with a grid, devices and prices.

        With a `step`, it clears once in so many of the first `count` periods, on the data of the
        first of them.
        """
        periods, hours = instance.periods[:count:step], step * instance.period_minutes / 60
        whole, settings = len(instance.periods[:count]) // step, instance.settings
        fleet = Fleet.read(instance, Context(periods, hours, positions_in(instance), step, whole))
        grid = grid_of(instance, fleet.at)
        wholesale = Wholesale.read(instance, periods, grid.sources)
        rules = settings.loss_price, settings.limits, settings.forecast != "perfect"
        return cls(periods, hours, grid, formulation_of(instance), fleet, wholesale, *rules)

    def with_fleet(self, fleet: Fleet) -> Self:
        """Of other devices, which stand elsewhere."""
        return replace(self, fleet=fleet, grid=self.grid.connected(fleet.at))

    def window(self, rows: Rows, fleet: Fleet, known: Rows | None = None) -> Self:
        """Some of its periods, given by position, with its devices as they are in those."""
        return replace(
            self,
            periods=self.periods[rows],
            fleet=fleet,
            wholesale=self.wholesale.during(rows),
            fees=self.fees and self.fees.during(rows, known),
            moved=None if self.moved is None else self.moved[rows],
        )

    def during(self, rows: Rows) -> Self:
        """The market of those periods alone."""
        return self.window(rows, self.fleet.map(lambda device: device.during(rows)))

    def only(self, rows: Rows) -> Self:
        """Those rows of every array, with no thought for how linked devices start and end."""
        return self.window(rows, self.fleet.map(lambda device: device.take(rows)))

    def changed(self, change: Callable[[Device], Device]) -> Self:
        return replace(self, fleet=self.fleet.map(change))

    def parts(self) -> list[slice]:
        """The groups of periods that can be cleared on their own."""
        if self.coupled:
            return [slice(None)]
        return [slice(at, at + 1) for at in range(len(self.periods))]

    @property
    def coupled(self) -> bool:
        """Whether the periods must be cleared together."""
        return len(self.periods) > 1 and bool(self.fleet.linked)

    @property
    def has_choice(self) -> bool:
        """Without any, the power flow alone decides whether the limits can be met."""
        return self.fleet.has_choice or bool(len(self.grid.free_sources))

    @property
    def allowed(self) -> np.ndarray:
        """By period and limit, as far as they are enforced."""
        if self.moved is not None:
            return self.moved
        limits = self.grid.limits
        enforced = limits.lifted if self.limits == "ignore" else limits.allowed
        return np.broadcast_to(enforced, (len(self.periods), len(enforced)))

    @property
    def rewards_losses(self) -> np.ndarray:
        """The periods in which a wholesale price is negative."""
        return np.minimum(self.wholesale.export_price, self.wholesale.price_q).min(axis=1) < 0

    @property
    def at_rest(self) -> Dispatch:
        """Every device as near as it can be to what it wants."""
        return self.grid.at_rest(self.fleet.preferred)

    def cost(self, power: np.ndarray, source_kva: np.ndarray, loss_kw: np.ndarray) -> np.ndarray:
        """Of each period."""
        hourly = self.wholesale.cost(source_kva.real, source_kva.imag) + self.fleet.cost(power)
        hourly += self.loss_price * loss_kw.sum(axis=1)
        if self.fees:
            hourly += (self.fees.price * self.fees.net_kw(power).clip(0)).sum(axis=1)
        return self.hours * hourly
