"""Runs the two tiers in turn, as in figure 3 of the paper."""

from dataclasses import replace
from functools import partial

import numpy as np

from lemopt.grid.market import GridMarket
from lemopt.markets.grid.clearing import Clearing
from lemopt.markets.grid.solve import clearing_for
from lemopt.markets.hierarchical.designs import DESIGNS, PrimaryOnly, TwoTier
from lemopt.markets.hierarchical.device_bids import DevicePlan
from lemopt.markets.hierarchical.inputs import HierarchicalMarket, OperatorBids, as_pairs
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers.backends import local
from lemopt.solvers.dispatch import able, joined, split


class PrimaryNotCleared(Exception):
    def __init__(self, market: GridMarket, outcome: Outcome) -> None:
        super().__init__(outcome.message)
        self.market, self.outcome = market, outcome


class Turns:
    """The lists hold an item for each primary period that has cleared."""

    def __init__(
        self,
        market: HierarchicalMarket,
        design: TwoTier | PrimaryOnly,
        plan: DevicePlan,
        clearing: Clearing,
    ) -> None:
        self.market, self.design, self.plan, self.clearing = market, design, plan, clearing
        self.bids: list[OperatorBids] = []
        self.outcomes: list[Outcome] = []
        self.setpoints: list[np.ndarray] = []
        self.prices: list[np.ndarray] = []

    def advance(self) -> None:
        """Run one more period, with the primary market first if it is due."""
        self.clear_primary_if_due()
        self.design.follow(self.setpoints[-1], self.prices[-1])

    def next_primary(self) -> tuple[OperatorBids, GridMarket]:
        """The operators' bids for it, and the market with the devices' too."""
        row = len(self.outcomes)
        self.plan.renew(row)
        bid = self.design.bid(self.plan)
        offered = self.market.with_bids(self.market.primary.only(slice(row, row + 1)), bid)
        return bid, self.plan.offered(offered, row)

    def clear_primary_if_due(self) -> None:
        if self.design.record.done < len(self.outcomes) * self.market.step:
            return
        bid, offered = self.next_primary()
        outcome = self.clearing.clear(offered)
        if not outcome.usable:
            raise PrimaryNotCleared(offered, outcome)
        outcome = self.plan.settle(offered, outcome, len(self.outcomes))
        self.bids.append(bid)
        self.outcomes.append(outcome)
        self.setpoints.append(as_pairs(outcome.values["power"][0, self.market.operators]))
        self.prices.append(as_pairs(outcome.values["device_price"][0, self.market.operators]))


def start(market: HierarchicalMarket, run: Run) -> Turns:
    settings, has_market = market.settings, run.method != "no_market"
    if not has_market:
        market = replace(market, primary=replace(market.primary, limits="ignore"))
    lower = joined(name for name in split(run.solver) if name != local.NAME)
    design = DESIGNS[run.method](market, _with_solver(run, lower))
    kind = "SOCP" if market.primary.formulation.CONVEX else "nonconvex"
    run = _with_solver(run, run.solver if able(run.solver, kind) else None)
    forecast = market.with_bids(market.primary, design.widest())
    whole = len(market.secondary.periods) // market.step
    central = partial(clearing_for, run=run, settings=settings, method="central")
    plan = DevicePlan(forecast, whole, market.horizon, central, has_market)
    if settings.primary_method == "pac":
        run = _with_solver(run, None)
    clearing = clearing_for(plan.widest(forecast), run, settings, settings.primary_method)
    return Turns(market, design, plan, clearing)


def _with_solver(run: Run, solver: str | None) -> Run:
    """A tier whose models none of the named solvers is for keeps its usual one."""
    options = run.solver_options if solver or not run.solver else None
    return replace(run, solver=solver, solver_options=options)
