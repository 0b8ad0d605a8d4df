"""From accepted quantities to trades, in which equal blocks fare equally."""

from typing import NamedTuple

import numpy as np

from lemopt.markets.p2p.inputs import OrderBook
from lemopt.markets.p2p.stretches import classify, overlap, spans, starts

DUST = 1e-7  # less than this share of a block is the solver's rounding
PIECES_PER_ITEM = 8  # beyond this, cutting every deal among every member is too many trades


class Trades(NamedTuple):
    """Sellers and buyers are positions in a book."""

    seller: np.ndarray
    buyer: np.ndarray
    kwh: np.ndarray

    def only(self, kept: np.ndarray) -> "Trades":
        return Trades(self.seller[kept], self.buyer[kept], self.kwh[kept])

    def filled(self, size: int) -> np.ndarray:
        """What each block has traded."""
        return np.bincount(self.seller, self.kwh, size) + np.bincount(self.buyer, self.kwh, size)


NO_TRADES = Trades(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def joined(*parts: Trades) -> Trades:
    return Trades(*map(np.concatenate, zip(*parts, strict=True)))


def remaining(book: OrderBook, trades: Trades) -> np.ndarray:
    """Eqs. (28)-(29)."""
    left = book.kwh - trades.filled(len(book))
    return np.where(left > DUST * book.kwh, left, 0.0)


def best_acceptance(book: OrderBook, left: np.ndarray, appetite: int) -> np.ndarray:
    """The optimum of level 2 in closed form: the lowest offers and highest bids, up to a volume."""
    accepted = np.zeros(len(book))
    if appetite < 0 or not len(book):
        return accepted
    order = np.lexsort((book.buying, book.price, book.lane))
    for lane in np.split(order, np.flatnonzero(starts(book.lane[order]))[1:]):
        buying = book.buying[lane]
        offers, bids = lane[~buying], lane[buying][::-1]
        supply = np.cumsum(np.append(0.0, left[lane] * ~buying))
        demand = np.cumsum(np.append(0.0, (left[lane] * buying)[::-1]))[::-1]
        # At any cut in price, every trade has its offer below or its bid above: the least such sum
        # is the most that can trade. The most surplus is where the two curves cross.
        volume = (supply + demand).min() if appetite else np.minimum(supply, demand).max()
        for side in (offers, bids):
            before = np.cumsum(np.append(0.0, left[side]))[:-1]
            accepted[side] = np.clip(volume - before, 0.0, left[side])
    return accepted


def pair_sorted(book: OrderBook, ladder: np.ndarray, block: np.ndarray, kwh: np.ndarray) -> Trades:
    """Within each ladder, pair accepted offers and bids in rising order of price."""
    order = np.lexsort((book.price[block], ladder))
    order = order[kwh[order] > 0]
    ladder, block, kwh = ladder[order], block[order], kwh[order]
    offers, bids = np.flatnonzero(~book.buying[block]), np.flatnonzero(book.buying[block])
    offer, bid, size = overlap(kwh[offers], kwh[bids])
    offer, bid = offers[offer], bids[bid]
    # Only slivers of rounding can fail this.
    sound = (ladder[offer] == ladder[bid]) & (book.price[block[offer]] <= book.price[block[bid]])
    return Trades(block[offer], block[bid], size).only(sound)


def share(book: OrderBook, trades: Trades, kind: np.ndarray, weight: np.ndarray) -> Trades:
    """Deal the trades out afresh among interchangeable blocks, in proportion to `weight`.

    The blocks of one `kind` each get the same share of their weight, at the same mean price.
    """
    trades = trades.only((weight[trades.seller] > 0) & (weight[trades.buyer] > 0))
    if not len(trades.kwh):
        return trades
    deal = classify(kind[trades.seller], kind[trades.buyer])
    kwh = np.bincount(deal, trades.kwh)
    sample = np.zeros(len(kwh), int)
    sample[deal] = np.arange(len(deal))
    seller, buyer = trades.seller[sample], trades.buyer[sample]
    sale, seller_of, sold = _pieces(kind[seller], kwh, book.price[buyer], kind, weight)
    purchase, buyer_of, bought = _pieces(kind[buyer], kwh, book.price[seller], kind, weight)
    left, right, size = overlap(sold, bought)
    return Trades(seller_of[left], buyer_of[right], size).only(sale[left] == purchase[right])


def tidy(book: OrderBook, trades: Trades) -> Trades:
    """One for each pair, without dust, and sorted by seller and buyer."""
    pairs, pair = np.unique(trades.seller * np.int64(len(book)) + trades.buyer, return_inverse=True)
    seller, buyer = np.divmod(pairs, max(len(book), 1))
    kwh = np.bincount(pair, trades.kwh, len(pairs)).astype(float)
    least = DUST * np.minimum(book.kwh[seller], book.kwh[buyer])
    return Trades(seller, buyer, kwh).only(kwh > least)


def _pieces(
    owner: np.ndarray, kwh: np.ndarray, price: np.ndarray, kind: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each deal among the blocks of the kind that owns it: deal, block and kWh, by deal."""
    members = np.flatnonzero(weight > 0)
    members = members[np.argsort(kind[members], kind="stable")]
    count = np.bincount(kind[members], minlength=len(kind))
    first = np.cumsum(count) - count
    deals = np.bincount(owner, minlength=len(kind))
    crowded = count * deals > PIECES_PER_ITEM * (count + deals)

    deal, at = spans(first[owner], np.where(crowded, 0, count)[owner])
    block = members[at]
    size = kwh[deal] * (weight[block] / np.bincount(kind, weight)[kind[block]])
    if not crowded.any():
        return deal, block, size
    parts = [(deal, block, size)]
    for large in np.flatnonzero(crowded):
        own, group = np.flatnonzero(owner == large), members[first[large] :][: count[large]]
        deal, member, size = _even_pieces(kwh[own], price[own], weight[group])
        parts.append((own[deal], group[member], size))
    deal, block, size = map(np.concatenate, zip(*parts, strict=True))
    key, piece = np.unique(deal * len(kind) + block, return_inverse=True)
    return key // len(kind), key % len(kind), np.bincount(piece, size)


def _even_pieces(
    kwh: np.ndarray, price: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Few pieces that still give all members one mean price: deal, member and kWh.

    Cheap deals are bundled with dear ones so that each bundle has the mean price. Members then
    take the bundles in turn.
    """
    excess = kwh * (price - np.average(price, weights=kwh))
    cheap, dear = np.flatnonzero(excess < 0), np.flatnonzero(excess > 0)
    low, high, money = overlap(-excess[cheap], excess[dear])
    deal = np.stack([cheap[low], dear[high]])
    spent = np.bincount(deal.ravel(), np.tile(money, 2), len(kwh))
    size = kwh[deal] * money / spent[deal]
    at_mean = np.flatnonzero(spent == 0)
    deal = np.hstack([deal, np.tile(at_mean, (2, 1))])
    size = np.hstack([size, np.tile(kwh[at_mean] / 2, (2, 1))])
    total = size.sum(axis=0)
    bundle, member, taken = overlap(total, weight * (kwh.sum() / weight.sum()))
    pieces = size[:, bundle] * (taken / total[bundle])
    return deal[:, bundle].ravel(), np.tile(member, 2), pieces.ravel()
