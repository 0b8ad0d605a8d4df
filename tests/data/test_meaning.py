"""Tables that are well formed, and mean something other than they seem to."""

import numpy as np
import pandas as pd
import pytest

import lemopt

FLAT = {"import_price": [0.3], "export_price": [0.1]}
DAYS = pd.date_range("2024-01-15", periods=3 * 96, freq="15min")
KWH = np.random.default_rng(0).uniform(0.1, 1, (len(DAYS), 3)).round(3)
LOAD = pd.DataFrame(KWH, columns=list("ABC")).assign(period=DAYS)


def made(**given):
    if "profiles" not in given:
        given.setdefault("load", LOAD)
    return lemopt.Instance("community", **{"tariffs": FLAT} | given)


def one_member(**columns):
    return made(profiles={"period": [1, 2], "member": "A"} | columns)


@pytest.mark.parametrize("title", ["load_wh", "load (Wh)", "Load [Wh]"])
def test_a_unit_of_energy_in_a_header_is_converted(title):
    assert one_member(**{title: [500, 250]}).tables["profiles"]["load_kwh"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize("title", ["load_kw", "pv [kW]"])
def test_power_is_never_renamed_to_energy(title):
    with pytest.raises(lemopt.InputError, match="times its hours") as refusal:
        one_member(**{title: 1}, **({} if "load" in title else {"load_kwh": 1}))
    assert "Rename" not in str(refusal.value)


def test_generation_under_another_name_is_not_lost():
    assert one_member(load_kwh=1, generation_kwh=2).tables["profiles"]["pv_kwh"].sum() == 4
    with pytest.raises(lemopt.InputError, match="pv_kwh"):
        one_member(load_kwh=1, pv_watts=2)
    with pytest.raises(lemopt.InputError, match="both gross and grid"):
        one_member(load_kwh=1, export_kwh=2)


def test_a_range_is_an_interval_and_no_offset():
    periods = ["15.01.2024 01:00-02:00", "15.01.2024 02:00-03:00"]
    found = made(load={"period": periods, "A": 1}).periods
    assert found.tolist() == [pd.Timestamp("2024-01-15 01:00"), pd.Timestamp("2024-01-15 02:00")]


def test_totals_are_refused_by_name():
    with pytest.raises(lemopt.InputError, match="'Total' is the sum"):
        made(load=LOAD.assign(Total=KWH.sum(axis=1).round(1)))
    market = lemopt.load("feeder20")
    buyers = market.tables["buyers"]
    total = buyers.iloc[:1].assign(buyer="Total", max_kwh=buyers["max_kwh"].sum())
    with pytest.raises(lemopt.InputError, match=r"'Total' is the sum"):
        market.replace(buyers=pd.concat([buyers, total]))
    with pytest.raises(lemopt.InputError, match="'B' only rises"):
        made(load=LOAD.assign(B=KWH[:, 1].cumsum()))


def test_unlikely_sizes_name_the_likely_unit():
    assert "likely Wh" in made(load=LOAD.assign(A=1000 * LOAD["A"])).warnings[0]
    assert "cents" in made(tariffs=FLAT | {"import_price": [30.8]}, currency="EUR").warnings[0]


@pytest.mark.parametrize(("step", "second"), [("h", 0), ("5min", 4), ("MS", 0)])
def test_prices_come_onto_the_readings_periods(step, second):
    start = "2024-01-01" if step == "MS" else DAYS[0]
    periods = pd.date_range(start, "2024-03-01", freq=step)
    tariffs = pd.DataFrame({"period": periods, "export_price": 0}).assign(
        import_price=lambda table: table.index / 1e4
    )
    prices = made(tariffs=tariffs).tables["tariffs"]["import_price"]
    assert len(prices) == len(DAYS) and prices[1] == pytest.approx(second / 1e4)
    if step != "MS":
        with pytest.raises(lemopt.InputError, match="no row for period"):
            made(tariffs=tariffs.drop(index=20))


def test_gaps_are_refused_or_filled_and_counted():
    load = LOAD.assign(A=LOAD["A"].mask(LOAD.index == 100))
    with pytest.raises(lemopt.InputError, match=r"zero.*typical"):
        made(load=load)
    for gaps, kwh in (("zero", 0), ("typical", KWH[[4, 196], 0].mean())):
        tables = lemopt.solve(made(load=load, gaps=gaps)).tables
        assert tables["bills"]["load_kwh"][0] == pytest.approx(load["A"].sum() + kwh)
        assert tables["data"]["filled_pct"].tolist() == pytest.approx([100 / len(DAYS), 0, 0])


def test_a_raw_export_gets_one_message():
    with pytest.raises(lemopt.InputError, match="lemopt meters") as refusal:
        made(profiles={"Datum": DAYS.astype(str), "Register": "Afname Dag", "Volume": 1})
    assert len(refusal.value.faults) == 1


def test_a_no_break_space_is_a_space(tmp_path):
    made(load={"period": [1], "flat\u00a01": 1}, members={"member": ["flat 1"]}).save(tmp_path)
    with (tmp_path / "instance.toml").open("a", encoding="utf-8") as file:
        file.write("spread\u00a0=\u00a00.25\n")
    assert lemopt.load(tmp_path).settings.spread == 0.25


def test_an_empty_table_of_traders_leaves_the_periods_to_the_prices():
    periods = pd.date_range("2026-01-05", periods=2, freq="h")
    instance = lemopt.Instance(
        "primary",
        slack_bus="a",
        buses={"bus": ["a", "b"], "vn_kv": 0.4},
        lines={"from_bus": ["a"], "to_bus": "b", "r_ohm": 0.05, "x_ohm": 0.02},
        loads=pd.DataFrame(columns=["period", "load", "bus", "p_kw"]),
        generators={"generator": ["g"], "bus": "b", "p_max_kw": 5},
        prices={"period": periods, "price_p": [0.1, 0.3]},
    )
    assert instance.periods.tolist() == periods.tolist()
