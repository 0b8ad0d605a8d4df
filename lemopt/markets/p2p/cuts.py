"""Which of the flow model's variables can be above 0 at its optimum, found by least cuts.

One cut settles what the greatest level-1 volume demands. After that only blocks have costs, so the
dual is to give each node a price that never rises along an arc. A least cut tells which nodes lie
above any one price, and halving all ranges at once takes a cut for each binary digit (Hochbaum and
Queyranne, 2003). If rounding misleads a cut, the smaller LP is infeasible.
"""

from dataclasses import replace

import numpy as np

from lemopt.markets.p2p.inputs import OrderBook
from lemopt.markets.p2p.routes import Ladders, Routes
from lemopt.solvers import Program, Solution
from lemopt.solvers.networks.flows import any_solution, greatest_flow, with_short_cuts


def solve(program: Program, book: OrderBook, network: Routes, appetite: int) -> Solution:
    """A solution of the flow model that uses no other variables. It has yet to be proven best."""
    sign = -np.ones(len(program.row_upper))
    sign[program.rows.where("balance")] = np.where(book.buying, -1, 1)
    upper = program.upper.copy()
    for name, is_zero in _unused(book, network, appetite).items():
        upper[program.columns.where(name)[is_zero]] = 0
    return any_solution(replace(program, upper=upper), sign)


def _unused(book: OrderBook, network: Routes, appetite: int) -> dict[str, np.ndarray]:
    blocks, rungs = len(book), network.circles.rung.max(initial=-1) + 1
    count = blocks + rungs + network.level2.rung.max(initial=-1) + 1
    pairs = {"pair": np.stack([network.seller, network.buyer])}
    level1 = pairs | _arcs("circles", network.circles, blocks)
    level2 = _arcs("level2", network.level2, blocks + rungs)
    supply = np.r_[np.where(book.buying, -book.kwh, book.kwh), np.zeros(count - blocks)]

    _, near, far = greatest_flow(with_short_cuts(np.hstack([*level1.values()])), supply)
    side = far.astype(int) - near
    supply[side == 0] = 0  # these all trade in full, and with each other
    can_spare = supply * side < 0
    is_open = can_spare | (np.arange(count) >= blocks)
    usable = {name: side[start] == side[end] for name, (start, end) in level1.items()}
    usable |= {name: is_open[arcs].all(axis=0) for name, arcs in level2.items()}
    every = level1 | level2

    rank = np.unique(book.price, return_inverse=True)[1] + appetite * blocks * book.buying
    limit = np.zeros(count, int)
    limit[can_spare] = np.unique(rank[can_spare[:blocks]], return_inverse=True)[1]
    kept = np.hstack([arcs[:, usable[name]] for name, arcs in every.items()])
    price = _prices(with_short_cuts(kept), supply, can_spare, limit)
    gain = can_spare * (price - limit) * np.sign(supply)
    return {"grid": (~can_spare | (gain > 0))[:blocks]} | {
        name: ~usable[name] | (price[arcs[0]] != price[arcs[1]]) | (gain[arcs] < 0).any(axis=0)
        for name, arcs in every.items()
    }


def _arcs(name: str, seats: Ladders, first: int) -> dict[str, np.ndarray]:
    """The start and end of each of the model's variables. Rungs are the nodes from `first` on."""
    ends, foot = np.stack([seats.block, first + seats.rung]), first + seats.climbs
    return {
        f"{name}.trade": np.where(seats.buying, ends[::-1], ends),
        f"{name}.climb": np.stack([foot, foot + 1]),
    }


def _prices(
    arcs: np.ndarray, supply: np.ndarray, can_spare: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """A block that can spare energy trades only at its `limit` or better. Others always do."""
    price, along = np.zeros(len(supply), int), np.zeros(arcs.shape[1])
    for digit in reversed(range(int(limit.max(initial=0)).bit_length())):
        trial = price + 2**digit
        willing = ~can_spare | ((limit < trial) == (supply > 0))
        along, near, _ = greatest_flow(arcs, supply * willing, along)
        price, within = np.where(near, price, trial), near[arcs[0]] == near[arcs[1]]
        arcs, along = arcs[:, within], along[within]
    return price
