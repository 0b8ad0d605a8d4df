"""Small synthetic instances with the tables and settings that `generate` leaves out."""

import numpy as np
import pandas as pd

import lemopt

PERIODS = pd.date_range("2026-01-05", periods=8, freq="3h", tz="Europe/Vienna")
PRICE = np.array([0.21, 0.18, 0.3, 0.26, 0.24, 0.33, 0.38, 0.27])
KW = np.array([1.0, 1.2, 3.1, 2.0, 1.7, 2.6, 4.2, 2.2])
SUN = np.array([0, 0, 1.0, 16, 19, 4, 0, 0])
LINE = {"from_bus": ["grid"], "to_bus": ["end"], "r_ohm": 0.2, "x_ohm": 0.1}
FEEDER = {"buses": {"bus": ["grid", "end"], "vn_kv": 0.4}, "lines": LINE, "slack_bus": "grid"}
PRICES = {"period": PERIODS, "price_p": PRICE, "price_q": 0}
LOADS = {"period": PERIODS, "load": "shop", "bus": "end", "p_kw": KW}


def appliances(**place):
    car = {"vehicle": ["car"], "arrives": PERIODS[1], "leaves": PERIODS[6], "energy_kwh": 20}
    home = {"heat_pump": ["home"], "cop": 3, "loss_kw_per_k": 0.25, "capacity_kwh_per_k": 8}
    return {
        "vehicles": car | {"power_kw": 4} | place,
        "heat_pumps": home | {"power_kw": 4, "min_c": 19, "max_c": 23} | place,
        "weather": {"period": PERIODS, "outdoor_c": SUN / 3 - 2},
        "timezone": "Europe/Vienna",
    }


def network():
    pairs = [(row, column) for row in (1, 2, 3) for column in range(1, row + 1)]
    matrix = pd.DataFrame(pairs, columns=["row", "column"]).assign(matrix="cable", x_ohm=0.08)
    ends = {"from_bus": ["station"], "to_bus": "end", "matrix": "cable", "matrix_length": 0.4}
    sheet = {"vector_group": "Dyn11", "s_kva": 100, "r_pct": 1.2, "x_pct": 4}
    shunt = {"element": ["capacitor"], "bus": "end", "node": 1, "other_bus": "end", "other_node": 1}
    return {
        "buses": {"bus": ["grid", "station", "end"], "vn_kv": [20, 0.4, 0.4]},
        "sources": {"source": ["mains"], "bus": "grid", "r_ohm": 0.5, "x_ohm": 2},
        "transformers": {"transformer": ["t"], "from_bus": "grid", "to_bus": "station"} | sheet,
        "matrices": matrix.assign(r_ohm=np.where(matrix["row"] == matrix["column"], 0.6, 0.3)),
        "lines": ends,
        "admittances": shunt | {"g_s": 0, "b_s": 0.01},
    }


def cases():
    """By folder name: the instance, and the method whose result is kept."""
    make, plans = lemopt.Instance, {"horizon_hours": 12, "forecast": "yesterday"}
    at_bus = appliances(bus="end") | {"prices": PRICES}
    yield "primary-devices", make("primary", loads=LOADS, **FEEDER | at_bus | plans), None

    pv = {"period": PERIODS, "generator": "pv", "bus": "end", "p_max_kw": SUN / 3, "phases": "1"}
    battery = {"storage": ["b"], "bus": "end", "capacity_kwh": 6, "power_kw": 2}
    devices = {"loads": LOADS | {"phases": "2"}, "generators": pv, "storage": battery}
    yield "network-tables", make("network", **network() | devices | at_bus), None

    asset = {"asset": ["shop"], "bus": "end", "beta_p": 0.1, "beta_q": 0.1, "p_kw": -1}
    tiers = {"assets": asset | {"profile": "day"}, "primary_minutes": 180, "price_cap": 1}
    tiers["profiles"] = {"period": PERIODS, "profile": "day", "factor": KW}
    yield "hierarchical-devices", make("hierarchical", **FEEDER | at_bus | tiers | plans), None

    tiers["assets"] |= {"phases": "2"}
    yield "hierarchical-network", make("hierarchical", **network() | at_bus | tiers), None

    peers = {
        "player": ["a", "b"],
        "bus": "end",
        "phases": ["1", "2.3"],
        "connection": [None, "delta"],
    }
    blocks = {"player": ["a", "b"], "side": ["buy", "sell"], "price": [0.25, 0.1], "kwh": [6, 4]}
    retail = {"import_price": [0.3], "export_price": [0.05]}
    yield (
        "p2p-network",
        make("p2p", **network(), players=peers, blocks=blocks, tariffs=retail),
        None,
    )

    meters = pd.concat(
        pd.DataFrame({"period": PERIODS, "member": name, "import_kwh": drawn, "export_kwh": fed})
        for name, drawn, fed in (("A", 3 * KW, 0.0), ("B", KW / 2, SUN))
    ).assign(estimated=0)
    members = {"member": ["A", "B"], "bus": "end", "phases": ["1", "2"], "key": [3, 1]}
    members |= {"tariff": ["town", "green"], "joins": [None, PERIODS[1]]}
    tariffs = {"tariff": ["town", "green", "green"], "import_price": [0.3, 0.33, 0.2]}
    tariffs |= {"from_time": [None, "06:00", "21:00"], "to_time": [None, "21:00", "06:00"]}
    tariffs |= {"export_price": 0.07, "sharing_fee": 0.04, "standing_charge": 0.3, "vat_pct": 20}
    people = {"profiles": meters, "members": members, "tariffs": tariffs, "local_price": 0.15}
    community = make("community", **network() | appliances(member="A") | people)
    yield "community-tables", community, "cascading_key"

    days, random = pd.RangeIndex(1, 17), np.random.default_rng(1)
    past = {"period": days, "price": random.uniform(0.1, 0.2, 16)}
    history = pd.concat(
        pd.DataFrame(past | {"player": name, "load_kwh": random.random(16)}).assign(
            pv_kwh=pv_kwh * random.random(16)
        )
        for name, pv_kwh in (("a", 0), ("b", 3))
    )
    tariff = {"import_price": [0.3], "export_price": [0.05]}
    for kind in ("household", "p2p"):
        instance = make(kind, history=history, tariffs=tariff, period_minutes=360, branches=2)
        yield f"{kind}-history", instance, None

    game = lemopt.generate("bidding", 5, 2, seed=1)
    wholesale = game.tables["tariffs"].assign(wholesale_price=0.15)
    yield "bidding-wholesale", game.replace(tariffs=wholesale), None
