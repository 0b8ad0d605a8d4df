"""Moves between a Program's variables and what the devices and the grid do."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lemopt.devices.base import Data
from lemopt.grid.connected import Dispatch, Flow, PowerFlow
from lemopt.grid.forms.base import Formulation
from lemopt.grid.market import GridMarket
from lemopt.solvers import Program


@dataclass(frozen=True, eq=False)
class Point:
    """Values for the variables of a compiled model of `market`'s periods."""

    market: GridMarket
    form: Formulation
    program: Program
    x: np.ndarray

    @classmethod
    def at_rest(cls, market: GridMarket, form: Formulation, program: Program) -> "Point":
        """Every device as near as it can be to what it wants, on a grid at its flat start."""
        start = np.zeros(len(program.c)) if program.start is None else np.nan_to_num(program.start)
        dispatch = market.at_rest
        values = market.fleet.values(dispatch["power"])
        if "source_v" in dispatch:
            values["source_v"] = dispatch["source_v"][:, market.grid.free_sources]
        point = cls(market, form, program, start).with_values(values)
        return replace(point, x=np.clip(point.x, program.lower, program.upper))

    def __call__(self, name: str) -> np.ndarray:
        """A variable as periods by members."""
        return self.x[self.program.columns.where(name)].reshape(len(self.market.periods), -1)

    def with_values(self, values: Data) -> "Point":
        x = self.x.copy()
        for name, value in values.items():
            if len(columns := self.program.columns.where(name)):
                x[columns] = np.ravel(value)
        return replace(self, x=x)

    @cached_property
    def flow(self) -> Flow:
        """As the model has it."""
        return self.form.flow(self.market, self)

    @cached_property
    def gap(self) -> np.ndarray:
        return self.form.gap(self.market, self)

    @cached_property
    def dispatch(self) -> Dispatch:
        """`added` is the supply that the user has put into a feeder's balances."""
        market = self.market
        found = {"power": market.fleet.power(self)} | self.form.controls(market, self)
        if market.opened is not None and isinstance(self.flow, PowerFlow):
            unexplained = self.flow.injected_kva - market.grid.injection(found)
            found["added"] = np.where(market.opened, unexplained, 0)
        return found

    def power_flow(self) -> Flow:
        """What the grid really does when the devices run as they do here."""
        return self.market.grid.flow(self.dispatch)

    def physical(self) -> "Point":
        """The same dispatch in its power flow; NaN where it has none."""
        return self.with_values(
            grid_values(self.market, self.form, self.dispatch, self.power_flow())
        )

    def exact(self) -> Program:
        """Its Program with no relaxation, to start from the power flow."""
        start = self.physical().x
        tight = self.form.tightened(self.program)
        return replace(tight, start=np.where(np.isnan(start), self.x, start))

    def quantities(self) -> Data:
        """All that the result tables need but prices, by period."""
        market, dispatch = self.market, self.dispatch
        states = market.fleet.states(dispatch["power"], self)
        more = {"allowed": market.allowed} if market.limits == "soft" else {}
        return dispatch | more | {"state": states, "flow": self.flow.state, "gap": self.gap}


def grid_values(market: GridMarket, form: Formulation, dispatch: Dispatch, flow: Flow) -> Data:
    """The variables of the grid and of the import, in this power flow."""
    bought, wholesale = flow.source_kva, market.wholesale
    values = {f"{name}_p": bought.real for name in ("import", "source")}
    values |= {f"{name}_q": bought.imag for name in ("import", "source")}
    values["markdown"] = np.maximum((wholesale.export_price - wholesale.price_p) * bought.real, 0)
    return values | form.values(market, dispatch, flow)


def period_costs(point: Point) -> Data:
    """As `cost`, that of each period in a customised model. What was added to `total` is spread."""
    program, x = point.program, point.x
    if (name := next((name for name in ("*.cost", "cost") if name in program.goals), None)) is None:
        return {}
    costs = program.goal(name).sense * program.goal(name).values(x)
    if name == "*.cost" and (total := program.goals.get("total")):
        costs += (total.sense * total.values(x).sum() - costs.sum()) / len(costs)
    return {"cost": costs}
