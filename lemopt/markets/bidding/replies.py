"""Exact best replies on arrays, and so regret.

A reply quotes a price on the tick and any quantity. At a fixed clearing price an agent's gain is
linear, or for a CHP convex, in what it trades. So its best reply is to stay out, or to trade the
most that it can at one of the prices on its rivals' merit order. Every candidate below is valued
at no more than it earns, and the best one at exactly that.
"""

from typing import NamedTuple

import numpy as np

from lemopt.markets.bidding.inputs import BiddingMarket, Bids
from lemopt.markets.bidding.settlement import settle

SLIVER = 1e-6  # kWh that a seller leaves to a rival, so that the rival's offer sets the price
ROUNDING = 1e-10  # of the money that an agent has at stake; a smaller gain is none
CHUNK = 100_000  # replies times price levels that are worked on at once

Candidate = tuple[np.ndarray, np.ndarray, np.ndarray]  # gain over staying out, kwh and price


class Replies(NamedTuple):
    gain: np.ndarray  # over the agent's present bid: its regret
    kwh: np.ndarray
    price: np.ndarray


class PriceLevels(NamedTuple):
    """Orders by rising price level, one market to a row. Short rows repeat the import price."""

    price: np.ndarray
    supply: np.ndarray
    demand: np.ndarray


def best_replies(market: BiddingMarket, bids: Bids, asked: np.ndarray | bool = True) -> Replies:
    """Each agent's best reply to the others' bids, in the periods where `asked` holds."""
    asked = asked & ~market.takers
    book, level = _book(market, bids)
    gain, kwh, price = np.zeros_like(market.limit), bids.kwh.copy(), bids.price.copy()
    for side, reply in ((market.limit > 0, _buy), (market.limit < 0, _sell)):
        periods, agents = np.nonzero(side & asked)
        step = max(1, CHUNK // book.price.shape[1])
        for start in range(0, len(periods), step):
            t, k = periods[start : start + step], agents[start : start + step]
            rivals = PriceLevels(*(array[t] for array in book))
            own = np.arange(len(t)), level[t, k]
            rivals.supply[own] -= np.maximum(-bids.kwh[t, k], 0)
            rivals.demand[own] -= np.maximum(bids.kwh[t, k], 0)
            gain[t, k], kwh[t, k], price[t, k] = reply(market, rivals, t, k)
    gain -= settle(market, bids).profit + market.baseline
    stake = np.abs(market.limit) * (np.abs(market.import_price) + np.abs(market.export_price))
    return Replies(np.where(asked & (gain > ROUNDING * stake), gain, 0.0), kwh, price)


def _book(market: BiddingMarket, bids: Bids) -> tuple[PriceLevels, np.ndarray]:
    """The orders grouped by price, and the level of each."""
    price = np.where(bids.kwh == 0, market.import_price, bids.price)
    order = price.argsort(axis=1)
    rising = np.take_along_axis(price, order, axis=1)
    level = np.empty_like(order)
    steps = np.cumsum(np.diff(rising, axis=1, prepend=rising[:, :1]) > 0, axis=1)
    np.put_along_axis(level, order, steps, axis=1)
    shape = len(price), int(steps.max()) + 1
    cells = (level + np.arange(shape[0])[:, None] * shape[1]).ravel()
    prices = np.repeat(market.import_price, shape[1], axis=1)
    prices.put(cells, price)
    supply, demand = (
        np.bincount(cells, np.maximum(kwh, 0).ravel(), prices.size).reshape(shape)
        for kwh in (-bids.kwh, bids.kwh)
    )
    return PriceLevels(prices, supply, demand), level


def _curves(rivals: PriceLevels) -> tuple[np.ndarray, np.ndarray]:
    """The supply at or below each level, and the demand at or above it."""
    return rivals.supply.cumsum(axis=1), rivals.demand[:, ::-1].cumsum(axis=1)[:, ::-1]


def _buy(market: BiddingMarket, rivals: PriceLevels, t: np.ndarray, k: np.ndarray) -> Candidate:
    """A buyer does best to bid the import price, and to steer the price by its quantity."""
    need, top = market.limit[t, k][:, None], market.import_price[t]
    supply, demand = _curves(rivals)
    last_offer = np.maximum.accumulate(
        np.where(rivals.supply > 0, rivals.price, market.export_price[t]), axis=1
    )
    # Take no more than the offers up to a level can spare, so that no dearer one is accepted.
    spare = (supply - (demand - rivals.demand)) * (rivals.price < top)
    fitted = np.clip(spare, 0, need)
    paid = last_offer
    if market.settings.pricing == "intersection":  # what it leaves may serve a rival in part
        paid = np.where(spare <= need, last_offer, rivals.price)
    # Or bid for everything, and share all offers with the others at the import price.
    tied = (rivals.demand * (rivals.price == top)).sum(axis=1, keepdims=True)
    shared = need * np.minimum(supply[:, -1:] / (need + tied), 1)
    return _best(
        ((top - last_offer[:, -1:]) * shared, need, top),
        ((top - paid) * fitted, fitted, top),
    )


def _sell(market: BiddingMarket, rivals: PriceLevels, t: np.ndarray, k: np.ndarray) -> Candidate:
    most, floor = -market.limit[t, k][:, None], market.export_price[t]
    forgone, factor = market.tariff[t, k][:, None], market.cost_factor[k][:, None]
    level = rivals.price
    supply, demand = _curves(rivals)
    residual_demand = demand - (supply - rivals.supply)
    sliver = np.maximum(SLIVER, 1e-9 * demand[:, :1])

    def gain(price: np.ndarray, kwh: np.ndarray, possible: np.ndarray) -> np.ndarray:
        sold = np.clip(kwh, 0, most) * possible
        return (price - forgone) * sold - factor * np.sqrt(sold)

    # Offer everything at a level, or one tick under it.
    quotable = (market.on_tick(level, np.rint) == level) | (level == floor)
    quotable |= level == market.import_price[t]
    under = np.maximum(market.on_tick(level, np.ceil, -1), floor)
    candidates = [
        (gain(level, most * residual_demand / (most + rivals.supply), quotable), -most, level),
        (gain(under, residual_demand, level > floor), -most, under),
    ]
    # Or offer at the export price, and leave a rival's offer just enough to set the price.
    held = np.clip(residual_demand - sliver, 0, most)
    candidates.append((gain(level, held, (rivals.supply > 0) & (level > floor)), -held, floor))
    if market.settings.pricing == "intersection":  # or leave a buyer partly served, to set it
        unserved = demand - supply
        held = np.clip(unserved - sliver, 0, most)
        splits = (held > unserved - rivals.demand + sliver / 2) & (supply < supply[:, -1:])
        candidates.append((gain(level, held, splits & (level > floor)), -held, floor))
    return _best(*candidates)


def _best(*candidates: Candidate) -> Candidate:
    """The first of the best in each row, or no quantity if none gains."""
    spread = [np.broadcast_arrays(*candidate) for candidate in candidates]
    gain, kwh, price = (np.hstack(parts) for parts in zip(*spread, strict=True))
    best = np.arange(len(gain)), gain.argmax(axis=1)
    return np.maximum(gain[best], 0), np.where(gain[best] > 0, kwh[best], 0), price[best]
