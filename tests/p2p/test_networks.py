"""Peers on any network."""

import numpy as np
import pandas as pd
import pytest

import lemopt
from tests.network.engine import MIXED, Engine, imported, script
from tests.support import assert_usable


def test_both_power_flows_agree_on_a_balanced_feeder():
    balanced = lemopt.load("village15")
    phased = balanced.replace(players=balanced.tables["players"].assign(phases="1.2.3"))
    ours, theirs = lemopt.solve(phased), lemopt.solve(balanced)
    assert_usable(ours)
    assert ours.metrics == pytest.approx(
        theirs.metrics | {"max_unbalance_pct": 0}, abs=1e-6, nan_ok=True
    )
    for name, table in theirs.tables.items():
        pd.testing.assert_frame_equal(ours.tables[name][[*table]], table, atol=1e-6)


@pytest.fixture
def street(tmp_path):
    feeder = imported(path := script(tmp_path, MIXED))
    players = {"player": ["farm", "shed", "sun"], "bus": ["d", "e", "e"]}
    players |= {"phases": ["2", "1.3", "1"], "connection": ["wye", "delta", "wye"]}
    blocks = {"player": players["player"], "side": ["buy", "buy", "sell"], "kwh": [350, 260, 200]}
    tables = {n: t for n, t in feeder.tables.items() if n not in ("loads", "prices")}
    tariffs = {"import_price": [0.3], "export_price": [0.05]}
    market = {"players": players, "blocks": blocks | {"price": 0.2}, "tariffs": tariffs}
    return path, lemopt.Instance("p2p", **tables | market)


def test_phases_and_deltas_give_the_voltages_of_opendss(street):
    path, instance = street
    result = lemopt.solve(instance)
    assert_usable(result)
    wiring = instance.tables["players"].rename(columns={"player": "load"})
    powers = {"loads": wiring[["load"]].assign(p_kw=[350, 260, -200], q_kvar=0)}
    nodes = result.tables["nodes"].assign(price_p=0.0)
    given = (
        lemopt.Result("feasible", {"loads": wiring}),
        lemopt.Result("feasible", powers | {"nodes": nodes}),
    )
    theirs = Engine(path).replay(*given).v_pu()
    earthed = nodes[nodes["bus"].isin(list("abcde"))]
    names = earthed["bus"] + "." + earthed["phase"].astype(str)
    np.testing.assert_allclose(earthed["service_v_pu"], theirs[names], atol=1e-5, rtol=0)


def test_a_phase_that_is_not_there_is_refused(street):
    players = street[1].tables["players"]
    with pytest.raises(lemopt.InputError, match="has a phase that bus d lacks"):
        street[1].replace(players=players.assign(phases=None))
    idle = pd.concat([pd.DataFrame({"player": ["away"]}), players])
    assert_usable(lemopt.solve(street[1], players=idle))
    with pytest.raises(lemopt.InputError, match="phases need a feeder"):
        lemopt.generate("p2p", 4).replace(players={"player": ["p1"], "phases": "1"})
