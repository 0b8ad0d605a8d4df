"""The instance as arrays: one order book for each period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import per_period
from lemopt.data.reader import natural_order
from lemopt.markets.p2p.schema import player_names


@dataclass(frozen=True)
class Design:
    """One of the trading models of Table II."""

    level1: bool
    level2: bool
    heeds_tariffs: bool = True


DESIGNS = {
    "two_level": Design(level1=True, level2=True),
    "welfare": Design(level1=False, level2=True),
    "unsupervised": Design(level1=True, level2=False),
    "community": Design(level1=False, level2=True, heeds_tariffs=False),
    "tariff": Design(level1=False, level2=False),
}
COLUMNS = ("player", "player_name", "block_name", "lane", "buying", "price")  # all but `kwh`


@dataclass(frozen=True, eq=False)
class OrderBook:
    """One period's blocks, sorted by player. Everything else refers to a block by its position."""

    player: np.ndarray  # positions in the market's players
    player_name: np.ndarray
    block_name: np.ndarray
    lane: np.ndarray  # a bid meets only the offers in its lane; there is one unless `same_index`
    buying: np.ndarray
    price: np.ndarray
    kwh: np.ndarray
    import_price: float
    export_price: float

    def __len__(self) -> int:
        return len(self.kwh)

    def take(self, blocks: np.ndarray, kwh: np.ndarray) -> "OrderBook":
        """Some of the blocks, with new sizes."""
        return replace(self, kwh=kwh, **{name: getattr(self, name)[blocks] for name in COLUMNS})

    def keys(self) -> list[tuple[str, str]]:
        """Each block's index in a model."""
        return list(zip(self.player_name.tolist(), self.block_name.tolist(), strict=True))

    def appetite(self, design: Design) -> int:
        """Whether more local energy is better (1), worse (-1) or neither (0), once level 1 is set.

        Local payments cancel, so each kWh traded adds the gap between the tariffs to welfare.
        """
        return int(np.sign(self.import_price - self.export_price)) if design.heeds_tariffs else 1


class Needs(NamedTuple):
    """All that a player takes in a period, or gives if negative: a row for each scenario."""

    period: np.ndarray
    player: np.ndarray
    probability: np.ndarray
    kwh: np.ndarray


@dataclass(frozen=True, eq=False)
class P2pMarket:
    periods: pd.Index
    players: np.ndarray
    period: np.ndarray  # each block's position in `periods`
    player: np.ndarray
    block_name: np.ndarray
    lane: np.ndarray
    buying: np.ndarray
    price: np.ndarray
    kwh: np.ndarray
    first: np.ndarray  # each period's first block, and then the number of blocks
    import_price: np.ndarray
    export_price: np.ndarray
    schedule: pd.DataFrame | None = None  # the households' plans, if the blocks come from those

    @classmethod
    def of(
        cls, instance: Instance, blocks: pd.DataFrame, schedule: pd.DataFrame | None = None
    ) -> "P2pMarket":
        periods, tariffs = instance.periods, instance.tables["tariffs"]
        players = np.array(natural_order(player_names(instance)), dtype=object)
        names = _block_names(blocks)
        rows = np.flatnonzero(blocks["kwh"] > 0)
        if "period" in blocks:
            period = periods.get_indexer(blocks["period"])[rows]
        else:
            period, rows = np.arange(len(periods)).repeat(len(rows)), np.tile(rows, len(periods))
        player = pd.Index(players).get_indexer(blocks["player"])[rows]
        index = pd.Index(natural_order(set(names)), dtype=object).get_indexer(names)[rows]
        order = np.lexsort((index, player, period))
        rows = rows[order]
        return cls(
            periods=periods,
            players=players,
            period=period[order],
            player=player[order],
            block_name=names[rows],
            lane=index[order] * (instance.settings.pairing == "same_index"),
            buying=(blocks["side"] == "buy").to_numpy(bool)[rows],
            price=blocks["price"].to_numpy(float)[rows],
            kwh=blocks["kwh"].to_numpy(float)[rows],
            first=np.searchsorted(period[order], np.arange(len(periods) + 1)),
            import_price=per_period(tariffs, "import_price", periods),
            export_price=per_period(tariffs, "export_price", periods),
            schedule=schedule,
        )

    @property
    def tariffs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.import_price, self.export_price

    @cached_property
    def needs(self) -> Needs:
        """Without a schedule, a player needs just what it bids or offers."""
        if (rows := self.schedule) is None:
            cell, first = np.unique(self.period * len(self.players) + self.player, True)
            kwh = np.add.reduceat(np.where(self.buying, self.kwh, -self.kwh), first)
            return Needs(*np.divmod(cell, len(self.players)), np.ones(len(cell)), kwh)
        net = rows["load_kwh"] - rows["pv_kwh"] - rows["up_kwh"] + rows["down_kwh"]
        places = (
            self.periods.get_indexer(rows["period"]),
            pd.Index(self.players).get_indexer(rows["player"]),
        )
        return Needs(*places, rows["probability"].to_numpy(), net.to_numpy())

    def book(self, period: int) -> OrderBook:
        rows = slice(self.first[period], self.first[period + 1])
        return OrderBook(
            player=self.player[rows],
            player_name=self.players[self.player[rows]],
            block_name=self.block_name[rows],
            lane=self.lane[rows],
            buying=self.buying[rows],
            price=self.price[rows],
            kwh=self.kwh[rows],
            import_price=float(self.import_price[period]),
            export_price=float(self.export_price[period]),
        )


def _block_names(blocks: pd.DataFrame) -> np.ndarray:
    """The names given, or else numbers in merit order, which no order of rows can change."""
    names = blocks["block"].to_numpy(dtype=object, copy=True)
    blank = blocks["block"].isna().to_numpy()
    if blank.any():
        rows = blocks[blank].reset_index(drop=True)
        rows["merit"] = rows["price"].where(rows["side"] == "sell", -rows["price"])
        owner = [name for name in ("period", "player") if name in rows]
        rank = rows.sort_values(["merit", "kwh"]).groupby(owner).cumcount().sort_index()
        names[blank] = np.array([str(n + 1) for n in range(rank.max() + 1)], dtype=object)[rank]
    return names
