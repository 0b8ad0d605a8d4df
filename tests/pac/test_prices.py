"""PAC against the central solve, and how it ends when it cannot agree."""

import numpy as np
import pytest

import lemopt
from lemopt.markets.grid import pac
from tests.pac.cases import agree, congested, flexible, sagging, squeezed, with_storage
from tests.primary.feeders import changed, flexible33, random_market, row, three_buses

VARIANTS = pytest.mark.parametrize("variant", ["accelerated", "plain"])


def binds(result, part):
    return result.tables["buses"][part].abs().max() > 1e-3


@VARIANTS
@pytest.mark.parametrize("name", ["baran33", "ieee123"])
def test_bundled_feeders(name, variant):
    result = agree(lemopt.load(name), variant=variant)
    assert result.metrics["rounds"] < (1000 if variant == "accelerated" else 10_000)


def test_prices_match_pandapowers():
    prices = lemopt.solve("baran33", "pac").tables["buses"].set_index("bus")["price_p"]
    assert prices[["18", "33"]].tolist() == pytest.approx([0.0229445, 0.0225311], rel=1e-3)


@VARIANTS
@pytest.mark.parametrize(
    ("tighten", "part"), [(sagging, "price_voltage"), (congested, "price_congestion")]
)
def test_binding_limits_on_ieee123(tighten, part, variant):
    assert binds(agree(tighten(lemopt.load("ieee123")), variant=variant), part)


@pytest.mark.parametrize(("seed", "beta"), list(enumerate([0.3, 0.003, 0.3, 0.03])))
def test_generated_feeders_with_both_limits(seed, beta):
    instance = squeezed(flexible(lemopt.generate("primary", 50, seed=seed), beta))
    assert binds(agree(instance, floor=1e-7), "price_congestion")  # spare sun has a price of zero


def test_a_low_voltage_feeder():
    networks = pytest.importorskip("pandapower.networks")
    instance = lemopt.import_feeder(networks.create_cigre_network_lv())
    agree(instance)
    assert binds(agree(sagging(flexible(instance))), "price_voltage")


@pytest.mark.parametrize("seed", [*range(12), 82, 140])  # these two have limits that nearly tie
def test_odd_markets(seed):
    instance = random_market(seed)
    if (status := lemopt.solve(instance).status) == "optimal":
        agree(instance, floor=1e-6)
    else:
        assert lemopt.solve(instance, "pac").status == status


def test_slight_invented_losses_are_noticed_as_central_notices_them():
    pytest.importorskip("cyipopt")
    central, result = (lemopt.solve(random_market(176), method) for method in ("central", "pac"))
    assert central.status == result.status == "feasible"


@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_feeders(size):
    agree(lemopt.generate("primary", size), regions=3)


def test_a_price_far_below_the_wholesale_price():
    cheap = row(generator="hydro", bus="end", p_max_kw=500, price=1e-4)
    assert agree(three_buses(generators=cheap)).tables["buses"]["price_p"].min() < 2e-4


@VARIANTS
def test_storage_links_the_periods(variant):
    result = agree(with_storage(lemopt.generate("primary", 12, 24)), variant=variant)
    power = result.tables["storage"]["p_kw"]
    assert power.min() < -1 and power.max() > 1


def test_warm_starts_halve_the_rounds():
    instance = flexible33()
    prices = row(price_p=0.0).loc[[0] * 16].assign(period=range(16))
    day = instance.replace(prices=prices.assign(price_p=0.05 + 0.01 * np.sin(np.arange(16) / 5)))
    warm, cold = (agree(day, warm_start=flag).metrics["rounds"] for flag in (True, False))
    assert warm < cold / 2


def test_the_record_of_rounds():
    result = lemopt.solve(lemopt.generate("primary", 10, 3), "pac")
    table = result.tables["iterations"]
    assert list(table) == ["period", "round", "primal_residual", "dual_residual", "cost"]
    last = table.groupby("period").last()
    assert last["round"].sum() == result.metrics["rounds"]
    assert (last[["primal_residual", "dual_residual"]] <= 1e-6).all(axis=None)
    assert last["cost"].tolist() == pytest.approx(result.tables["periods"]["cost"].tolist())
    assert result.metrics["messages"] == 4 * 9 * result.metrics["rounds"]


@pytest.mark.parametrize("rounds", [1, 25])
def test_running_out_of_rounds(rounds):
    result = lemopt.solve("baran33", "pac", max_rounds=rounds)
    assert (result.status, result.metrics["rounds"]) == ("not_converged", rounds)
    assert "buses" not in result.tables
    assert f"{result.tables['iterations']['primal_residual'].iloc[-1]:.2g}" in result.message


def test_running_out_of_time():
    result = lemopt.solve("baran33", "pac", time_limit=1e-9)
    assert result.status == "not_converged" and "time limit" in result.message


@VARIANTS
@pytest.mark.parametrize(
    ("table", "limit", "value"), [("buses", "v_min_pu", 0.95), ("lines", "s_max_kva", 4000)]
)
def test_an_infeasible_market_is_noticed_early(table, limit, value, variant):
    result = lemopt.solve(
        changed(lemopt.load("baran33"), table, **{limit: value}), "pac", variant=variant
    )
    assert result.status == "infeasible" and result.metrics["rounds"] < 10_000
    assert "primal residual" in result.message and limit in result.message


def test_a_loose_tolerance_is_quicker_and_says_so():
    loose, usual = (lemopt.solve("baran33", "pac", tolerance=each) for each in (1e-3, 1e-6))
    assert loose.status == "converged" and loose.metrics["rounds"] < usual.metrics["rounds"]
    assert "tolerance" in loose.warnings[0] and not usual.warnings


def test_a_solver_is_refused():
    with pytest.raises(lemopt.InputError, match="uses no solver"):
        lemopt.solve("baran33", "pac", solver="clarabel")


def test_a_new_chain_starts_cold(monkeypatch):
    monkeypatch.setattr(pac.PacClearing, "chain", 2)
    same = three_buses(prices=row(price_p=0.1).loc[[0] * 4].assign(period=range(4)))
    rounds = agree(same).tables["iterations"].groupby("period")["round"].max()
    assert rounds[0] == rounds[2] > rounds[1] == rounds[3]
