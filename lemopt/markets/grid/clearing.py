"""Clears one period, or one horizon that devices link, to a physical outcome with prices.

A subclass says how a Program is solved. All that follows a first answer is here.
"""

import operator
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from lemopt.devices.base import Data
from lemopt.grid.limits import MET, with_shortfall
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import prices
from lemopt.markets.grid.breach import LeastBreach
from lemopt.markets.grid.collapse import collapse
from lemopt.markets.grid.model import GridModel
from lemopt.markets.grid.point import Point, period_costs
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution
from lemopt.solvers.optimality import UNPROVEN, confirmed

ACCURACY = 1e-6  # relative to the grid's power: what an exact solver's answer is held to
PROVEN_BREACH = 1e-7  # of a limit: the least that is listed, once a solver has shown one


class Clearing:
    """`market` gives the structure and the scale, as in `GridModel`."""

    chain = 1  # the periods that start from each other; fixed, so that workers change no result
    accuracy = ACCURACY
    tolerance = 10 * ACCURACY  # of the checks

    def __init__(self, market: GridMarket, run: Run) -> None:
        self.run, self.model = run.serial(), GridModel(market)
        self.form, self.least_breach = self.model.form, LeastBreach(self.model, run.time_limit)
        self._memory: Data = {}

    def fresh(self) -> Self:
        """With the same compiled model, and no earlier answer to start from."""
        return copy(self)

    def chains(self, market: GridMarket) -> list[slice]:
        """The stretches of periods that a worker takes at a time."""
        count = len(market.periods)
        length = count if market.coupled else self.chain
        return [slice(first, first + length) for first in range(0, count, length)]

    def clear_each(self, market: GridMarket) -> Iterator[Outcome]:
        """Of one such stretch."""
        own = self.fresh()
        return (own.clear(market.only(part)) for part in market.parts())

    def clear(self, market: GridMarket) -> Outcome:
        """All of the market's periods in one solve, and more where its answer is not physical."""
        raise NotImplementedError

    def _compiled(
        self, market: GridMarket, exact: bool = False, repeat: bool = True
    ) -> tuple[Program, GridMarket]:
        """The market notes the nodes whose balance the user has changed."""
        if not self.run.customize:
            return self.model.program(market, repeat), market
        program, before, after = self.model.customised(market, exact, self.run.compile)
        if len(after) != len(before):
            names = " and ".join(f"`{name}`" for name in self.form.roles.balance)
            self.run.refuse_customize(f"every bus must keep its {names}.")
        changed = np.reshape(
            list(map(operator.is_not, before, after)), (2, len(market.periods), -1)
        )
        return program, replace(market, opened=changed[0] | changed[1])

    def _restricted(self, point: Point, rounds: int) -> Program | None:
        """To solve again, if a device breaks a rule that its model relaxes."""
        noise_kw = self.form.scale.noise_kw(self.accuracy)
        narrower = point.market.fleet.restricted(point.program, point.x, noise_kw, rounds)
        return narrower and replace(narrower, start=point.x)

    def _negligible(self, market: GridMarket) -> float:
        """A difference in cost that is within the accuracy."""
        scale = self.form.scale
        return self.accuracy * scale.price * scale.total_kva * market.hours * len(market.periods)

    def _priced(self, outcome: Outcome, point: Point, solution: Solution) -> Outcome:
        objective, status, message = point.program.cost(point.x), solution.status, ""
        if status == "optimal" and confirmed(replace(solution, x=point.x)).status != status:
            status, message = "feasible", UNPROVEN
        is_dearer = not objective <= outcome.bound + self._negligible(point.market)
        if outcome.recovered or (outcome.directed and is_dearer):
            status = "feasible"
        duals, width = prices.of_one_more(point, solution.duals, bool(self.run.customize))
        values = point.quantities() | prices.prices(point, duals, self._memory)
        values |= {"price_range": width} | (period_costs(point) if self.run.customize else {})
        found = replace(outcome, status=status, message=message, solver=solution.solver)
        return replace(found, values=values, objective=objective)

    def _infeasible(self, market: GridMarket, solver: str, proven: bool = False) -> Outcome | None:
        """If the limits, the import's range or the grid itself can be shown to stand in the way."""
        failed = Outcome(market.periods, "infeasible", solver)
        flow, gave_up = self.least_breach.flow(market, np.ones(market.allowed.shape))
        if flow is not None:
            broken = flow.violations(market.periods, PROVEN_BREACH if proven else MET)
            if market.limits == "hard" and len(broken):
                return replace(failed, broken=with_shortfall(broken))
            return self._outside_range(market, flow.source_kva, failed)
        if market.wholesale.bounded:  # the cause, if the market clears without that range
            lifted = replace(market, wholesale=market.wholesale.unbounded(), limits="ignore")
            lifted = replace(lifted, moved=None, opened=None)
            if values := self._plain(lifted).clear(lifted).values:
                bought = market.grid.restored(values["flow"]).source_kva
                if outside := self._outside_range(market, bought, failed):
                    return outside
        if gave_up and market.grid.flow(market.at_rest).converged.all():
            return None
        return collapse(market, failed, self.run.time_limit)

    def _plain(self, market: GridMarket) -> "Clearing":
        """One that needs no choice of the user's."""
        raise NotImplementedError

    def _outside_range(
        self, market: GridMarket, kva: np.ndarray, failed: Outcome
    ) -> Outcome | None:
        grid = market.grid
        names = [f"Source {name}" for name in grid.sources] if grid.PHASED else ["The slack bus"]
        words = market.wholesale.outside(kva, ACCURACY * self.form.scale.total_kva, names)
        return replace(failed, message=words) if words else None
