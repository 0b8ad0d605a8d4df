"""Exports, the page in models/, the bundled case and the plots."""

import pyomo.environ as pyo
import pytest

import lemopt
from lemopt.markets.p2p.plots import comparison_plots
from lemopt.report.figures import draw
from tests.p2p.cases import METHODS, market, random_market
from tests.support import (
    assert_lp_matches,
    assert_page_matches,
    assert_usable,
    highs_objective,
    scip_objective,
)

STAGES = ("flow", "level1", "level2")
SMALLEST = [("a", "sell", 2, 1), ("b", "sell", 6, 1), ("x", "buy", 8, 1), ("y", "buy", 4, 1)]


@pytest.mark.parametrize(("stage", "metric"), [("level1", "level1_kwh"), ("level2", "welfare")])
@pytest.mark.parametrize(("case", "suffix"), [("village15", "lp"), (1, "mps"), (4, "lp")])
def test_both_levels_solve_alike_in_scip(case, stage, metric, suffix, tmp_path):
    instance = lemopt.load(case) if case == "village15" else random_market(case)
    path = tmp_path / f"model.{suffix}"
    lemopt.export(instance, path, stage)
    assert scip_objective(path) == pytest.approx(lemopt.solve(instance).metrics[metric])


def test_the_flow_export_reaches_the_ranked_optimum(tmp_path):
    instance = random_market(0)
    lemopt.export(instance, tmp_path / "flow.lp")
    metrics, prices = lemopt.solve(instance).metrics, instance.tables["blocks"]["price"]
    weighted = 4 * metrics["level1_kwh"] + 2 * metrics["traded_kwh"]
    expected = (prices.max() - prices.min()) * weighted + metrics["surplus"]
    assert highs_objective(tmp_path / "flow.lp") == pytest.approx(expected)


@pytest.mark.parametrize("stage", STAGES)
def test_only_the_milp_has_binaries(stage):
    model = lemopt.build("village15", stage, period=12)
    assert any(v.is_binary() for v in model.component_data_objects(pyo.Var)) == (stage != "flow")


@pytest.mark.parametrize("stage", STAGES)
def test_the_stored_lp_is_current(stage, tmp_path):
    model = lemopt.build(market(SMALLEST, [("a", "x")]), stage)
    assert_lp_matches(f"p2p-{stage}.lp", model, tmp_path)


def test_the_page_names_the_components():
    instance = market(SMALLEST, [("a", "x")])
    assert_page_matches("p2p.md", *(lemopt.build(instance, stage) for stage in STAGES))


def test_village15_compares_as_table_3():
    table = lemopt.compare("village15")
    table = table.set_index("method") if "method" in table else table
    assert list(table.index) == list(METHODS)
    welfare = table["welfare"].round(6)
    assert welfare["welfare"] >= welfare["two_level"] > welfare["unsupervised"] > welfare["tariff"]
    assert table.loc["tariff", ["traded_kwh", "accepted_blocks"]].tolist() == [0, 0]


def test_a_saved_result_plots(tmp_path):
    results = {method: lemopt.solve("village15", method) for method in ("two_level", "tariff")}
    results["two_level"].save(tmp_path / "out", report=False)
    titles = [axes.get_title("left") for axes in lemopt.load_result(tmp_path / "out").plot().axes]
    assert "Who trades with whom" in titles
    assert len(draw(list(comparison_plots(results).values())).axes) == 9


@pytest.mark.parametrize("size", [1, 2, 200])
def test_generated_markets_clear(size):
    instance = lemopt.generate("p2p", size, 2, seed=1)
    assert len(instance.tables["blocks"]) == 6 * size
    assert_usable(lemopt.solve(instance))
