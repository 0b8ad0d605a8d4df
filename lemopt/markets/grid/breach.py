"""The dispatch that breaks the grid's limits least: for soft limits, and to explain hard ones."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lemopt.grid.connected import Flow
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.model import COSTS_ONLY, GridModel
from lemopt.markets.grid.point import Point
from lemopt.solvers import Program, Solution, solve
from lemopt.solvers.backends import local
from lemopt.solvers.infeasibility import elastic

LEAST_WEIGHT = 1e-4  # of a limit, and that of losses: too small to be worth breaking another for
TIGHT, ROUGHLY_TIGHT = 1e-6, 1e-4  # gaps of a relaxation


@dataclass(frozen=True)
class LeastBreach:
    model: GridModel
    time_limit: float | None

    def softened(self, market: GridMarket) -> GridMarket:
        """With the limits that cannot be met moved to just beyond the least breach."""

        def minimise(weights: np.ndarray) -> np.ndarray | None:
            flow = self.flow(market, weights)[0]
            return flow.measured if flow else None

        start = market.grid.flow(market.at_rest).measured
        moved = market.grid.limits.softened(start, minimise if market.has_choice else None)
        return replace(market, moved=moved)

    def flow(self, market: GridMarket, weights: np.ndarray) -> tuple[Flow | None, bool]:
        """At the least weighted breach, if one is found; and whether the solver merely failed.

        `weights` is by period and limit, and an infinite one holds its limit.
        """
        if not market.has_choice:
            flow = market.grid.flow(market.at_rest)
            return flow if flow.converged.all() else None, False
        form = self.model.form
        market = replace(market, wholesale=market.wholesale.at_no_cost(), moved=None, opened=None)
        program = _without_costs(self.model.program(market))
        if not form.CONVEX:
            program = Point.at_rest(market, form, program).exact()
        least, noise_kw = partial(self._physical, market, weights), form.scale.noise_kw(TIGHT)
        found, rounds = least(program), 0
        # A battery that went both ways would overstate what it can take.
        while found.usable and (
            narrower := market.fleet.restricted(found.program, found.x, noise_kw, rounds)
        ):
            found, rounds = least(replace(narrower, start=found.x)), rounds + 1
        if not found.usable:
            return None, found.status != "infeasible"
        point = Point(market, form, program, found.x)
        flow = point.power_flow() if form.CONVEX else point.flow
        return flow if flow.converged.all() else None, False

    def _physical(self, market: GridMarket, weights: np.ndarray, program: Program) -> Solution:
        found = self._solve(market, weights, program)
        point = Point(market, self.model.form, program, found.x)
        if found.usable and (gap := point.gap.max()) > TIGHT:
            exact = self._solve(market, weights, point.exact())
            if exact.usable or gap > ROUGHLY_TIGHT:
                return replace(exact, program=program)
        return found

    def _solve(self, market: GridMarket, weights: np.ndarray, p: Program) -> Solution:
        """A voltage's slack is in its own unit, and a rating's a share of it."""
        form, limits, count = self.model.form, market.grid.limits, len(market.periods)
        places, numbers = [], []  # of each member that states a limit: in `p`, and in `weights`
        for name, own in form.roles.limits:
            at = np.r_[p.rows.where(name), len(p.row_lower) + p.columns.where(name)]
            own = own[: len(at) // count]  # none, where limits are ignored
            places.append(at.reshape(count, -1)[:, own >= 0])
            numbers.append(weights.shape[1] * np.arange(count)[:, None] + own[own >= 0])
        place, number = np.hstack(places).ravel(), np.hstack(numbers).ravel()
        is_soft = np.isfinite(weights.ravel()[number])
        place, limit = place[is_soft], number[is_soft] % weights.shape[1]
        steps = np.where(
            limits.on_voltage[limit], limits.sign[limit], np.r_[p.row_upper, p.upper][place]
        )
        used, slack = np.unique(number[is_soft], return_inverse=True)
        relaxed = elastic(p, place, steps, slack, np.maximum(weights.ravel()[used], LEAST_WEIGHT))[
            0
        ]
        c = relaxed.c.copy()
        for name, cost in form.loss_weights().items():
            c[p.columns.where(name)] = LEAST_WEIGHT * np.tile(cost, count)
        if form.CONVEX:
            found = solve(replace(relaxed, c=c), None, self.time_limit, explain=False)
        else:
            found = local.solve(replace(relaxed, c=c), self.time_limit, methods=local.INTERIOR)
        return replace(found, program=p, x=found.x[: len(p.c)])


def _without_costs(p: Program) -> Program:
    """A variable that only measures a cost would drift, once that cost is gone."""
    row_lower = p.row_lower.copy()
    for variable, row in COSTS_ONLY.items():
        p = p.fixing(p.columns.where(variable), 0.0)
        row_lower[p.rows.where(row)] = -np.inf
    return replace(p, row_lower=row_lower)
