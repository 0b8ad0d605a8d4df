import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import lemopt
from lemopt.devices.batteries import bounded_sum
from lemopt.markets.community.designs import nodal
from tests.community.communities import community, costs, one_line, random_community, three
from tests.support import (
    assert_lp_matches,
    assert_page_matches,
    assert_usable,
    highs_objective,
    scip_objective,
)


@pytest.mark.parametrize("count", [1, 2, 17, 400])
def test_the_blockwise_sum_is_the_plain_loop(count):
    steps, top = np.random.default_rng(count).normal(size=(count, 3)), np.array([0.5, 3, 50])
    level, expected = np.zeros(3), []
    for step in steps:
        level = np.clip(level + step, 0, top)
        expected.append(level)
    assert bounded_sum(steps, top) == pytest.approx(np.array(expected))


def test_a_battery_serves_its_owner_first():
    """It takes 2 kWh, then 1.75 to fill up, and gives back 2 and the last 0.4."""
    members = pd.DataFrame({"member": ["A"], "battery_kwh": 3, "battery_kw": 4})
    net = {"A": [-5, -5, 3, 3], "B": [1, 1, 1, 1]}
    result = lemopt.solve(
        community(net, members=members, battery_efficiency=0.8, period_minutes=30)
    )
    assert result.tables["periods"]["charged_kwh"].tolist() == pytest.approx([2, 1.75, -2, -0.4])
    assert result.tables["bills"]["baseline_cost"][0] == pytest.approx(3.6 * 0.3 - 6.25 * 0.1)


def test_the_optimum_lends_a_battery_to_all_and_pays_its_owner():
    result = lemopt.solve(three(battery_kwh=[0, 4, 0], battery_efficiency=1), "optimum")
    assert_usable(result)
    assert costs(result) == pytest.approx([-1.4, 0.95 - 0.4, 0.85])
    assert result.tables["schedule"]["stored_kwh"].tolist() == pytest.approx([0, 2, 0, 0, 0, 0])


def test_a_battery_does_not_burn_energy_at_a_negative_price():
    members = pd.DataFrame({"member": ["A"], "battery_kwh": 1, "battery_kw": 9})
    instance = community({"A": [0]}, -0.1, -0.2, members=members, battery_efficiency=0.5)
    assert lemopt.solve(instance, "optimum").metrics["total_cost"] == pytest.approx(-0.2)


@pytest.mark.parametrize("seed", range(6))
def test_another_solver_finds_the_same_optimum(seed, tmp_path):
    instance = random_community(seed, batteries=True)
    lemopt.export(instance, tmp_path / "model.lp")
    total = lemopt.solve(instance, "optimum").metrics["total_cost"]
    assert scip_objective(tmp_path / "model.lp") == pytest.approx(total, abs=1e-6)


def test_a_limit_added_to_the_optimum_holds():
    def cap(model):
        model.cap = pyo.Constraint(expr=model.charge[1, "B"] <= 0.5)

    instance = three(battery_kwh=[0, 4, 0], battery_efficiency=1)
    result = lemopt.solve(instance, "optimum", customize=cap)
    assert_usable(result)
    assert result.metrics["total_cost"] == pytest.approx(0.4 - 0.5 * 0.2)


def test_the_page_and_the_lp_file_are_current(tmp_path):
    model = lemopt.build(three(battery_kwh=[0, 4, 0], battery_efficiency=1))
    instance = three(battery_kwh=[0, 4, 0])
    with_fee = instance.replace(tariffs=instance.tables["tariffs"].assign(sharing_fee=0.02))
    assert_page_matches("community.md", model, lemopt.build(with_fee))
    assert_lp_matches("community.lp", model, tmp_path)


@pytest.mark.parametrize("stage", ["optimum", "two_step", "p2p", "strategic", "nodal"])
@pytest.mark.parametrize("period", [None, 2])
def test_every_stage_exports(stage, period, tmp_path):
    lemopt.export(three(), tmp_path / "model.lp", stage, period)
    objective = scip_objective(tmp_path / "model.lp")
    if stage in ("optimum", "nodal"):
        assert objective == pytest.approx(0.6 if period else 0.4, abs=1e-3)
    if stage == "optimum":
        assert highs_objective(tmp_path / "model.lp") == pytest.approx(objective)


@pytest.mark.parametrize("kind", ["welfare", "p2p", "bidding", "primary"])
def test_a_translation_can_be_saved_and_cleared(kind, tmp_path):
    instance = lemopt.generate("community", 6, 4)
    lemopt.derive(instance, kind).save(tmp_path / kind)
    derived = lemopt.load(tmp_path / kind)
    assert (derived.kind, list(derived.periods)) == (kind, list(instance.periods))
    assert_usable(lemopt.solve(derived))


def test_a_full_line_curtails_pv_and_its_price_falls_to_nothing():
    result = lemopt.solve(community({"A": [-6], "B": [4]}, **one_line("AB", kva=1)), "nodal")
    assert_usable(result)
    assert result.tables["periods"]["curtailed_kwh"][0] == pytest.approx(1, abs=1e-5)
    assert costs(result) == pytest.approx([0, 0], abs=1e-3)
    assert result.metrics["operator_surplus"] == pytest.approx(0.1, abs=1e-3)
    assert result.metrics["worst_saving"] == pytest.approx(-0.6, abs=1e-3)
    assert result.warnings == ["These pay more than with no market: A."]


@pytest.mark.parametrize("design", ["nodal", "optimum"])
def test_rounding_fails_no_check_where_nothing_flows(design):
    instance = community({"A": [0, 0]}, **one_line("A", ohm=0.05, battery_kwh=[2]))
    result = lemopt.solve(instance, design)
    assert_usable(result)
    assert costs(result) == pytest.approx([0], abs=1e-6)


def test_nodal_holds_the_voltage_that_the_others_raise():
    feeder = one_line("AB", ohm=0.5)
    instance = community({"A": [-60, -10], "B": [4, 4]}, **feeder)
    free, held = (lemopt.solve(instance, design) for design in ("mid_market", "nodal"))
    assert free.tables["periods"]["violations"].tolist() == [1, 0]
    assert_usable(held)
    assert held.tables["periods"]["max_v_pu"][0] == pytest.approx(1.1, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_batteries_of_one_shape_reach_the_least_bill_as_a_pool(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names, kwh = list("ABCDEF"), rng.choice([0, 2, 5, 9.0], 6)
    batteries = {"battery_kwh": kwh, "battery_kw": (kwh + (kwh == 0)) / rng.choice([2, 4], 6)}
    net = dict(zip(names, rng.normal(0, 3, (6, 24)), strict=True))
    feeder = one_line(names, ohm=0.05, **batteries)
    instance = community(net, rng.uniform(0.1, 0.4, 24), 0.05, **feeder)
    result = lemopt.solve(instance, "optimum")
    assert_usable(result)
    lemopt.export(lemopt.build(instance, "optimum"), tmp_path / "apart.lp")
    assert result.metrics["total_cost"] == pytest.approx(highs_objective(tmp_path / "apart.lp"))
    stored = result.tables["schedule"]["stored_kwh"].to_numpy().reshape(24, 6)
    shares = pd.DataFrame((stored / np.where(kwh, kwh, 1)).T[kwh > 0])
    by_shape = shares.groupby((kwh / batteries["battery_kw"])[kwh > 0])
    assert shares.max().max() > 0.1 and (by_shape.max() - by_shape.min()).max().max() < 1e-9


def test_a_chain_of_plans_has_the_prices_of_one_plan(monkeypatch):
    """A plan that began at midnight would put an arbitrary price on that night's energy."""
    hour = np.arange(120) % 24
    net = {"A": -8.0 * (abs(hour - 12) < 5), "B": 1 + np.arange(120) % 5 / 10}
    instance = community(net, **one_line("AB", ohm=0.05, battery_kwh=[0, 40]))
    whole = lemopt.solve(instance, "nodal")
    monkeypatch.setattr(nodal, "PLAN_CELLS", 0)
    chain = lemopt.solve(instance, "nodal")
    assert_usable(chain)
    assert (whole.status, chain.status) == ("optimal", "feasible")
    prices = [result.tables["periods"]["price"].tolist() for result in (chain, whole)]
    assert prices[0] == pytest.approx(prices[1], abs=1e-3)
    assert chain.metrics["total_cost"] == pytest.approx(whole.metrics["total_cost"], abs=1e-3)


def test_on_rural_lv_only_nodal_keeps_within_the_limits():
    instance = lemopt.load("rural-lv")
    free, held = (lemopt.solve(instance, design) for design in ("mid_market", "nodal"))
    assert_usable(held)
    assert free.metrics["violations"] > 0 == held.metrics["violations"]

    # The worst period again, by pandapower.
    pp = pytest.importorskip("pandapower")
    worst = free.tables["periods"].set_index("period")["max_loading_pct"].idxmax()
    readings = instance.tables["profiles"].set_index("period").loc[worst]
    schedule = held.tables["schedule"].set_index("period").loc[worst]
    for result, kwh in (
        (free, readings["load_kwh"] - readings["pv_kwh"]),
        (held, schedule.net_kwh),
    ):
        reported = result.tables["periods"].set_index("period").loc[worst]
        voltage, kva = _pandapower(pp, instance, 4 * kwh.to_numpy())
        assert voltage == pytest.approx(reported["max_v_pu"], abs=1e-6)
        assert 100 * kva / 160 == pytest.approx(reported["max_loading_pct"], abs=1e-3)


def _pandapower(pp, instance, kw):
    """The highest voltage, and the transformer's load. Impedances are per unit on 1 MVA."""
    net, tables = pp.create_empty_network(), instance.tables
    for bus in tables["buses"].itertuples():
        pp.create_bus(net, bus.vn_kv, index=int(bus.bus))
        pp.create_shunt(net, int(bus.bus), bus.shunt_kvar / 1000, bus.shunt_kw / 1000)
    for line in tables["lines"].itertuples():
        ends = int(line.from_bus), int(line.to_bus)
        pp.create_impedance(net, *ends, line.r_ohm / 0.4**2, line.x_ohm / 0.4**2, 1)
    pp.create_ext_grid(net, 0, instance.settings.slack_voltage_pu)
    pp.create_loads(net, tables["members"]["bus"].astype(int).to_numpy(), kw / 1000)
    pp.runpp(net, numba=False)
    flow = net.res_impedance.iloc[tables["lines"]["line"].tolist().index("transformer")]
    return net.res_bus.vm_pu.max(), 1000 * np.hypot(flow.p_to_mw, flow.q_to_mvar)


@pytest.mark.parametrize(("kva", "ohm", "given_up"), [(None, 0.05, 0), (100, 0, 0), (2, 0, 3)])
def test_nodal_curtails_unpaid_exports_only_as_the_feeder_needs(kva, ohm, given_up):
    instance = community({"A": [-6, -2], "B": [1, 3]}, exports=0.0, **one_line("AB", ohm, kva))
    result = lemopt.solve(instance, "nodal")
    assert_usable(result)
    curtailed = result.tables["periods"]["curtailed_kwh"].tolist()
    assert curtailed == pytest.approx([given_up, 0], abs=1e-3)
    assert costs(result) == pytest.approx([-0.6, 0.9], abs=1e-3)
