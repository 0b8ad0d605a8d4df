"""Clears a hierarchical instance."""

import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import Result
from lemopt.errors import InputError
from lemopt.markets.grid.results import report as primary_report
from lemopt.markets.grid.solve import started
from lemopt.markets.hierarchical.designs import TwoTier
from lemopt.markets.hierarchical.inputs import HierarchicalMarket
from lemopt.markets.hierarchical.results import report
from lemopt.markets.hierarchical.turns import PrimaryNotCleared, start
from lemopt.markets.run import Run
from lemopt.markets.secondary.clearing import NotCleared
from lemopt.markets.secondary.solve import build_stage


def clear(instance: Instance, run: Run) -> Result:
    """Stops at a period that cannot clear, and keeps those before it."""
    market = HierarchicalMarket.of(instance)
    periods, failure = market.secondary.periods, None
    turns = start(market, run)
    try:
        for _ in run.track(range(len(periods)), "Clearing periods"):
            turns.advance()
    except PrimaryNotCleared as stop:
        failure = primary_report(stop.market, [stop.outcome], turns.clearing)
        failure.message = f"The primary market did not clear. {failure.message}"
    except NotCleared as stop:
        period = periods[turns.design.record.done]
        message = f"The secondary market did not clear in period {period}. {stop.message}"
        failure = Result(stop.status, message=message)
    done = turns.design.record.done
    result = report(turns, run) if done else Result("failed")
    result.warnings += turns.plan.warnings
    if market.settings.primary_method == "pac" and turns.plan.solvers:
        result.warnings.append("PAC clears each primary period, but the plans are made centrally.")
    if failure is not None:
        result.status, result.message = failure.status, failure.message
        result.solver = result.solver or failure.solver
        if "shortfalls" in failure.tables:
            result.tables["shortfalls"] = failure.tables["shortfalls"]
        if done:
            result.warnings.append(f"The results cover the first {done} of {len(periods)} periods.")
    return result


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    """The primary model, or a secondary stage, of one period. The market runs up to there."""
    market, now = HierarchicalMarket.of(instance.replace(primary_method="central")), period or 0
    if now >= len(market.secondary.periods):
        raise InputError(f"Period {instance.periods[now]} is cut off by `periods`. Raise that.")
    is_primary = stage in (None, "primary")
    turns = start(market, Run("two_tier"))
    design = turns.design
    assert isinstance(design, TwoTier)
    try:
        for _ in range(now - now % market.step if is_primary else now):
            turns.advance()
        if is_primary:
            return started(turns.clearing.model, turns.next_primary()[1])
        turns.clear_primary_if_due()
        data = design.operators.next_round(turns.setpoints[-1], turns.prices[-1])
        return build_stage(market.secondary, data, str(stage))
    except (PrimaryNotCleared, NotCleared) as stop:
        stuck = market.secondary.periods[design.record.done]
        raise InputError(
            f"This model needs period {stuck} to clear, and it does not. {stop} "
            "Solve the instance to see why, or build that period's stage 'primary'."
        ) from None
