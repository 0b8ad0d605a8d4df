"""The operators' plan over several periods: (20) and (21) of the paper."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from lemopt.markets.horizon import build_horizon
from lemopt.markets.run import Run
from lemopt.markets.secondary import model as models
from lemopt.markets.secondary.clearing import NotCleared
from lemopt.markets.secondary.inputs import POWERS, Bids, Round, SecondaryMarket
from lemopt.markets.secondary.tariffs import Turnover
from lemopt.solvers import Program, compile_model
from lemopt.solvers.compile.compiler import paused_gc
from lemopt.solvers.params import add_params


@paused_gc()
def build(market: SecondaryMarket, rounds: list[Round], funds: np.ndarray) -> pyo.ConcreteModel:
    """A block of (1) for each period. `funds` is all that each operator has and expects to earn."""
    single, periods = _without_budget(market), pd.RangeIndex(1, len(rounds) + 1)
    m = build_horizon(lambda at: models.build(single, rounds[at]), periods, None)
    blocks = list(m.period.values())
    m.operators = pyo.Set(initialize=market.assets.buses)
    for stage in models.stages(market):  # (20): each goal, summed over the periods
        sums = {i: sum(b.component(stage)[i].expr for b in blocks) for i in m.operators}
        m.add_component(f"whole_{stage}", pyo.Objective(m.operators, rule=sums))
        m.component(f"whole_{stage}").deactivate()
        for block in blocks:
            block.del_component(stage)
    if not market.has_budget:
        return m
    m.accounts = pyo.Set(initialize=[(i, k) for i in m.operators for k in POWERS])
    add_params(m, m.accounts, {"funds": funds.ravel()}, "funds")
    m.deficit = pyo.Var(m.accounts, within=pyo.NonNegativeReals)
    m.solvency = pyo.Objective(m.operators, rule=lambda m, i: sum(m.deficit[i, k] for k in POWERS))
    m.solvency.deactivate()

    @m.Constraint(m.accounts)
    def budget(m: pyo.Model, i: str, k: str) -> Any:
        """(21)"""
        return sum(block.payment[i, k] for block in blocks) - m.deficit[i, k] <= m.funds[i, k]

    return m


def _without_budget(market: SecondaryMarket) -> SecondaryMarket:
    return replace(market, rules=market.rules.model_copy(update={"budget": "none"}))


@dataclass(frozen=True)
class Outlook:
    """Money is per hour, by operator and power; `power` and `spare` are also by period."""

    power: np.ndarray
    spare: np.ndarray  # what is left of a period's revenue at the least that the tariffs can pay
    revenue: np.ndarray
    payments: np.ndarray
    deficit: np.ndarray


class Lookahead:
    """Compiles the plan once, and re-solves it with each forecast."""

    def __init__(self, market: SecondaryMarket, length: int, run: Run) -> None:
        self.market, self.length = market, max(length, 2)
        self._lexicographic = run.lexicographic()
        self._compiled: Program | None = None

    def plan(self, rounds: list[Round], carried: np.ndarray, share: float = 1.0) -> Outlook:
        """The last round lasts only this `share` of the others, so its power counts for less."""
        market, count, last = self.market, len(rounds), rounds[-1]
        assets, cap = market.assets, market.rules.price_cap
        short, idle = (
            replace(
                last,
                bids=Bids(part * last.bids.baseline, part * last.bids.low, part * last.bids.high),
                setpoint=part * last.setpoint,
            )
            for part in (share, 0.0)
        )
        rounds = [*rounds[:-1], short] + [idle] * (self.length - count)
        earned = np.array([data.price * data.setpoint for data in rounds])
        funds = carried + earned.sum(axis=0)
        if self._compiled is None:
            self._compiled = compile_model(build(market, rounds, funds))
        each = [models.parameters(_without_budget(market), data) for data in rounds]
        values = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        program = self._compiled.with_data(
            **values, **({"funds": funds} if market.has_budget else {})
        )

        at, goals = (
            program.columns.where,
            {f"whole_{s}": market.rules.epsilon for s in models.stages(market)},
        )
        if market.has_budget:  # whatever the schedule, the net load can be charged the cap
            solvent = funds >= cap * sum(data.target(assets).clip(max=0) for data in rounds)
            program = program.fixing(at("deficit")[solvent.ravel()], 0.0)
            goals = goals if solvent.all() else {"solvency": 0.0} | goals
        sizes, factors = np.zeros(len(program.c)), np.ones(len(program.c))
        sizes[at("injection")] = np.ravel([data.bids.size for data in rounds])
        factors[at("payment")] = factors[at("deficit")] = max(cap, 1)
        if not (ranking := self._lexicographic.solve(program, goals, sizes, factors)).usable:
            raise NotCleared(ranking.status, f"Its plan failed. {ranking.message}")

        power = ranking.x[at("injection")].reshape(self.length, -1, 2)
        spare = earned + cap * Turnover.of(assets, power, earned, cap).load
        payments, deficit = (
            ranking.x[at(name)].reshape(-1, *funds.shape).sum(axis=0)
            for name in ("payment", "deficit")
        )
        power[count - 1] /= share
        return Outlook(power[:count], spare[:count], earned.sum(axis=0), payments, deficit)
