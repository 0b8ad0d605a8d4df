"""One agent's best reply in one period: eq. (1) or (2) over the lower level (4), as one MILP.

The lower level is replaced by its optimality conditions. Offers and bids stand in one list by
rising price, offers first at equal prices, and the auction walks along it until supply meets
demand: the offers that it has passed are accepted, and so are the bids that it has not reached.
"""

from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

import pyomo.environ as pyo

from lemopt.markets.bidding.model import Order, add_root_curve
from lemopt.markets.bidding.replies import SLIVER

LEAST_SHARE = 1e-4  # of a bid that counts as partly served; a solver cannot tell less from none


class Leader(NamedTuple):
    limit: float  # its largest bid; below 0 for a seller
    tariff: float  # at which it settles the rest; 0 for a CHP
    cost_factor: float
    quotes: list[float]
    price_taker: bool


class Step(NamedTuple):
    price: float
    buying: bool
    kwh: float  # the rivals'


def build_best_response(leader: Leader, rivals: list[Order], pricing: str) -> pyo.ConcreteModel:
    volume: dict[tuple[float, bool], float] = defaultdict(float)
    for order in rivals:
        volume[order.step] += abs(order.kwh)
    own = {(price, leader.limit > 0) for price in leader.quotes}
    steps = [Step(*step, volume[step]) for step in sorted(own | set(volume))]
    model = pyo.ConcreteModel("best_response")
    model.steps = pyo.Set(initialize=range(len(steps)))
    model.quotes = pyo.Set(initialize=[i for i, step in enumerate(steps) if step[:2] in own])
    add_merit_order(model, steps)
    add_leader(model, leader, steps)
    add_price(model, leader, steps, pricing)
    maximise_profit(model, leader, steps)
    return model


def add_merit_order(model: pyo.ConcreteModel, steps: list[Step]) -> None:
    """Eq. (4a): the walk enters a step only when it has passed the one before."""
    model.walked = pyo.Var(model.steps, bounds=(0, 1))
    model.passed = pyo.Var(model.steps, within=pyo.Binary)
    model.pass_whole = pyo.Constraint(model.steps, rule=lambda m, i: m.passed[i] <= m.walked[i])
    model.walk_in_turn = pyo.Constraint(
        range(1, len(steps)), rule=lambda m, i: m.walked[i] <= m.passed[i - 1]
    )
    model.share = pyo.Expression(
        model.steps, rule=lambda m, i: 1 - m.walked[i] if steps[i].buying else m.walked[i]
    )


def add_leader(model: pyo.ConcreteModel, leader: Leader, steps: list[Step]) -> None:
    """Eq. (1c) or (2c). The leader quotes one price, for the quantity `won` / `share`."""
    most = abs(leader.limit)
    model.quote = pyo.Var(model.quotes, within=pyo.Binary)
    model.won = pyo.Var(model.quotes, within=pyo.NonNegativeReals)
    model.kwh = pyo.Expression(expr=sum(model.won.values()))
    model.one_quote = pyo.Constraint(expr=sum(model.quote.values()) == 1)
    model.win_if_quoted = pyo.Constraint(
        model.quotes, rule=lambda m, i: m.won[i] <= most * m.quote[i]
    )
    model.pro_rata = pyo.Constraint(
        model.quotes,
        rule=lambda m, i: (0 if leader.price_taker else None, m.won[i] - most * m.share[i], 0),
    )
    rivals = sum((s.kwh if s.buying else -s.kwh) * model.share[i] for i, s in enumerate(steps))
    model.balance = pyo.Constraint(
        expr=rivals + (model.kwh if leader.limit > 0 else -model.kwh) == 0
    )


def add_price(model: pyo.ConcreteModel, leader: Leader, steps: list[Step], pricing: str) -> None:
    """Eq. (4b). The leader pushes the price one way, so it needs limits on that side alone."""
    offers = [i for i, step in enumerate(steps) if step.kwh and not step.buying]
    bids = [i for i, step in enumerate(steps) if step.buying and i < max(offers, default=0)]
    splitting = bids if pricing == "intersection" else []
    model.setters = pyo.Set(
        initialize=[i for i, step in enumerate(steps) if not step.buying or i in splitting]
    )
    model.sets_price = pyo.Var(model.setters, within=pyo.Binary)
    model.settled = pyo.Var(model.setters, within=pyo.NonNegativeReals)
    if model.setters:  # a buyer may find no offer at all
        model.one_price = pyo.Constraint(expr=sum(model.sets_price.values()) <= 1)
    model.settle_at_price = pyo.Constraint(
        model.setters, rule=lambda m, i: m.settled[i] <= abs(leader.limit) * m.sets_price[i]
    )
    model.settle_all = pyo.Constraint(expr=sum(model.settled.values()) == model.kwh)

    model.price_rule = rule = pyo.ConstraintList()
    sets, walked, passed = model.sets_price, model.walked, model.passed
    if leader.limit > 0:
        for i in offers:  # no offer above the price is accepted
            rule.add(walked[i] <= sum(sets[j] for j in model.setters if j >= i))
        for i in splitting:  # a partly served buyer sets it
            rule.add(walked[i] - passed[i] <= sets[i])
        return
    for i in model.setters:
        if not steps[i].kwh:
            rule.add(sets[i] <= model.quote[i])
            continue
        # A rival's step sets the price only if the walk has entered it, and not passed a bid.
        rule.add(min(SLIVER / steps[i].kwh, 1) * sets[i] <= walked[i])
        if i:
            rule.add(sets[i] <= passed[i - 1])
        if steps[i].buying:
            rule.add(walked[i] <= 1 - LEAST_SHARE * sets[i])


def maximise_profit(model: pyo.ConcreteModel, leader: Leader, steps: list[Step]) -> None:
    """Eq. (5), from eq. (1a) or (2a)."""
    local = sum(steps[i].price * model.settled[i] for i in model.setters)
    money = local + leader.tariff * (abs(leader.limit) - model.kwh)
    fuel = 0
    if leader.cost_factor:
        model.curve = pyo.Block()
        add_root_curve(model.curve, _corners(-leader.limit, steps), model.kwh)
        fuel = leader.cost_factor * model.curve.height
    model.profit = pyo.Objective(
        expr=(-money if leader.limit > 0 else money) - fuel, sense=pyo.maximize
    )


def _corners(capacity: float, steps: list[Step]) -> list[float]:
    """The outputs at which a CHP's best reply can lie. Eq. (3) is exact at each."""
    demand = sum(step.kwh for step in steps if step.buying)
    residual_demand = [
        demand - passed for passed in accumulate((s.kwh for s in steps), initial=0.0)
    ]
    shared = [
        capacity * r / (capacity + s.kwh) for r, s in zip(residual_demand, steps, strict=False)
    ]
    inner = {
        round(kwh, 9) for kwh in (*residual_demand, *shared) if SLIVER < kwh < capacity - SLIVER
    }
    return [0.0, *sorted(inner), capacity]
