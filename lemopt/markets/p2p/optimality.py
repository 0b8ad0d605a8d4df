"""The optimality conditions of one period: no cycle of changes to its trades ranks better.

Trades are a flow from a hub through offers and bids, and back. It is the best if and only if each
block has a potential such that no possible change is a short cut. Only the order of prices matters
to that, so all numbers are whole, and there is no rounding.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lemopt.markets.p2p.inputs import Design, OrderBook
from lemopt.markets.p2p.matching import Trades, joined
from lemopt.markets.p2p.precision import small_kwh
from lemopt.markets.p2p.routes import Ladders, level2_ladders

APART = 2**41  # more than any potential, so that one running minimum serves all ladders


@dataclass(frozen=True, eq=False)
class Changes:
    """The ways in which a period's trades could change by more than a `share` of a block."""

    book: OrderBook
    partners: Ladders
    design: Design
    level1: Trades
    level2: Trades
    share: float

    @cached_property
    def filled(self) -> np.ndarray:
        return joined(self.level1, self.level2).filled(len(self.book))

    @cached_property
    def dust(self) -> np.ndarray:
        least = max(small_kwh(self.book.kwh), 1e-4 * self.filled.sum())  # sums round, too
        return self.share * np.maximum(self.book.kwh, least)

    def is_dust(self, trades: Trades) -> np.ndarray:
        return trades.kwh <= np.minimum(self.dust[trades.seller], self.dust[trades.buyer])

    @cached_property
    def cost(self) -> np.ndarray:
        """Of one more kWh through each block. Volume outranks any difference in price."""
        rank, volume = np.unique(self.book.price, return_inverse=True)[1], 2 * len(self.book)
        return np.where(self.book.buying, -rank - volume * self.book.appetite(self.design), rank)

    @cached_property
    def levels(self) -> list[tuple[Ladders, Trades, int]]:
        """Who may trade, who does, and what a kWh earns at that level."""
        ladders = self.partners, level2_ladders(self.book, self.design.level2)
        done = (trades.only(~self.is_dust(trades)) for trades in (self.level1, self.level2))
        return list(zip(ladders, done, (4 * len(self.book), 0), strict=True))

    @cached_property
    def hub(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks that the hub can reach and those that reach it; and the cost of the first."""
        more, less = self.book.kwh - self.filled > self.dust, self.filled > self.dust
        buying = self.book.buying
        outward = np.where(buying, -self.cost, self.cost)
        return np.where(buying, less, more), np.where(buying, more, less), outward

    def potentials(self) -> np.ndarray | None:
        """By Bellman and Ford, with the hub at 0. None if better trades exist."""
        (reached, reaching, outward), hub = self.hub, 0
        found = np.zeros(len(self.book), np.int64)
        for _ in range(len(found) + 2):
            before = found
            found = np.where(reached, np.minimum(found, hub + outward), found)
            for seats, trades, earned in self.levels:
                offset = APART * seats.ladder
                offered = np.where(seats.buying, 0, found[seats.block]) - offset
                best = np.minimum.accumulate(offered) + offset - earned
                np.minimum.at(found, seats.block[seats.buying], best[seats.buying])
                np.minimum.at(found, trades.seller, found[trades.buyer] + earned)
            last, hub = hub, (found - outward)[reaching].min(initial=hub)
            if hub == last and np.array_equal(found, before):
                return found - hub
        return None
