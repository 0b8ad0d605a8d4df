"""Clears one period."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from lemopt.data.result import USABLE
from lemopt.markets.p2p import matching, milp, precision, ties
from lemopt.markets.p2p.inputs import Design, OrderBook
from lemopt.markets.p2p.matching import NO_TRADES, Trades
from lemopt.markets.p2p.model import add_flow
from lemopt.markets.p2p.optimality import Changes
from lemopt.markets.p2p.preferences import Circles
from lemopt.markets.p2p.routes import (
    NO_LADDERS,
    Ladders,
    Routes,
    level1_ladders,
    level2_ladders,
    twins,
)
from lemopt.markets.p2p.stretches import classify
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution
from lemopt.solvers.backends import highs
from lemopt.solvers.compile.compiler import paused_gc
from lemopt.solvers.dispatch import split
from lemopt.solvers.stages.lexicographic import LARGEST_COST, linear_goal

SIMPLEX_VARIABLES = 5_000  # on larger networks the interior-point method is faster
TOO_WIDE = (
    "Blocks differ so much in size that the solver may miss small trades. "
    "Lower the largest, or use the formulation `flow` without `customize`."
)


@dataclass(frozen=True)
class Matches:
    level1: Trades = NO_TRADES
    level2: Trades = NO_TRADES
    status: str = "optimal"
    message: str = ""
    solver: str | None = None
    is_even: bool = True  # whether ties at level 1 are shared by the rule


@dataclass(frozen=True, eq=False)
class Operator:
    """The rules by which every period is cleared."""

    design: Design
    formulation: str
    circles: Circles
    run: Run

    def clear(self, book: OrderBook) -> Matches:
        if not len(book) or not (self.design.level1 or self.design.level2):
            return Matches()
        partners = self._partners(book)
        if self.run.customize:
            return self._solve(book, partners)  # sharing could undo the user's constraints
        kind = twins(book, partners) if len(partners) or self.run.wants_solver else np.zeros(0, int)
        outcome = Matches()  # level 2 alone needs no solver
        if self.formulation == "milp":
            outcome = self._solve(book, partners)
        if len(kind) and outcome.status in USABLE:
            outcome = self._merged(book, partners, kind, outcome)
        if outcome.status not in USABLE:
            return outcome

        level1 = matching.tidy(book, matching.share(book, outcome.level1, kind, book.kwh))
        left = matching.remaining(book, level1)
        if not self.design.level2:
            return replace(outcome, level1=level1)
        if self.formulation == "milp" and not len(partners):  # as then no tie has moved it
            accepted = outcome.level2.filled(len(book))
        else:
            accepted = matching.best_acceptance(book, left, book.appetite(self.design))
        level2 = matching.pair_sorted(book, book.lane, np.arange(len(book)), accepted)
        level2 = matching.share(book, level2, classify(book.buying, book.lane, book.price), left)
        return replace(outcome, level1=level1, level2=matching.tidy(book, level2))

    def add_model(self, model: pyo.Block, book: OrderBook) -> None:
        self._add_model(model, book, self._partners(book))

    def _partners(self, book: OrderBook) -> Ladders:
        if self.design.level1 and len(self.circles.player):
            return level1_ladders(book, self.circles)
        return NO_LADDERS

    def _add_model(self, model: pyo.Block, book: OrderBook, partners: Ladders) -> Routes | None:
        if self.formulation == "milp":
            milp.add_milp(model, book, self._mutual_names(book), self.design)
            return None
        network = Routes.of(partners, level2_ladders(book, self.design.level2))
        add_flow(model, book, network, self.design)
        return network

    def _mutual_names(self, book: OrderBook) -> set[tuple[str, str]]:
        """The paper's α, which knows nothing of prices or lanes."""
        blind = replace(book, price=np.zeros(len(book)), lane=np.zeros(len(book), int))
        offers, bids = self._partners(blind).arcs()
        return set(zip(book.player_name[offers], book.player_name[bids], strict=True))

    def _merged(
        self, book: OrderBook, partners: Ladders, kind: np.ndarray, whole: Matches
    ) -> Matches:
        """Level 1, on a book in which the first block of each kind stands for them all.

        `whole` is the MILP's answer, under that formulation.
        """
        leaders = np.unique(kind, return_index=True)[1]
        first = np.sort(leaders)
        merged = book.take(first, np.bincount(kind, book.kwh)[kind[first]])
        seats = partners.only(np.isin(partners.block, first))
        seats = Ladders.of(merged, seats.ladder, np.searchsorted(first, seats.block))
        if self.formulation == "milp":
            place, (seller, buyer, kwh) = np.searchsorted(first, leaders)[kind], whole.level1
            outcome = replace(whole, level1=Trades(place[seller], place[buyer], kwh))
        else:
            outcome = self._solve(merged, seats)
        even: Trades | None = outcome.level1
        if outcome.status == "optimal" and len(seats):
            even = self._most_even(precision.capped(merged), seats, outcome.level1)
        seller, buyer, kwh = outcome.level1 if even is None else even
        level1 = Trades(first[seller], first[buyer], kwh)
        return replace(outcome, level1=level1, is_even=even is not None)

    def _most_even(self, book: OrderBook, partners: Ladders, level1: Trades) -> Trades | None:
        left = matching.remaining(book, level1) * self.design.level2
        accepted = matching.best_acceptance(book, left, book.appetite(self.design))
        level2 = matching.pair_sorted(book, book.lane, np.arange(len(book)), accepted)
        even = ties.most_even(Changes(book, partners, self.design, level1, level2, 1e-6))
        return even and matching.tidy(book, even)

    @paused_gc()
    def _solve(self, book: OrderBook, partners: Ladders) -> Matches:
        unit = 1.0
        if not self.run.customize:
            book = precision.capped(book)
            unit = precision.unit(book.kwh)
        model = pyo.ConcreteModel("p2p")
        network = self._add_model(model, replace(book, kwh=book.kwh / unit), partners)
        return self._matches(self._optimise(model, book, network), book, network, unit)

    def _matches(
        self, solution: Solution, book: OrderBook, network: Routes | None, unit: float
    ) -> Matches:
        outcome = Matches(status=solution.status, message=solution.message, solver=solution.solver)
        if not solution.usable:
            return outcome
        is_refined = network is not None and not self.run.customize
        if outcome.status == "optimal" and not is_refined and precision.is_wide(book.kwh):
            outcome = replace(outcome, status="feasible", message=TOO_WIDE)

        def energy(name: str) -> np.ndarray:
            return unit * solution.value(name)

        if network is None:
            pairs = milp.block_pairs(book)
            level1, level2 = (
                Trades(*pairs, energy(f"{level}.trade"))
                if getattr(self.design, level)
                else NO_TRADES
                for level in ("level1", "level2")
            )
        else:
            circles, open_market = network.circles, network.level2
            level1 = matching.joined(
                Trades(network.seller, network.buyer, energy("pair")),
                matching.pair_sorted(book, circles.ladder, circles.block, energy("circles.trade")),
            )
            level2 = matching.pair_sorted(
                book, open_market.ladder, open_market.block, energy("level2.trade")
            )
        return replace(
            outcome, level1=matching.tidy(book, level1), level2=matching.tidy(book, level2)
        )

    def _optimise(
        self, model: pyo.ConcreteModel, book: OrderBook, network: Routes | None
    ) -> Solution:
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        expression, sense = objective.expr, objective.sense
        before = [
            (goal, goal.expr)
            for goal in model.component_data_objects(pyo.Objective)
            if not goal.active
        ]
        program = self.run.compile(model)
        if program.Q.data.any():
            if changed := [
                goal.name for goal, expr in before if goal.expr is not expr and not goal.active
            ]:
                self.run.refuse_customize(
                    f"a quadratic objective leaves no part to `{changed[0]}`."
                )
            return self.run.solve(program, duals=False)
        if self.formulation == "flow" and not self.run.customize:
            # The weights are proven for a pure network only.
            return precision.refined(program, self._solve_network)
        volume, appetite = linear_goal(program, "volume"), book.appetite(self.design)
        is_kept = objective.active and objective.expr is expression and objective.sense == sense
        goals = {
            "objective": program.c * (not is_kept),  # the user's own comes first
            "level1_volume": linear_goal(program, "level1_volume"),
            "welfare": appetite * volume,
            "surplus": linear_goal(program, "surplus"),
            "volume": volume * (not appetite),
        }
        return self.run.lexicographic().solve_whole(program, goals)

    def _solve_network(self, program: Program) -> Solution:
        p = replace(program, c=program.c * (LARGEST_COST / (abs(program.c).max() or 1.0)))
        solution = Solution.none(p, "failed", "highs", "")
        if "highs" in split(self.run.solver or "highs") and not self.run.solver_options:
            method = "simplex" if len(p.c) < SIMPLEX_VARIABLES else "ipm"
            solution = highs.solve(p, self.run.time_limit, solver=method, presolve="off")
        if solution.status == "failed":
            solution = self.run.solve(p, duals=False)
        return replace(solution, program=program)
