"""The seam for devices: all that a market on a grid asks of one type of them.

A subclass holds every device of its type, as arrays with a row for each period. A device whose
periods are independent states its table and its offers, and inherits the rest. One with a state,
such as a battery, is a `LinkedDevice`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from lemopt.data.agreement import apart, labels
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.panel import Panel, long_table
from lemopt.data.result import Check
from lemopt.data.rules import same_in_every_period
from lemopt.data.schema import Column, Table
from lemopt.devices.connections import Connections, Context
from lemopt.devices.offers import Offer, Rows

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from lemopt.solvers import Program

Data = dict[str, np.ndarray]  # by the name of a Param or a variable
Tables = dict[str, pd.DataFrame]
Values = Callable[[str], np.ndarray]  # a solution's variable, as periods by members


class Evidence(NamedTuple):
    """What a device's checks see."""

    tables: Tables
    periods: pd.Index
    total_kva: float
    tolerance: float
    place: str = "bus"  # or "member"
    forecast: bool = False  # whether plans rested on one


class Prices(NamedTuple):
    """What a device's schedule is judged at, by period and device."""

    price: np.ndarray  # of a kWh, plus 1j times that of a kvarh
    usual: np.ndarray  # the scale of prices in each period
    size: np.ndarray  # each device's usual kW, and its usual kvar
    fee: np.ndarray  # on all that its meter draws
    beside_kw: np.ndarray  # and what that meter draws beside it


@dataclass(frozen=True, eq=False)
class Device:
    """Powers are in its own direction: drawn if `SIGN` is −1, and supplied if it is 1."""

    TABLES: ClassVar[tuple[Table, ...]]  # its input; the first also names its result
    KEY: ClassVar[str]  # the column of its names. Its variables are KEY_p and KEY_q, over KEYs
    SIGN: ClassVar[int]
    TERMS: ClassVar[tuple[str, ...]] = ("low", "high", "weight", "wanted", "price")  # as Params
    SETS: ClassVar[tuple[str, ...]] = ()  # any other Sets of its names that `add` declares
    NETWORK_COLUMNS: ClassVar[tuple[Column, ...]] = ()  # beside `phases` and `connection`

    names: list[str]
    at: Connections
    p: Offer
    q: Offer

    # Input

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Self | None:
        """None where the instance has none, and its result needs no table of them."""
        raise NotImplementedError

    @classmethod
    def panel(cls, instance: Instance, context: Context) -> tuple[Panel, Connections]:
        """Its first table as arrays, and where each device stands."""
        if (rows := instance.tables.get(cls.TABLES[0].name)) is None:
            rows = cls.TABLES[0].filled(pd.DataFrame())
        panel = Panel.of(rows, cls.KEY, context.periods)
        first = rows.drop_duplicates(cls.KEY).set_index(cls.KEY).loc[panel.names]
        return panel, Connections.of(first, context.positions)

    @classmethod
    def validate(cls, instance: Instance, faults: Faults, step: int) -> None:
        """The rules across its rows."""
        table = cls.TABLES[0].name
        for column in ("bus", "member", "v_pu", "phases", "connection"):
            if column in instance.tables.get(table, ()):
                same_in_every_period(instance, faults, table, cls.KEY, column)

    def take(self, rows: Rows) -> Self:
        """Those rows of every array. A subclass's own arrays count if they have two axes."""
        timed = {n: v[rows] for n, v in vars(self).items() if getattr(v, "ndim", 0) == 2}
        return replace(self, p=self.p.during(rows), q=self.q.during(rows), **timed)

    def during(self, rows: Rows) -> Self:
        """For a market of those periods alone."""
        return self.take(rows)

    def forecast(self, rows: np.ndarray, known: np.ndarray | None) -> Self:
        """With the quantities of the `known` periods, if the true ones are not."""
        if known is None:
            return self.take(rows)
        p, q = (offer.forecast(rows, known) for offer in (self.p, self.q))
        return replace(self.take(known), p=p, q=q)

    @property
    def preferred(self) -> np.ndarray:
        """Its complex power where no market moves it."""
        return self.p.preferred + 1j * self.q.preferred

    # The model of one period. `Fleet` declares the offers' variables and costs.

    def parameters(self) -> Data:
        """Its own mutable Params, with a row for each period."""
        return {}

    def add(self, m: ConcreteModel, data: Data) -> Any:
        """Its own variables and constraints. Gives any hourly cost beyond its offers'."""
        return 0

    def power(self, m: ConcreteModel) -> tuple[list[Any], list[Any]]:
        """Each device's kW and kvar in the model."""
        p, q = (m.component(f"{self.KEY}_{part}") for part in "pq")
        return [p[name] for name in self.names], [q[name] for name in self.names]

    def own_power(self, values: Values) -> np.ndarray:
        """The same in a solution, for a device with no `TERMS` and so no offer in the model."""
        raise NotImplementedError

    def values(self, kw: np.ndarray) -> Data:
        """Its own variables at these powers, for a solver to start from."""
        return {}

    def units(self, kw: np.ndarray) -> Data:
        """The usual size of its own variables, from that of its power."""
        return {}

    def restricted(
        self, program: Program, x: np.ndarray, noise_kw: np.ndarray, rounds: int
    ) -> Program | None:
        """A narrower Program, if `x` breaks a rule of its own that the model has relaxed."""
        return None

    def repaired(self, values: Values) -> Data:
        """Other values for its variables, which keep that rule and leave its state the same."""
        return {}

    # Results

    def cost(self, power: np.ndarray) -> np.ndarray:
        """Of an hour, in each period."""
        return (self.p.cost(power.real) + self.q.cost(power.imag)).sum(axis=1)

    def tables(self, periods: pd.Index, place: str, state: Any, **columns: Any) -> Tables:
        return {self.TABLES[0].name: long_table(periods, self.KEY, self.names, **columns)}

    def column(self, tables: Tables, name: str) -> np.ndarray:
        """Of its result, by period and device."""
        return tables[self.TABLES[0].name][name].to_numpy().reshape(len(self.p.low), -1)

    def stated_power(self, tables: Tables) -> np.ndarray:
        return self.column(tables, "p_kw") + 1j * self.column(tables, "q_kvar")

    def mislabelled(self, evidence: Evidence) -> int:
        table = evidence.tables[self.TABLES[0].name]
        return labels(table, evidence.periods, **{self.KEY: self.names})

    def outside(self, power: np.ndarray) -> np.ndarray:
        """How far each power lies outside its range."""
        p, q = ((offer, part) for offer, part in ((self.p, power.real), (self.q, power.imag)))
        return np.maximum(*(np.maximum(o.low - x, x - o.high) for o, x in (p, q)))

    def checks(self, evidence: Evidence) -> list[Check]:
        """Of its own rules. The market checks its ranges, its costs and its payments."""
        return []

    def regret(self, power: np.ndarray, prices: Prices) -> float:
        """The most that any both gains from a move at its price and is free to move, as a share."""
        parts = (self.p, np.real, prices.size[0]), (self.q, np.imag, prices.size[1])
        regrets = []
        for offer, part, size in parts:
            made = part(power)
            marginal = offer.price + 2 * offer.weight * (made - offer.wanted)
            gain = self.SIGN * part(prices.price) - marginal
            slack = np.where(gain > 0, offer.high - made, made - offer.low)
            with np.errstate(divide="ignore", invalid="ignore"):
                move = np.fmin(slack, abs(gain) / (2 * offer.weight))
            regrets.append(np.minimum(abs(gain) / prices.usual, move / size))
        return float(np.max(regrets, initial=0.0))

    def findings(self, kw: np.ndarray, forecast: bool) -> list[str]:
        """Warnings about a schedule that is valid, but not what its owner hoped for."""
        return []


@dataclass(frozen=True, eq=False)
class LinkedDevice(Device):
    """Its active power moves a state, one number for each device, from period to period."""

    STATE: ClassVar[tuple[str, str]]  # its variables for the state before and after a period
    LINK: ClassVar[str]  # the constraint that joins them across periods
    STATE_COLUMN: ClassVar[str]  # in its result
    JUDGES_SCHEDULE: ClassVar[bool] = False  # whether `regret` knows its best schedule

    initial: np.ndarray

    def step(self, at: int, state: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """The state after period `at`."""
        raise NotImplementedError

    def reach(
        self, at: int, state: np.ndarray, aim: np.ndarray | None, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a bid: the least kW that its rules allow, those that lead to `aim`, and the most.

        There is no `aim` where no plan was found. `known` is as in `window`, for a plan from `at`.
        """
        raise NotImplementedError

    def window(
        self, rows: np.ndarray, known: np.ndarray | None, state: np.ndarray, reserve: bool
    ) -> Self:
        """For a plan from this state. With a `reserve`, it should leave enough for later."""
        return replace(self.forecast(rows, known), initial=state)

    def pinned(self, at: int, state: np.ndarray, kw: np.ndarray) -> Self:
        """In one period, held to its planned power."""
        return replace(self.take([at]), initial=state, p=self.p.during([at]).held(kw))

    def unbound_at_end(self) -> Self:
        """For a market that does not promise to meet its condition for the end."""
        return self

    def states(self, kw: np.ndarray) -> np.ndarray:
        """At the end of each period."""
        found, state = np.empty(kw.shape), self.initial
        for at in range(len(kw) if self.names else 0):
            state = found[at] = self.step(at, state, kw[at])
        return found

    def solved_states(self, values: Values, kw: np.ndarray) -> np.ndarray:
        return self.states(kw)

    def parameters(self) -> Data:
        """Only the first period's state is given. The link sets the others'."""
        first = np.arange(len(self.p.low))[:, None] == 0
        ends = {"low": -np.inf, "high": np.inf}
        return {f"{self.STATE[0]}_{e}": np.where(first, self.initial, v) for e, v in ends.items()}

    def add_opening(self, m: ConcreteModel, index: Any, data: Data) -> None:
        """The variable for the state before the period, which `add` must declare in this way."""
        import pyomo.environ as pyo

        from lemopt.solvers.params import add_params, bound, keyed

        name = self.STATE[0]
        add_params(m, index, data, f"{name}_low", f"{name}_high")
        m.add_component(name, pyo.Var(index))
        bound(*(m.component(name + end) for end in ("", "_low", "_high")))
        m.component(name).set_values(keyed(index, self.initial), skip_validation=True)

    def values(self, kw: np.ndarray) -> Data:
        after = self.states(kw)
        return {self.STATE[0]: np.vstack([self.initial, after[:-1]]), self.STATE[1]: after}

    def tables(self, periods: pd.Index, place: str, state: Any, **columns: Any) -> Tables:
        """Without a `state`, it follows from the powers."""
        state = self.states(columns["p_kw"]) if state is None else state
        first = {name: columns[name] for name in ("p_kw", "q_kvar", "payment") if name in columns}
        ordered = first | {self.STATE_COLUMN: state} | columns
        return super().tables(periods, place, state, **ordered)

    def checks(self, evidence: Evidence) -> list[Check]:
        """The stated states follow from the powers."""
        states = self.states(self.column(evidence.tables, "p_kw"))
        stated = self.column(evidence.tables, self.STATE_COLUMN)
        fault = apart(stated, states, np.maximum(abs(states).max(axis=0), 1))
        return [Check(self.TABLES[0].name, fault, evidence.tolerance)]

    def regret(self, power: np.ndarray, prices: Prices) -> float:
        """No single period shows whether a schedule is best."""
        raise NotImplementedError
