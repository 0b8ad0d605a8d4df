"""Clears a market on a grid: centrally, in batches or by messages; at once, or by rolling plans."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import Result
from lemopt.errors import InputError
from lemopt.grid.limits import breach_warnings
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.breach import LeastBreach
from lemopt.markets.grid.clearing import Clearing
from lemopt.markets.grid.local import LocalClearing
from lemopt.markets.grid.model import GridModel, blocks_of, check_model_size
from lemopt.markets.grid.pac import PacClearing, add_course
from lemopt.markets.grid.point import grid_values
from lemopt.markets.grid.relaxed import RelaxedClearing
from lemopt.markets.grid.results import report, stacked
from lemopt.markets.grid.schema import PrimarySettings
from lemopt.markets.horizon_settings import Horizon
from lemopt.markets.outcome import Outcome
from lemopt.markets.rolling import Planner, Window
from lemopt.markets.run import Run

MAX_CELLS = 50_000_000  # periods times nodes
GROWTH = 3  # a device's range may grow so many times before the model is scaled anew


def clearing_for(
    market: GridMarket, run: Run, settings: object = None, method: str | None = None
) -> Clearing:
    """By the method, or else the run's: `central`, `ac`, or `pac` with its `settings`."""
    if (method := method or run.method) == "pac":
        assert isinstance(settings, PrimarySettings)
        return PacClearing(market, run, settings)
    if not market.formulation.CONVEX:
        return LocalClearing(market, run)
    return RelaxedClearing(market, run, getattr(settings, "recover", True), method == "ac")


def clear(instance: Instance, run: Run) -> Result:
    market, settings = GridMarket.of(instance), instance.settings
    result = clear_market(market, Horizon.of(settings, instance.period_minutes), run, settings)
    if "violations" in result.tables:
        result.warnings += breach_warnings(result.tables["violations"])
    return result


def clear_market(
    market: GridMarket, horizon: Horizon | None, run: Run, settings: object = None
) -> Result:
    if (cells := len(market.periods) * len(market.grid.voltage_bus)) > MAX_CELLS:
        raise InputError(
            f"The result would have {cells:,} prices, over the limit of {MAX_CELLS:,}. "
            "Take fewer periods at a time."
        )
    if market.coupled and horizon:
        return _roll(market, horizon, run, settings)
    check_model_size(market, len(market.periods) if market.coupled else 1)
    clearing = clearing_for(market, run, settings)
    stretches = clearing.chains(market)
    is_pac = isinstance(clearing, PacClearing)
    if (
        run.executor is None or getattr(settings, "regions", 1) * is_pac > 1
    ):  # those take the workers
        each = chain.from_iterable(clearing.clear_each(market.only(rows)) for rows in stretches)
        outcomes = list(run.track(each, "Clearing periods", len(market.parts())))
    else:
        if not (run.customize or market.coupled):
            clearing.model.program(market.only([0]))  # compiled here, and not in each worker
        work = partial(_clear_stretch, clearing, market)
        outcomes = list(chain.from_iterable(run.map(work, stretches, "Clearing periods")))
    result = report(market, outcomes, clearing)
    if isinstance(clearing, PacClearing):
        add_course(result, outcomes, market.periods, clearing.settings.tolerance)
    return result


def _clear_stretch(clearing: Clearing, market: GridMarket, rows: slice) -> list[Outcome]:
    return list(clearing.clear_each(market.only(rows)))


def planner(
    market: GridMarket, horizon: Horizon, make: Callable[[GridMarket], Clearing]
) -> Planner:
    """Its plans share one compiled model, while their devices keep about their size."""
    count, sizes, clearing = len(market.periods), np.zeros(0), None

    def ranges(market: GridMarket) -> np.ndarray:
        return np.nan_to_num(market.fleet.sizes(lambda _, offer, __: offer.size), posinf=0)

    def solve(window: Window) -> Outcome:
        nonlocal sizes, clearing
        plan = market.window(window.rows, window.fleet, window.known)
        if clearing is None or (horizon.day and (ranges(plan) > GROWTH * sizes).any()):
            # A scale that came from future readings would let them touch the solver's rounding.
            rows, basis = np.arange(count), market
            if horizon.day:
                known = np.minimum(rows, window.rows[0])
                basis = market.window(
                    rows, market.fleet.window(rows, known, market.fleet.initial, False)
                )
            clearing, sizes = make(basis), ranges(basis) + 1e-3 * ranges(basis).sum()
        return clearing.clear(plan)

    return Planner(market.fleet, count, horizon, solve)


def _roll(market: GridMarket, horizon: Horizon, run: Run, settings: object) -> Result:
    if run.method == "pac":
        raise InputError("The method 'pac' makes no rolling plans. Use 'central', or no horizon.")
    count, make = len(market.periods), partial(clearing_for, run=run, settings=settings)
    check_model_size(market, min(horizon.length, count))
    outcomes: list[Outcome] = []
    for _, outcome, binding in planner(market, horizon, make).roll(run):
        if not outcome.usable:  # the run stops there, so it has no whole tables
            return report(market, [*outcomes, replace(outcome, values={})], make(market))
        outcomes.append(outcome if binding == count else outcome.first(binding))
    result = report(market, outcomes, make(market))
    result.warnings += market.fleet.findings(stacked(outcomes)["power"], market.forecast)
    return result


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    """The stage `ac` relaxes nothing. One period alone has its own horizon for linked devices."""
    market = GridMarket.of(instance)
    model, market = GridModel(market), market if period is None else market.during([period])
    check_model_size(market, len(market.periods))
    if market.limits == "soft":
        least = LeastBreach(model, instance.settings.time_limit)
        moved = [least.softened(market.only(part)).allowed for part in market.parts()]
        market = replace(market, moved=np.vstack(moved))
    return started(model, market, exact=stage == "ac")


def started(model: GridModel, market: GridMarket, exact: bool = False) -> pyo.ConcreteModel:
    """A nonconvex one has the power flow at rest as its values, which any local solver needs."""
    built, dispatch = model.build(market, exact), market.at_rest
    if model.form.CONVEX and not exact:
        return built
    values = market.fleet.values(dispatch["power"])
    values |= grid_values(market, model.form, dispatch, market.grid.flow(dispatch))
    for at, block in enumerate(blocks_of(built)):
        for name, rows in values.items():
            if (variable := block.component(name)) is not None and variable.ctype is pyo.Var:
                pairs = zip(variable, rows[at].tolist(), strict=True)
                variable.set_values({key: x for key, x in pairs if np.isfinite(x)}, True)
    return built
