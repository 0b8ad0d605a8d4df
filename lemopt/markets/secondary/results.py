"""The result tables, metrics and warnings of the secondary tier."""

import numpy as np
import pandas as pd

from lemopt.data.panel import long_table
from lemopt.errors import listing
from lemopt.markets.secondary import budget
from lemopt.markets.secondary.inputs import INJECTION, PRICE, SecondaryMarket, Setpoints
from lemopt.markets.secondary.operators import Operators, Record

Tables = dict[str, pd.DataFrame]
FLEX = ("flex_p_kw", "flex_q_kvar")
TARIFF = ("tariff_p", "tariff_q")
METERED = ("metered_p_kw", "metered_q_kvar")
SETPOINT = ("setpoint_p_kw", "setpoint_q_kvar")
IMBALANCE = ("imbalance_kw", "imbalance_kvar")
ROUNDING = 1e-7  # of an operator's turnover: a smaller deficit is the solver's tolerance


def split(names: tuple[str, str], values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[..., k] + 0.0 for k, name in enumerate(names)}  # + 0.0 turns -0 into 0


def tables(market: SecondaryMarket, record: Record, setpoints: Setpoints, budgeted: bool) -> Tables:
    """`assets` and `operators`, for the periods that have been cleared."""
    done, assets = slice(record.done), market.assets
    periods, bids, setpoints = market.periods[done], market.bids[done], setpoints[done]
    power, tariff = record.power[done], record.tariff[done]
    revenue = market.hours * setpoints.price * setpoints.power
    payments = market.hours * assets.total(tariff * power)
    deficit = np.zeros_like(revenue)
    if budgeted:
        opens = budget.openings(setpoints.renewed, market.rules.budget)
        deficit = budget.deficits(opens, payments - revenue)
        turnover = market.hours * market.rules.price_cap * assets.total(bids.size)
        deficit[deficit <= ROUNDING * turnover] = 0.0
    imbalance = assets.total(power) - setpoints.power
    imbalance[np.abs(imbalance) <= ROUNDING * assets.total(bids.size)] = 0.0
    return {
        "assets": long_table(
            periods,
            "asset",
            assets.names,
            None,
            **assets.naming(assets.operator),
            **split(INJECTION, power),
            **split(FLEX, record.flex[done]),
            **split(TARIFF, tariff),
            **split(METERED, record.metered[done]),
            score=record.score[done],
            bid_p_kw=bids.baseline[..., 0],
            bid_p_min_kw=bids.low[..., 0],
            bid_p_max_kw=bids.high[..., 0],
        ),
        "operators": assets.table(
            periods,
            **split(SETPOINT, setpoints.power),
            **split(PRICE, setpoints.price),
            **split(IMBALANCE, imbalance),
            revenue=revenue.sum(axis=-1),
            payments=payments.sum(axis=-1),
            deficit=deficit.sum(axis=-1),
            imbalance_cost=0.0 - market.hours * (setpoints.price * imbalance).sum(axis=-1),
        ),
    }


def stages_table(operators: Operators) -> pd.DataFrame:
    market, stages, done = operators.market, operators.clearing.stages, operators.record.done
    return market.assets.table(
        market.periods[:done],
        len(stages),
        stage=np.tile(np.array(stages, dtype=object), len(market.assets.buses)),
        best=np.reshape(operators.best, (done, -1)) + 0.0,
        final=np.reshape(operators.final, (done, -1)) + 0.0,
    )


def metrics(market: SecondaryMarket, made: Tables) -> dict[str, float]:
    """Prices and tariffs are weighted by each asset's scheduled energy, drawn or fed in."""
    assets, operators = made["assets"], made["operators"]
    energy = assets["p_kw"].abs().to_numpy()
    price = operators["price_p"].to_numpy().reshape(-1, len(market.assets.buses))
    weights = energy if energy.any() else None
    power = assets["p_kw"].to_numpy()
    draws = np.where(power != 0, power < 0, assets["bid_p_kw"] <= 0)
    earned = (assets[list(TARIFF)].to_numpy() * assets[list(INJECTION)].to_numpy()).sum(axis=1)

    def per_kwh(side: np.ndarray) -> float:
        """All that a side pays or earns, for P and for Q, over its active energy."""
        return earned[side].sum() / power[side].sum() if power[side].any() else np.nan

    return {
        "mean_price_p": np.average(price[:, market.assets.operator].ravel(), weights=weights),
        "mean_tariff_p": np.average(assets["tariff_p"], weights=weights),
        "imbalance_kwh": market.hours * operators["imbalance_kw"].abs().sum(),
        "operator_surplus": (operators["revenue"] - operators["payments"]).sum(),
        "deficit": operators["deficit"].sum(),
        "imbalance_cost": operators["imbalance_cost"].sum(),
        "loads_pay_per_kwh": per_kwh(draws),
        "generators_earn_per_kwh": per_kwh(~draws),
    }


def findings(made: Tables) -> list[str]:
    operators = made["operators"]
    found = {
        "The bids could not reach the set point": operators[list(IMBALANCE)].any(axis=1),
        "Tariffs within the cap left a deficit": operators["deficit"] > 0,
    }
    return [
        f"{what} in {where.sum():,} of {len(where):,} clearings, at bus "
        f"{listing(operators['bus'][where].unique())}. See the table operators."
        for what, where in found.items()
        if where.any()
    ] + [
        f"At the buses' prices, the imbalances would cost the operators {cost:.4g}. That is "
        "imbalance_cost, and operator_surplus leaves it out."
        for cost in [operators["imbalance_cost"].sum()]
        if cost
    ]
