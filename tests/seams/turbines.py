"""A device of the tests' own with no state: a wind turbine, whose output may be curtailed."""

from lemopt.data.schema import ANY_PERIOD, Table, number, text
from lemopt.devices.base import Device
from lemopt.devices.connections import AT_BUS
from lemopt.devices.offers import Offer

TURBINES = Table(
    "turbines",
    "Wind turbines",
    (
        ANY_PERIOD,
        text("turbine", "Its name"),
        AT_BUS,
        number("wind", "m/s", "The wind's speed", at_least=0),
        number("price", "per kWh", "Its cost of running"),
    ),
    key=("period", "turbine"),
    required=False,
)


class Turbines(Device):
    TABLES, KEY, SIGN = (TURBINES,), "turbine", 1

    @classmethod
    def read(cls, instance, context):
        panel, at = cls.panel(instance, context)
        most = (panel.values("wind") / 5) ** 3
        p = Offer.of(0 * most, most, wanted=most, price=panel.values("price"))
        return cls(panel.names, at, p, Offer.fixed(0 * most)) if panel.names else None
