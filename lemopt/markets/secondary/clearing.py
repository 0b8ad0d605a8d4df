"""One clearing of all operators' markets, as one block-diagonal problem."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from lemopt.markets.run import Run
from lemopt.markets.secondary import model as models
from lemopt.markets.secondary.inputs import Round, SecondaryMarket
from lemopt.markets.secondary.tariffs import Turnover, tariffs
from lemopt.solvers import Program, compile_model
from lemopt.solvers.program import Goal, Products
from lemopt.solvers.stages.lexicographic import SLACKS, Ranking, hold

ZERO = 1e-7  # of the bid's size: a smaller injection is rounding, and has no direction


class NotCleared(Exception):
    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass(frozen=True)
class Schedule:
    """By asset and power. `best` and `final` are by operator and stage."""

    power: np.ndarray
    flex: np.ndarray
    tariff: np.ndarray
    best: np.ndarray
    final: np.ndarray


def drafted(market: SecondaryMarket, data: Round, power: np.ndarray) -> Schedule:
    """With the flexibility and the tariffs that go with these injections."""
    bids, assets, rules = data.bids, market.assets, market.rules
    power, margin = np.clip(power, bids.low, bids.high), np.zeros_like(data.price)
    if market.sets_tariffs:
        book = Turnover.of(assets, power, data.price, rules.price_cap)
        least = -rules.price_cap * book.load.sum(axis=-1)
        budget = data.allowance if market.has_budget else margin + np.inf
        margin = book.least_margin(budget, least * (1 - rules.epsilon))
    tariff = tariffs(assets, power, data.price, margin, rules.price_cap)
    flex, unranked = np.minimum(power - bids.low, bids.high - power), np.zeros(0)
    return Schedule(power, flex, tariff, unranked, unranked)


class SecondaryClearing:
    """Compiles the model once, and re-solves it with each round's numbers."""

    def __init__(self, market: SecondaryMarket, run: Run) -> None:
        self.market, self.run = market, run
        self.stages = models.stages(market)
        self.proven = True
        self.solvers: set[str] = set()
        self._lexicographic = run.lexicographic()
        self._ties = run.lexicographic()
        self._compiled: Program | None = None

    def clear(self, data: Round) -> Schedule:
        program, goals = self.problem(data)
        ranking = self.rank(program, goals, data)
        x = self._settle_indifference(program, ranking, data)
        bids, at = data.bids, program.columns.where
        power = x[at("injection")].reshape(-1, 2)
        if not self.run.customize:
            power = np.clip(power, bids.low, bids.high)
        power = np.where(np.abs(power) > ZERO * bids.size, power, 0.0)
        flex = np.minimum(power - bids.low, bids.high - power)

        assets, cap = self.market.assets, self.market.rules.price_cap
        margin = np.zeros_like(data.price)
        book = Turnover.of(assets, power, data.price, cap)
        if self.market.sets_tariffs:
            budget = data.allowance if self.market.has_budget else np.full_like(margin, np.inf)
            margin = book.least_margin(budget, ranking.limits["cost"])
        preferred = {"flex": flex} | ({"payment": book.payments(margin)} if "cost" in goals else {})
        tariff = tariffs(assets, power, data.price, margin, cap)
        if self.run.customize and self.market.exact and "cost" in goals:
            # The user's limits may bind single tariffs, which no common margin can follow.
            wanted = {"flex": flex, "tariff": tariff}
            allowed = self._nearest_allowed(program, ranking, data, x, wanted)
            flex, tariff = allowed["flex"], allowed["tariff"]
            preferred = {"tariff": tariff, "payment": assets.total(tariff * power)}
        elif self.run.customize:
            allowed = self._nearest_allowed(program, ranking, data, x, preferred)
            flex = allowed["flex"]
            if "payment" in allowed:
                moved = ~np.isclose(allowed["payment"], preferred["payment"], 1e-6, 1e-9)
                margin = np.where(moved, book.margin_for(allowed["payment"]), margin)
                preferred["payment"] = book.payments(margin)
                tariff = tariffs(assets, power, data.price, margin, cap)
        for name, values in (preferred | {"injection": power, "flex": flex}).items():
            x[at(name)] = values.ravel()
        return Schedule(
            power,
            flex,
            tariff,
            np.column_stack([ranking.best[stage] for stage in self.stages]),
            np.column_stack([program.goal(stage).values(x) for stage in self.stages]),
        )

    def problem(self, data: Round) -> tuple[Program, dict[str, float]]:
        """The Program, and its goals in order with the share of each that may be given up."""
        program = self._program(data)
        goals = dict.fromkeys(self.stages, self.market.rules.epsilon)
        if not self.market.has_budget:
            return program, goals
        # Whatever the schedule, the net load can be charged the cap.
        solvent = data.allowance >= self.market.rules.price_cap * data.target(
            self.market.assets
        ).clip(max=0)
        if not self.run.customize:
            program = program.fixing(program.columns.where("deficit")[solvent.ravel()], 0.0)
            if solvent.all():
                return program, goals
        return program, {"solvency": 0.0} | goals

    def rank(self, program: Program, goals: dict[str, float], data: Round) -> Ranking:
        return self._noted(self._lexicographic.solve(program, goals, *self._scale(program, data)))

    def _scale(self, program: Program, data: Round) -> tuple[np.ndarray, np.ndarray]:
        """The injections' sizes, and the unit of money for each unit of power."""
        sizes, factors = np.zeros(len(program.c)), np.ones(len(program.c))
        at = program.columns.where
        if not self.market.exact:  # whose tariffs do not grow with the bids
            sizes[at("injection")] = data.bids.size.ravel()
            factors[at("payment")] = factors[at("deficit")] = max(self.market.rules.price_cap, 1)
        return sizes, factors

    def _program(self, data: Round) -> Program:
        if self.run.customize:  # it may read or set any of the round's data
            return self._customized(models.build(self.market, data))
        if self._compiled is None:
            self._compiled = compile_model(models.build(self.market, data))
        return self._compiled.with_data(**models.parameters(self.market, data))

    def _customized(self, model: pyo.ConcreteModel) -> Program:
        objective, expression = model.objective, model.objective.expr
        program = self.run.compile(model)
        intact = objective.active and objective.expr is expression and objective.is_minimizing()
        if not intact or model.component("objective") is not objective:
            self.run.refuse_customize(
                "it changed `objective`, which each stage sets anew. Change the goals "
                f"{', '.join(self.stages)} instead."
            )
        needed = [*self.stages, *(["solvency"] if self.market.has_budget else [])]
        buses = self.market.assets.buses
        if lost := [n for n in needed if n not in program.goals or program.goal(n).keys != buses]:
            self.run.refuse_customize(f"the goal `{lost[0]}` must keep a member for every bus.")
        return program

    def _settle_indifference(self, program: Program, ranking: Ranking, data: Round) -> np.ndarray:
        """Assets with no disutility come as near their baselines as the others allow."""
        bids, columns = data.bids, program.columns.where("injection")
        indifferent = ((self.market.assets.beta == 0) & (bids.low < bids.high)).ravel()
        if not indifferent.any():
            return ranking.x
        wanted = bids.baseline.ravel()[indifferent]
        return self._nearest(
            program, ranking, data, ranking.x, columns[~indifferent], columns[indifferent], wanted
        )

    def _nearest_allowed(
        self,
        program: Program,
        ranking: Ranking,
        data: Round,
        x: np.ndarray,
        preferred: dict[str, np.ndarray],
    ) -> dict[str, np.ndarray]:
        """The nearest to the preferred flexibility and payments that a user's limits allow."""
        at = program.columns.where
        columns = np.concatenate([at(name) for name in preferred])
        wanted = np.concatenate([values.ravel() for values in preferred.values()])
        x = self._nearest(program, ranking, data, x, at("injection"), columns, wanted)
        return {name: x[at(name)].reshape(-1, 2) for name in preferred}

    def _nearest(
        self,
        program: Program,
        ranking: Ranking,
        data: Round,
        x: np.ndarray,
        fixed: np.ndarray,
        moved: np.ndarray,
        wanted: np.ndarray,
    ) -> np.ndarray:
        for name, limits in ranking.limits.items():
            if name != "disutility":  # the fixed injections hold it
                program = hold(program, name, limits)
        # The rows yield to the solver's rounding in `x`, which fixing it would make a conflict.
        activity = program.activity(x)
        operator, count = self._operator_of(program)[moved], len(self.market.assets.buses)
        slopes = sp.csr_array((-2 * wanted, (operator, moved)), (count, len(x)))
        squares = Products(operator, moved, moved, np.ones(len(moved)))
        squares = squares.take(np.argsort(operator, kind="stable"))
        offset = np.bincount(operator, wanted**2, count)
        distance = Goal(slopes, squares, offset, 1, self.market.assets.buses)
        program = replace(
            program.fixing(fixed, x[fixed]),
            goals={"distance": distance},
            start=x,
        )
        scale = self._scale(program, data)
        for slack in SLACKS:  # an interior-point method may need some slack as well
            margin = slack * (abs(program.A) @ abs(x))
            lower = np.minimum(program.row_lower, activity - margin)
            upper = np.maximum(program.row_upper, activity + margin)
            relaxed = replace(program, row_lower=lower, row_upper=upper)
            if (ties := self._ties.solve(relaxed, {"distance": 0.0}, *scale)).usable:
                break
        return self._noted(ties).x

    def _operator_of(self, program: Program) -> np.ndarray:
        assets, operator = self.market.assets, np.zeros(len(program.c), int)
        for name in ("injection", "flex", "tariff"):
            if len(columns := program.columns.where(name)):
                operator[columns] = assets.operator.repeat(2)
        payments = program.columns.where("payment")
        operator[payments] = np.arange(len(payments)) // 2
        return operator

    def _noted(self, ranking: Ranking) -> Ranking:
        self.solvers |= ranking.solvers
        if not ranking.usable:
            raise NotCleared(ranking.status, ranking.message)
        self.proven &= ranking.status == "optimal"
        return ranking
