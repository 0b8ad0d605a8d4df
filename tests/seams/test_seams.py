"""A device or a formulation is one file and one line of registration, and then works everywhere."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

import lemopt
from lemopt import registry
from tests.checks.audits import audited, failures
from tests.lookahead.winter import Winter
from tests.primary.feeders import flexible33
from tests.support import assert_usable

TANK = {"boiler": ["tank"], "power_kw": 3, "tank_kwh": 9, "use_kw": 1}
ALONE = dict.fromkeys(("vehicles", "heat_pumps", "weather"))
MARKETS = [
    "primary",
    "network",
    "hierarchical",
    "hierarchical on phases",
    "nodal",
    "nodal on phases",
]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    more = ["tests.seams.boilers:Boilers", "tests.seams.turbines:Turbines"]
    monkeypatch.setattr(registry, "DEVICES", [*registry.DEVICES, *more])
    monkeypatch.setitem(registry.FORMULATIONS, "currents", "tests.seams.currents:Currents")


def market(name, case, devices=None, **more):
    """The instance and its method. `devices` are tables without their place."""
    kind, _, phased = name.partition(" on ")
    place = {"member": "A"} if kind == "nodal" else {"bus": "street"}
    place |= {"phases": "2"} if kind == "network" or name == "hierarchical on phases" else {}
    more |= {table: rows | place for table, rows in (devices or {}).items()}
    if kind != "nodal":
        return case.on_grid(kind, **more), None
    members = {"member": ["A", "B"], "bus": "street"} | ({"phases": "2"} if phased else {})
    return case.community(members=members, **more), "nodal"


def cost(result):
    return result.metrics["total_cost" if result.kind == "community" else "cost"]


def least_heating_cost(case):
    count = len(case.price)
    filled = case.hours * np.tri(count)
    used = filled.sum(axis=1) * TANK["use_kw"]
    rows = np.vstack([filled, -filled]), np.r_[TANK["tank_kwh"] + used, -used]
    return linprog(case.hours * case.price, *rows, bounds=(0, TANK["power_kw"])).fun


@pytest.mark.parametrize("name", MARKETS)
def test_a_device_with_a_state_gets_its_best_schedule(name):
    case = Winter()
    result = lemopt.solve(*market(name, case, {"boilers": TANK}, **ALONE))
    assert_usable(result)
    assert {"boilers", "tanks"} <= {check.name for check in result.checks}
    table, best = result.tables["boilers"], least_heating_cost(case)
    assert case.hours * table["p_kw"] @ case.price == approx(best, rel=1e-5)
    assert cost(result) == approx(best + case.hours * case.load @ case.price, rel=1e-5)
    assert table["heat_kwh"].max() == approx(9, abs=1e-4)


@pytest.mark.parametrize("name", MARKETS)
def test_a_device_with_no_state_runs_where_it_pays(name):
    case = Winter()
    wind = {"period": case.periods, "turbine": "mill", "wind": 5.0, "price": 0.25}
    result = lemopt.solve(*market(name, case, {"turbines": wind}, **ALONE))
    assert_usable(result)
    assert result.tables["turbines"]["p_kw"].to_numpy() == approx(
        1.0 * (case.price > 0.25), abs=1e-4
    )


@pytest.mark.parametrize("name", MARKETS)
def test_it_rolls_beside_the_other_devices_behind_a_limit(name):
    plans = {"ohm": 0.1, "kva": 14 if name in ("primary", "hierarchical", "nodal") else 40}
    whole, rolled = (
        lemopt.solve(*market(name, Winter(count=16), {"boilers": TANK}, **plans | more))
        for more in ({}, {"horizon_hours": 12, "forecast": "yesterday", "replan_minutes": 360})
    )
    assert_usable(whole)
    assert_usable(rolled)
    assert cost(whole) < cost(rolled) < 1.2 * cost(whole)


@pytest.mark.parametrize("name", MARKETS)
@pytest.mark.parametrize("column", ["p_kw", "heat_kwh", "boiler"])
def test_a_wrong_cell_in_its_table_fails_a_check(name, column):
    _, seen = audited(*market(name, Winter(), {"boilers": TANK}, **ALONE))
    result, checks = seen[0 if name.startswith("hierarchical") else -1]
    assert not failures(checks, result)
    result.tables["boilers"].loc[3, column] = "other" if column == "boiler" else 2.5
    assert failures(checks, result)


def test_pac_and_files_take_it_too(tmp_path):
    instance = market("primary", Winter(), {"boilers": TANK}, ohm=0.1, **ALONE)[0]
    instance.save(tmp_path / "case")
    result = lemopt.solve(tmp_path / "case", "pac")
    assert_usable(result)
    assert cost(result) == approx(cost(lemopt.solve(instance)), rel=1e-5)
    assert "best_schedules" in result.skipped
    with pytest.raises(lemopt.InputError, match="is not a bus"):
        instance.replace(boilers=TANK | {"bus": "nowhere"})


def test_designs_that_do_not_plan_it_bill_it_and_say_so():
    case = Winter()
    result = lemopt.solve(market("nodal", case, {"boilers": TANK}, **ALONE)[0], "optimum")
    assert_usable(result)
    assert cost(result) == approx(case.hours * (case.load + 1) @ case.price)
    assert any("Only the design nodal plans boilers" in words for words in result.warnings)


def test_its_owner_pays_the_sharing_fee_on_it():
    case = Winter()
    tariffs = {"period": case.periods, "import_price": case.price, "export_price": 0.05}
    fee = {"tariffs": tariffs | {"sharing_fee": 0.02}}
    result = lemopt.solve(*market("nodal", case, {"boilers": TANK}, **ALONE | fee))
    assert_usable(result)
    expected = least_heating_cost(case) + case.hours * case.load @ case.price
    assert cost(result) == approx(expected, rel=1e-5)


def assert_same(ours, theirs, table, *columns):
    assert_usable(ours)
    assert cost(ours) == approx(cost(theirs), rel=1e-6)
    frames = (result.tables[table][list(columns)] for result in (ours, theirs))
    pd.testing.assert_frame_equal(*frames, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "table"), [("primary", "buses"), ("hierarchical", "buses"), ("nodal", "bills")]
)
def test_a_formulation_gives_what_distflow_gives(name, table):
    instance, method = market(name, Winter(), {"boilers": TANK}, ohm=0.1, kva=14)
    ours, theirs = (lemopt.solve(instance, method, grid_formulation=f) for f in ("currents", None))
    assert "newton" in ours.solver
    columns = (
        ("cost",) if table == "bills" else ("v_pu", "price_p", "price_loss", "price_congestion")
    )
    assert_same(ours, theirs, table, *columns)
    assert {c.name for c in ours.checks} == {c.name for c in theirs.checks}


def test_it_gets_voltage_prices_soft_limits_and_shortfalls():
    instance = flexible33(loss_price=0.1)
    for v_min_pu, limits in ((0.93, "hard"), (0.97, "soft")):
        tight = instance.replace(
            buses=instance.tables["buses"].assign(v_min_pu=v_min_pu), limits=limits
        )
        ours, theirs = (lemopt.solve(tight, grid_formulation=f) for f in ("currents", None))
        assert abs(theirs.tables["buses"]["price_voltage"]).max() > 0.01
        assert_same(
            ours, theirs, "buses", "v_pu", *["price_p", "price_voltage"] * (limits == "hard")
        )
    ours, theirs = (
        lemopt.solve(tight, limits="hard", grid_formulation=f) for f in ("currents", None)
    )
    assert ours.status == theirs.status == "infeasible"
    pd.testing.assert_frame_equal(ours.tables["shortfalls"], theirs.tables["shortfalls"], atol=1e-5)
    assert lemopt.build(instance, grid_formulation="currents").v_re[17].value < 0.92


@pytest.mark.parametrize(
    ("name", "formulation", "words"),
    [
        ("primary", "curents", "Did you mean 'currents'"),
        ("primary", "ac_phases", "is for a network"),
        ("network", "distflow", "is for a balanced feeder"),
        ("nodal on phases", "currents", "is for a balanced feeder"),
    ],
)
def test_a_formulation_that_does_not_fit_is_refused(name, formulation, words):
    with pytest.raises(lemopt.InputError, match=words):
        market(name, Winter(), grid_formulation=formulation)
