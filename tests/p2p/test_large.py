"""The methods for large markets and many periods, against those for small ones."""

import numpy as np
import pandas as pd
import pytest

import lemopt
from lemopt.markets.p2p import batches, period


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


@pytest.mark.parametrize("seed", range(8))
def test_the_interior_point_method_gives_the_bills_that_simplex_gives(seed, monkeypatch):
    instance, method = varied(seed), ["two_level", "unsupervised"][seed % 7 == 6]
    reference = lemopt.solve(instance, method)
    monkeypatch.setattr(period, "SIMPLEX_VARIABLES", 0)
    assert_same_bills(lemopt.solve(instance, method), reference)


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
