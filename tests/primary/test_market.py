from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import lemopt
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.pac import owners
from lemopt.solvers import compile_model
from tests.checks.audits import audited, failures
from tests.primary.feeders import changed, random_market, row, three_buses
from tests.support import assert_lp_matches, assert_page_matches, assert_usable, scip_objective


def with_everything():
    return three_buses(
        storage=row(storage="b", bus="end", capacity_kwh=10, power_kw=5),
        prices=pd.DataFrame({"period": [1, 2], "price_p": [0.05, 0.4], "export_price": 0.02}),
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_markets_agree_with_the_ac_model(seed):
    pytest.importorskip("cyipopt")
    instance = random_market(seed)
    result, ac = lemopt.solve(instance), lemopt.solve(instance, "ac")
    if result.status == "infeasible":
        assert ac.status == "infeasible"
        assert len(result.tables["shortfalls"])
        return
    assert_usable(result)
    assert_usable(ac)
    slight = 1e-6 * instance.tables["loads"]["p_kw"].sum() * instance.period_hours
    assert ac.metrics["cost"] >= result.metrics["cost_bound"] - slight
    if result.status == "optimal":
        assert ac.metrics["cost"] == approx(result.metrics["cost"], abs=slight)


def test_a_period_clears_as_it_would_alone_and_on_any_executor():
    instance = lemopt.generate("primary", 20, 6)
    result = lemopt.solve(instance)
    with ThreadPoolExecutor(2) as pool:
        spread = lemopt.solve(instance, executor=pool)
    for name, table in result.tables.items():
        assert_frame_equal(table, spread.tables[name], check_exact=True)
    fourth = {k: v[v["period"] == 4] for k, v in instance.tables.items() if "period" in v}
    alone = lemopt.solve(instance.replace(**fourth)).tables["buses"]
    together = result.tables["buses"].query("period == 4").reset_index(drop=True)
    assert_frame_equal(alone, together, atol=1e-4)


def test_neither_the_order_nor_the_direction_of_lines_matters():
    instance = lemopt.load("baran33")
    lines = instance.tables["lines"].rename(columns={"from_bus": "to_bus", "to_bus": "from_bus"})
    result, turned = lemopt.solve(instance), lemopt.solve(instance.replace(lines=lines[::-1]))
    assert_frame_equal(result.tables["buses"], turned.tables["buses"])
    sent, returned = result.tables["lines"], turned.tables["lines"]
    assert (sent["p_kw"] + returned["p_kw"]).to_numpy() == approx(sent["loss_kw"].to_numpy())


def test_customize_may_change_a_param_in_every_period():
    def dearer(model):
        model.price_p = 2 * model.price_p.value

    instance = lemopt.generate("primary", 5, 3)
    buses = lemopt.solve(instance, customize=dearer).tables["buses"]
    doubled = 2 * instance.tables["prices"]["price_p"].to_numpy()
    assert buses.query("bus == '1'")["price_p"].to_numpy() == approx(doubled)


def test_a_stand_in_for_no_limit_costs_no_accuracy():
    instance = three_buses()
    unlimited = changed(
        changed(instance, "generators", p_max_kw=1e12), "lines", s_max_kva=[1e12, 30]
    )
    result = lemopt.solve(unlimited)
    assert_usable(result)
    assert result.metrics["cost"] == approx(lemopt.solve(instance).metrics["cost"], rel=1e-7)


def test_a_chain_deeper_than_the_recursion_limit():
    size = 1500
    names = np.arange(size).astype(str)
    instance = three_buses().replace(
        buses=pd.DataFrame({"bus": names, "vn_kv": 10}),
        lines=pd.DataFrame(
            {"from_bus": names[:-1], "to_bus": names[1:], "r_ohm": 0.002, "x_ohm": 0}
        ),
        loads=row(load="l", bus=names[-1], p_kw=1000),
        generators=None,
        slack_bus="0",
    )
    result = lemopt.solve(instance)
    assert_usable(result)
    root = np.sqrt(1 - 4 * 0.002 * (size - 1) / 100)  # of one resistor
    assert result.metrics["min_v_pu"] == approx((1 + root) / 2, rel=1e-7)
    assert result.tables["buses"]["price_p"].max() == approx(0.1 / root, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "name"),
    [
        ("buses", "v_pu", "ac_voltages"),
        ("buses", "p_kw", "balance"),
        ("lines", "q_kvar", "ac_flows"),
        ("loads", "p_kw", "device_limits"),
        ("loads", "q_kvar", "thermal_limits"),
        ("loads", "payment", "payments"),
        ("buses", "price_p", "best_reply"),
        ("generators", "p_kw", "cost"),
        ("storage", "energy_kwh", "storage"),
    ],
)
def test_each_check_notices_a_wrong_table(table, column, name):
    _, [(result, checks)] = audited(with_everything())
    assert not failures(checks, result)
    result.tables[table][column] *= 1.01
    assert name in failures(checks, result)


@pytest.mark.parametrize("suffix", ["lp", "nl"])
@pytest.mark.parametrize("case", ["baran33", "storage", "periods"])
def test_exports_solve_in_scip_to_the_same_cost(case, suffix, tmp_path):
    made = {"storage": with_everything(), "periods": lemopt.generate("primary", 6, 3)}
    instance = made.get(case, case)
    lemopt.export(instance, path := tmp_path / f"model.{suffix}")
    assert scip_objective(path) == approx(lemopt.solve(instance).metrics["cost"], rel=1e-5)


def test_the_page_and_its_lp_file_match_the_model(tmp_path):
    assert_page_matches("primary.md", lemopt.build(with_everything()))
    assert_lp_matches("primary.lp", lemopt.build(three_buses()), tmp_path)


def test_each_row_reaches_only_its_owners_neighbours():
    instance = with_everything()
    market, program = GridMarket.of(instance), compile_model(lemopt.build(instance))
    columns, rows = (owners(n, market, market.grid.feeder) for n in (program.columns, program.rows))
    assert min(columns.min(), rows.min()) == 0
    depth = market.grid.feeder.along(np.ones(2))
    at_row, at_column = program.A.nonzero()
    assert abs(depth[rows[at_row]] - depth[columns[at_column]]).max() == 1


@pytest.mark.parametrize(("size", "periods"), [(1, None), (2, 2), (50, 24)])
def test_generated_markets_clear_and_plot_after_saving(size, periods, tmp_path):
    result = lemopt.solve(lemopt.generate("primary", size, periods))
    assert result.status == "optimal"
    result.save(tmp_path / "out", report=False)
    titles = [axes.get_title("left") for axes in lemopt.load_result(tmp_path / "out").plot().axes]
    assert ("Price by bus and time" in titles) == bool(periods)
    assert "Voltage along the feeder" in titles


@pytest.mark.parametrize(
    ("table", "columns", "words"),
    [
        ("loads", {"p_min_kw": 60}, "p_min_kw': '60' is above p_kw"),
        ("loads", {"bus": "nowhere"}, "'nowhere' is not a bus"),
        ("prices", {"export_price": 0.2}, "is above price_p"),
    ],
)
def test_bad_input_is_named(table, columns, words):
    with pytest.raises(lemopt.InputError, match=words):
        changed(three_buses(), table, **columns)
