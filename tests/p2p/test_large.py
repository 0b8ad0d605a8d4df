"""The methods for large markets and many periods, against HiGHS and Clarabel on single periods."""

import numpy as np
import pandas as pd
import pytest

import lemopt
from lemopt.markets.p2p import batches, cuts, period, ties
from lemopt.solvers.networks import spread


def varied(seed, size=80, periods=1):
    """Sizes that tie or nearly tie, few or many prices, circles by rule, and inverted tariffs."""
    rng, instance = np.random.default_rng(seed), lemopt.generate("p2p", size, periods, seed)
    blocks = instance.tables["blocks"]
    kwh, price = blocks["kwh"], blocks["price"]
    kwh = [kwh, 1.0, 1 + 1e-9 * kwh, rng.lognormal(0, 1.5, len(kwh))][seed % 4]
    price = [price, price.round(2), price - 0.2][seed % 3]
    tariffs = pd.DataFrame({"period": instance.periods, "import_price": 0.3})
    tariffs["export_price"] = rng.choice([0.08, 0.08, 0.3, 0.4], periods)
    tables = {"blocks": blocks.assign(kwh=kwh, price=price), "tariffs": tariffs}
    if seed % 5 > 2:
        group = np.arange(size) % 3
        players = {"player": blocks["player"].unique(), "group": group, "prefers_group": group}
        tables |= {"players": pd.DataFrame(players), "preferences": None}
    return instance.replace(**tables)


def assert_same_bills(result, reference):
    assert result.status == reference.status == "optimal"
    assert not any("Ties" in warning for warning in result.warnings)
    found, expected = (r.tables["costs"]["net_cost"].to_numpy() for r in (result, reference))
    assert found == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("seed", range(20))
def test_least_cuts_give_the_bills_that_highs_gives(seed, monkeypatch):
    instance, method = varied(seed), ["two_level", "unsupervised"][seed % 7 == 6]
    reference = lemopt.solve(instance, method)
    monkeypatch.setattr(period, "CUTS_FROM", 0)
    result = lemopt.solve(instance, method)
    assert (reference.solver, result.solver) == ("highs", "max_flow")
    assert_same_bills(result, reference)


def test_a_flow_that_is_not_the_best_goes_to_highs(monkeypatch):
    instance = lemopt.generate("p2p", 80)
    reference = lemopt.solve(instance)
    monkeypatch.setattr(period, "CUTS_FROM", 0)
    monkeypatch.setattr(cuts, "_unused", lambda *_: {})
    result = lemopt.solve(instance)
    assert result.solver == "highs"
    assert_same_bills(result, reference)


@pytest.mark.parametrize("seed", range(8))
def test_conjugate_gradients_share_ties_as_clarabel_does(seed, monkeypatch):
    instance, found, solve = varied(seed, 300), [], spread.solve
    reference = lemopt.solve(instance)
    monkeypatch.setattr(ties, "FACTORED_PAIRS", -1)
    monkeypatch.setattr(spread, "solve", lambda p: found.append(solve(p)) or found[-1])
    assert_same_bills(lemopt.solve(instance), reference)
    assert [solution.status for solution in found] == ["optimal"]


@pytest.mark.parametrize("seed", range(10))
def test_periods_fare_together_as_they_do_alone(seed, monkeypatch):
    instance = varied(seed, 25, 8)
    blocks = instance.tables["blocks"]
    dawn = np.where(blocks["period"].astype(int) % 2, 1e-4, 1.0)
    instance = instance.replace(blocks=blocks.assign(kwh=blocks["kwh"] * dawn))
    pairing = ["any", "same_index"][seed % 2]
    together = lemopt.solve(instance, pairing=pairing)
    monkeypatch.setattr(batches, "MOST_BLOCKS", 0)
    assert_same_bills(together, lemopt.solve(instance, pairing=pairing))
