"""Clears the peer-to-peer market, and builds its models."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import USABLE, Check, Result, worst_status
from lemopt.errors import InputError, listing
from lemopt.markets.horizon import build_horizon, period_failures
from lemopt.markets.household import solve as household
from lemopt.markets.p2p import batches
from lemopt.markets.p2p.checks import checks
from lemopt.markets.p2p.inputs import DESIGNS, Design, OrderBook, P2pMarket
from lemopt.markets.p2p.milp import hold_level1
from lemopt.markets.p2p.period import Operator
from lemopt.markets.p2p.power_flow import add_power_flow
from lemopt.markets.p2p.preferences import Preferences
from lemopt.markets.p2p.results import TradeSettlement
from lemopt.markets.run import Run
from lemopt.solvers.compile.compiler import check_size
from lemopt.solvers.dispatch import joined

MOST_PAIRS = 200_000  # of an offer and a bid in the MILP; each takes about 13 kB


def clear(instance: Instance, run: Run) -> Result:
    if run.method == "tariff":
        run.refuse_customize("with no local market there is no model. Use another method.")
    if "blocks" in instance.tables:
        return _clear_blocks(instance, P2pMarket.of(instance, instance.tables["blocks"]), run)
    bids = household.clear(instance, run)
    if not bids.usable:
        return bids
    result = _clear_blocks(instance, P2pMarket.of(instance, **bids.tables), run)
    if result.usable:
        result.tables["schedule"] = bids.tables["schedule"]
        result.metrics |= bids.metrics
        result.checks += [
            Check(f"household_{c.name}", c.value, c.tolerance) if c.name == "labels" else c
            for c in bids.checks
        ]
        result.skipped |= bids.skipped
        result.warnings += bids.warnings
        result.status = worst_status([result.status, bids.status])
        result.message = result.message or bids.message
        result.solver = joined([result.solver, bids.solver])
    return result


def _clear_blocks(instance: Instance, market: P2pMarket, run: Run) -> Result:
    design, formulation = DESIGNS[run.method], instance.settings.formulation
    books = [market.book(period) for period in range(len(market.periods))]
    if formulation == "milp" and (design.level1 or design.level2):
        _refuse_large_milp(max(map(_pairs, books)), "")
    preferences = Preferences.of(instance, market.players)
    operator = Operator(design, formulation, circles := preferences.circles(), run)
    outcomes = batches.clear(operator, books)

    status = worst_status(outcome.status for outcome in outcomes)
    reasons = [outcome.message if outcome.status == status else "" for outcome in outcomes]
    result = Result(
        status,
        message=period_failures(market.periods, reasons) if any(reasons) else "",
        solver=joined(outcome.solver for outcome in outcomes),
    )
    if status not in USABLE:
        return result
    settlement = TradeSettlement(market, outcomes)
    result.tables = settlement.tables()
    result.metrics = settlement.metrics(result.tables["periods"])
    result.warnings = _warnings(settlement, design, result.tables["players"])
    if len(uneven := market.periods[[not outcome.is_even for outcome in outcomes]]):
        result.warnings.append(
            f"Ties at level 1 could not be shared evenly in period {listing(uneven)}. Single bills "
            "there may depend on the solver and the names."
        )
    of_optimality = ["no_missed_trade"] * design.level2 + ["best_trades"]
    if not run.skip_if_customised(result, *of_optimality) and status != "optimal":
        result.skipped = dict.fromkeys(of_optimality, "no optimum is claimed")
    claimed = None if result.skipped else design
    run.check(result, partial(checks, market, preferences, circles, claimed))
    if "buses" in instance.tables:
        add_power_flow(result, instance, market)
    return result


def _warnings(settlement: TradeSettlement, design: Design, players: pd.DataFrame) -> list[str]:
    market, warnings = settlement.market, []
    count, losers = settlement.worse_than_grid()
    if count:
        warnings.append(
            f"In {count:,} of {len(settlement.price):,} trades the midpoint price is worse than "
            f"the grid tariff, for {listing(losers)}."
        )
    losing = players["player"][players["saving"] < -1e-9 * players["net_cost"].abs().max()]
    if market.schedule is not None and len(losing):
        warnings.append(
            f"These can expect to pay more than with the retailer alone: {listing(losing)}. "
            "A trade stands even in a scenario that does not need it."
        )
    inverted = market.periods[market.export_price > market.import_price]
    if len(inverted) and (design.level1 or design.level2):
        effect = ", so level 2 matches nothing" if design.level2 and design.heeds_tariffs else ""
        warnings.append(
            f"The export price is above the import price in period {listing(inverted)}. "
            f"Local trade lowers welfare there{effect}."
        )
    return warnings


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    """`flow` holds both levels. `level1` and `level2` are always the paper's MILP."""
    stage = stage or ("flow" if instance.settings.formulation == "flow" else "level1")
    blocks = instance.tables.get("blocks")
    if blocks is None:
        bids = household.clear(instance, Run("stochastic", time_limit=instance.settings.time_limit))
        if not bids.usable:
            raise InputError(f"The scenarios give no blocks to build on. {bids.message}")
        blocks = bids.tables["blocks"]
    market = P2pMarket.of(instance, blocks)
    chosen = range(len(market.periods)) if period is None else [period]
    books = [market.book(at) for at in chosen]
    if stage == "flow":
        check_size(3 * sum(map(len, books)), "Build one period.")
    else:
        _refuse_large_milp(sum(map(_pairs, books)), ", or build one period" * (len(books) > 1))

    circles = Preferences.of(instance, market.players).circles()
    design = DESIGNS["unsupervised" if stage == "level1" else "two_level"]
    operator = Operator(design, "flow" if stage == "flow" else "milp", circles, Run("two_level"))

    def one_period(at: int) -> pyo.ConcreteModel:
        model, book = pyo.ConcreteModel(f"p2p_{stage}"), market.book(at)
        operator.add_model(model, book)
        if stage == "level2":
            level1 = replace(operator, formulation="flow").clear(book).level1
            hold_level1(model, float(level1.kwh.sum()) * (1 - 1e-12))
        return model

    return build_horizon(one_period, market.periods, period)


def _pairs(book: OrderBook) -> int:
    """The MILP has variables for each offer and bid in a lane, and for each seller and buyer."""
    lanes = int(book.lane.max(initial=0)) + 1
    offers, bids = (np.bincount(book.lane[on], None, lanes) for on in (~book.buying, book.buying))
    sellers, buyers = (len(np.unique(book.player[on])) for on in (~book.buying, book.buying))
    return max(int(offers @ bids), sellers * buyers)


def _refuse_large_milp(pairs: int, other_remedy: str) -> None:
    if pairs > MOST_PAIRS:
        raise InputError(
            f"The MILP is too large: it needs binaries for {pairs:,} pairs of an offer and a bid, "
            f"over the limit of {MOST_PAIRS:,}. Use the formulation `flow`, an exact LP with the "
            f"same optimum (to export it, the stage `flow`){other_remedy}."
        )
