"""The market on a network: limits that bind, prices against finite differences, and its checks."""

import copy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import lemopt
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.local import LocalClearing
from lemopt.markets.grid.phased import PhasedAudit
from lemopt.markets.grid.prices import PARTS
from tests.network.engine import MIXED, Engine, assert_same_state, by_node, imported, script, solved
from tests.network.test_tables import network, rows
from tests.support import assert_lp_matches, assert_page_matches


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return script(tmp_path_factory.mktemp("mixed"), MIXED)


@pytest.fixture(scope="module")
def mixed(path):
    return imported(path).replace(limits="hard")


def flexible(instance):
    loads = instance.tables["loads"]
    kw = loads["p_kw"]
    return instance.replace(
        loads=loads.assign(p_min_kw=0.3 * kw, p_max_kw=1.5 * kw, beta_p=0.4 / kw)
    )


def with_cells(instance, table, key, name, **cells):
    frame = instance.tables[table].copy()
    for column, value in cells.items():
        frame.loc[frame[key] == name, column] = value
    return instance.replace(**{table: frame})


def offers(instance):
    return instance.replace(
        generators=rows(
            {"generator": "sun", "bus": "d", "phases": "2", "p_max_kw": 2500, "price": 0.0},
            {"generator": "gas", "bus": "c", "p_max_kw": 900, "price": 0.04},
            {"generator": "peak", "bus": "e", "phases": "3", "p_max_kw": 400, "price": 0.3},
        )
    )


def negative(instance):
    sun = {"generator": "sun", "bus": "c", "p_max_kw": 500, "q_min_kvar": -900, "q_max_kvar": 900}
    return flexible(instance).replace(
        generators=rows(sun), prices=rows({"price_p": -0.08, "price_q": 0})
    )


CASES = {
    "voltage": (
        lambda i: with_cells(flexible(i), "buses", "bus", "d", v_min_pu=0.97),
        "price_voltage",
    ),
    "current": (
        lambda i: with_cells(flexible(i), "lines", "line", "line.cd", i_max_a=45),
        "price_congestion",
    ),
    "linear offers": (offers, "price_congestion"),
    "negative price": (negative, "price_loss"),
    "price of losses": (lambda i: flexible(i).replace(loss_price=0.2), "price_loss"),
    "export price": (
        lambda i: offers(i).replace(
            loads=i.tables["loads"].iloc[:1], prices=rows({"price_p": 0.1, "export_price": 0.03})
        ),
        "price_loss",
    ),
}


def slope(instance, bus, phases, power="p_kw", connection="wye", step=0.05):
    costs = []
    for sign in (1, -1):
        probe = {"load": "probe", "bus": bus, "phases": phases, "connection": connection, "p_kw": 0}
        loads = pd.concat([instance.tables["loads"], rows(probe | {power: sign * step})])
        costs.append(solved(instance, loads=loads).metrics["cost"])
    return (costs[0] - costs[1]) / (2 * step)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_dispatch_keeps_its_limits_in_opendss_and_its_prices_are_slopes(case, mixed, path):
    change, part = CASES[case]
    instance = change(mixed)
    result, engine = solved(instance), Engine(path)
    assert_same_state(result, engine.replay(instance, result))
    nodes, buses = by_node(result), instance.tables["buses"].set_index("bus")
    for node in ("d.2", "c.1", "e.3", "f.1"):
        assert buses["v_min_pu"][node[0]] - 1e-6 <= engine.v_pu()[node] <= 1.1 + 1e-6
    for line in instance.tables["lines"].dropna(subset="i_max_a").itertuples():
        assert engine.amps(line.line) <= line.i_max_a * (1 + 1e-6)
    assert abs(nodes[part]).max() > 1e-3
    np.testing.assert_allclose(nodes[list(PARTS)].sum(axis=1, skipna=False), nodes["price_p"])
    for node in ("d.2", "c.1", "i.1"):
        assert nodes["service_price_p"][node] == pytest.approx(
            slope(instance, *node.split(".")), rel=1e-3, abs=1e-6
        )
    assert nodes["price_q"]["d.2"] == pytest.approx(
        slope(instance, "d", "2", "q_kvar"), rel=1e-3, abs=1e-6
    )
    assert nodes["service_price_p"]["g.1"] == pytest.approx(
        slope(instance, "g", "1.2", connection="delta"), rel=1e-3
    )
    assert result.metrics["cost"] == pytest.approx(
        solved(instance, solver="ipopt").metrics["cost"], rel=1e-6
    )


def test_a_saddle_is_not_taken_for_a_minimum():
    """At a negative price losses earn, so no reactive power is the worst choice, though level."""
    line = {"from_bus": "s", "to_bus": "a", "r_ohm": 2, "x_ohm": 0}
    sun = {"generator": "g", "bus": "a", "p_max_kw": 0, "q_min_kvar": -500, "q_max_kvar": 500}
    instance = network(
        buses=rows({"bus": "s", "vn_kv": 11}, {"bus": "a", "vn_kv": 11}),
        lines=rows(line),
        transformers=None,
        loads=rows({"load": "d", "bus": "a", "p_kw": 300}),
        generators=rows(sun),
        prices=rows({"price_p": -0.1, "price_q": 0}),
    )
    assert abs(solved(instance).tables["generators"]["q_kvar"].item()) == pytest.approx(500)


def as_network(instance):
    return lemopt.Instance(
        "network", **instance.tables, **instance.settings.model_dump(exclude_unset=True)
    )


@pytest.mark.parametrize("seed", range(8))
def test_it_agrees_with_primary_on_balanced_trees(seed):
    random = np.random.default_rng(seed)
    instance = lemopt.generate("primary", int(random.integers(4, 25)), 3, seed)
    free, tables = lemopt.solve(instance), instance.tables
    kva = (
        free.tables["lines"]
        .eval("(p_kw**2 + q_kvar**2)**0.5")
        .to_numpy()
        .reshape(3, -1)
        .max(axis=0)
    )
    lines = tables["lines"].assign(
        s_max_kva=kva * random.choice([0.97, 2], len(kva)), rating=["power", "current"][seed % 2]
    )
    battery = {"storage": "b", "bus": "2", "capacity_kwh": 80, "power_kw": 9}
    instance = instance.replace(
        lines=lines.assign(tap=random.choice([1, 1, 1, 0.99], len(lines))),
        buses=tables["buses"].assign(v_min_pu=free.metrics["min_v_pu"] + 0.001, shunt_kvar=-2.0),
        loads=tables["loads"].assign(p_min_kw=0.0),
        prices=tables["prices"].assign(alpha_p=2e-5 * (seed % 3), export_price=0.0),
        storage=rows(battery) if seed > 4 else None,
        loss_price=0.02 * (seed % 4),
    )
    balanced, whole = lemopt.solve(instance), solved(as_network(instance))
    assert balanced.usable
    for name in ("cost", "import_kwh", "loss_kwh", "min_v_pu", "mean_price_p"):
        assert whole.metrics[name] == pytest.approx(balanced.metrics[name], rel=1e-4), name
    for column in ("v_pu", "price_p", "price_q", *PARTS):
        expected = balanced.tables["buses"][column].repeat(3)
        np.testing.assert_allclose(whole.tables["nodes"][column], expected, rtol=1e-3, atol=2e-5)
    np.testing.assert_allclose(
        whole.tables["lines"]["loading_pct"], balanced.tables["lines"]["loading_pct"], atol=0.01
    )


def test_each_source_has_its_own_price_and_range():
    line = {"r_ohm": 1, "x_ohm": 2}
    instance = network(
        buses=rows(*({"bus": bus, "vn_kv": 11} for bus in "sab")),
        lines=rows(
            line | {"from_bus": "s", "to_bus": "a"},
            {"from_bus": "a", "to_bus": "b", "r_ohm": 3, "x_ohm": 6},
        ),
        transformers=None,
        sources=rows({"source": "near", "bus": "s"}, {"source": "far", "bus": "b"}),
        slack_bus=None,
        loads=rows({"load": "d", "bus": "a", "p_kw": 1000, "p_min_kw": 0, "beta_p": 1e-3}),
        prices=rows({"source": "near", "price_p": 0.1}, {"source": "far", "price_p": 0.3}),
    )
    node = by_node(solved(instance)).loc["a.1"]
    assert node["price_energy"] == pytest.approx(0.75 * 0.1 + 0.25 * 0.3)
    assert node["price_p"] == pytest.approx(slope(instance, "a", "1"), rel=1e-6)
    capped = with_cells(instance, "prices", "source", "far", p_max_kw=150)
    result = solved(capped)
    assert result.tables["sources"].set_index("source")["p_kw"]["far"] == pytest.approx(150)
    assert by_node(result)["price_p"]["a.1"] == pytest.approx(slope(capped, "a", "1"), rel=1e-5)
    stuck = lemopt.solve(with_cells(instance, "prices", "source", "far", p_min_kw=900))
    assert (stuck.status, "Source far" in stuck.message) == ("infeasible", True)


@pytest.mark.parametrize("prices", [[0.05, 0.3, 0.1], [-0.2, -0.2, -0.2]])
def test_a_battery_on_one_phase(prices, mixed):
    battery = {
        "storage": "b",
        "bus": "d",
        "phases": "2",
        "capacity_kwh": 100,
        "power_kw": 80,
        "efficiency": 0.9,
    }
    instance = mixed.replace(
        limits="ignore",
        storage=rows(battery),
        prices=pd.DataFrame({"period": [1, 2, 3], "price_p": prices}),
    )
    result = solved(instance)
    assert result.metrics["cost"] < solved(instance, storage=None).metrics["cost"] - 5
    assert any("direction" in warning for warning in result.warnings) == (prices[0] < 0)
    assert abs(result.tables["storage"]["p_kw"]).max() > 50


@pytest.mark.slow
def test_periods_give_the_same_alone_in_a_chain_and_on_workers(pool, monkeypatch):
    monkeypatch.setattr(LocalClearing, "chain", 2)
    instance = lemopt.generate("network", 20, 5)
    instance = instance.replace(
        buses=instance.tables["buses"].assign(v_min_pu=0.985), limits="soft"
    )
    together, spread = solved(instance), solved(instance, executor=pool)
    pd.testing.assert_frame_equal(together.tables["nodes"], spread.tables["nodes"], atol=1e-7)
    last = {n: t[t["period"] == 4] for n, t in instance.tables.items() if "period" in t}
    expected = together.tables["nodes"].query("period == 4")["price_p"]
    np.testing.assert_allclose(
        solved(instance, **last).tables["nodes"]["price_p"], expected, rtol=1e-5
    )


def test_customize_is_honoured_and_priced(mixed):
    instance = flexible(mixed)

    def cap(model):
        model.cap = pyo.Constraint(expr=model.import_p <= 2500)
        model.load_p["load.mill"].fix(280)

    result = solved(instance, customize=cap)
    assert result.metrics["import_kwh"] == pytest.approx(2500)
    assert result.tables["loads"].set_index("load")["p_kw"]["load.mill"] == 280
    assert result.tables["nodes"]["price_energy"].min() > 0.15
    assert any("customised" in warning for warning in result.warnings)

    def impossible(model):
        model.cap = pyo.Constraint(expr=model.import_p <= 10)

    assert "customize" in lemopt.solve(instance, customize=impossible).message


DISTURBED = [
    ("nodes", "v_pu", "ac_voltages"),
    ("nodes", "angle_deg", "ac_voltages"),
    ("nodes", "price_p", "payments"),
    ("nodes", "price_loss", "marginal_losses"),
    ("lines", "p_kw", "ac_flows"),
    ("lines", "loss_kw", "balance"),
    ("loads", "p_kw", "best_reply"),
    ("loads", "payment", "payments"),
    ("sources", "q_kvar", "ac_flows"),
    ("sources", "p_kw", "cost"),
]


def test_each_check_can_fail(mixed):
    instance = CASES["voltage"][0](mixed)
    result, market = solved(instance), GridMarket.of(instance)

    def failed(tables, market=market):
        scale = market.formulation(market).scale
        audit = PhasedAudit(market, replace(result, tables=tables), scale, 1e-5)
        made = [
            *audit.physical(),
            audit.payments(),
            audit.best_reply(True),
            audit.marginal_losses(),
        ]
        return {c.name for c in [*made, audit.cost(result.metrics["cost"], np.nan)] if not c.passed}

    assert not failed(result.tables)
    for table, column, check in DISTURBED:
        tables = copy.deepcopy(result.tables)
        tables[table][column] *= 1.05
        assert check in failed(tables), (table, column)
    for name, cells in (
        ("voltage_limits", ("buses", "bus", "d")),
        ("thermal_limits", ("lines", "line", "line.cd")),
    ):
        tighter = with_cells(
            instance, *cells, **({"v_min_pu": 0.971} if "v" in name[0] else {"i_max_a": 20})
        )
        assert name in failed(result.tables, GridMarket.of(tighter))


@pytest.mark.slow
def test_it_needs_no_ipopt():
    code = "import sys, lemopt; sys.modules['cyipopt'] = None\n"
    code += "i = lemopt.load('ieee123-3ph'); b = i.tables['buses'].assign(v_min_pu=1.08)\n"
    code += "assert lemopt.solve(i, buses=b, limits='soft').metrics['violations'] > 0"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_bundled_feeder_has_the_traders_of_the_balanced_one():
    whole, balanced = lemopt.load("ieee123-3ph"), lemopt.load("ieee123")
    for table, columns in (
        ("loads", ["p_kw", "p_min_kw", "q_max_kvar"]),
        ("generators", ["p_max_kw", "q_max_kvar"]),
    ):
        ours, theirs = (i.tables[table].groupby("bus")[columns].sum() for i in (whole, balanced))
        pd.testing.assert_frame_equal(ours, theirs)
    assert solved(whole).metrics["cost"] == pytest.approx(
        lemopt.solve(balanced).metrics["cost"], rel=0.005
    )


def test_the_page_and_its_lp_file_match_the_model(tmp_path):
    small = network(
        buses=rows({"bus": "s", "vn_kv": 11}, {"bus": "a", "vn_kv": 11}),
        lines=rows(
            {
                "line": "l",
                "from_bus": "s",
                "to_bus": "a",
                "r_ohm": 2,
                "x_ohm": 3,
                "phases": "1",
                "i_max_a": 50,
            }
        ),
        transformers=None,
        loads=rows(
            {"load": "d", "bus": "a", "phases": "1", "p_kw": 400, "p_min_kw": 0, "beta_p": 1e-3}
        ),
        limits="hard",
    )
    assert_lp_matches("network.lp", lemopt.build(small), tmp_path)
    full = small.replace(
        storage=rows({"storage": "b", "bus": "a", "phases": "1", "capacity_kwh": 5, "power_kw": 2}),
        prices=pd.DataFrame({"period": [1, 2], "price_p": 0.1, "export_price": 0.05}),
        loss_price=0.01,
    )
    assert_page_matches("network.md", lemopt.build(full))
