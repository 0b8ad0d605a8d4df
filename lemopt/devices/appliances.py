"""Vehicles and heat pumps as one device: a load that may move in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lemopt.data.agreement import apart, labels
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.panel import long_table
from lemopt.data.result import Check
from lemopt.devices import heat_pumps, vehicles
from lemopt.devices.base import Data, Evidence, LinkedDevice, Prices, Tables
from lemopt.devices.connections import Connections, Context, Positions
from lemopt.devices.levels import Appliances, add_level_balance
from lemopt.devices.loads import Loads
from lemopt.devices.offers import Offer, Rows
from lemopt.errors import listing

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

KEYS = {"vehicles": "vehicle", "heat_pumps": "heat_pump"}
MOST_CELLS = 20_000_000  # periods times appliances


def _listed(instance: Instance) -> pd.DataFrame:
    """A row for each appliance, in order: its `name`, `bus`, `table` and any wiring."""
    parts = [
        vehicles.identity(instance.tables[table], key).drop_duplicates().assign(table=table)
        for table, key in KEYS.items()
        if table in instance.tables
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def read_appliances(instance: Instance, positions: Positions, step: int = 1) -> Appliances:
    """With a row for every `step` periods."""
    starts = np.arange(0, len(instance.periods), step)
    if not len(known := _listed(instance)):
        none, timed = np.zeros(0), np.zeros((6, len(starts), 0))
        return Appliances([], [], none.astype(int), none > 0, none, none, none, *timed)
    edges = np.r_[starts, len(instance.periods)]
    hours = np.diff(edges)[:, None] * instance.period_hours
    parts = [
        module.read(instance, edges, hours)
        for table, module in zip(KEYS, (vehicles, heat_pumps), strict=True)
        if table in instance.tables
    ]
    return Appliances(
        known["name"].tolist(),
        known["bus"].tolist(),
        positions(known["bus"]),
        (known["table"] == "vehicles").to_numpy(),
        **{name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]},
    )


@dataclass(frozen=True, eq=False)
class ShiftableLoads(LinkedDevice):
    """Their power stands among the loads', and their results in a table for each type."""

    TABLES = (vehicles.VEHICLES, heat_pumps.HEAT_PUMPS, heat_pumps.WEATHER)
    KEY, SIGN, TERMS = Loads.KEY, Loads.SIGN, Loads.TERMS
    STATE, LINK = ("level_before", "level"), "level_link"
    SETS, JUDGES_SCHEDULE = ("appliances",), True

    levels: Appliances

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Self | None:
        own = read_appliances(instance, context.positions, context.step)
        if len(own.keep) > len(context.periods):
            own = own.during(slice(len(context.periods)))
        at = Connections.of(_listed(instance), context.positions)
        return cls.of(own, at) if own.names else None

    @classmethod
    def of(cls, own: Appliances, at: Connections, kw: np.ndarray | None = None) -> Self:
        """Free to draw up to their power, or else held at `kw`."""
        p = Offer.of(0 * own.most_kw, own.most_kw, own.usual_kw) if kw is None else Offer.fixed(kw)
        return cls(own.labels, at, p, Offer.fixed(0 * own.most_kw), own.initial, own)

    @classmethod
    def validate(cls, instance: Instance, faults: Faults, step: int) -> None:
        """Names each stay and each band that cannot be met."""
        tables, before = instance.tables, len(faults.errors)
        if (cells := len(_listed(instance)) * len(instance.periods) // step) > MOST_CELLS:
            problem = f"{cells:,} periods of appliances are over the limit of {MOST_CELLS:,}"
            faults.table("vehicles", problem, "Take fewer periods at a time.")
            return
        for table, module in zip(KEYS, (vehicles, heat_pumps), strict=True):
            if table in tables:
                module.validate(instance, faults, step)
        if len(faults.errors) > before:
            return
        own = read_appliances(instance, np.zeros_like, step)
        if "heat_pumps" in tables:
            heat_pumps.validate_bands(instance, faults, step, own)
        if "loads" in tables:
            problem = "is the name of an appliance in the model"
            taken = tables["loads"]["load"].isin(own.labels)
            faults.rows("loads", taken, "load", problem, "Rename it.")

    def take(self, rows: Rows) -> Self:
        return replace(super().take(rows), levels=self.levels.take(rows))

    def during(self, rows: Rows) -> Self:
        return self.of(self.levels.during(rows), self.at)

    def step(self, at: int, state: np.ndarray, kw: np.ndarray) -> np.ndarray:
        return self.levels.step(at, state, kw)

    def reach(
        self, at: int, state: np.ndarray, aim: np.ndarray | None, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = self.levels
        low, high = (bound[at] for bound in own.viable)
        if known is not None:
            plan = own.expected(at + np.arange(len(known)), known, state, False)
            low, high = (bound[0] for bound in plan.viable)
        ends = np.minimum(low, high), own.aim if aim is None else aim, high
        least, kw, most = (own.power_for(at, state, end) for end in ends)
        return least, kw, most

    def window(
        self, rows: np.ndarray, known: np.ndarray | None, state: np.ndarray, reserve: bool
    ) -> Self:
        return self.of(self.levels.expected(rows, known, state, reserve), self.at)

    def pinned(self, at: int, state: np.ndarray, kw: np.ndarray) -> Self:
        """As far as a thermostat lets the planned power stand in the true weather."""
        own = self.levels
        kw = kw.clip(*(own.power_for(at, state, bound[at]) for bound in (own.low, own.high)))
        one = own.take([at])
        one = replace(one, initial=state, low=one.low - np.inf, high=one.high + np.inf)
        return self.of(one, self.at, kw[None])

    def parameters(self) -> Data:
        own = ("keep", "gain", "drift", "low", "high")
        return super().parameters() | {f"level_{n}": getattr(self.levels, n) for n in own}

    def add(self, m: ConcreteModel, data: Data) -> Any:
        import pyomo.environ as pyo

        from lemopt.solvers.params import add_params, keyed

        index = m.appliances = pyo.Set(initialize=self.names)
        add_params(
            m, index, data, *(f"level_{n}" for n in ("keep", "gain", "drift", "low", "high"))
        )
        self.add_opening(m, index, data)
        add_level_balance(m, [index], m.level_before.__getitem__, m.load_p.__getitem__)
        m.level.set_values(keyed(index, self.initial), skip_validation=True)
        return 0

    def units(self, kw: np.ndarray) -> Data:
        step = (self.levels.gain * self.levels.most_kw).max(axis=0)
        return dict.fromkeys(self.STATE, np.maximum(step, 1.0))

    def _by_table(self, place: str) -> dict[str, tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Which of them each result table lists, and its columns that name them."""
        own = self.levels
        names, places = np.array(own.names, object), np.array(own.places, object)
        return {
            table: (its, {key: names[its], place: places[its]})
            for (table, key), its in zip(
                KEYS.items(), (own.is_vehicle, ~own.is_vehicle), strict=True
            )
            if its.any()
        }

    def tables(self, periods: pd.Index, place: str, state: Any, **columns: Any) -> Tables:
        made, columns = {}, {name: v for name, v in columns.items() if name != "q_kvar"}
        for table, (its, naming) in self._by_table(place).items():
            more = {"temperature_c": self.states(columns["p_kw"])} if table == "heat_pumps" else {}
            cells: dict[str, Any] = {name: v[:, its] for name, v in (columns | more).items()}
            key = KEYS[table]
            made[table] = long_table(periods, key, naming[key], **{place: naming[place]} | cells)
        return made

    def column(self, tables: Tables, name: str) -> np.ndarray:
        if name == "q_kvar":
            return np.zeros(self.p.low.shape)
        parts = (tables[table][name].to_numpy() for table in self._by_table(""))
        return np.hstack([cells.reshape(len(self.p.low), -1) for cells in parts])

    def mislabelled(self, evidence: Evidence) -> int:
        return sum(
            labels(evidence.tables[table], evidence.periods, **naming)
            for table, (_, naming) in self._by_table(evidence.place).items()
        )

    def checks(self, evidence: Evidence) -> list[Check]:
        """After a wrong forecast, a pump that runs flat out, or not at all, may miss its band."""
        own, kw = self.levels, self.column(evidence.tables, "p_kw")
        level, size = self.states(kw), np.maximum(own.most_kw.max(axis=0), 1.0)
        under, over = own.low - level, level - own.high
        if evidence.forecast:
            under = np.where(~own.is_vehicle & (kw >= own.most_kw - 1e-5 * size), 0.0, under)
            over = np.where(~own.is_vehicle & (kw <= 1e-5 * size), 0.0, over)
        missed = np.maximum(under, over) / np.maximum(size * own.gain.max(axis=0), 1.0)
        found, worst = [], np.maximum(missed, self.outside(kw) / size)
        for table, (its, _) in self._by_table("").items():
            faults, name = [worst[:, its].max(), self.mislabelled(evidence)], "vehicle_energy"
            if table == "heat_pumps":
                faults.append(apart(evidence.tables[table]["temperature_c"], level[:, its]))
                name = "home_band"
            found.append(Check(name, faults, 1e-4))
        return found

    def regret(self, power: np.ndarray, prices: Prices) -> float:
        """What any could save by drawing at other times. Under a fee, its price is not known."""
        price, own = prices.price.real, self.levels
        if prices.fee.any() or np.isnan(price).any():
            return 0.0 if prices.fee.any() else np.inf
        money = (prices.usual * np.maximum(own.most_kw, prices.size[0])).sum(axis=0)
        return float((((price * power.real).sum(axis=0) - own.least_cost(price)) / money).max())

    def findings(self, kw: np.ndarray, forecast: bool) -> list[str]:
        if not forecast:
            return []
        own, level = self.levels, self.states(kw)
        missed = np.maximum(own.low - level, level - own.high).max(axis=0, initial=0)
        if not (its := ~own.is_vehicle & (missed > 1e-3)).any():
            return []
        names = listing(np.array(own.names, object)[its])
        return [
            f"The forecast of the weather was wrong, and {names} missed its band, or its first "
            f"temperature at the end, by up to {missed[its].max():.3g} °C."
        ]
