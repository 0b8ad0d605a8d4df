"""Batteries as a device: their table, their model, and the rule that none goes both ways."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lemopt.data.instance import Instance
from lemopt.data.result import Check
from lemopt.data.schema import Table, number, text
from lemopt.devices.base import Data, Evidence, LinkedDevice, Prices, Values
from lemopt.devices.batteries import Batteries
from lemopt.devices.battery_value import least_bill
from lemopt.devices.connections import AT_BUS, Connections, Context
from lemopt.devices.offers import Offer, filled
from lemopt.errors import listing

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from lemopt.solvers import Program

GENTLE_ROUNDS = 6  # of fixing only the batteries that go both ways, before all are fixed
SHORT = 1e-3  # of the capacity: a battery that ends further below its start is named in a warning

STORAGE = Table(
    "storage",
    "Batteries. Each ends the horizon no emptier than it began",
    (
        text("storage", "Name of the battery"),
        AT_BUS,
        number("capacity_kwh", "kWh", "Most energy that it holds", at_least=0),
        number("power_kw", "kW", "Limit on charging and on discharging, at the bus", at_least=0),
        number("efficiency", "", "Share kept, each way", default=0.95, above=0, at_most=1),
        number(
            "initial_kwh",
            "kWh",
            "Energy at the start; half of the capacity without it",
            required=False,
            at_least=0,
        ),
    ),
    of_traders=True,
    key=("storage",),
    required=False,
    ordered=(("initial_kwh", "capacity_kwh"),),
)


@dataclass(frozen=True, eq=False)
class Storage(LinkedDevice):
    TABLES, KEY, SIGN, TERMS = (STORAGE,), "storage", 1, ()
    STATE, LINK, STATE_COLUMN = ("opening", "energy"), "storage_link", "energy_kwh"
    SETS, JUDGES_SCHEDULE = ("batteries",), True

    cells: Batteries
    hours: float
    is_pinned: bool = False

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Self:
        panel, at = cls.panel(instance, context)
        capacity, power, efficiency, initial = (
            panel.fixed(name) for name in ("capacity_kwh", "power_kw", "efficiency", "initial_kwh")
        )
        initial = filled(initial, capacity / 2)
        cells = Batteries(panel.names, at.bus, capacity, power, efficiency, initial, initial)
        return cls.of(cells, at, context)

    @classmethod
    def of(cls, cells: Batteries, at: Connections, context: Context) -> Self:
        """They are idle in a period that is cut short."""
        count = len(context.periods)
        is_whole = np.arange(count)[:, None] < (count if context.whole is None else context.whole)
        most = cells.most_kw(context.hours) * is_whole
        offers = Offer.of(-most, most), Offer.fixed(0 * most)
        return cls(cells.names, at, *offers, cells.initial_kwh, cells, context.hours)

    def _with(self, initial: np.ndarray, final: np.ndarray, **more: Any) -> Self:
        cells = replace(self.cells, initial_kwh=initial, final_kwh=final)
        return replace(self, initial=initial, cells=cells, **more)

    def _kw(self, drained_kwh: np.ndarray) -> np.ndarray:
        return -self.cells.charged(-drained_kwh) / self.hours

    def step(self, at: int, state: np.ndarray, kw: np.ndarray) -> np.ndarray:
        return np.clip(state + self.cells.gained(-self.hours * kw), 0, self.cells.capacity_kwh)

    def states(self, kw: np.ndarray) -> np.ndarray:
        return self.cells.stored(-self.hours * kw)

    def solved_states(self, values: Values, kw: np.ndarray) -> np.ndarray:
        """The model's own, so that the checks notice energy that was wasted."""
        return values("energy")

    def reach(
        self, at: int, state: np.ndarray, aim: np.ndarray | None, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ends = self.cells.capacity_kwh, self.initial if aim is None else aim, 0.0
        low, kw, high = (self._kw(state - e).clip(self.p.low[at], self.p.high[at]) for e in ends)
        return low, kw, high

    def window(
        self, rows: np.ndarray, known: np.ndarray | None, state: np.ndarray, reserve: bool
    ) -> Self:
        """Without a reserve, it needs only what the later periods could not put in."""
        cells, left = self.cells, len(self.p.low) - 1 - rows[-1]
        later = 0 if reserve else left * self.hours * cells.power_kw * cells.efficiency
        stored = state.clip(0, cells.capacity_kwh)
        return self.take(rows)._with(stored, np.maximum(cells.final_kwh - later, 0))

    def pinned(self, at: int, state: np.ndarray, kw: np.ndarray) -> Self:
        state = state.clip(0, self.cells.capacity_kwh)
        low, _, high = self.reach(at, state, None, None)
        held = Offer.fixed(kw.clip(low, high))
        return self.take([at])._with(state, 0 * state, p=held, is_pinned=True)

    def unbound_at_end(self) -> Self:
        return self._with(self.initial, 0 * self.initial)

    def parameters(self) -> Data:
        if not self.names:
            return {}
        is_last = np.arange(len(self.p.low))[:, None] == len(self.p.low) - 1
        data = super().parameters()
        data["closing_low"] = np.where(is_last, self.cells.final_kwh, -np.inf)
        if self.is_pinned:
            data |= {"charge_kw": (-self.p.low).clip(0), "discharge_kw": self.p.low.clip(0)}
        return data

    def add(self, m: ConcreteModel, data: Data) -> Any:
        """The convex hull of charging or discharging, so that a full battery cannot burn energy."""
        import pyomo.environ as pyo

        from lemopt.solvers.params import add_params, bound, keyed

        cells, hours = self.cells, self.hours
        index = m.batteries = pyo.Set(initialize=self.names)
        if not self.names:
            return 0
        power, capacity, efficiency = (
            keyed(index, values)
            for values in (cells.power_kw, cells.capacity_kwh, cells.efficiency)
        )
        m.charge, m.discharge = (pyo.Var(index, bounds=(0, None)) for _ in range(2))
        for name in ("charge", "discharge") * self.is_pinned:
            add_params(m, index, data, f"{name}_kw")
            bound(m.component(name), *[m.component(f"{name}_kw")] * 2)
        self.add_opening(m, index, data)
        add_params(m, index, data, "closing_low")
        m.energy = pyo.Var(index, bounds=lambda m, s: (m.closing_low[s], None))
        m.energy.set_values(keyed(index, self.initial), skip_validation=True)
        cells.add_balance(m, hours, [index], m.opening.__getitem__, m.energy)

        @m.Constraint(index)
        def storage_power(m: ConcreteModel, s: str) -> Any:
            return m.charge[s] + m.discharge[s] <= power[s]

        @m.Constraint(index)
        def storage_room(m: ConcreteModel, s: str) -> Any:
            return m.opening[s] + hours * efficiency[s] * m.charge[s] <= capacity[s]

        @m.Constraint(index)
        def storage_stock(m: ConcreteModel, s: str) -> Any:
            return m.opening[s] - hours / efficiency[s] * m.discharge[s] >= 0

        return 0

    def power(self, m: ConcreteModel) -> tuple[list[Any], list[Any]]:
        return [m.discharge[s] - m.charge[s] for s in self.names], [0] * len(self.names)

    def own_power(self, values: Values) -> np.ndarray:
        return values("discharge") - values("charge")

    def values(self, kw: np.ndarray) -> Data:
        return super().values(kw) | {"charge": (-kw).clip(0), "discharge": kw.clip(0)}

    def units(self, kw: np.ndarray) -> Data:
        capacity = self.cells.capacity_kwh
        kw = np.minimum(kw, np.minimum(self.cells.power_kw, capacity / self.hours))
        kwh = np.minimum(capacity, 100 * self.hours * kw)
        power, energy = (np.where(kw > 0, size, 1.0) for size in (kw, kwh))
        return {"charge": power, "discharge": power, "opening": energy, "energy": energy}

    def restricted(
        self, program: Program, x: np.ndarray, noise_kw: np.ndarray, rounds: int
    ) -> Program | None:
        """With one direction closed to each battery that goes both ways."""
        if not self.names:
            return None
        columns = [program.columns.where(name) for name in ("charge", "discharge")]
        charge, discharge = (x[at].reshape(-1, len(self.names)) for at in columns)
        both = np.minimum(charge, discharge) * (1 - self.cells.efficiency**2) > noise_kw
        both &= (program.upper[columns] > 0).all(axis=0).reshape(both.shape)
        if not both.any():
            return None
        filling = charge * self.cells.efficiency**2 >= discharge
        closed = np.where(filling.ravel(), columns[1], columns[0])
        return program.fixing(closed if rounds >= GENTLE_ROUNDS else closed[both.ravel()], 0.0)

    def repaired(self, values: Values) -> Data:
        """The kW that store as much, in one direction at a time."""
        kept = self.cells.efficiency
        stored = values("charge") * kept - values("discharge") / kept
        return {"charge": stored.clip(0) / kept, "discharge": (-stored).clip(0) * kept}

    def checks(self, evidence: Evidence) -> list[Check]:
        """The energy follows from the net power, which rules out charging while discharging."""
        if not self.names:
            return []
        cells = self.cells
        kw, energy = (self.column(evidence.tables, name) for name in ("p_kw", "energy_kwh"))
        faults_kwh = [
            abs(
                np.diff(energy, axis=0, prepend=self.initial[None]) - cells.gained(-kw) * self.hours
            ),
            np.maximum(-energy, energy - cells.capacity_kwh),
            cells.final_kwh - energy[-1:],
        ]
        faults = np.vstack(faults_kwh) / (self.hours * evidence.total_kva)
        return [Check("storage", faults, evidence.tolerance)]

    def regret(self, power: np.ndarray, prices: Prices) -> float:
        """What any could earn beyond its schedule. At a negative price no such bound is tight."""
        hours, price, fee = self.hours, prices.price.real, prices.fee
        beside, net = hours * prices.beside_kw, hours * (prices.beside_kw - power.real)
        bill = (price * net + fee * net.clip(0)).sum(axis=0)
        money = hours * prices.usual.sum() * np.maximum(self.cells.most_kw(hours), prices.size[0])
        regrets = [
            (bill[at] - least_bill(self.cells, at, hours, beside[:, at], own + fee[:, at], own))
            / money[at]
            for at, own in enumerate(price.T)
            if not own.min() < 0
        ]
        return float(np.max(regrets, initial=0.0))

    def findings(self, kw: np.ndarray, forecast: bool) -> list[str]:
        short = self.initial - self.states(kw)[-1] > SHORT * self.cells.capacity_kwh
        if not (short := short & (self.cells.final_kwh < self.initial)).any():
            return []
        names = listing(np.array(self.names, object)[short])
        return [f"The storage {names} left its plan, and ends with less energy than it began with."]
