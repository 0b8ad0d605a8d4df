"""Clears the `welfare` market, period by period."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import Result, worst_status
from lemopt.decomposition.exchange import NotSeparable
from lemopt.errors import InputError
from lemopt.markets.horizon import build_horizon, period_failures
from lemopt.markets.run import Run
from lemopt.markets.welfare import model
from lemopt.markets.welfare.checks import OF_OPTIMALITY, check
from lemopt.markets.welfare.inputs import WelfareMarket
from lemopt.markets.welfare.methods import ClearedPeriod, Methods
from lemopt.markets.welfare.results import iterations_table, price_ranges, settle
from lemopt.markets.welfare.schema import WelfareSettings
from lemopt.solvers import Program, compile_model
from lemopt.solvers.compile.compiler import check_size, paused_gc
from lemopt.solvers.compile.widen import Members, widened


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    market = WelfareMarket.of(instance)
    _check_size(market, len(market.periods) if period is None else 1)
    return build_horizon(partial(model.build, market), market.periods, period)


def clear(instance: Instance, run: Run) -> Result:
    market, settings = WelfareMarket.of(instance), instance.settings
    printed = run.method == "two_step" and settings.second_step == "printed"
    if printed:
        run.refuse_customize("the printed second step restarts each curve. Use 'incremental'.")
    _check_size(market, 1)
    program = _compiled(market)
    # With one period, the workers are free for its areas.
    inner = run.serial() if len(market.periods) > 1 else run
    try:
        shared = None if run.customize else Methods(program, inner, settings, len(market.periods))
        clear_period = partial(_clear_period, market, program, shared, inner, settings)
        clearings = run.map(clear_period, range(len(market.periods)), "periods")
    except NotSeparable as error:
        raise InputError(
            f"The method '{run.method}' cannot honour this `customize`: {error}. Use 'central'."
        ) from error

    status = worst_status(clearing.status for clearing in clearings)
    result = Result(status, solver=clearings[0].solver)
    residuals = np.array([clearing.residual for clearing in clearings], float)
    if result.usable:
        result.tables, result.metrics = settle(market, program, clearings, printed)
        custom = run.skip_if_customised(result, *OF_OPTIMALITY)
        given = {"settings": settings, "printed": printed, "custom": custom, "residuals": residuals}
        run.check(result, partial(check, market, **given))
        result.warnings += [] if custom else price_ranges(market, program, clearings, printed)
    else:
        reasons = [c.steps[-1].message if c.status == status else "" for c in clearings]
        result.message = period_failures(market.periods, reasons)
    result.tables["iterations"] = iterations_table(market, clearings)
    result.metrics["rounds"] = sum(step.rounds for c in clearings for step in c.steps)
    if run.customize:
        result.warnings.append("`welfare` and `surplus` use the instance's costs and utilities.")
    if result.usable and not np.isnan(residuals).all():
        result.skipped["money_balance"] = "`customize` changes the balance"
        result.checks = [c for c in result.checks if c.name != "money_balance"]
        result.warnings.append(
            "`customize` changes the balance. The tables leave out the energy and money it adds."
        )
    if printed:
        result.warnings.append(
            "The printed second step counts the cheapest and most valued units twice. "
            "`booked_welfare` is what it claims; `welfare` is what the players get."
        )
    return result


@paused_gc()
def _compiled(market: WelfareMarket) -> Program:
    """The first period's model. Only one player of each kind in each area is built in Pyomo."""
    sellers, buyers, satiable = market.sellers, market.buyers, market.satiable
    kinds = sellers.area, 2 * buyers.area + np.isin(np.arange(len(buyers.area)), satiable)
    (selling, as_seller), (buying, as_buyer) = (
        np.unique(kind, return_index=True, return_inverse=True)[1:] for kind in kinds
    )
    few = replace(market, sellers=sellers.only(selling), buyers=buyers.only(buying))
    as_satiable = np.searchsorted(few.satiable, as_buyer[satiable])
    sets = {
        "sellers": Members(sellers.names, as_seller),
        "buyers": Members(buyers.names, as_buyer),
        "satiable": Members([buyers.names[at] for at in satiable.tolist()], as_satiable),
    }
    return widened(compile_model(model.build(few, 0)), sets, market.data(0))


def _clear_period(
    market: WelfareMarket,
    compiled: Program,
    shared: Methods | None,
    run: Run,
    settings: WelfareSettings,
    period: int,
) -> ClearedPeriod:
    if shared:
        program = compiled.with_data(**market.data(period))
        return getattr(shared, run.method)(program, market, period)
    program = run.compile(model.build(market, period), keep_columns=lambda variable: True)
    ours = program.columns.parts[: len(compiled.columns.parts)]
    if ours != compiled.columns.parts or program.rows.keys("balance") != market.areas:
        raise InputError("`customize` must keep the model's variables and its `balance`.")
    methods = Methods(program, run, settings, len(market.periods))
    clearing = getattr(methods, run.method)(program, market, period)
    if not _same_balance(program, compiled):
        rows = program.rows.where("balance")
        gap = program.activity(clearing.steps[-1].x)[rows] - program.row_upper[rows]
        slack = program.row_upper[rows] - program.row_lower[rows]
        clearing.residual = float(np.maximum(gap, -gap - slack).max())
    for step in clearing.steps:
        step.x = step.x[: len(compiled.c)]
    return clearing


def _same_balance(program: Program, compiled: Program) -> bool:
    rows = program.rows.where("balance")
    ours = compiled.A[compiled.rows.where("balance")]
    ours.resize(len(rows), len(program.c))
    is_moved = program.row_lower[rows].any() or program.row_upper[rows].any()
    return not (
        is_moved or (program.A[rows] != ours).nnz or np.isin(program.products.row, rows).any()
    )


def _check_size(market: WelfareMarket, periods: int) -> None:
    players = len(market.sellers.names) + len(market.buyers.names)
    check_size(players * periods, "Take one period, or fewer players.")
