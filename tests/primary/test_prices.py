import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import lemopt
from lemopt.markets.grid.prices import PARTS
from tests.primary.feeders import at, changed, cost_of_more, flexible33, row, three_buses
from tests.support import assert_usable


@pytest.mark.parametrize(
    ("options", "status"),
    [({}, "optimal"), ({"solver": "ipopt"}, "optimal"), ({"method": "ac"}, "feasible")],
)
def test_reference_values(options, status):
    if options:
        pytest.importorskip("cyipopt")
    result = lemopt.solve("baran33", **options)
    assert_usable(result)
    assert result.status == status
    assert result.metrics["loss_kwh"] == approx(202.677, rel=1e-5)
    assert result.metrics["min_v_pu"] == approx(0.913090, rel=1e-5)
    assert at(result, "price_p", "18") == approx(0.0229445, rel=1e-4)
    assert at(result, "price_p", "33") == approx(0.0225311, rel=1e-4)


def limited(limit, minutes):
    instance = flexible33(period_minutes=minutes, loss_price=0.02)
    if limit == "voltage":
        return changed(instance, "buses", v_min_pu=0.93)
    lines = instance.tables["lines"]
    return changed(instance, "lines", s_max_kva=np.where(lines["to_bus"] == "7", 1000, np.nan))


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("limit", ["congestion", "voltage"])
def test_prices_are_finite_differences(limit, minutes):
    instance = limited(limit, minutes)
    result = lemopt.solve(instance)
    assert_usable(result)
    other = "voltage" if limit == "congestion" else "congestion"
    assert at(result, f"price_{limit}", "18") > 0.01
    assert not result.tables["buses"][f"price_{other}"].any()
    for bus in ("1", "18", "33"):
        assert at(result, "price_p", bus) == approx(cost_of_more(instance, bus, 0.2), rel=1e-4)
    reactive = cost_of_more(instance, "18", 0.2, "q_kvar")
    assert at(result, "price_q", "18") == approx(reactive, rel=1e-4)


@pytest.mark.parametrize("limit", ["congestion", "voltage"])
def test_the_loss_part_is_the_marginal_loss_at_the_same_dispatch(limit):
    """Frozen, and without limits, the market has no other part left."""
    instance = limited(limit, 60)
    result = lemopt.solve(instance)
    frozen = changed(instance, "loads", p_kw=result.tables["loads"]["p_kw"], p_min_kw=np.nan)
    frozen = changed(changed(frozen, "buses", v_min_pu=0.5), "lines", s_max_kva=np.nan)
    assert at(result, "price_energy", "18") == approx(0.05)
    assert at(result, "price_loss", "18") == approx(cost_of_more(frozen, "18", 1) - 0.05, rel=1e-4)
    buses = result.tables["buses"]
    assert buses[list(PARTS)].sum(axis=1).to_numpy() == approx(buses["price_p"].to_numpy())


def test_both_limits_at_once_each_get_their_own_part():
    """A part is the limit's shadow price times how far one more kW pushes against that limit."""
    instance = changed(limited("congestion", 60), "buses", v_min_pu=0.935)
    instance = changed(instance, "lines", s_max_kva=0.8 * instance.tables["lines"]["s_max_kva"])
    result = lemopt.solve(instance)
    ratings = instance.tables["lines"]["s_max_kva"]
    tighter, looser = (changed(instance, "lines", s_max_kva=ratings + kva) for kva in (-0.1, 0.1))
    shadow = (lemopt.solve(tighter).metrics["cost"] - lemopt.solve(looser).metrics["cost"]) / 0.2
    loads = result.tables["loads"]
    frozen = changed(changed(instance, "buses", v_min_pu=0.5), "lines", s_max_kva=2 * ratings)
    pushed = []
    for kw in (-0.5, 0.5):
        p_kw = loads["p_kw"] + kw * (instance.tables["loads"]["bus"] == "18")
        flows = lemopt.solve(changed(frozen, "loads", p_kw=p_kw, p_min_kw=np.nan)).tables["lines"]
        pushed.append(flows["loading_pct"].max() * 16)
    assert at(result, "price_voltage", "18") > 1e-3 < shadow
    assert at(result, "price_congestion", "18") == approx(shadow * np.diff(pushed)[0], rel=1e-3)


def test_a_marginal_generator_sets_its_bus_price():
    result = lemopt.solve(three_buses())
    assert_usable(result)
    assert at(result, "price_p", "end") == approx(0.3, rel=1e-5)
    assert result.tables["loads"].set_index("load")["p_kw"]["farm"] == approx(35, rel=1e-5)
    assert result.tables["lines"]["loading_pct"].max() == approx(100)


def test_reverse_flow_is_limited_at_the_end_where_it_enters():
    instance = three_buses(generators=row(generator="pv", bus="end", p_max_kw=200))
    result = lemopt.solve(instance)
    assert_usable(result)
    assert np.hypot(at(result, "p_kw", "end"), at(result, "q_kvar", "end")) == approx(30, rel=1e-6)
    assert at(result, "price_congestion", "end") < 0
    assert at(result, "price_p", "end") == approx(0, abs=1e-6)


@pytest.mark.parametrize(("pv_kw", "price"), [(10, 0.1), (200, 0.04)])
def test_export_price_holds_for_reverse_flow(pv_kw, price):
    instance = three_buses(
        generators=row(generator="pv", bus="mid", p_max_kw=pv_kw),
        lines=three_buses().tables["lines"].drop(columns="s_max_kva"),
        prices=row(price_p=0.1, export_price=0.04),
    )
    result = lemopt.solve(instance)
    assert_usable(result)
    assert at(result, "price_p", "grid") == approx(price)
    assert at(result, "price_p", "end") == approx(cost_of_more(instance, "end", 0.05), rel=1e-4)


@pytest.mark.parametrize(("offer", "price"), [(0.3, 0.1), (0.07, 0.07)])
def test_with_no_load_the_price_is_that_of_the_first_kwh(offer, price):
    instance = three_buses(
        loads=pd.DataFrame(columns=["load", "bus", "p_kw"]),
        generators=row(generator="g", bus="end", p_max_kw=10, price=offer),
        prices=row(price_p=0.1, export_price=0.04),
    )
    result = lemopt.solve(instance)
    assert_usable(result)
    assert result.tables["buses"]["price_p"].to_numpy() == approx(price, rel=1e-6)


@pytest.mark.parametrize("ohm", [0, 1e-12, 1e-8, 1e-6, 1e-4])
def test_a_switch_changes_no_price(ohm):
    instance = lemopt.load("baran33")
    buses, lines = instance.tables["buses"], instance.tables["lines"]
    moved = lines.assign(from_bus=lines["from_bus"].replace("6", "6b"))
    switch = row(line="switch", from_bus="6b", to_bus="6", r_ohm=ohm, x_ohm=ohm)
    result = lemopt.solve(
        instance.replace(
            buses=pd.concat([buses, row(bus="6b", vn_kv=12.66)]), lines=pd.concat([moved, switch])
        )
    )
    assert_usable(result)
    assert result.status == "optimal"
    assert at(result, "price_p", "18") == approx(
        at(lemopt.solve(instance), "price_p", "18"), rel=1e-5
    )


def test_an_added_limit_is_honoured_and_priced_as_congestion():
    def cap(model):
        model.cap = pyo.Constraint(expr=model.base_kva["6"] * model.flow_p["6"] <= 800)

    instance = flexible33()
    result = lemopt.solve(instance, customize=cap)
    assert_usable(result)
    assert result.tables["lines"].set_index("line")["p_kw"]["6"] == approx(800)
    assert at(result, "price_congestion", "18") > 0.01
    expected = cost_of_more(instance, "18", 0.2, customize=cap)
    assert at(result, "price_p", "18") == approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_lv", "1-MV-comm--0-sw"])
def test_real_feeders_match_pandapower(name):
    pp = pytest.importorskip("pandapower")
    if name.startswith("c"):
        net = getattr(pytest.importorskip("pandapower.networks"), name)()
    else:
        net = pytest.importorskip("simbench").get_simbench_net(name)
    instance = changed(lemopt.import_feeder(net), "buses", v_min_pu=0.8, v_max_pu=1.2)
    instance = changed(instance, "lines", s_max_kva=3 * instance.tables["lines"]["s_max_kva"])
    result = lemopt.solve(instance.replace(prices=row(price_p=0.1, price_q=0.0)))
    assert_usable(result)
    buses = result.tables["buses"].set_index("bus")
    buses = buses[buses.index.str.isdigit()]
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    theirs = net.res_bus["vm_pu"][buses.index.astype(int)]
    assert buses["v_pu"].to_numpy() == approx(theirs.to_numpy(), abs=1e-6)
    for bus in (buses["price_p"].idxmin(), buses["price_p"].idxmax()):
        probe, bought = pp.create_load(net, int(bus), 0), []
        for mw in (1e-4, -1e-4, 0):
            net.load.loc[probe, "p_mw"] = mw
            pp.runpp(net, numba=False, tolerance_mva=1e-10)
            bought.append(net.res_ext_grid["p_mw"].sum())
        assert buses["price_p"][bus] == approx(0.1 * (bought[0] - bought[1]) / 2e-4, rel=1e-5)
