"""A device of the tests' own: a water tank, which must hold enough heat for what is drawn off."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from lemopt.data.result import Check
from lemopt.data.schema import Table, number, text
from lemopt.devices.base import LinkedDevice
from lemopt.devices.connections import AT_BUS
from lemopt.devices.offers import Offer

BOILERS = Table(
    "boilers",
    "Water heaters, which start empty",
    (
        text("boiler", "Its name"),
        AT_BUS,
        number("power_kw", "kW", "The most that it draws", at_least=0),
        number("tank_kwh", "kWh", "The most heat that it holds", at_least=0),
        number("use_kw", "kW", "The heat that is drawn off", at_least=0),
    ),
    key=("boiler",),
    required=False,
    ordered=(("use_kw", "power_kw"),),
)


@dataclass(frozen=True, eq=False)
class Boilers(LinkedDevice):
    TABLES, KEY, SIGN = (BOILERS,), "boiler", -1
    STATE, LINK, STATE_COLUMN = ("heat_before", "heat"), "heat_link", "heat_kwh"

    tank_kwh: np.ndarray
    use_kw: np.ndarray
    hours: float

    @classmethod
    def read(cls, instance, context):
        panel, at = cls.panel(instance, context)
        if not panel.names:
            return None
        most, tank, use = panel.values("power_kw"), panel.fixed("tank_kwh"), panel.fixed("use_kw")
        offers = Offer.of(0 * most, most, wanted=use), Offer.fixed(0 * most)
        return cls(panel.names, at, *offers, 0 * tank, tank, use, context.hours)

    def step(self, at, state, kw):
        return state + self.hours * (kw - self.use_kw)

    def reach(self, at, state, aim, known):
        ends = 0.0, state if aim is None else aim, self.tank_kwh
        return [
            np.clip((end - state) / self.hours + self.use_kw, 0, self.p.high[at]) for end in ends
        ]

    def add(self, m, data):
        tank, use = (dict(zip(self.names, v, strict=True)) for v in (self.tank_kwh, self.use_kw))
        self.add_opening(m, m.boilers, data)
        m.heat = pyo.Var(m.boilers, bounds=lambda m, b: (0, tank[b]))

        @m.Constraint(m.boilers)
        def heat_balance(m, b):
            return m.heat[b] == m.heat_before[b] + self.hours * (m.boiler_p[b] - use[b])

        return 0

    def checks(self, evidence):
        heat = self.column(evidence.tables, "heat_kwh")
        beyond = np.maximum(-heat, heat - self.tank_kwh) / self.tank_kwh
        return [*super().checks(evidence), Check("tanks", beyond, evidence.tolerance)]
