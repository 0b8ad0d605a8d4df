"""Of all the best level-1 trades, the most even, which no name, solver or formulation changes.

It has the least Σ x² / (Q_offer Q_bid), so partners who could all stand in for each other trade
pro rata. The potentials tell which trades can move at no loss, and one QP shares those out.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.markets.p2p import matching
from lemopt.markets.p2p.inputs import OrderBook
from lemopt.markets.p2p.matching import Trades
from lemopt.markets.p2p.optimality import Changes
from lemopt.markets.p2p.routes import Ladders
from lemopt.markets.p2p.stretches import classify
from lemopt.solvers import Program, solve
from lemopt.solvers.backends import clarabel
from lemopt.solvers.scaling import scale

MOST_PAIRS = 2_500  # a circle with more is paired by price, as its trades would be too many

Arcs = tuple[np.ndarray, np.ndarray]


def most_even(changes: Changes) -> Trades | None:
    """None if that cannot be found, as when the trades given are not the best."""
    if (potential := changes.potentials()) is None:
        return None
    book, (circles, market, is_free) = changes.book, _movable(changes, potential)
    pairs = circles.reach(np.ones(len(circles), int)) * circles.buying
    is_large = (np.bincount(circles.ladder, pairs) > MOST_PAIRS)[circles.ladder]
    arcs, large = circles.only(~is_large).arcs(), circles.only(is_large)
    if not len(large) and _are_bridges(len(book), arcs, market, np.flatnonzero(is_free)):
        return changes.level1
    scaled = scale(_program(changes, arcs, large, market, is_free))
    if not (found := clarabel.solve_precisely(scaled.program)).usable:
        found = solve(scaled.program, duals=False, explain=False)
    solution = scaled.restore(found)
    if solution.status != "optimal":
        return None
    paired, seated = np.split(solution.x[: len(arcs[0]) + len(large)], [len(arcs[0])])
    dust = changes.level1.only(changes.is_dust(changes.level1))
    return matching.joined(Trades(*arcs, paired), _by_price(book, large, seated), dust)


def _movable(changes: Changes, potential: np.ndarray) -> tuple[Ladders, Ladders, np.ndarray]:
    """Each level's seats, and the blocks' totals, that lie on a cycle of changes which cost 0."""
    book, (reached, reaching, outward) = changes.book, changes.hub
    hub, is_tight = len(book), potential == outward
    out, back = np.flatnonzero(is_tight & reached), np.flatnonzero(is_tight & reaching)
    edges, tight, count = [(0 * out + hub, out), (back, 0 * back + hub)], [], hub + 1
    for seats, trades, earned in changes.levels:
        height = potential[seats.block] + earned * seats.buying
        tight.append(seats := Ladders.of(book, classify(seats.ladder, height), seats.block))
        node, climbs = count + np.arange(len(seats)), np.diff(seats.ladder) == 0
        edges += [
            (np.where(seats.buying, node, seats.block), np.where(seats.buying, seats.block, node)),
            (node[:-1][climbs], node[1:][climbs]),
            (trades.buyer, trades.seller),
        ]
        count += len(seats)
    part = _parts(count, edges, "strong")[1]
    circles, market = (Ladders.of(book, classify(s.ladder, part[s.block]), s.block) for s in tight)
    return circles, market, is_tight & (part[:hub] == part[hub])


def _parts(count: int, edges: list[Arcs], connection: str) -> tuple[int, np.ndarray]:
    start, end = (np.concatenate(side) for side in zip(*edges, strict=True))
    graph = sp.csr_array((np.ones(len(start)), (start, end)), (count, count))
    return connected_components(graph, connection=connection)


def _are_bridges(hub: int, arcs: Arcs, market: Ladders, free: np.ndarray) -> bool:
    """Whether no level-1 trade lies on a loop, so that each can have only one size."""
    others = [(free, 0 * free + hub), (market.block, hub + 1 + market.ladder)]
    count = hub + 2 + market.ladder.max(initial=0)
    without, with_them = (_parts(count, edges, "weak")[0] for edges in (others, [*others, arcs]))
    return without - with_them == len(arcs[0])


def _program(
    changes: Changes, arcs: Arcs, large: Ladders, market: Ladders, is_free: np.ndarray
) -> Program:
    """Its columns are the pairs, the seats of level 1 and of level 2, and the climbs."""
    kwh, (seller, buyer) = changes.book.kwh, arcs
    seats = Ladders(
        np.r_[large.ladder, large.ladder.max(initial=0) + 1 + market.ladder],
        np.r_[large.block, market.block],
        np.r_[large.buying, market.buying],
    )
    own, met, rung = kwh[seats.block], seats.reach(kwh[seats.block]), seats.rung
    met, rungs = np.maximum(met, 1e-9 * own), rung.max(initial=-1) + 1
    climbs = seats.climbs
    sizes = np.minimum(own, met)
    units = np.r_[np.minimum(kwh[seller], kwh[buyer]), sizes, np.bincount(rung, sizes)[climbs]]
    pair, seat, climb = np.split(np.arange(len(units)), np.cumsum([len(seller), len(seats)]))
    weight = np.zeros(len(units))
    weight[pair] = 2 / (kwh[seller] * kwh[buyer])
    weight[seat[: len(large)]] = 1 / (own * met)[: len(large)]

    first = len(kwh)
    rows = np.r_[seller, buyer, seats.block, first + rung, first + climbs, first + climbs + 1]
    ones = np.ones(2 * len(pair) + len(seat))
    signs = np.r_[ones, np.where(seats.buying, -1, 1), np.repeat([-1, 1], len(climb))]
    columns = np.r_[pair, pair, seat, seat, climb, climb]
    A = sp.csr_array((signs, (rows, columns)), (first + rungs, len(units)))
    # Dust stays where it is, as it may lie on no arc of this program.
    moved = matching.joined(*(trades for _, trades, _ in changes.levels)).filled(first)
    lower = np.r_[np.where(is_free, -np.inf, moved), np.zeros(rungs)]
    upper = np.r_[moved + is_free * np.maximum(kwh - changes.filled, 0), np.zeros(rungs)]
    used, zero = np.diff(A.indptr) > 0, np.zeros(len(units))
    Q = sp.diags_array(weight, format="csr")
    bounds = lower[used], upper[used], zero, zero + np.inf
    return Program(zero, Q, 0.0, A[used], *bounds, zero > 0, units=units)


def _by_price(book: OrderBook, seats: Ladders, kwh: np.ndarray) -> Trades:
    seated = book.take(seats.block, kwh)
    trades = matching.pair_sorted(seated, seats.ladder, np.arange(len(seats)), kwh)
    alike = classify(seats.ladder, seats.buying, seated.price)
    seller, buyer, size = matching.share(seated, trades, alike, kwh)
    return Trades(seats.block[seller], seats.block[buyer], size)
