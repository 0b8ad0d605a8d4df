"""The ways of clearing many periods without a cold start, against the cone solver."""

import numpy as np
import pandas as pd
import pytest

import lemopt
from lemopt.grid.market import GridMarket
from lemopt.markets.community.designs import optimum
from lemopt.markets.grid.model import GridModel
from lemopt.markets.grid.relaxed import RelaxedClearing
from lemopt.solvers import compile_model
from tests.lookahead.winter import Winter
from tests.support import assert_usable


def random_day(seed, periods, storage=False):
    """With limits that bind in some periods, two prices, and loads that may move."""
    rng = np.random.default_rng(seed)
    instance = lemopt.generate("primary", int(rng.integers(4, 14)), periods, seed)
    buses, lines, prices = (instance.tables[name] for name in ("buses", "lines", "prices"))
    price = rng.uniform(0.03, 0.2, periods)
    prices = prices.assign(price_p=price, export_price=price * rng.choice([0.3, 1]))
    instance = instance.replace(prices=prices, loss_price=rng.choice([0, 0.1]))
    # The dispatch at far dearer prices keeps the limits below, so they can be met.
    dear = instance.replace(prices=prices.assign(price_p=5.0, export_price=None))
    free = lemopt.solve(dear, limits="ignore").tables
    kva = np.hypot(free["lines"]["p_kw"], free["lines"]["q_kvar"]).to_numpy()
    kva = kva.reshape(periods, -1).max(axis=0)
    limit = 1.03 * kva * np.where(rng.random(len(lines)) < 0.3, 1, np.nan)
    lowest = free["buses"]["v_pu"].min()
    tables = {
        "lines": lines.assign(s_max_kva=np.where(limit > 0.3 * kva.max(), limit, np.nan)),
        "buses": buses.assign(v_min_pu=lowest + (1 - lowest) * rng.choice([-1, -0.03])),
    }
    if storage:
        places = rng.choice(buses["bus"], 2)
        size = {"capacity_kwh": kva.max() / 2, "power_kw": kva.max() / 5}
        tables["storage"] = {"storage": ["a", "b"], "bus": places, "initial_kwh": [0, None]} | size
    return instance.replace(**tables)


def assert_same(instance):
    quick, plain = lemopt.solve(instance), lemopt.solve(instance, solver="clarabel")
    assert_usable(quick)
    assert quick.solver == "newton" and quick.status == plain.status == "optimal"
    assert quick.metrics["cost"] == pytest.approx(plain.metrics["cost"], rel=1e-6)
    parts = [result.tables["buses"].filter(like="price") for result in (quick, plain)]
    pd.testing.assert_frame_equal(*parts, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_independent_periods(seed):
    assert_same(random_day(seed, 24))


@pytest.mark.parametrize("seed", range(8))
def test_periods_that_batteries_link(seed):
    assert_same(random_day(seed, 48, storage=True))


def test_periods_that_appliances_link():
    assert_same(Winter(count=48).on_grid(ohm=0.1, kva=12, battery=True))


def test_waste_that_gains_nothing_needs_no_second_solve(monkeypatch):
    """At a price of 0, a battery that goes both ways is as good as one that does not."""
    instance = random_day(0, 48, storage=True)
    prices = instance.tables["prices"].assign(price_p=0.0, price_q=0.0, export_price=None)
    instance = instance.replace(prices=prices, loss_price=0, limits="ignore")
    solves, solve = [], RelaxedClearing._solve
    monkeypatch.setattr(
        RelaxedClearing, "_solve", lambda *a: solves.append(solve(*a)) or solves[-1]
    )
    result = lemopt.solve(instance)
    assert_usable(result)
    assert len(solves) == 1
    assert np.minimum(solves[0].value("charge"), solves[0].value("discharge")).max() > 0.1


def test_a_period_that_they_cannot_settle_goes_to_the_solver():
    instance = random_day(0, 24)
    prices = instance.tables["prices"].assign(export_price=None)
    prices.loc[5, "price_p"] = -0.05
    result = lemopt.solve(instance.replace(prices=prices, loss_price=0))
    assert_usable(result)
    assert np.flatnonzero(result.tables["periods"]["status"] != "optimal").tolist() == [5]


def test_the_repeated_program_is_the_pyomo_model():
    market = GridMarket.of(Winter().on_grid(ohm=0.1, kva=12, battery=True))
    model = GridModel(market)
    quick, whole = model.program(market), compile_model(model.build(market))
    x = np.random.default_rng(0).random(len(whole.c))
    assert quick.cost(x) == pytest.approx(whole.cost(x))
    assert np.r_[quick.lower, quick.upper] == pytest.approx(np.r_[whole.lower, whole.upper])
    for side in ("row_lower", "row_upper"):
        ours, theirs = (np.sort(p.activity(x) - getattr(p, side)) for p in (quick, whole))
        assert ours == pytest.approx(theirs)


def test_a_chain_of_plans_reaches_the_optimum_or_bounds_it(monkeypatch):
    instance = lemopt.generate("community", 6, 96 * 5).replace(buses=None, lines=None)
    whole = lemopt.solve(instance, "optimum")
    for name, value in {"MOST_AT_ONCE": 1, "PLAN_DAYS": 2, "KEPT_DAYS": 1}.items():
        monkeypatch.setattr(optimum, name, value)
    chained = lemopt.solve(instance, "optimum")
    assert_usable(chained)
    assert chained.metrics["total_cost"] == pytest.approx(whole.metrics["total_cost"], rel=1e-3)
    assert chained.status == "optimal" or "lies between" in chained.warnings[0]
