"""The secondary market as arrays. A last axis of length two holds P and Q."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import Panel, long_table
from lemopt.data.reader import natural_order
from lemopt.markets.secondary.schema import Rules

POWERS = ("p", "q")
INJECTION = ("p_kw", "q_kvar")
PRICE = ("price_p", "price_q")


def site_names(rows: pd.DataFrame) -> pd.Series:
    """Of each row's operator."""
    if "phases" not in rows:
        return rows["bus"]
    return (
        rows["bus"] + " on " + rows["phases"] + np.where(rows["connection"] == "wye", "", " delta")
    )


@dataclass(frozen=True)
class Assets:
    """The assets, those of one operator side by side."""

    names: list[str]
    buses: list[str]  # each operator's name: its bus, with its connection if it shares that bus
    sites: pd.DataFrame  # each operator's `bus`, and on a network its `phases` and `connection`
    operator: np.ndarray  # each asset's position among them
    beta: np.ndarray
    score: np.ndarray
    reliability: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, wiring: tuple[str, ...] = ()) -> Assets:
        """Assets at one bus have one operator, unless they differ in the columns of `wiring`."""
        rank = pd.Index(natural_order(set(frame["bus"])), dtype=object).get_indexer(frame["bus"])
        operator = frame.groupby([rank, *wiring]).ngroup().to_numpy()
        order = np.argsort(operator, kind="stable")
        frame = frame.iloc[order]
        sites = frame[["bus", *wiring]].drop_duplicates(ignore_index=True)
        names = sites["bus"].where(~sites["bus"].duplicated(keep=False), site_names(sites))
        return cls(
            list(frame["asset"]),
            [*names] if names.is_unique else [f"{n} ({at + 1})" for at, n in enumerate(names)],
            sites,
            operator[order],
            frame[["beta_p", "beta_q"]].to_numpy(),
            frame["score"].to_numpy(),
            frame["reliability"].to_numpy(),
        )

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.operator, np.arange(len(self.buses)))

    def naming(self, operators: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        """The columns that say who these operators are."""
        return {name: cells.to_numpy(object)[operators] for name, cells in self.sites.items()}

    def table(self, periods: pd.Index, each: int = 1, /, **columns: Any) -> pd.DataFrame:
        """With so many rows for each operator in each period."""
        naming = self.naming(np.arange(len(self.buses)).repeat(each))
        return long_table(periods, "bus", naming.pop("bus"), None, **naming, **columns)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each operator's sum of values that end in the axes (asset, power)."""
        return np.add.reduceat(values, self._starts, axis=-2)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each asset's copy of values that end in the axes (operator, power)."""
        return values[..., self.operator, :]


@dataclass(frozen=True)
class Bids:
    """Arrays by period, asset and power. Indexing selects periods."""

    baseline: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, periods: pd.Index, assets: Assets) -> Bids:
        panel = Panel.of(frame, "asset", periods, assets.names)
        return cls(*(pair(panel, (f"p{end}_kw", f"q{end}_kvar")) for end in ("", "_min", "_max")))

    def __getitem__(self, periods: int | slice) -> Bids:
        return Bids(self.baseline[periods], self.low[periods], self.high[periods])

    @property
    def preferred(self) -> np.ndarray:
        return np.clip(self.baseline, self.low, self.high)

    @property
    def size(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)

    @property
    def across_zero(self) -> np.ndarray:
        return (self.low < 0) & (self.high > 0)


@dataclass(frozen=True)
class Setpoints:
    """The primary market's orders, by period, operator and power."""

    power: np.ndarray
    price: np.ndarray
    renewed: np.ndarray  # by period and operator: whether a new set point starts there

    @classmethod
    def of(cls, frame: pd.DataFrame, periods: pd.Index, assets: Assets) -> Setpoints:
        panel = Panel.of(frame, "bus", periods, assets.buses)
        time = np.arange(len(periods))[:, None]
        renewed = panel.present & ((time == 0) | ("period" in frame))
        latest = np.maximum.accumulate(np.where(renewed, time, 0)), np.arange(len(assets.buses))
        return cls(pair(panel, INJECTION)[latest], pair(panel, PRICE)[latest], renewed)

    def __getitem__(self, periods: slice) -> Setpoints:
        return Setpoints(self.power[periods], self.price[periods], self.renewed[periods])


@dataclass(frozen=True)
class SecondaryMarket:
    """All that is known before the first set point arrives."""

    periods: pd.Index
    hours: float
    assets: Assets
    bids: Bids
    metered: np.ndarray | None  # NaN where a reading is missing
    rules: Rules
    exact: bool = False

    @classmethod
    def of(
        cls, instance: Instance, periods: pd.Index, assets: Assets, bids: Bids, exact: bool = False
    ) -> SecondaryMarket:
        metered = None
        if (readings := instance.tables.get("metered")) is not None:
            metered = pair(Panel.of(readings, "asset", periods, assets.names), INJECTION, np.nan)
        return cls(periods, instance.period_hours, assets, bids, metered, instance.settings, exact)

    @property
    def sets_tariffs(self) -> bool:
        return self.rules.tariff_rule == "least_cost"

    @property
    def has_budget(self) -> bool:
        """Whether the budget binds the schedule. A tariff that is passed through cannot adapt."""
        return self.sets_tariffs and self.rules.budget != "none"


@dataclass(frozen=True)
class Round:
    """The data of one clearing."""

    bids: Bids
    score: np.ndarray
    setpoint: np.ndarray
    price: np.ndarray
    allowance: np.ndarray  # the most that each operator may pay out, per hour

    def target(self, assets: Assets) -> np.ndarray:
        """As near the set point as the bids allow."""
        return np.clip(self.setpoint, assets.total(self.bids.low), assets.total(self.bids.high))


def read_market(instance: Instance) -> tuple[SecondaryMarket, Setpoints]:
    tables, periods = instance.tables, instance.periods
    assets = Assets.of(tables["assets"])
    bids = Bids.of(tables["bids"], periods, assets)
    market = SecondaryMarket.of(instance, periods, assets, bids, instance.settings.exact)
    return market, Setpoints.of(tables["setpoints"], periods, assets)


def pair(panel: Panel, columns: tuple[str, str], absent: float = 0.0) -> np.ndarray:
    return np.stack([panel.values(column, absent) for column in columns], axis=-1)
