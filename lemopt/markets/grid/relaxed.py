"""Clears a convex formulation, and recovers a physical answer where its relaxation is not exact."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lemopt.errors import listing
from lemopt.grid.limits import with_shortfall
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import batches
from lemopt.markets.grid.clearing import PROVEN_BREACH, Clearing
from lemopt.markets.grid.point import Point
from lemopt.markets.grid.prices import unknown_prices
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution, solve
from lemopt.solvers.backends import local
from lemopt.solvers.dispatch import ABILITIES, able, split
from lemopt.solvers.periods import linked
from lemopt.solvers.scaling import scale

LONG = 48  # periods, from which stepping on the devices alone beats the cone program


class RelaxedClearing(Clearing):
    """With `exact`, it solves the formulation's nonconvex model from the start."""

    is_central = True
    aim = linked.GAP

    def __init__(
        self, market: GridMarket, run: Run, recover: bool = True, exact: bool = False
    ) -> None:
        super().__init__(market, run)
        self.exact, self.recover = exact, recover and not exact

    def _plain(self, market: GridMarket) -> Clearing:
        return RelaxedClearing(market, Run("central", time_limit=self.run.time_limit))

    @property
    def is_plain(self) -> bool:
        """Whether it is the relaxation as lemopt writes it, and Newton's methods may solve it."""
        run = self.run
        allowed = local.NAME in split(run.solver or local.NAME) and not run.solver_options
        return allowed and self.is_central and not (self.exact or run.customize)

    def _batch(self, market: GridMarket) -> int:
        """How many independent periods are solved together."""
        is_fit = self.is_plain and not (market.coupled or market.grid.PHASED or self.run.time_limit)
        return batches.length(market) if is_fit else 1

    def chains(self, market: GridMarket) -> list[slice]:
        if (length := self._batch(market)) == 1:
            return super().chains(market)
        return [slice(first, first + length) for first in range(0, len(market.periods), length)]

    def clear_each(self, market: GridMarket) -> Iterator[Outcome]:
        if self._batch(market) == 1:
            return super().clear_each(market)
        found = batches.clear(self.model, market)
        return (found.get(at) or self.clear(market.only([at])) for at in range(len(market.periods)))

    def clear(self, market: GridMarket) -> Outcome:
        if market.limits == "soft":
            market = self.least_breach.softened(market)
        program, market = self._compiled(market, self.exact, repeat=self.is_central)
        if self.exact:
            program = Point.at_rest(market, self.form, program).exact()
        solution = self._solve(program, market)
        stalled = solution.status in ("not_converged", "failed") and self.is_central
        if not (solution.usable or (stalled and self.recover and not self.run.is_cut_short)):
            return self._without_answer(market, solution)
        bound = np.nan if self.exact else program.cost(solution.x)
        outcome = Outcome(market.periods, solution.status, solution.solver, bound=bound)
        point = Point(market, self.form, program, solution.x)
        point, rounds = Point.at_rest(market, self.form, program) if stalled else point, 0

        while True:
            physical = self._physical(point) if solution.usable else None
            if physical is None and (outcome.recovered or not self.recover):
                return self._inexact(outcome, point, self._why_not_recovered(outcome))
            if physical is None:
                outcome, program = replace(outcome, recovered=True), point.exact()
            elif (narrower := self._restricted(physical, rounds)) is None:
                return self._priced(outcome, physical, solution)
            elif self.is_plain and not outcome.recovered and (mended := self._repaired(physical)):
                return self._priced(outcome, mended, solution)
            else:
                outcome, program, rounds = replace(outcome, directed=True), narrower, rounds + 1
            solution = (
                self._recover(program, point) if outcome.recovered else self._solve(program, market)
            )
            if not solution.usable:
                return self._unrecovered(outcome, point, solution)
            point = replace(point, program=solution.program, x=solution.x)

    def _solve(self, program: Program, market: GridMarket) -> Solution:
        run = self.run
        is_long = len(market.periods) >= LONG and self.is_plain
        if is_long and not (run.time_limit or market.rewards_losses.any()):
            one = self.form.roles.split(self.model.program(market.only([0])), 1)
            start = Point.at_rest(market, self.form, program).x
            if found := linked.solve(program, one, start, self.aim):
                return found
        if run.solver == local.NAME and not self.exact:  # it needs a start near the answer
            near = Point.at_rest(market, self.form, program).exact()
            program = replace(program, start=near.start)
        # Only the solver can name the user's own limits.
        return run.solve(program, explain=run.customize is not None)

    def _recover(self, program: Program, point: Point) -> Solution:
        """The relaxation's dispatch can be a start so wild that it ends beyond voltage collapse."""
        name = able(self.run.solver, "nonconvex")
        asked = name if name in ABILITIES else None, self.run.time_limit
        solution = solve(program, *asked, explain=False)
        found = replace(point, program=program, x=solution.x)
        if solution.usable and abs(found.power_flow().v_pu ** 2 - found.flow.v_pu**2).max() < 1e-3:
            return solution
        return solve(Point.at_rest(point.market, self.form, program).exact(), *asked, explain=False)

    def _physical(self, point: Point) -> Point | None:
        """The point if its relaxation is tight, or else its power flow if that is just as good.

        Where losses cost nothing, the relaxation has many optima, and not all are physical.
        """
        return point if point.gap.max() <= self.accuracy else self._as_good(point.physical(), point)

    def _repaired(self, point: Point) -> Point | None:
        """Each device reaching the same state within its own rules, if that is just as good."""
        values = {n: v for d, _ in point.market.fleet.linked for n, v in d.repaired(point).items()}
        other = self._as_good(point.with_values(values).physical(), point)
        return other if other and self._restricted(other, 0) is None else None

    def _as_good(self, other: Point, point: Point) -> Point | None:
        scaled = scale(point.program)
        p, x = scaled.program, other.x / scaled.column_unit
        rows = p.activity(x)
        breach = np.r_[p.lower - x, x - p.upper, p.row_lower - rows, rows - p.row_upper].max()
        dearer = point.program.cost(other.x) - point.program.cost(point.x)
        return (
            other if breach <= self.accuracy and dearer <= self._negligible(point.market) else None
        )

    def _inexact(self, outcome: Outcome, point: Point, message: str) -> Outcome:
        """The relaxation's answer, and the limits that its power flow breaks."""
        broken = point.power_flow().violations(outcome.periods, PROVEN_BREACH)
        return replace(
            outcome,
            status="inexact",
            message=message,
            values=point.quantities() | unknown_prices(point),
            objective=point.program.cost(point.x),
            broken=None if point.market.limits == "ignore" else with_shortfall(broken),
        )

    def _why_not_recovered(self, outcome: Outcome) -> str:
        if self.exact or outcome.recovered:
            return "The AC equations were not met."
        return "The relaxation invents losses. Set recover=true, or use the method ac."

    def _unrecovered(self, outcome: Outcome, point: Point, solution: Solution) -> Outcome:
        """A re-solve has failed, although the relaxation may have an answer."""
        if outcome.recovered and not self.run.customize:
            failure = self._without_answer(point.market, solution)
            if failure.broken is not None or np.isnan(outcome.bound):
                return failure
        if solution.status == "not_converged" or np.isnan(outcome.bound):
            return Outcome(outcome.periods, solution.status, solution.solver, solution.message)
        message = f"The relaxation invents losses, and no AC answer was found. {solution.message}"
        if outcome.directed:
            names = (n for d, _ in point.market.fleet.linked if d.repaired(point) for n in d.names)
            message = (
                f"The limits were met only with a battery ({listing(names)}) charging and "
                "discharging at once."
            )
        return self._inexact(outcome, point, message)

    def _without_answer(self, market: GridMarket, solution: Solution) -> Outcome:
        outcome = Outcome(market.periods, solution.status, solution.solver, solution.message)
        proven = solution.status == "infeasible"
        found = (
            None
            if self.run.customize and not proven
            else self._infeasible(market, solution.solver, proven)
        )
        if found is None:
            return outcome
        is_relevant = not self.is_central or (proven and market.has_choice)
        return replace(found, message=found.message or solution.message * is_relevant)
