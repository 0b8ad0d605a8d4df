"""The two-tier market on any network, against OpenDSS and against the balanced formulation."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lemopt
from tests.checks.audits import audited, failures
from tests.lookahead.winter import Winter
from tests.network.engine import MIXED, Engine, by_node, imported, script
from tests.support import SHARED, assert_usable


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    path = script(tmp_path_factory.mktemp("mixed"), MIXED)
    return path, lemopt.derive(imported(path), "hierarchical", periods=10)


def replayed(path, result, table, period, kw, kvar):
    """OpenDSS's voltages with that period's rows of the table as the only devices."""
    rows = result.tables[table].query("period == @period").reset_index(names="load")
    loads = rows.assign(p_kw=-rows[kw], q_kvar=-rows[kvar])
    wiring = lemopt.Result("feasible", {"loads": loads[["load", "bus", "phases", "connection"]]})
    powers = {"loads": loads[["load", "p_kw", "q_kvar"]], "nodes": result.tables["nodes"]}
    return Engine(path).replay(wiring, lemopt.Result("feasible", powers))


def assert_opendss_agrees(path, result, period, earthed=True):
    """The schedules give `flows`, and the set points give `nodes`."""
    engine = replayed(path, result, "assets", period, "p_kw", "q_kvar")
    flow, nodes = result.tables["flows"].set_index("period").loc[period], by_node(result)
    assert flow["import_kw"] == approx(engine.import_kw, rel=1e-5)
    if earthed:
        theirs = engine.v_pu()[nodes.dropna(subset="service_v_pu").index.unique()]
        assert [flow["min_v_pu"], flow["max_v_pu"]] == approx(
            [theirs.min(), theirs.max()], abs=1e-5
        )
    theirs = replayed(path, result, "operators", period, "setpoint_p_kw", "setpoint_q_kvar").v_pu()
    ours, theirs = nodes[nodes["period"] == (period - 1) // 5 * 5 + 1]["v_pu"], theirs[theirs > 0.3]
    np.testing.assert_allclose(ours[theirs.index], theirs, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["123Bus/IEEE123Master.dss", "LVTestCase/Master.dss"])
def test_an_hour_on_a_real_feeder_replays_in_opendss(name):
    if not (path := SHARED / "data" / "opendss" / name).exists():
        pytest.skip("needs the shared circuits")
    result = lemopt.solve(lemopt.derive(imported(path), "hierarchical"))
    assert_usable(result)
    assert len(result.tables["flows"]) == 60 and result.metrics["max_unbalance_pct"] > 0.1
    assets = result.tables["assets"]
    assert abs(assets["p_kw"] - assets["bid_p_kw"]).sum() > 0.01 * abs(assets["p_kw"]).sum()
    for period in (1, 33, 60):
        assert_opendss_agrees(path, result, period, earthed=name.startswith("LV"))


def test_neutrals_deltas_and_a_loop_replay_in_opendss(mixed):
    path, instance = mixed
    result = lemopt.solve(instance)
    assert_usable(result)
    assert_opendss_agrees(path, result, 8, earthed=False)


@pytest.mark.parametrize("method", ["two_tier", "primary_only", "no_market"])
@pytest.mark.parametrize("seed", range(2))
def test_both_formulations_agree_on_a_balanced_feeder(method, seed):
    balanced = lemopt.generate("hierarchical", 12, 10, seed)
    bus = balanced.tables["assets"]["bus"].iloc[-1]
    balanced = balanced.replace(
        storage={"storage": ["b"], "bus": bus, "capacity_kwh": 9, "power_kw": 4}
    )
    phased = balanced.replace(assets=balanced.tables["assets"].assign(phases="1.2.3"))
    ours, theirs = (lemopt.solve(instance, method) for instance in (phased, balanced))
    assert_usable(ours)
    assert "nodes" in ours.tables and "nodes" not in theirs.tables
    assert {name: ours.metrics[name] for name in theirs.metrics} == approx(
        theirs.metrics, rel=1e-5, abs=1e-5, nan_ok=True
    )
    for name in ("assets", "operators", "buses", "lines", "flows", "storage"):
        table = theirs.tables[name]
        pd.testing.assert_frame_equal(ours.tables[name][[*table]], table, atol=1e-4, rtol=1e-5)


def two_connections(**more):
    assets = {"asset": list("abcde"), "bus": "street", "beta_p": 0.1, "beta_q": 0.1}
    assets |= {"p_kw": [-9, -3, -2, -4, -1], "phases": ["1", "a", "2", "2.1", "ab"]}
    assets |= {"connection": [None, "wye", None, "delta", "delta"]}
    prices = {"period": [1, 6], "price_p": [0.1, 0.2]}
    tables = Winter().feeder(0.1, None) | {"assets": assets, "prices": prices} | more
    return lemopt.Instance("hierarchical", **tables, period_minutes=1, primary_minutes=1)


def test_a_bus_has_an_operator_for_each_connection(tmp_path):
    result = lemopt.solve(two_connections(max_flexibility=0))
    assert_usable(result)
    operators = result.tables["operators"].query("period == 1")
    assert operators[["bus", "phases", "connection", "setpoint_p_kw"]].round(6).values.tolist() == [
        ["street", "1", "wye", -12],
        ["street", "1.2", "delta", -5],
        ["street", "2", "wye", -2],
    ]
    nodes = result.tables["nodes"].query("period == 1 and bus == 'street'")
    assert operators["price_p"].iloc[[0, 2]].tolist() == approx(nodes["price_p"].iloc[:2].tolist())
    assert operators["price_p"].is_monotonic_decreasing
    result.save(tmp_path / "out")
    assert lemopt.load_result(tmp_path / "out").plot().axes
    assert len(lemopt.build(two_connections(), "cost").buses) == 3


@pytest.mark.parametrize(
    ("column", "value"), [("phases", "3"), ("price_p", 0.3), ("setpoint_p_kw", 1.0)]
)
def test_a_wrong_operator_fails_a_check(column, value):
    result, checks = audited(two_connections())[1][-1]
    result.tables["operators"].loc[0, column] = value
    assert failures(checks, result)


def test_what_cannot_be_done_on_a_network_is_refused():
    with pytest.raises(lemopt.InputError, match="has a phase that bus street lacks"):
        two_connections().replace(lines=two_connections().tables["lines"].assign(phases="1"))
    with pytest.raises(lemopt.InputError, match="needs a balanced feeder"):
        lemopt.solve(two_connections(primary_method="pac"))


def test_a_snapshot_becomes_an_hour_of_minutes():
    feeder = lemopt.load("baran33")
    instance = lemopt.derive(feeder, "hierarchical", max_flexibility=0)
    assert (len(instance.periods), instance.period_minutes) == (60, 1)
    result = lemopt.solve(instance, "no_market")
    assert result.metrics["loss_kwh"] == approx(202.677, abs=1e-3)
    moved = lemopt.solve(instance, max_flexibility=0.3, periods=5).tables["assets"]
    assert (moved["p_kw"] / moved["bid_p_kw"]).between(0.7 - 1e-9, 1.3).all()
    assert abs(moved["p_kw"] / moved["bid_p_kw"] - 1).max() > 0.1


@pytest.mark.parametrize("kind", ["primary", "network"])
@pytest.mark.parametrize("dated", [False, True])
def test_time_series_and_devices_carry_over(kind, dated):
    case = Winter()
    if dated:
        case.periods = pd.date_range("2026-01-05", periods=16, freq="3h")
        ends = [*case.periods, None]
        case.stays = [(n, ends[a - 1], ends[b - 1], *rest) for n, a, b, *rest in case.stays]
    feeder = case.on_grid(kind, ohm=0.1, battery=True)
    settings = {"period_minutes": 90, "primary_minutes": 180, "max_flexibility": 0}
    result = lemopt.solve(lemopt.derive(feeder, "hierarchical", **settings), "primary_only")
    assert_usable(result)
    assert result.tables["assets"]["p_kw"].to_numpy() == approx(-case.load.repeat(2))
    assert result.metrics["cost"] == approx(lemopt.solve(feeder).metrics["cost"], rel=1e-6)


def test_ranges_become_bids():
    feeder = lemopt.generate("network", 8, 2)
    loads = feeder.tables["loads"].copy()
    loads.loc[loads["load"] == "L3", ["p_min_kw", "p_max_kw"]] = np.nan
    feeder = feeder.replace(loads=loads)
    name, bus = feeder.tables["loads"].query("p_min_kw < p_kw")[["load", "bus"]].iloc[0]
    generators = {"generator": [name], "bus": bus, "p_max_kw": 7}
    instance = lemopt.derive(feeder, "hierarchical", generators=generators, period_minutes=30)
    bids = instance.tables["bids"].groupby("asset").last()
    load = feeder.tables["loads"].query("period == 2").set_index("load").loc[name]
    assert bids.loc[f"load {name}", "p_max_kw"] == approx(-load["p_min_kw"])
    fixed = feeder.tables["loads"].query("not p_min_kw < p_kw")["load"]
    assert len(fixed) and (bids["p_min_kw"] == bids["p_max_kw"])[fixed].all()
    assert bids.loc[f"generator {name}", ["p_min_kw", "p_kw", "p_max_kw"]].tolist() == [0, 7, 7]


def short_line(**more):
    return lemopt.Instance(
        "primary",
        slack_bus="a",
        buses={"bus": ["a", "b"], "vn_kv": 0.4},
        lines={"from_bus": ["a"], "to_bus": "b", "r_ohm": 0.05, "x_ohm": 0.02},
        loads={"period": [1, 2, 3], "load": "l", "bus": "b", "p_kw": [3, 4, 5]},
        prices={"period": [1, 2, 3], "price_p": [0.1, 0.3, 0.2]},
        **more,
    )


@pytest.mark.parametrize("minutes", [None, np.float32(15), 60])
@pytest.mark.parametrize("price", [0.15, 5])
def test_energy_and_a_generators_cost_are_kept(minutes, price):
    feeder = short_line(generators={"generator": ["g"], "bus": "b", "p_max_kw": 9, "price": price})
    market = lemopt.derive(feeder, "hierarchical", period_minutes=minutes, primary_minutes=60)
    ours, theirs = lemopt.solve(market, max_flexibility=0).metrics, lemopt.solve(feeder).metrics
    for name in ("import_kwh", "cost"):
        assert ours[name] == approx(theirs[name], abs=1e-5)


def test_a_generator_draws_no_range_and_assumptions_are_repeated(tmp_path):
    feeder = short_line(generators={"generator": ["g"], "bus": "b", "p_min_kw": 9, "p_max_kw": 9})
    market = lemopt.derive(feeder, "hierarchical", period_minutes=60, max_flexibility=0.4)
    market.save(tmp_path / "in")
    result = lemopt.solve(tmp_path / "in", "primary_only", periods=2)
    assert result.tables["assets"].query("asset == 'g'")["p_kw"].tolist() == approx([9, 9])
    assert "each draws one" in " ".join(result.warnings)
    unused = "max_flexibility is not used"
    assert unused not in " ".join(result.warnings)
    assert unused in " ".join(market.replace(max_flexibility=0).warnings)


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        ("feeder20", {}, "Only a primary or a network"),
        ("baran33", {"period_minutes": 7}, "cannot be split"),
        ("baran33", {"period_minutes": float("nan")}, "cannot be split"),
        ("baran33", {"period_minutes": 1e-5}, "over the limit"),
        ("ieee123", {"max_flexibility": 2}, "max_flexibility"),
        ("baran33", {"flexibility": 0.2}, "is unknown"),
    ],
)
def test_what_cannot_be_derived_is_refused(source, settings, words):
    with pytest.raises(lemopt.InputError, match=words):
        lemopt.derive(source, "hierarchical", **settings)


def test_a_constant_is_not_drawn_as_its_rounding(mixed):
    low, high = lemopt.solve(mixed[1]).plot("bus_price").axes[0].get_ylim()
    assert high - low > 1e-3
