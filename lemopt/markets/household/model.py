"""One household's stochastic MILP. Equation numbers are those of models/household.md."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from lemopt.markets.household.inputs import Household

QUANTITIES = ("p2p_buy", "p2p_sell", "grid_buy", "grid_sell", "up", "down")


def build(home: Household) -> pyo.ConcreteModel:
    """The least expected cost over all scenarios, eqs. (1)-(10)."""
    model = pyo.ConcreteModel(home.name)
    add_household(model, home)
    return model


def build_all(homes: list[Household]) -> pyo.ConcreteModel:
    """Independent households side by side, as the blocks `model.player[name]`."""
    model = pyo.ConcreteModel("households")
    model.player = pyo.Block([home.name for home in homes])
    for home in homes:
        add_household(model.player[home.name], home)
        model.player[home.name].expected_cost.deactivate()
    model.expected_cost = pyo.Objective(
        expr=pyo.quicksum(block.expected_cost.expr for block in model.player.values())
    )
    return model


def add_household(model: pyo.Block, home: Household) -> None:
    model.periods = pyo.Set(initialize=home.labels.tolist())
    model.scenarios = pyo.Set(initialize=home.scenarios)
    model.cases = model.periods * model.scenarios
    for name in QUANTITIES:
        model.add_component(name, pyo.Var(model.cases, bounds=(0, None)))
    add_balance(model, home)
    add_flexibility(model, home)
    add_curves(model, home)
    minimise_expected_cost(model, home)


def add_balance(model: pyo.Block, home: Household) -> None:
    """Eqs. (2)-(6): the household either buys or sells."""
    load, pv = _by_case(model, home.load), _by_case(model, home.pv)
    bought = {c: model.p2p_buy[c] + model.grid_buy[c] for c in model.cases}
    sold = {c: model.p2p_sell[c] + model.grid_sell[c] for c in model.cases}
    model.buying = pyo.Var(model.cases, within=pyo.Binary)
    model.balance = pyo.Constraint(
        model.cases,
        rule=lambda m, *c: bought[c] - sold[c] + m.up[c] - m.down[c] == load[c] - pv[c],
    )
    model.buy_limit = pyo.Constraint(
        model.cases, rule=lambda m, *c: bought[c] <= load[c] * m.buying[c]
    )
    model.sell_limit = pyo.Constraint(
        model.cases, rule=lambda m, *c: sold[c] <= pv[c] * (1 - m.buying[c])
    )


def add_flexibility(model: pyo.Block, home: Household) -> None:
    """Eqs. (7)-(8). Upward flexibility lowers the load, and downward flexibility raises it."""
    shiftable = _by_case(model, home.flexibility * home.load)
    model.upward = pyo.Var(model.cases, within=pyo.Binary)
    model.up_limit = pyo.Constraint(
        model.cases, rule=lambda m, *c: m.up[c] <= shiftable[c] * m.upward[c]
    )
    model.down_limit = pyo.Constraint(
        model.cases, rule=lambda m, *c: m.down[c] <= shiftable[c] * (1 - m.upward[c])
    )
    if home.shift_only:
        model.shift = pyo.Constraint(
            model.scenarios,
            rule=lambda m, s: pyo.quicksum(m.up[t, s] - m.down[t, s] for t in m.periods) == 0,
        )


def add_curves(model: pyo.Block, home: Household) -> None:
    """Eqs. (9)-(10), between scenarios that are neighbours in price, which implies the rest."""
    price = _by_case(model, home.price)
    steps = [
        (t, *pair)
        for t in model.periods
        for pair in pairwise(sorted(home.scenarios, key=lambda s: price[t, s]))
    ]

    def at_most(t: int | str, low: str, high: str, less: Any, more: Any) -> Any:
        return less == more if price[t, low] == price[t, high] else less <= more

    model.offer_curve = pyo.Constraint(
        steps, rule=lambda m, t, a, b: at_most(t, a, b, m.p2p_sell[t, a], m.p2p_sell[t, b])
    )
    model.bid_curve = pyo.Constraint(
        steps, rule=lambda m, t, a, b: at_most(t, a, b, m.p2p_buy[t, b], m.p2p_buy[t, a])
    )


def minimise_expected_cost(model: pyo.Block, home: Household) -> None:
    """Eq. (1), and the goal that breaks its ties."""
    price = _by_case(model, home.probability * home.price)
    paid = _by_case(model, np.outer(home.import_price, home.probability))
    earned = _by_case(model, np.outer(home.export_price, home.probability))
    model.expected_cost = pyo.Objective(
        expr=pyo.quicksum(
            price[c] * (model.p2p_buy[c] - model.p2p_sell[c])
            + paid[c] * model.grid_buy[c]
            - earned[c] * model.grid_sell[c]
            for c in model.cases
        )
    )
    model.grid_volume = pyo.Objective(
        expr=pyo.quicksum(model.grid_buy[c] + model.grid_sell[c] for c in model.cases)
    )
    model.grid_volume.deactivate()


def _by_case(model: pyo.Block, values: np.ndarray) -> dict[tuple, float]:
    return dict(zip(model.cases, values.ravel().tolist(), strict=True))
