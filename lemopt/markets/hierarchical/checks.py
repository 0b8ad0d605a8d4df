"""Checks that the two tiers' tables agree. Each tier also has its own market's checks."""

import numpy as np

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.result import Check, Result
from lemopt.devices.loads import Loads
from lemopt.markets.grid.results import layout_of
from lemopt.markets.hierarchical.inputs import HierarchicalMarket
from lemopt.markets.secondary.checks import TOLERANCE, Audit, read
from lemopt.markets.secondary.inputs import INJECTION, PRICE
from lemopt.markets.secondary.results import SETPOINT, Tables


def between_tiers(market: HierarchicalMarket, tables: Tables) -> list[Check]:
    """Set points and prices pass down unchanged, and all the primary market's money is placed."""
    periods, operators = tables["periods"], market.operators
    primary = market.primary.only(slice(len(periods)))
    grid, layout, count = primary.grid, layout_of(primary.grid), len(market.alpha)
    setpoint, price = (
        read(tables, "operators", pair, count) @ [1, 1j] for pair in (SETPOINT, PRICE)
    )
    clearing = np.arange(len(setpoint)) // market.step
    net, bus_price = (
        read(tables, "buses", pair, len(grid.buses)) @ [1, 1j] for pair in (INJECTION, PRICE)
    )
    given = (
        read(tables, "loads", PRICE, count) @ [1, 1j]
        if grid.PHASED
        else bus_price[:, grid.at.bus[operators]]
    )

    power = np.zeros((len(periods), len(grid.at.bus)), complex)
    paid = np.bincount(clearing, read(tables, "operators", "revenue", count).sum(axis=1))
    for device, at in primary.fleet:
        if device.names and type(device) is not Loads:
            power[:, at] = device.SIGN * device.stated_power(tables)
            paid += device.SIGN * device.column(tables, "payment").sum(axis=1)
    dispatch = {"power": power} | layout.controls(tables, len(periods))
    dispatch = {name: cells[clearing] for name, cells in dispatch.items()}
    dispatch["power"][:, operators] = setpoint
    bought = layout.bought(tables, len(periods))
    left = net[clearing] - grid.net_injection(dispatch, bought[clearing])

    hours = np.bincount(clearing) * market.secondary.hours
    paid += hours * primary.wholesale.cost(bought.real, bought.imag)
    size = max((abs(net.real) + abs(net.imag)).sum(axis=1).max(), 1.0)
    usual = max(np.nanmax(abs(bus_price)), 0.1)
    return [
        Check("setpoints", abs(left) / size, TOLERANCE),
        Check("operator_prices", abs(price - given[clearing]) / usual, TOLERANCE),
        Check("primary_money", abs(paid + periods["surplus"]) / (hours * size * usual), TOLERANCE),
    ]


def horizon_budget(market: HierarchicalMarket, tables: Tables) -> Check:
    """(21): each plan pays no more than its revenue and what the operator had truly carried."""
    plans, count = tables["plans"], len(market.secondary.assets.buses)
    revenue, payments = (read(tables, "operators", name, count) for name in ("revenue", "payments"))
    before = np.cumsum(revenue - payments, axis=0) - (revenue - payments)
    carried = before[market.secondary.periods.get_indexer(plans["period"][::count])]
    left = plans["carried"] + plans["revenue"] - plans["payments"] + plans["deficit"]
    size = abs(revenue).sum() + abs(payments).sum() or 1.0
    return Check(
        "horizon_budget",
        [apart(plans["carried"], carried, size), -left.to_numpy().min() / size],
        TOLERANCE,
    )


def totals(market: HierarchicalMarket, result: Result) -> list[float]:
    """The metrics against the tables, and the import against all that is scheduled."""
    periods, flows, metrics = result.tables["periods"], result.tables["flows"], result.metrics
    clearing = np.arange(len(flows)) // market.step
    hours, assets = np.bincount(clearing) * market.secondary.hours, market.secondary.assets
    kw = max(
        result.tables["assets"]["p_kw"].abs().sum() / len(flows),
        periods["import_kw"].abs().max(),
        1.0,
    )
    kwh, price = kw * hours.sum(), market.primary.wholesale.mean_price[0, : len(periods), 0]
    money = kwh * (abs(price).max() or 1.0) + periods["cost"].abs().sum()
    setpoint = read(result.tables, "operators", "setpoint_p_kw", len(assets.buses))
    low, high = (
        read(result.tables, "operators", f"bid_p_{end}_kw", len(assets.buses))
        for end in ("min", "max")
    )
    loading = result.tables["lines"]["loading_pct"].max()
    return [
        labels(flows, market.secondary.periods[: len(flows)]),
        figures(periods, 1, price_p=price),
        figures(
            metrics,
            kwh,
            import_kwh=hours @ periods["import_kw"],
            loss_kwh=hours @ periods["loss_kw"],
        ),
        figures(
            metrics,
            kwh,
            scheduled_import_kwh=market.secondary.hours * flows["import_kw"].to_numpy().sum(),
        ),
        figures(
            metrics,
            money,
            cost=periods["cost"].to_numpy().sum(),
            primary_surplus=periods["surplus"].sum(),
        ),
        figures(metrics, 1, min_v_pu=flows["min_v_pu"].min(), max_v_pu=flows["max_v_pu"].max()),
        figures(metrics, 100, max_loading_pct=loading),
        apart(flows["max_loading_pct"].max(), loading, 100),
        *(apart(metrics[name], flows[name].max(), 100) for name in flows.filter(like="unbalance")),
        figures(
            metrics, 1, violations=len(result.tables["violations"]) + flows["min_v_pu"].isna().sum()
        ),
        np.maximum(low - setpoint, setpoint - high).max() / (1e3 * kw),
    ]


def flat_rules(market: HierarchicalMarket, audit: Audit, method: str) -> Check:
    """With no operator, assets pay the bus's price or the retail price, and promise nothing."""
    assets = audit.assets
    tariff = assets.spread(audit.setpoints.price)
    if method == "no_market":
        tariff = np.broadcast_to([market.settings.retail_price, 0.0], tariff.shape)
    score = read(audit.tables, "assets", "score", len(assets.names))
    deficit = audit.operators("deficit")
    faults = (
        apart(audit.tariff, tariff),
        *(apart(v, 0) for v in (audit.flex, score - assets.score, deficit)),
    )
    return Check("flat_tariffs", faults, 1e-12)
