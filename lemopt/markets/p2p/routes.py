"""The ways along which energy may pass from an offer to a bid that is no lower."""

from dataclasses import dataclass

import numpy as np

from lemopt.markets.p2p.inputs import OrderBook
from lemopt.markets.p2p.preferences import Circles
from lemopt.markets.p2p.stretches import classify, spans, starts

ARCS_PER_SEAT = 2  # a circle that needs more arcs than this becomes a ladder


@dataclass(frozen=True, eq=False)
class Ladders:
    """Blocks seated by ladder and rising price, with offers below bids of the same price.

    A bid may take from any offer below it. Seats that can meet no one are left out, so each ladder
    begins with an offer and ends with a bid.
    """

    ladder: np.ndarray
    block: np.ndarray
    buying: np.ndarray

    @classmethod
    def of(cls, book: OrderBook, circle: np.ndarray, block: np.ndarray) -> "Ladders":
        order = np.lexsort((book.buying[block], book.price[block], book.lane[block], circle))
        block = block[order]
        ladder = np.cumsum(starts(circle[order], book.lane[block])) - 1
        seats = cls(ladder, block, book.buying[block])
        return seats.only(seats.reach(np.ones(len(block), int)) > 0)

    def __len__(self) -> int:
        return len(self.block)

    def only(self, kept: np.ndarray) -> "Ladders":
        return Ladders(self.ladder[kept], self.block[kept], self.buying[kept])

    def reach(self, value: np.ndarray) -> np.ndarray:
        """For each seat, the sum of a value over the seats that it can meet."""
        foot = np.searchsorted(self.ladder, self.ladder)
        top = np.searchsorted(self.ladder, self.ladder, side="right") - 1
        offered, bid = value * ~self.buying, value * self.buying
        offers, bids = np.cumsum(offered), np.cumsum(bid)
        return np.where(self.buying, offers - offers[foot] + offered[foot], bids[top] - bids)

    @property
    def rung(self) -> np.ndarray:
        """A run of offers and the run of bids above it can all meet, so they share one rung."""
        return np.cumsum(starts(self.buying) & ~self.buying) - 1

    @property
    def climbs(self) -> np.ndarray:
        """The rungs that have another above them."""
        return np.flatnonzero(np.diff(self.ladder[starts(self.rung)]) == 0)

    def arcs(self) -> tuple[np.ndarray, np.ndarray]:
        """Every offer and bid that can meet."""
        offers = self.only(~self.buying)
        count = self.reach(np.ones(len(self), int))[self.buying]
        bid, offer = spans(np.searchsorted(offers.ladder, self.ladder[self.buying]), count)
        return offers.block[offer], self.block[self.buying][bid]


NO_LADDERS = Ladders(np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool))


@dataclass(frozen=True, eq=False)
class Routes:
    """Level 1 is arcs for small circles and ladders for large ones; level 2 is open ladders."""

    seller: np.ndarray
    buyer: np.ndarray
    circles: Ladders
    level2: Ladders

    @classmethod
    def of(cls, level1: Ladders, level2: Ladders) -> "Routes":
        excess = level1.reach(np.ones(len(level1), int)) * level1.buying - ARCS_PER_SEAT
        large = (np.bincount(level1.ladder, excess) > 0)[level1.ladder]
        return cls(*level1.only(~large).arcs(), level1.only(large), level2)


def level1_ladders(book: OrderBook, circles: Circles) -> Ladders:
    """Each block takes the seats that its player has on its side."""
    first = np.searchsorted(book.player, circles.player)
    seat, block = spans(first, np.searchsorted(book.player, circles.player, side="right") - first)
    kept = book.buying[block] == circles.buying[seat]
    return Ladders.of(book, circles.circle[seat[kept]], block[kept])


def level2_ladders(book: OrderBook, is_open: bool) -> Ladders:
    block = np.arange(len(book) if is_open else 0)
    return Ladders.of(book, np.zeros_like(block), block)


def twins(book: OrderBook, level1: Ladders) -> np.ndarray:
    """Number the classes of blocks with one side and price that can meet the same blocks.

    A set of blocks is told by the sum of their 64-bit tags, as listing the sets is quadratic.
    """
    tag = np.random.default_rng(0).integers(2**64, size=len(book), dtype=np.uint64)
    partners = np.zeros(len(book), dtype=np.uint64)
    np.add.at(partners, level1.block, level1.reach(tag[level1.block]))
    return classify(book.buying, book.lane, book.price, partners)
