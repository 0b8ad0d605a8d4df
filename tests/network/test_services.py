"""Services whose earth is off centre are healthy at 1 pu, whatever their voltage base."""

import pytest

import lemopt
from tests.network.engine import Engine, assert_same_state, by_node, imported, script, solved
from tests.network.test_tables import network, rows, transformer

HEAD = "New Circuit.c basekv=12.47 bus1=s\nNew Line.l s a r1=0.3 x1=0.4 r0=0.6 x0=1 c1=0 c0=0\n"
WIRE = "r1=0.01 x1=0.005 r0=0.01 x0=0.005 c1=0 c0=0 normamps=900"
OPEN_WYE = f"""
New Transformer.light phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.3
New Transformer.power phases=1 buses=[a.2 b.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
New Load.motor bus1=b conn=delta kv=0.24 kw=9
New Line.drop phases=2 bus1=b.1.2 bus2=h.1.2 {WIRE}
New Line.wild phases=1 bus1=b.3 bus2=w.3 {WIRE}
New Load.home phases=1 bus1=h.1 kv=0.12 kw=3
"""  # noqa: E501
CORNER = f"""
New Transformer.t buses=[a b.1.2.0] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=3
New Line.drop phases=2 bus1=b.1.2 bus2=h.1.2 {WIRE}
New Line.lamp phases=1 bus1=b.1 bus2=w.1 {WIRE}
New Load.motor bus1=h.1.2.0 conn=delta kv=0.48 kw=60
"""
TWO_PHASES = f"""New Circuit.c phases=2 basekv=0.24 bus1=s.1.2 r1=0.005 x1=0.005 r0=0.005 x0=0.005
New Line.drop phases=2 bus1=s.1.2 bus2=h.1.2 {WIRE}
New Load.home phases=1 bus1=h.1 kv=0.12 kw=3
"""
STAR_AT_NEUTRAL = f"""New Circuit.c basekv=0.4 bus1=s bus2=s.4.4.4 r1=0.01 x1=0.01 r0=0.01 x0=0.01
New Reactor.earth phases=1 bus1=s.4 bus2=s.0 r=2 x=0
New Line.cable phases=4 bus1=s.1.2.3.4 bus2=h.1.2.3.4 {WIRE}
New Reactor.rod phases=1 bus1=h.4 bus2=h.0 r=5 x=0
New Load.home phases=1 bus1=h.1.4 kv=0.23 kw=30
"""
SERIES_CAPACITOR = """
New Capacitor.series bus1=a bus2=b kv=0.5 kvar=300
New Load.plant bus1=b kv=12.47 kw=900
New Load.shop phases=1 bus1=b.2 kv=7.2 kw=200
"""


@pytest.mark.parametrize(
    ("text", "bases"),
    [
        (HEAD + OPEN_WYE, "12.47 0.24"),
        (HEAD + OPEN_WYE, "12.47 0.208"),
        (HEAD + OPEN_WYE, "12.47 0.24 0.208"),
        (HEAD + CORNER, "12.47 0.48"),
        (TWO_PHASES, "0.208"),
        (TWO_PHASES, "0.24"),
        (STAR_AT_NEUTRAL, "0.4"),
        (HEAD + SERIES_CAPACITOR, "12.47"),
    ],
    ids=lambda text: str(len(text)),
)
def test_a_healthy_service_is_in_the_middle_of_its_limits(text, bases, tmp_path):
    path = script(tmp_path, f"{text}Set voltagebases=[{bases}]\nCalcV")
    instance = imported(path)
    result = solved(instance)
    assert_same_state(result, Engine(path))
    assert instance.settings.limits == "hard" and "star points" not in instance.settings.description
    nodes = result.tables["nodes"].merge(instance.tables["buses"]).dropna(subset="service_v_pu")
    middle = (nodes["v_min_pu"] + nodes["v_max_pu"]) / 2
    assert (nodes["service_v_pu"] / middle).between(0.95, 1.01).all()


def test_a_typed_centre_tap_takes_either_nominal_voltage():
    def service(vn_kv, **sheet):
        buses = rows(*({"bus": b, "vn_kv": kv} for b, kv in (("s", 11), ("a", 11), ("b", vn_kv))))
        unit = rows(transformer(vector_group="centre_tap", phases="1", **sheet))
        return solved(network(buses=buses, transformers=unit, limits="hard"))

    whole, leg = service(0.24, to_kv=0.24), service(0.12 * 3**0.5, to_kv=0.24)
    for column in ("service_v_pu", "price_p"):
        assert by_node(whole)[column].tolist() == pytest.approx(by_node(leg)[column].tolist())
    with pytest.raises(lemopt.InputError, match="to_kv"):
        service(0.24)


def test_transformers_in_parallel_need_one_clock_number():
    units = rows(transformer(), transformer(transformer="u", vector_group="Dyn5"))
    with pytest.raises(lemopt.InputError, match="clock number"):
        network(transformers=units)
