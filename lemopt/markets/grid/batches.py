"""Clears many independent periods of a feeder at once. Those it does not settle go to a solver."""

import numpy as np

from lemopt.devices.base import Data
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import prices
from lemopt.markets.grid.model import GridModel
from lemopt.markets.grid.point import Point
from lemopt.markets.outcome import Outcome
from lemopt.solvers.backends import local
from lemopt.solvers.periods import together
from lemopt.solvers.periods.stack import Stack

LEAST = 12  # periods; for fewer, the solver is as quick
CELLS = 40_000  # periods times buses in one batch; fixed, so that workers do not change the result


def length(market: GridMarket) -> int:
    size = CELLS // len(market.grid.buses)
    return size if min(len(market.periods), size) >= LEAST else 1


def clear(model: GridModel, market: GridMarket) -> dict[int, Outcome]:
    """By position."""
    form, one = model.form, model.program(market.only([0]))
    if not Stack.fits(one):
        return {}
    stack = Stack.of(one, model.parameters(market))
    start = Point.at_rest(market, form, stack.program()).x.reshape(stack.count, -1).T
    solved, x, duals = together.solve(stack, form.roles.split(one, 1), start)

    def point(at: np.ndarray) -> Point:
        return Point(market.only(at), form, stack.take(at).program(), x[:, at].T.ravel())

    if not len(at := np.flatnonzero(solved)):
        return {}
    whole, costs = point(at), stack.costs(x)
    values = whole.quantities() | prices.unlimited_prices(whole, duals[:, at].T.ravel())
    if len(rows := np.flatnonzero(prices.at_a_limit(whole))):
        limited, width = at[rows], np.zeros(len(rows))
        for k, row in enumerate(limited):
            duals[:, row], width[[k]] = prices.of_one_more(
                point(limited[[k]]), duals[:, row], False
            )
        own: Data = prices.prices(point(limited), duals[:, limited].T.ravel(), {})
        for name, cells in (own | {"price_range": width}).items():
            values[name] = values[name].copy()
            values[name][rows] = cells
    found = {}
    for k, row in enumerate(at.tolist()):
        own = {name: v[k : k + 1] for name, v in values.items()}
        period = market.periods[row : row + 1]
        found[row] = Outcome(period, "optimal", local.NAME, "", own, costs[row], costs[row])
    return found
