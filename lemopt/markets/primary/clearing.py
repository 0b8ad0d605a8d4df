"""Clears one period, or one horizon that storage couples, to a physical outcome with prices."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lemopt.components.blocks import in_power_flow, period_costs
from lemopt.components.outcome import Outcome
from lemopt.errors import listing
from lemopt.markets.primary import assemble
from lemopt.markets.primary.inputs import PrimaryMarket
from lemopt.markets.primary.prices import at_a_limit, of_one_more_kwh, prices
from lemopt.markets.primary.shortfall import Shortfalls, broken_limits
from lemopt.markets.primary.sizes import Sizes
from lemopt.markets.primary.state import Point, as_ac, split_of, unmoved
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution, compile_model, solve
from lemopt.solvers.optimality import UNPROVEN, confirmed
from lemopt.solvers.periods import linked
from lemopt.solvers.periods.stack import Stack
from lemopt.solvers.scaling import scale

ACCURACY = 1e-6  # relative to the feeder's power: what an exact solver's answer is held to
FEW = 4  # periods; a longer horizon repeats the compiled model of one
LONG = 48  # periods, from which stepping on the devices alone beats the cone program

Solver = Callable[[Program, PrimaryMarket], Solution]


class PrimaryClearing:
    """Compiles the model once, and re-solves it with each period's numbers.

    `market` gives the structure and the scale. Those passed to `clear` may differ from it in
    offers, prices and stored energy. `solver` takes the place of the run's for the relaxation, and
    `accuracy` is what its answers are held to.
    """

    def __init__(
        self,
        market: PrimaryMarket,
        run: Run,
        *,
        ac: bool = False,
        recover: bool = True,
        solver: Solver | None = None,
        accuracy: float = ACCURACY,
    ) -> None:
        self.run, self.ac, self.recover = run.serial(), ac, recover
        self.solver, self.accuracy = solver, accuracy
        self.sizes = Sizes.of(market.enforced)
        self._compiled: dict[int, Program] = {}
        self.aim = linked.GAP
        self._links: sp.csr_array | None = None
        self._shortfalls = Shortfalls(self.sizes, run.time_limit)

    @property
    def is_plain(self) -> bool:
        """Whether it is the relaxation as lemopt writes it, and any way to its optimum will do."""
        return not (self.ac or self.solver or self.run.customize or self.run.wants_solver)

    def program(self, market: PrimaryMarket) -> Program:
        """The model of all the market's periods, as lemopt writes it."""
        count = len(market.periods)
        if count > FEW and self.is_plain:
            if self._links is None:
                pair = self.program(market.only([0, 1]))
                self._links = pair.A[
                    np.r_[pair.rows.where("storage_link"), pair.rows.where("level_link")]
                ]
            one = self.program(market.only([0]))
            return Stack.of(one, assemble.parameters(market, self.sizes)).program(self._links)
        if count not in self._compiled:
            self._compiled[count] = compile_model(assemble.build(market, self.sizes, self.ac))
            return self._compiled[count]
        return self._compiled[count].with_data(**assemble.parameters(market, self.sizes))

    def _customised(self, market: PrimaryMarket) -> tuple[Program, PrimaryMarket]:
        """Built afresh each time. The market notes the buses whose balance has been changed."""
        model = assemble.build(market, self.sizes, self.ac)
        periods = list(model.period.values()) if len(market.periods) > 1 else [model]

        def balances() -> list[Any]:
            rows = (getattr(m, f"balance_{power}", {}) for power in "pq" for m in periods)
            return [row.expr for each in rows for row in each.values() if row.active]

        before, program = balances(), self.run.compile(model, in_power_flow)
        if len(after := balances()) != len(before):
            self.run.refuse_customize("every bus must keep its `balance_p` and `balance_q`.")
        changed = np.reshape(list(map(operator.is_not, before, after)), (2, len(periods), -1))
        return program, replace(market, opened=changed[0] | changed[1])

    def clear(self, market: PrimaryMarket) -> Outcome:
        """All of the market's periods in one solve, and more where its answer is not physical."""
        market = market.enforced
        if market.limits == "soft":
            market = self._shortfalls.softened(market)
        program, market = (
            self._customised(market) if self.run.customize else (self.program(market), market)
        )
        if self.ac:
            program = as_ac(unmoved(market, self.sizes, program))
        solution = self._solve(program, market, self.ac)
        stalled = solution.status in ("not_converged", "failed") and not self.solver
        if not solution.usable and not (
            stalled and self._can_recover and not self.run.is_cut_short
        ):
            return self._without_answer(market, solution)
        bound = np.nan if self.ac else program.cost(solution.x)
        outcome = Outcome(market.periods, solution.status, solution.solver, bound=bound)
        if stalled:
            point = unmoved(market, self.sizes, program)
        else:
            point = Point(market, self.sizes, program, solution.x)

        rounds = 0
        while True:
            exact = self._exact(point) if solution.usable else None
            if exact is None and (outcome.recovered or not self._can_recover):
                return self._inexact(outcome, point, self._why_not_recovered(outcome))
            if exact is None:
                outcome = replace(outcome, recovered=True)
                program = as_ac(point)
            elif (directed := self._directed(exact, rounds)) is None:
                return self._priced(outcome, exact, solution)
            elif self.is_plain and not outcome.recovered and (netted := self._netted(exact)):
                return self._priced(outcome, netted, solution)
            else:
                outcome, rounds = replace(outcome, directed=True), rounds + 1
                program = replace(directed, start=exact.x)
            solution = self._solve(program, market, self.ac or outcome.recovered)
            if outcome.recovered and not self._operable(point, program, solution):
                # The relaxation's dispatch can be a start so wild that it ends beyond collapse.
                program = as_ac(unmoved(market, self.sizes, program))
                solution = self._solve(program, market, ac=True)
            if not solution.usable:
                return self._unrecovered(outcome, point, solution)
            point = replace(point, program=program, x=solution.x)

    @property
    def _can_recover(self) -> bool:
        return self.recover and not self.ac

    def _solve(self, program: Program, market: PrimaryMarket, ac: bool) -> Solution:
        explain = self.run.customize is not None  # only the solver can name the user's own limits
        if ac and not self.ac:
            return solve(program, None, self.run.time_limit, explain=False)
        if self.solver:
            return self.solver(program, market)
        if (
            len(market.periods) >= LONG
            and self.is_plain
            and not (self.run.time_limit or market.rewards_losses.any())
        ):
            start = unmoved(market, self.sizes, program).x
            if found := linked.solve(program, split_of(self._compiled[1], market), start, self.aim):
                return found
        return self.run.solve(program, explain=explain)

    def _operable(self, point: Point, program: Program, solution: Solution) -> bool:
        """Whether it is the power flow's own state, and not the AC equations' low-voltage root."""
        if not solution.usable:
            return False
        found = replace(point, program=program, x=solution.x)
        return bool(abs(found.power_flow().v_pu ** 2 - found["voltage"]).max() < 1e-3)

    def _exact(self, point: Point) -> Point | None:
        """The point if its cones are tight, or else its power flow if that is just as good.

        Where losses cost nothing, the relaxation has many optima, and not all are physical.
        """
        return (
            point if point.gap().max() <= self.accuracy else self._as_good(point.physical(), point)
        )

    def _netted(self, point: Point) -> Point | None:
        """Each battery on its way to the same energy without waste, if that is just as good."""
        charge, discharge = point.market.storage.netted(point["charge"], point["discharge"])
        return self._as_good(
            point.with_values(charge=charge, discharge=discharge).physical(), point
        )

    def _as_good(self, other: Point, point: Point) -> Point | None:
        scaled = scale(point.program)
        p, x = scaled.program, other.x / scaled.column_unit
        rows = p.activity(x)
        breach = np.r_[p.lower - x, x - p.upper, p.row_lower - rows, rows - p.row_upper].max()
        dearer = point.program.cost(other.x) - point.program.cost(point.x)
        return other if breach <= self.accuracy and dearer <= self._slight(point) else None

    def _slight(self, point: Point) -> float:
        """A difference in cost that is within the accuracy."""
        hours = point.market.hours * len(point.market.periods)
        return self.accuracy * self.sizes.price * self.sizes.total_kva * hours

    def _directed(self, point: Point, rounds: int) -> Program | None:
        noise = self.sizes.storage_noise(self.accuracy)
        return point.market.storage.directed(point.program, point.x, noise, rounds)

    def _priced(self, outcome: Outcome, point: Point, solution: Solution) -> Outcome:
        objective = point.program.cost(point.x)
        status, message = solution.status, ""
        if status == "optimal" and confirmed(replace(solution, x=point.x)).status != status:
            status, message = "feasible", UNPROVEN
        if outcome.recovered or (
            outcome.directed and not objective <= outcome.bound + self._slight(point)
        ):
            status = "feasible"
        values = point.quantities()
        limited = bool(at_a_limit(point, values).any())
        duals, width = of_one_more_kwh(point, solution.duals, bool(self.run.customize), limited)
        values |= prices(point, duals, width)
        values |= period_costs(point.program, point.x) if self.run.customize else {}
        return replace(outcome, status=status, message=message, values=values, objective=objective)

    def _inexact(self, outcome: Outcome, point: Point, message: str) -> Outcome:
        """The relaxation's answer, without the prices, which would mean nothing."""
        return replace(
            outcome,
            status="inexact",
            message=message,
            values=point.quantities(),
            objective=point.program.cost(point.x),
            broken=broken_limits(point),
        )

    def _why_not_recovered(self, outcome: Outcome) -> str:
        if self.ac or outcome.recovered:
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
            message = (
                f"The limits were met only with a battery ({listing(point.market.storage.names)}) "
                "charging and discharging at once."
            )
        return self._inexact(outcome, point, message)

    def _without_answer(self, market: PrimaryMarket, solution: Solution) -> Outcome:
        outcome = Outcome(market.periods, solution.status, solution.solver, solution.message)
        if self.run.customize and solution.status != "infeasible":
            return outcome
        if market.wholesale.bounded and (outside := self._outside_range(market)):
            return replace(outcome, status="infeasible", message=outside)
        if (broken := self._shortfalls.find(market)) is None:
            return outcome
        clearly = (broken["shortfall"] > 10 * ACCURACY * broken["value"].abs()).any()
        if solution.status != "infeasible" and not clearly:
            return outcome
        relevant = self.solver or (solution.status == "infeasible" and market.has_choice)
        message = solution.message if relevant else ""
        return replace(outcome, status="infeasible", message=message, broken=broken)

    def _outside_range(self, market: PrimaryMarket) -> str:
        """If the market clears once the import's range is lifted, that is the cause."""
        lifted = replace(market, wholesale=market.wholesale.unbounded(), limits="ignore")
        values = PrimaryClearing(lifted, Run("central")).clear(lifted).values
        within = replace(market, wholesale=lifted.wholesale)
        if not values or (
            market.limits == "hard" and Shortfalls(self.sizes, None).find(within) is not None
        ):
            return ""
        kva = values["import_p"] + 1j * values["import_q"]
        return market.wholesale.outside(kva, ACCURACY * self.sizes.total_kva, ["The slack bus"])
