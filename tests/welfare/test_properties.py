import os

import numpy as np
import pandas as pd
import pytest

import lemopt
from lemopt.markets.welfare import solve
from lemopt.markets.welfare.inputs import WelfareMarket
from lemopt.solvers import compile_model
from tests.support import assert_usable
from tests.welfare.markets import best_welfare, random_market

SEEDS = range(int(os.environ.get("LEMOPT_SEEDS", 60)))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_methods_agree_and_rank(seed):
    instance = random_market(seed)
    central, one, two = (lemopt.solve(instance, m) for m in ("central", "one_step", "two_step"))
    for result in (central, one, two, lemopt.solve(instance, "two_step", second_step="printed")):
        assert_usable(result)
    best = best_welfare(instance)
    assert central.metrics["welfare"] == pytest.approx(best, abs=1e-5)
    for table in ("prices", "players", "areas"):
        pd.testing.assert_frame_equal(one.tables[table], central.tables[table], atol=1e-6)
    assert two.metrics["first_step_welfare"] - 1e-6 <= two.metrics["welfare"] <= best + 1e-5
    if not {"links", "tariffs"} & set(instance.tables):
        for players in (one.tables["players"], two.tables["players"]):
            assert players["payment"].sum() == pytest.approx(0, abs=1e-6)
            signs = np.where(players["side"] == "seller", 1, -1)
            assert signs @ players["inter_kwh"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_adaptive_needs_no_tuning_at_any_scale(seed):
    kwh, price = 10.0 ** np.random.default_rng(seed).integers(-4, 7, 2)
    usual = lemopt.solve(random_market(seed, smooth=True)).tables["prices"]["price"]
    instance = random_market(seed, smooth=True, kwh=kwh, price=price)
    for method in ("central", "one_step"):
        result = lemopt.solve(instance, method)
        assert_usable(result)
        assert result.metrics["rounds"] <= 60
        assert result.tables["prices"]["price"].tolist() == pytest.approx(usual * price, rel=1e-6)
    assert lemopt.solve(instance, "two_step").tables["iterations"]["round"].max() <= 60


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_rows_does_not_matter(seed):
    instance = random_market(seed)
    shuffled = {name: t.sample(frac=1, random_state=1) for name, t in instance.tables.items()}
    one, other = (lemopt.solve(i, "two_step") for i in (instance, instance.replace(**shuffled)))
    pd.testing.assert_frame_equal(one.tables["players"], other.tables["players"])


@pytest.mark.parametrize("method", ["central", "two_step"])
def test_each_period_clears_as_it_would_alone(method):
    whole = lemopt.generate("welfare", 12, 4)
    whole = whole.replace(sellers=whole.tables["sellers"].drop(index=[0, 8]))
    together = lemopt.solve(whole, method).tables["players"]
    for period in whole.periods:
        alone = whole.replace(**{n: t[t["period"] == period] for n, t in whole.tables.items()})
        pd.testing.assert_frame_equal(
            together[together["period"] == period].reset_index(drop=True),
            lemopt.solve(alone, method).tables["players"],
            atol=1e-6,
        )


@pytest.mark.parametrize("seed", range(40))
def test_the_widened_program_is_the_pyomo_model(seed):
    instance = random_market(seed) if seed > 3 else lemopt.generate("welfare", 30, 3, seed)
    market = WelfareMarket.of(instance)
    last = len(market.periods) - 1
    ours = solve._compiled(market).with_data(**market.data(last))
    whole = compile_model(lemopt.build(instance, period=market.periods[last]))
    assert (ours.columns, ours.rows, ours.sense) == (whole.columns, whole.rows, whole.sense)
    assert (ours.A != whole.A).nnz == (ours.Q != whole.Q).nnz == 0
    for name in ("c", "offset", "lower", "upper", "row_lower", "row_upper", "integer"):
        assert np.array_equal(getattr(ours, name), getattr(whole, name)), name
