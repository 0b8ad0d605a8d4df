"""Vehicles and heat pumps in the markets on a grid."""

import numpy as np
import pandas as pd
import pytest

import lemopt
from tests.checks.audits import audited, copied, failures
from tests.lookahead.winter import Winter, decisions
from tests.support import assert_usable, scip_objective

KINDS = ["primary", "network", "hierarchical"]


@pytest.mark.parametrize("kva", [None, 11])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_an_independent_lp(kind, kva):
    case = Winter()
    for horizon in (None, 48):
        result = lemopt.solve(case.on_grid(kind, kva=kva, horizon_hours=horizon))
        assert_usable(result)
        assert result.metrics["cost"] == pytest.approx(case.least_cost(kva), rel=1e-5)
        assert {"vehicle_energy", "home_band"} <= {check.name for check in result.checks}
    kwh = 3 * result.tables["vehicles"].groupby("vehicle")["p_kw"].sum()
    assert kwh.tolist() == pytest.approx([55, 40])


@pytest.mark.parametrize("kind", KINDS[:2])
def test_prices_are_finite_differences(kind):
    case, step = Winter(1), 0.02
    result = lemopt.solve(case.on_grid(kind, 0.1, 11, battery=True))
    buses = result.tables["buses" if kind == "primary" else "nodes"]
    price = buses[buses["bus"] == "street"].groupby("period")["price_p"].mean().to_numpy()
    assert (price > 1.05 * case.price).any()
    for at in np.argsort(case.price - price)[[0, 1, 8]]:
        costs = []
        for change in (step, -2 * step):
            case.load[at] += change
            costs.append(lemopt.solve(case.on_grid(kind, 0.1, 11, battery=True)).metrics["cost"])
        case.load[at] += step
        assert (costs[0] - costs[1]) / (2 * step * 3) == pytest.approx(price[at], rel=1e-3)


@pytest.mark.parametrize("method", ["ac", "pac"])
def test_other_methods_and_an_export_agree(method, tmp_path):
    instance = Winter().on_grid(ohm=0.1, kva=12)
    result = lemopt.solve(instance, method)
    assert_usable(result)
    lemopt.export(instance, tmp_path / "m.lp")
    assert result.metrics["cost"] == pytest.approx(scip_objective(tmp_path / "m.lp"), rel=1e-4)


@pytest.mark.parametrize("replan", [None, 360])
@pytest.mark.parametrize("kind", KINDS)
def test_no_future_reading_changes_an_earlier_decision(kind, replan):
    case, found = Winter(2), []
    rolling = {"horizon_hours": 12, "replan_minutes": replan, "forecast": "yesterday"}
    for _ in range(2):
        result = lemopt.solve(case.on_grid(kind, 0.1, 16, battery=True, **rolling))
        assert_usable(result)
        found.append(decisions(result))
        case.load[11:] *= 1.6
        case.outdoor[11:] -= 4
    assert result.status == "feasible"
    assert found[0][:11] == pytest.approx(found[1][:11], abs=1e-5)
    assert abs(found[0] - found[1]).max() > 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_a_short_horizon_lies_between_the_optimum_and_no_plan(kind):
    case = Winter(3)
    costs = [lemopt.solve(case.on_grid(kind, horizon_hours=h)).metrics["cost"] for h in (3, 12, 48)]
    assert costs[0] > costs[1] > costs[2] - 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_see_a_short_vehicle_and_a_cold_home(kind):
    _, [(result, checks), *_] = audited(Winter().on_grid(kind))
    for table, column, name in (
        ("vehicles", "p_kw", "vehicle_energy"),
        ("heat_pumps", "p_kw", "home_band"),
        ("heat_pumps", "temperature_c", "home_band"),
        ("vehicles", "payment", "payments"),
    ):
        changed = copied(result)
        changed.tables[table][column] *= 0.9
        assert name in failures(checks, changed)


def test_a_stay_may_begin_within_a_period_and_at_another_bus():
    periods = pd.date_range("2025-01-06 16:00", periods=4, freq="h", tz="Europe/Berlin")
    stays = {
        "vehicle": "car",
        "bus": ["grid", "street"],
        "arrives": ["2025-01-06 16:30", "2025-01-06 18:00"],
        "leaves": ["2025-01-06 18:00", None],
        "energy_kwh": [5, 3],
        "power_kw": 4,
    }
    instance = lemopt.Instance(
        "primary",
        loads={"load": ["shop"], "bus": "street", "p_kw": 1},
        prices={"period": periods, "price_p": [0.1, 0.2, 0.4, 0.3]},
        vehicles=stays,
        **Winter().feeder(0.01, None),
    )
    result = lemopt.solve(instance)
    kw = result.tables["vehicles"].groupby("period")["p_kw"].sum()
    assert kw.tolist() == pytest.approx([2, 3, 0, 3], abs=1e-5)
    assert result.plot("appliances").axes


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        ("vehicles", {"energy_kwh": 61}, "more than the 60 kWh that 'car'"),
        ("vehicles", {"leaves": "2"}, "not after `arrives`"),
        ("vehicles", {"leaves": "40"}, "outside the run"),
        ("vehicles", {"leaves": "14"}, "shares a period"),
        ("heat_pumps", {"power_kw": 0.5}, "cannot keep 'home' in its band"),
        ("heat_pumps", {"capacity_kwh_per_k": 0.5}, "not be stable"),
        ("weather", {"outdoor_c": 50}, "does not cool"),
    ],
)
def test_what_cannot_be_met_is_named_before_any_solve(table, change, words):
    instance = Winter().on_grid()
    with pytest.raises(lemopt.InputError, match=words):
        instance.replace(**{table: instance.tables[table].assign(**change)})


def test_a_limit_that_the_appliances_must_break_is_named():
    result = lemopt.solve(Winter().on_grid(ohm=0.01, kva=6.5))
    assert result.status == "infeasible" and "grid-street" in result.message
    assert_usable(lemopt.solve(Winter().on_grid(ohm=0.01, kva=6.5, limits="soft")))


@pytest.mark.parametrize(
    "settings",
    [{"forecast": "yesterday"}, {"horizon_hours": 4}, {"horizon_hours": 3, "replan_minutes": 360}],
)
def test_a_horizon_that_makes_no_sense_is_refused(settings):
    with pytest.raises(lemopt.InputError, match="horizon"):
        Winter().on_grid(**settings)


def test_the_budget_holds_over_the_horizon():
    """The price passes the cap for a time. Alone those periods lose money; a plan makes it up."""
    case = Winter()
    case.price[:] = 0.1
    case.price[[4, 15]] = 0.3
    instance = case.on_grid("hierarchical", price_cap=0.2)
    assert lemopt.solve(instance).metrics["deficit"] > 0
    result, seen = audited(instance.replace(horizon_hours=12))
    assert_usable(result)
    assert result.metrics["deficit"] == 0 < result.metrics["operator_surplus"]
    assert len(result.tables["plans"]) == 13
    checked, checks = seen[-1]
    checked.tables["plans"]["payments"] += 100
    assert "horizon_budget" in failures(checks, checked)


def test_a_debt_that_no_plan_can_pay_is_reported():
    result = lemopt.solve(Winter().on_grid("hierarchical", price_cap=0.1, horizon_hours=9))
    assert_usable(result)
    assert result.metrics["deficit"] == pytest.approx(-result.metrics["operator_surplus"])
    assert result.tables["plans"]["deficit"].min() > 0


def test_a_longer_run_compiles_no_more_models(monkeypatch):
    from lemopt.markets.grid import model

    models, compile_model, counts = [], model.compile_model, []
    monkeypatch.setattr(model, "compile_model", lambda m: models.append(m) or compile_model(m))
    for case, hours in ((Winter(), 15), (Winter(count=32), 36)):
        case.load[:] = 3
        instance = case.on_grid(battery=True, horizon_hours=hours, forecast="yesterday")
        assert_usable(lemopt.solve(instance))
        counts.append(len(models))
        models.clear()
    assert counts == [model.FEW] * 2


def test_a_short_last_primary_period_is_budgeted_as_short():
    prices = {"period": [1, 6, 11], "price_p": [0.3, 0.3, 0.01]}
    case = lemopt.generate("hierarchical", 4, 11)
    result = lemopt.solve(case, prices=prices, price_cap=0.25, horizon_hours=0.25)
    planned, paid = (result.tables[name]["payments"].sum() for name in ("plans", "operators"))
    assert planned == pytest.approx(paid, rel=0.05)  # as a whole period, it would be 15 / 11
