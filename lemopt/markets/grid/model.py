"""The market's Pyomo model, eqs. (13)-(17) of Nair, Venkataramanan, Haider and Annaswamy.

It is the import, the devices, and a formulation that joins them. Powers are in kW and kvar.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from lemopt.devices.base import Data
from lemopt.devices.wholesale import add_wholesale
from lemopt.grid.forms.base import Formulation, Model
from lemopt.grid.market import Fees, GridMarket
from lemopt.markets.horizon import build_horizon
from lemopt.solvers import Program, compile_model
from lemopt.solvers.compile.compiler import check_size, paused_gc
from lemopt.solvers.params import add_params, set_units
from lemopt.solvers.periods.stack import Stack

FEW = 4  # periods; a longer horizon repeats the compiled model of one
COSTS_ONLY = {"markdown": "export_markdown", "tolled": "metering"}  # each variable, and its row


class GridModel:
    """`market` gives the structure and the scale.

    Those passed to its methods may differ from it in periods, offers, prices and states.
    """

    def __init__(self, market: GridMarket) -> None:
        self.form: Formulation = market.formulation(market)
        wholesale, scale = market.wholesale, self.form.scale
        self.two_prices = wholesale.two_prices
        self.terms = list(vars(wholesale)) if market.grid.PHASED else wholesale.terms
        self.units = market.fleet.units(scale.devices) | self.form.units(market)
        self.units |= dict.fromkeys(
            ("import_p", "import_q", "source_p", "source_q"), scale.total_kva
        )
        self.units["markdown"] = scale.price * scale.total_kva
        if market.fees:
            self.units["tolled"] = market.fees.by_meter(scale.devices[0])
        self._known: dict[tuple[Any, ...], Program] = {}

    def parameters(self, market: GridMarket) -> Data:
        """The value of each mutable Param, with a row for each period."""
        data = {name: getattr(market.wholesale, name) for name in self.terms}
        if market.fees:
            data |= {"toll": market.fees.price, "beside": market.fees.beside_kw}
        return data | market.fleet.parameters() | self.form.parameters(market)

    @paused_gc()
    def build(self, market: GridMarket, exact: bool = False, with_units: bool = True) -> Model:
        """Of one period, or of several as blocks `period[t]` that the devices' states link."""
        data = self.parameters(market)

        def one(at: int) -> Model:
            m = self._period(market, {name: rows[at] for name, rows in data.items()})
            if exact:
                self.form.tighten(m)
            return set_units(m, self.units) if with_units else m

        model = build_horizon(one, market.periods, None)
        for device, _ in market.fleet.linked:
            for before, block in pairwise(blocks_of(model)):
                opening = block.component(device.STATE[0])
                closing = before.component(device.STATE[1])
                rows = {key: opening[key] - closing[key] == 0 for key in opening}
                block.add_component(device.LINK, pyo.Constraint(opening.index_set(), rule=rows))
        return model

    def _period(self, market: GridMarket, data: Data) -> Model:
        grid = market.grid
        m = pyo.ConcreteModel("network" if grid.PHASED else "primary")
        add_wholesale(m, data, grid.sources if grid.PHASED else None, self.two_prices)
        costs = market.fleet.add(m, data)  # (13): each device within its limits
        p, q = market.fleet.supply(m)
        fees = add_fees(m, market.fees, data, p) if market.fees else 0
        self.form.add(m, market, data, p, q)  # (13): the grid's equations and limits
        m.disutility = pyo.Expression(expr=costs[-1])  # (15)
        m.generation_cost = pyo.Expression(expr=costs[1] + fees)  # (16)
        hourly = m.wholesale_cost + m.disutility + m.generation_cost
        if market.loss_price:
            hourly += market.loss_price * m.losses  # (17)
        m.cost = pyo.Objective(expr=market.hours * hourly)  # (14), with loss_price for ξ
        return m

    @paused_gc()
    def program(self, market: GridMarket, repeat: bool = True) -> Program:
        """Compiled once, and given each market's numbers. One that `repeat`s has no labels."""
        count, data = len(market.periods), self.parameters(market)
        if repeat and count > FEW and Stack.fits(one := self._compiled(market, 1, data)):
            if not market.coupled:
                return Stack.of(one, data).program()
            pair = self._compiled(market, 2, data)
            links = [pair.rows.where(device.LINK) for device, _ in market.fleet.linked]
            return Stack.of(one, data).program(pair.A[np.concatenate(links)])
        program = self._compiled(market, count, data)
        return replace(program.with_data(**data), units=program.units)

    def _compiled(self, market: GridMarket, count: int, data: Data) -> Program:
        """The structure of so many periods. Of the long ones, only the last is kept."""
        if (program := self._known.get(key := (count, *data))) is None:
            model = self.build(market.only(slice(count)), with_units=False)
            program = self.scaled(compile_model(model))
            short = {k: known for k, known in self._known.items() if min(k[0], count) <= FEW}
            self._known = short | {key: program}
        return program

    def customised(
        self, market: GridMarket, exact: bool, compile: Callable[..., Program]
    ) -> tuple[Program, list[Any], list[Any]]:
        """Built afresh. It comes with the nodes' balances before and after the user's changes."""
        model, roles = self.build(market, exact), self.form.roles
        blocks = blocks_of(model)

        def balances() -> list[Any]:
            rows = (getattr(m, name, {}) for name in roles.balance for m in blocks)
            return [row.expr for each in rows for row in each.values() if row.active]

        before = balances()
        program = compile(model, lambda v: v.parent_component().local_name in roles.state)
        return self.scaled(program), before, balances()

    def scaled(self, program: Program) -> Program:
        """With a unit for each variable. Those that the user has added keep their own."""
        each = np.ones(len(program.c)) if program.units is None else program.units.copy()
        for name, size in self.units.items():
            if len(at := program.columns.where(name)):
                each[at] = np.resize(size, len(at))
        return replace(program, units=each)


def add_fees(m: Model, fees: Fees, data: Data, p: list[Any]) -> Any:
    """`tolled` is what a meter draws, on which a fee is due. Gives the fees of an hour."""
    m.tolled_meters = pyo.RangeSet(0, len(data["toll"]) - 1)
    add_params(m, m.tolled_meters, data, "toll", "beside")
    m.tolled = pyo.Var(m.tolled_meters, bounds=(0, None), initialize=0)

    @m.Constraint(m.tolled_meters)
    def metering(m: Model, k: int) -> Any:
        return m.tolled[k] + sum(p[at] for at in np.flatnonzero(fees.meter == k)) >= m.beside[k]

    return sum(m.toll[k] * kw for k, kw in m.tolled.items())


def blocks_of(model: Model) -> list[Any]:
    return list(model.period.values()) if model.name == "horizon" else [model]


def check_model_size(market: GridMarket, periods: int, remedy: str = "") -> None:
    check_size(market.grid.size * periods, remedy or "Take fewer periods at a time.")
