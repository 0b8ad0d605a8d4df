"""Generators, with a linear and a quadratic cost."""

from typing import Self

import numpy as np

from lemopt.data.instance import Instance
from lemopt.data.schema import ANY_PERIOD, Table, number, text
from lemopt.devices.base import Device
from lemopt.devices.connections import AT_BUS, Context
from lemopt.devices.offers import Offer, weight

GENERATORS = Table(
    "generators",
    "Local generation. A generator with no row in a period is off then",
    (
        ANY_PERIOD,
        text("generator", "Name of the generator"),
        AT_BUS,
        number("p_min_kw", "kW", "Least active output", default=0.0),
        number("p_max_kw", "kW", "Most active output"),
        number("q_min_kvar", "kvar", "Least reactive output", default=0.0),
        number("q_max_kvar", "kvar", "Most reactive output", default=0.0),
        number("price", "per kWh", "Cost of its energy", default=0.0),
        number("price_q", "per kvarh", "Cost of its reactive energy", default=0.0),
        weight("alpha_p", "kW", "Cost of the squared active output"),
        weight("alpha_q", "kvar", "Cost of the squared reactive output"),
    ),
    of_traders=True,
    key=("period", "generator"),
    required=False,
    ordered=(("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")),
)
HOLDS = number(
    "v_pu",
    "pu",
    "A voltage that it holds, with whatever reactive power that takes",
    required=False,
    above=0,
)


class Generators(Device):
    """(16) of the hierarchical paper, αP² + αQ², with a price beside it."""

    TABLES, KEY, SIGN = (GENERATORS,), "generator", 1
    TERMS = ("low", "high", "weight", "price")
    NETWORK_COLUMNS = (HOLDS,)

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Self:
        panel, at = cls.panel(instance, context)
        get, endless = panel.values, np.where(np.isnan(at.v_pu), 0.0, np.inf)
        p = Offer.of(get("p_min_kw"), get("p_max_kw"), price=get("price"), weight=get("alpha_p"))
        low, high = get("q_min_kvar") - endless, get("q_max_kvar") + endless
        q = Offer.of(low, high, price=get("price_q"), weight=get("alpha_q"))
        return cls(panel.names, at, p, q)
