"""Makes one Result from the outcomes of all periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lemopt.data.panel import long_table
from lemopt.data.result import Check, Result
from lemopt.devices.base import Data, Tables
from lemopt.grid.connected import Flow, Grid, NetworkFlow
from lemopt.grid.limits import NOT_ENFORCED
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import balanced, phased
from lemopt.markets.grid.clearing import Clearing
from lemopt.markets.grid.prices import note_ranges, relief_warning
from lemopt.markets.horizon_settings import PLANNED
from lemopt.markets.outcome import Outcome, begin_result, when

DIRECTED = (
    "A battery would have charged and discharged at once, so its direction was fixed in "
    "those periods. The prices hold for these directions, which may not be the best."
)


def layout_of(grid: Grid) -> Any:
    return phased if grid.PHASED else balanced


def stacked(outcomes: list[Outcome]) -> Data:
    """Each quantity that all of them have, over all periods."""
    names = set.intersection(*(set(outcome.values) for outcome in outcomes))
    return {name: np.concatenate([o.values[name] for o in outcomes]) for name in names}


def report(
    market: GridMarket, outcomes: list[Outcome], clearing: Clearing, by_bids: bool = False
) -> Result:
    """`outcomes` cover the market's periods, in order. The caller warns of `violations`.

    With `by_bids`, the linked devices bid period by period, and the clearing saw only their bids.
    """
    result = begin_result(outcomes)
    result.warnings, is_usable = _warnings(outcomes), result.usable
    if not all(outcome.values for outcome in outcomes):
        return result
    values, grid = stacked(outcomes), market.grid
    market, flow = replace(market, moved=values.get("allowed")), grid.restored(values["flow"])
    statuses = [outcome.status for outcome in outcomes for _ in outcome.periods]
    result.tables = made = _tables(market, values, flow, statuses) | result.tables
    cost, rolled = float(made["periods"]["cost"].sum()), any(o.rolled for o in outcomes)
    objective = cost if rolled else sum(outcome.objective for outcome in outcomes)
    result.metrics = {
        "cost": cost,
        "import_kwh": market.hours * made["periods"]["import_kw"].sum(),
        "loss_kwh": market.hours * made["periods"]["loss_kw"].sum(),
        "min_v_pu": flow.v_pu.min(),
        "max_v_pu": flow.v_pu.max(),
        "mean_price_p": values["price"][:, : len(grid.voltage_bus)].real.mean(),
        "relaxation_gap": values["gap"].max(),
        "violations": len(made["violations"]),
    }
    if grid.PHASED:
        result.metrics["max_unbalance_pct"] = made["periods"]["max_unbalance_pct"].max()
    if np.isfinite(bound := sum(outcome.bound for outcome in outcomes)):
        result.metrics["cost_bound"] = cost - max(objective - bound, 0.0)

    scale = market.formulation(market).scale if by_bids else clearing.form.scale
    if market.limits == "soft":
        places = made["nodes" if grid.PHASED else "buses"]
        result.warnings += relief_warning(places, made["violations"], scale.price)
    if market.limits == "ignore":
        result.skipped |= dict.fromkeys(("voltage_limits", "thermal_limits"), NOT_ENFORCED)
    if rolled:
        result.skipped["best_schedules"] = PLANNED
    elif not by_bids and not all(device.JUDGES_SCHEDULE for device, _ in market.fleet.linked):
        result.skipped["best_schedules"] = "a device has no check of its own best schedule"
    note_ranges(result, market.periods, values["price_range"])
    custom = clearing.run.skip_if_customised(result, "best_reply", "marginal_losses", "cost")
    is_free = not (by_bids or rolled or any(outcome.directed for outcome in outcomes))

    def audit(result: Result) -> list[Check]:
        kind = phased.PhasedAudit if grid.PHASED else balanced.BalancedAudit
        its = kind(market, result, scale, clearing.tolerance)
        found = its.physical()
        if is_usable:
            found += [its.price_parts(values["price_error"]), its.payments()]
        if is_usable and not custom:
            found += [its.best_reply(is_free), its.marginal_losses(), its.cost(objective, bound)]
        return found

    clearing.run.check(result, audit)
    return result


def _tables(market: GridMarket, values: Data, flow: Flow, statuses: list[str]) -> Tables:
    grid, periods, sent, loss_kw = market.grid, market.periods, flow.from_kva, flow.loss_kw
    made = layout_of(grid).tables(market, values, flow)
    lines = {"p_kw": sent.real, "q_kvar": sent.imag, "loss_kw": loss_kw}
    made["lines"] = long_table(
        periods, "line", grid.lines, None, **lines, loading_pct=flow.loading_pct
    )
    for device, at in market.fleet:
        power, price = device.SIGN * values["power"][:, at] + 0.0, values["device_price"][:, at]
        columns = {"p_kw": power.real, "q_kvar": power.imag}
        columns["payment"] = market.hours * (price * power.conj()).real
        columns |= {"price_p": price.real, "price_q": price.imag} if grid.PHASED else {}
        made |= device.tables(periods, "bus", values["state"][:, at], **columns)
    costs = (
        values["cost"]
        if "cost" in values
        else market.cost(values["power"], flow.source_kva, loss_kw)
    )
    made["periods"] = pd.DataFrame(
        {
            "period": periods,
            "status": pd.Series(statuses, dtype=object),
            "cost": costs,
            "import_kw": flow.import_kva.real,
            "import_kvar": flow.import_kva.imag,
            "loss_kw": loss_kw.sum(axis=1),
            **({"max_unbalance_pct": flow.unbalance_pct} if isinstance(flow, NetworkFlow) else {}),
        }
    )
    # A limit that was enforced is left to the checks, which know the solver's rounding.
    measured = np.where(market.allowed == grid.limits.allowed, np.nan, flow.measured)
    return made | grid.layout() | {"violations": grid.limits.violations(periods, measured)}


def _warnings(outcomes: list[Outcome]) -> list[str]:
    unproven = [outcome for outcome in outcomes if outcome.status == "feasible"]
    warnings = []
    if recovered := [outcome for outcome in unproven if outcome.recovered]:
        warnings.append(
            f"The relaxation gave no physical answer in {when(recovered)}, so the AC model was "
            "solved there, to a local optimum. The relaxation's cost is cost_bound."
        )
    if any(outcome.directed for outcome in unproven):
        warnings.append(DIRECTED)
    if doubted := [outcome for outcome in unproven if outcome.message]:
        warnings.append(f"In {when(doubted)}: {doubted[0].message}")
    return warnings
