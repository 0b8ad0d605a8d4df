"""One Result for both tiers."""

from typing import Any

import numpy as np
import pandas as pd

from lemopt.data.result import Check, Result, worst_status
from lemopt.devices.base import LinkedDevice
from lemopt.grid.audit import audit as audit_flows
from lemopt.markets.grid.results import report as primary_report
from lemopt.markets.grid.results import stacked
from lemopt.markets.hierarchical.checks import between_tiers, flat_rules, horizon_budget, totals
from lemopt.markets.hierarchical.designs import TwoTier
from lemopt.markets.hierarchical.inputs import OperatorBids
from lemopt.markets.hierarchical.turns import Turns
from lemopt.markets.horizon_settings import PLANNED
from lemopt.markets.run import Run
from lemopt.markets.secondary import results as lower
from lemopt.markets.secondary.checks import TOLERANCE, Audit
from lemopt.markets.secondary.inputs import Setpoints
from lemopt.solvers.dispatch import joined


def report(turns: Turns, run: Run) -> Result:
    """Of the periods that have cleared: at least one."""
    market, design = turns.market, turns.design
    secondary, done = market.secondary, design.record.done
    clearing = np.arange(done) // market.step  # each period's primary period
    share = np.bincount(clearing) / market.step  # below 1 if the last is cut short
    bids = OperatorBids.stack(turns.bids[: len(share)])
    result = _primary_tier(turns, bids, share)
    unlisted = {
        "loads": result.tables.pop("loads")
    }  # the operators, as the primary market has them

    power, price = (np.stack(rows)[clearing] for rows in (turns.setpoints, turns.prices))
    setpoints = Setpoints(power, price, market.renewed[:done])
    budgeted = isinstance(design, TwoTier) and secondary.rules.budget != "none"
    tables = lower.tables(secondary, design.record, setpoints, budgeted)
    offered = {"bid_p_kw": bids.baseline, "bid_p_min_kw": bids.low, "bid_p_max_kw": bids.high}
    for name, values in (offered | {"alpha_p": bids.alpha}).items():
        tables["operators"][name] = values[clearing, :, 0].ravel()
    result.tables = tables | result.tables

    result.solver = joined([result.solver, *turns.plan.solvers])
    if isinstance(design, TwoTier):
        result.solver = joined([result.solver, *design.operators.clearing.solvers])
        if not design.operators.clearing.proven:
            result.status = "feasible"
    if (horizon := market.horizon) and horizon.binding(0, len(share)) < len(share):
        result.status = worst_status([result.status, "feasible"])
        result.skipped["best_schedules"] = PLANNED
    allowances = None
    if isinstance(design, TwoTier) and horizon and secondary.has_budget:
        result.tables["plans"] = _plans(turns, design)
        allowances = np.array(design.operators.allowances)
    result.metrics = lower.metrics(secondary, tables) | result.metrics
    _add_power_flow(result, turns, clearing)
    if run.method != "no_market":
        result.warnings += lower.findings(tables)
    if isinstance(design, TwoTier) and not run.skip_if_customised(result, "stages"):
        unlisted["stages"] = lower.stages_table(design.operators)

    def audit(result: Result) -> list[Check]:
        its = Audit(secondary, setpoints, result.tables | unlisted)
        found = [*its.settlement(), *between_tiers(market, result.tables | unlisted)]
        figures = its.totals(result.metrics).value, *totals(market, result)
        found.append(Check("tier_totals", figures, TOLERANCE))
        found += (
            its.rules() if isinstance(design, TwoTier) else [flat_rules(market, its, run.method)]
        )
        found += [horizon_budget(market, result.tables)] if "plans" in result.tables else []
        return [*found, its.stages(allowances)] if "stages" in unlisted else found

    run.check(result, audit)
    return result


def _plans(turns: Turns, design: TwoTier) -> pd.DataFrame:
    """The two sides of (21) in each plan, for P and Q together."""
    market, hours = turns.market, turns.market.primary.hours
    made = {
        row: pair for row, pair in design.outlooks.items() if row * market.step < design.record.done
    }
    columns = {"carried": [carried for carried, _ in made.values()]}
    for name in ("revenue", "payments", "deficit"):
        columns[name] = [getattr(outlook, name) for _, outlook in made.values()]
    money: dict[str, Any] = {name: hours * np.sum(v, axis=-1) + 0.0 for name, v in columns.items()}
    return market.secondary.assets.table(market.primary.periods[list(made)], 1, **money)


def _add_power_flow(result: Result, turns: Turns, clearing: np.ndarray) -> None:
    """Of the schedules. A limit that they break is a finding: the primary market never saw them."""
    market, secondary, tables = turns.market, turns.market.secondary, result.tables
    values, periods = stacked(turns.outcomes), secondary.periods[: len(clearing)]
    dispatch = {n: v[clearing] for n, v in values.items() if n in ("power", "source_v", "added")}
    scheduled = secondary.assets.total(turns.design.record.power[: len(periods)])
    dispatch["power"][:, market.operators] = scheduled @ [1, 1j]
    found, lines = audit_flows(market.primary.grid, periods, dispatch, market.step), tables["lines"]
    tables["flows"] = flows = found.periods.drop(columns="violations")
    flows.insert(0, "period", periods)
    lines["setpoint_loading_pct"] = lines["loading_pct"]
    lines["loading_pct"], tables["violations"] = found.loading_pct.ravel(), found.violations
    result.warnings += found.warnings
    result.metrics |= found.metrics
    result.metrics["scheduled_import_kwh"] = secondary.hours * flows["import_kw"].sum(skipna=False)


def _primary_tier(turns: Turns, bids: OperatorBids, share: np.ndarray) -> Result:
    market, count = turns.market, len(share)
    cleared = market.with_bids(market.primary.only(slice(count)), bids)
    cleared = cleared.changed(lambda d: d.unbound_at_end() if isinstance(d, LinkedDevice) else d)
    result = primary_report(cleared, turns.outcomes[:count], turns.clearing, by_bids=True)
    tables, hours, values = result.tables, share * cleared.hours, stacked(turns.outcomes[:count])
    if count == len(market.primary.periods):
        result.warnings += cleared.fleet.findings(values["power"], cleared.forecast)
    for name in tables.keys() & {table.name for d in cleared.fleet.devices for table in d.TABLES}:
        if (table := tables[name]).empty:
            del tables[name]
        table["payment"] *= share.repeat(len(table) // count)
    paid = hours * (values["device_price"] * values["power"].conj()).real.sum(axis=1)
    periods, kva = tables["periods"], cleared.grid.restored(values["flow"]).source_kva
    bought = periods["import_kw"].to_numpy()
    periods["cost"] *= share
    periods["price_p"] = cleared.wholesale.mean_price[0, :, 0]
    periods["surplus"] = -paid - hours * cleared.wholesale.cost(kva.real, kva.imag)
    result.metrics = {
        "cost": periods["cost"].sum(),
        "import_kwh": hours @ bought,
        "loss_kwh": hours @ periods["loss_kw"],
        "primary_surplus": periods["surplus"].sum(),
    }
    return result
