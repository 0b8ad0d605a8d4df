"""A `welfare` instance as arrays of periods by players."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import Panel, per_period
from lemopt.data.reader import natural_order


@dataclass(frozen=True)
class Side:
    """Trading x costs quadratic·x² + linear·x + fixed. A buyer's cost is minus its utility."""

    names: list[str]
    area: np.ndarray  # positions in the market's areas
    present: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    fixed: np.ndarray
    least: np.ndarray
    most: np.ndarray
    sign: int  # 1 for sellers, -1 for buyers

    @cached_property
    def sated(self) -> np.ndarray:
        """Where a buyer's utility (1) turns flat."""
        never = np.full(self.linear.shape, np.inf)
        curved = (self.quadratic > 0) & (self.sign < 0)
        return np.divide(-self.linear, 2 * self.quadratic, out=never, where=curved)

    def only(self, players: np.ndarray) -> "Side":
        timed = ("present", "quadratic", "linear", "fixed", "least", "most")
        arrays = {n: np.broadcast_to(getattr(self, n), self.most.shape)[:, players] for n in timed}
        taken: dict[str, Any] = arrays | {"area": self.area[players]}
        return replace(self, names=[self.names[at] for at in players], **taken)

    def cost(self, kwh: np.ndarray) -> np.ndarray:
        kwh = np.minimum(kwh, self.sated)
        return (self.quadratic * kwh + self.linear) * kwh + self.fixed

    def marginal_price(self, kwh: np.ndarray) -> np.ndarray:
        """The cost of a seller's last kWh, or the value of a buyer's."""
        return self.sign * (2 * self.quadratic * np.minimum(kwh, self.sated) + self.linear)

    def best_surplus(self, prices: np.ndarray) -> np.ndarray:
        """The most that each player can gain at its area's price."""
        earned = self.sign * prices[:, self.area]
        peak = (earned - self.linear) / np.maximum(2 * self.quadratic, 1e-100)
        options = self.least, self.most, np.clip(peak, self.least, self.most)
        return np.max([earned * kwh - self.cost(kwh) for kwh in options], axis=0)

    def by_area(self, values: np.ndarray, areas: int) -> np.ndarray:
        places = self.area + areas * np.arange(len(values))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), areas * len(values))
        return sums.reshape(-1, areas).astype(float)


@dataclass(frozen=True)
class WelfareMarket:
    periods: pd.Index
    areas: list[str]
    sellers: Side
    buyers: Side
    links: pd.DataFrame | None
    tariffs: np.ndarray | None  # the import and export price, by period

    @classmethod
    def of(cls, instance: Instance) -> "WelfareMarket":
        tables, periods = instance.tables, instance.periods
        sell = Panel.of(tables["sellers"], "seller", periods)
        buy = Panel.of(tables["buyers"], "buyer", periods)
        links, tariffs = tables.get("links"), tables.get("tariffs")
        linked = [] if links is None else [*links["from_area"], *links["to_area"]]
        areas = natural_order({*sell.fixed("area"), *buy.fixed("area"), *linked})

        def side(panel: Panel, sign: int, *curve: np.ndarray) -> Side:
            area = pd.Index(areas, dtype=object).get_indexer(panel.fixed("area"))
            quadratic, linear, fixed = curve
            least, most = panel.values("min_kwh"), panel.values("max_kwh")
            return Side(
                panel.names, area, panel.present, quadratic, linear, fixed, least, most, sign
            )

        sellers = side(sell, 1, sell.values("a"), sell.values("b"), sell.values("c"))
        buyers = side(buy, -1, buy.values("mu"), -buy.values("omega"), np.zeros((len(periods), 1)))
        prices = None
        if tariffs is not None:
            prices = np.array(
                [per_period(tariffs, f"{w}_price", periods) for w in ("import", "export")]
            )
        return cls(periods, areas, sellers, buyers, links, prices)

    @cached_property
    def satiable(self) -> np.ndarray:
        """The buyers who may take more than they value."""
        return np.flatnonzero((self.buyers.most > self.buyers.sated).any(axis=0))

    @cached_property
    def usual_price(self) -> np.ndarray:
        """By period, as a column."""
        bids = _usual(np.hstack([self.sellers.linear, self.buyers.linear]), 0.5)
        return np.nan_to_num(bids, nan=1.0)

    @cached_property
    def usual_kwh(self) -> np.ndarray:
        """By period, as a column: what a small player trades, even if most limits are stand-ins."""
        with np.errstate(divide="ignore", over="ignore"):
            sizes = [
                _usual(np.minimum(side.most, self.usual_price / np.abs(2 * side.quadratic)), 0.25)
                for side in (self.sellers, self.buyers)
            ]
        return np.nan_to_num(np.fmin(*sizes), nan=1.0)

    @cached_property
    def link_ends(self) -> np.ndarray:
        ends = [] if self.links is None else self.links[["from_area", "to_area"]].to_numpy().ravel()
        return pd.Index(self.areas, dtype=object).get_indexer(ends).reshape(-1, 2).T

    def data(self, period: int) -> dict[str, np.ndarray]:
        """The values of the model's Params."""
        sellers, buyers = self.sellers, self.buyers
        data = {
            "a": sellers.quadratic[period],
            "b": sellers.linear[period],
            "fixed_cost": sellers.fixed[period].sum(),
            "omega": -buyers.linear[period],
            "mu": buyers.quadratic[period],
        }
        if self.tariffs is not None:
            data["import_price"], data["export_price"] = self.tariffs[:, period]
        limits = [limit[period] for side in (sellers, buyers) for limit in (side.least, side.most)]
        return data | self.limits(period, *limits)

    def limits(self, period: int, *limits: np.ndarray) -> dict[str, np.ndarray]:
        """The Params for the least and most supply, and the least and most demand."""
        sated = self.buyers.sated[period]
        data = {"supply_min": limits[0], "supply_max": limits[1]}
        for end, demand in zip(("min", "max"), limits[2:], strict=True):
            data[f"valued_{end}"] = np.minimum(demand, sated)
            data[f"spare_{end}"] = np.maximum(demand - sated, 0)[self.satiable]
        return data


def _usual(values: np.ndarray, quantile: float) -> np.ndarray:
    """By period, a quantile of the sizes that are not zero; NaN if all are."""
    sizes = np.sort(np.abs(np.hstack([values, np.zeros((len(values), 1))])), axis=1)
    above = np.count_nonzero(sizes, axis=1, keepdims=True)
    at = sizes.shape[1] - 1 - np.ceil((1 - quantile) * np.maximum(above - 1, 0)).astype(int)
    return np.where(above > 0, np.take_along_axis(sizes, at, axis=1), np.nan)
