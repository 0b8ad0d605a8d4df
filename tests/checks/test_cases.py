"""Small markets whose right bills, flows and prices are known by hand."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import lemopt
from lemopt.devices.batteries import Batteries
from lemopt.devices.battery_value import least_bill
from lemopt.markets.household import second_method
from lemopt.markets.household.inputs import households
from lemopt.solvers import compile_model, solve
from lemopt.solvers.optimality import confirmed
from tests.checks.audits import case, rows
from tests.support import assert_usable

TARIFFS = rows({"import_price": 0.30, "export_price": 0.08})


def feeder(s_max_kva=np.nan, ohm=1e-4):
    line = {"from_bus": "s", "to_bus": "a", "r_ohm": ohm, "x_ohm": ohm, "s_max_kva": s_max_kva}
    buses = rows(*({"bus": bus, "vn_kv": 0.4} for bus in "sa"))
    return {"buses": buses, "lines": rows(line), "slack_bus": "s"}


def scenarios(*records):
    columns = ["player", "scenario", "probability", "price", "load_kwh", "pv_kwh"]
    return pd.DataFrame(records, columns=columns).assign(period=1)


def solved(instance, method=None, **options):
    assert_usable(result := lemopt.solve(instance, method, **options))
    return result


def test_bills_and_flows_cover_energy_that_was_never_bid():
    homes = scenarios(("big", "x", 1, 0.31, 20, 0), ("sunny", "x", 1, 0.2, 0, 2))
    players = rows({"player": "big", "bus": "a"}, {"player": "sunny", "bus": "a"})
    result = solved(
        lemopt.Instance("p2p", scenarios=homes, players=players, tariffs=TARIFFS, **feeder(10))
    )
    assert result.tables["players"]["net_cost"].tolist() == pytest.approx([6, -0.16])
    assert result.metrics["max_loading_pct"] == pytest.approx(180, rel=1e-3)
    assert result.metrics["violations"] == 1


def test_a_bill_from_scenarios_is_the_expected_one():
    homes = scenarios(("h", "low", 0.99, 0.2, 1, 0), ("h", "high", 0.01, 0.1, 10, 0))
    players = rows({"player": "h", "bus": "a"})
    result = solved(
        lemopt.Instance("p2p", scenarios=homes, players=players, tariffs=TARIFFS, **feeder(5)),
        "tariff",
    )
    assert result.tables["players"]["net_cost"][0] == pytest.approx(0.327)
    assert result.metrics["violations"] == 0
    assert any("draws the most" in words and "thermal" in words for words in result.warnings)


@pytest.mark.parametrize("method", ["two_tier", "primary_only", "no_market"])
def test_what_is_scheduled_between_set_points_is_power_flowed(method):
    instance = lemopt.Instance(
        "hierarchical",
        assets=rows({"asset": "d", "bus": "a", "beta_p": 1e-6, "beta_q": 1e-6}),
        bids=rows(
            *(
                {
                    "period": at,
                    "asset": "d",
                    "p_kw": -kw,
                    "p_min_kw": -1.1 * kw,
                    "p_max_kw": -0.9 * kw,
                }
                for at, kw in enumerate([10, 100, 100, 100, 100], 1)
            )
        ).assign(q_kvar=0, q_min_kvar=0, q_max_kvar=0),
        prices=rows({"price_p": 0.05}),
        period_minutes=1,
        **feeder(50),
    )
    result, loading = solved(instance, method), 200 if method == "no_market" else 180
    assert result.metrics["max_loading_pct"] == pytest.approx(loading, rel=1e-3)
    assert result.tables["lines"]["loading_pct"].max() == result.metrics["max_loading_pct"]
    assert result.tables["violations"]["period"].tolist() == [2, 3, 4, 5]
    assert ("voltage_limits" in result.skipped) == (method == "no_market")
    if method != "no_market":
        assert result.metrics["imbalance_cost"] == pytest.approx(0.05 * 4 * 80 / 60, rel=0.02)


def test_what_loads_pay_includes_reactive_energy():
    result = solved(case("hierarchical"))
    loads = result.tables["assets"].query("p_kw < 0")
    paid = loads["tariff_p"] @ loads["p_kw"] + loads["tariff_q"] @ loads["q_kvar"]
    assert result.metrics["loads_pay_per_kwh"] == pytest.approx(paid / loads["p_kw"].sum())
    assert solved(case("hierarchical"), "no_market").metrics["loads_pay_per_kwh"] == pytest.approx(
        0.129
    )


@pytest.mark.parametrize("options", [{}, {"formulation": "milp"}, {"solver": "clarabel"}])
@pytest.mark.parametrize("buyers", ["cd", "dc"])
def test_partners_share_a_tie_evenly(buyers, options):
    names = ["a", "b", *buyers]
    blocks = pd.DataFrame(
        {
            "player": names,
            "side": ["sell"] * 2 + ["buy"] * 2,
            "price": [0.1, 0.2, 0.25, 0.28],
            "kwh": 1,
        }
    )
    chosen = rows(*({"player": a, "partner": b} for a in names for b in names if a != b))
    result = solved(
        lemopt.Instance("p2p", blocks=blocks, preferences=chosen, tariffs=TARIFFS), **options
    )
    paid = result.tables["players"].set_index("player")["net_cost"][names]
    assert paid.tolist() == pytest.approx([-0.1825, -0.2325, 0.2, 0.215])


def three_members(members, kwh=4, **more):
    """A has PV in the first hour, and C needs as much in the second."""
    profiles = rows(
        *(
            {
                "period": at,
                "member": name,
                "load_kwh": kwh * ((name, at) == ("C", 2)),
                "pv_kwh": kwh * ((name, at) == ("A", 1)),
            }
            for at in (1, 2)
            for name in "ABCD"
        )
    )
    tariffs = rows({"import_price": 0.32, "export_price": 0.08})
    return lemopt.Instance(
        "community",
        profiles=profiles,
        members=members,
        tariffs=tariffs,
        battery_efficiency=1,
        **more,
    )


@pytest.mark.parametrize(("solver", "phases"), [(None, None), ("ipopt", None), (None, "1.2.3")])
@pytest.mark.parametrize("kwh", [4, 0.7])
@pytest.mark.parametrize("bus", ["s", "a"])
def test_a_price_on_a_kink_is_the_cost_of_one_more(solver, phases, kwh, bus):
    members = pd.DataFrame(
        {"member": list("ABCD"), "bus": bus, "battery_kwh": [0, 10, 0, 0], "phases": phases}
    )
    result = solved(three_members(members, kwh, **feeder(ohm=0.01)), "nodal", solver=solver)
    assert result.tables["schedule"]["price"].to_numpy() == pytest.approx(0.32, abs=1e-4)
    assert any("not unique" in words and "0.24" in words for words in result.warnings)


@pytest.mark.parametrize("solver", [None, "ipopt"])
def test_a_line_that_is_exactly_full_prices_the_next_kwh(solver):
    instance = lemopt.Instance(
        "primary",
        loads=rows({"load": "d", "bus": "a", "p_kw": 50}),
        generators=rows({"generator": "g", "bus": "a", "p_max_kw": 20, "price": 0.4}),
        prices=rows({"price_p": 0.1}),
        **feeder(50, 0),
    )
    result = solved(instance, solver=solver)
    assert result.tables["buses"].set_index("bus")["price_p"].to_dict() == pytest.approx(
        {"s": 0.1, "a": 0.4}, abs=1e-5
    )
    assert any("not unique" in words for words in result.warnings)
    assert not any("not unique" in words for words in solved(instance, **feeder(45, 0)).warnings)


@pytest.mark.parametrize("method", ["central", "one_step", "two_step"])
def test_a_range_of_welfare_prices_is_told(method):
    sellers = rows({"seller": "s", "area": "x", "a": 0, "b": 2, "max_kwh": 5})
    buyers = rows({"buyer": "b", "area": "x", "omega": 8, "mu": 0, "max_kwh": 5})
    assert (
        "not unique"
        in solved(lemopt.Instance("welfare", sellers=sellers, buyers=buyers), method).warnings[0]
    )
    assert not solved("feeder20", method).warnings


def test_owners_gain_by_what_their_batteries_do():
    members = rows(
        {"member": "B", "battery_kwh": 4, "battery_kw": 4},
        {"member": "D", "battery_kwh": 60, "battery_kw": 0.001},
    )
    saving = solved(three_members(members), "optimum").tables["bills"]["saving"]
    assert saving.tolist() == pytest.approx([0, 0.96, 0, 0], abs=3e-4)


@pytest.mark.parametrize("method", ["aco", "cumdan"])
@pytest.mark.parametrize("rate", [100, 7.46])
def test_a_search_finds_the_same_in_any_currency(method, rate):
    instance = lemopt.load("bidding30", evaluations=1000)
    agents = instance.tables["agents"]
    other = instance.replace(
        tariffs=rate * instance.tables["tariffs"],
        agents=agents.assign(cost_factor=rate * agents["cost_factor"]),
    )
    ours, theirs = (solved(each, method).metrics["improvement_pct"] for each in (instance, other))
    assert ours == pytest.approx(theirs)


def test_no_bid_changes_under_strategic():
    """As its report says."""
    periods = solved(case("community"), "strategic").tables["periods"].query("traded_kwh > 0")
    scarce = periods["import_kwh"] > 1e-9
    assert 0 < scarce.sum() < len(periods)
    expected = periods["import_price"].where(scarce, periods["export_price"])
    assert periods["price"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize("seed", range(10))
def test_a_batterys_least_bill_matches_an_lp(seed):
    rng, count, kept = np.random.default_rng(seed), 12, 0.9
    net, sell = rng.normal(0, 3, count), rng.integers(0, 4, count) / 10
    buy = sell + rng.integers(0, 3, count) / 10
    battery = Batteries(["b"], *(np.array([v]) for v in (0, 5.0, 4.0, kept, 2.0, 3.0)))
    one, total, zero = np.eye(count), np.tri(count), np.zeros((count, 2 * count))
    stored = np.c_[kept * total, -total / kept, zero]
    floor = np.r_[np.zeros(count - 1), 3]
    best = linprog(
        np.r_[zero[0], buy, -sell],
        np.r_[stored, -stored],
        np.r_[np.full(count, 3), 2 - floor],
        np.c_[-one, one, one, -one],
        net,
        [(0, 2)] * 2 * count + [(0, None)] * 2 * count,
    )
    assert least_bill(battery, 0, 0.5, net, buy, sell) == pytest.approx(best.fun)


@pytest.mark.parametrize("shift_only", [False, True])
def test_the_second_method_finds_the_households_cost(shift_only):
    instance = case("household").replace(shift_only=shift_only)
    homes = households(instance)
    least = sum(map(second_method.least_cost, homes))
    assert solved(instance).metrics["expected_cost"] == pytest.approx(least)
    assert sum(map(second_method.lower_bound, homes)) <= least + 1e-9


def test_a_solvers_word_is_not_enough():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0, 5))
    model.enough = pyo.Constraint(expr=model.x[0] + model.x[1] >= 4)
    model.cost = pyo.Objective(expr=model.x[0] + 2 * model.x[1])
    solution = solve(compile_model(model))
    assert confirmed(solution).status == "optimal"
    solution.x[:] = 3, 1
    assert confirmed(solution).status == "feasible"


def test_skipped_checks_are_shown_and_stored(command, tmp_path):
    done = command("solve", "baran33", "--set", "limits=ignore", "--out", "out")
    assert "Skipped, as no limit is enforced" in done.out
    assert "Skipped, as" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert set(lemopt.load_result("out").skipped) == {"voltage_limits", "thermal_limits"}
