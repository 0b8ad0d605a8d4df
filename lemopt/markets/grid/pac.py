"""Clears DistFlow by proximal atomic coordination, with an atom at each bus."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from lemopt.data.result import Result
from lemopt.decomposition.pac.atoms import Layout
from lemopt.decomposition.pac.monitor import Sample, Stopping
from lemopt.decomposition.pac.region import Protocol
from lemopt.decomposition.pac.solver import Pac, Trace
from lemopt.errors import InputError
from lemopt.grid.feeder import Feeder
from lemopt.grid.forms.distflow import DistFlow
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.clearing import ACCURACY
from lemopt.markets.grid.relaxed import RelaxedClearing
from lemopt.markets.grid.schema import PrimarySettings
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution
from lemopt.solvers.dispatch import split
from lemopt.solvers.names import ADDED, Names
from lemopt.solvers.params import keyed

LOOSE = 1e-5  # a tolerance above this gets a warning
WIDER = 10  # than the tolerance: the accuracy that the checks assume
SOFT = 0.1  # the first penalty of a variable that only follows others


class PacClearing(RelaxedClearing):
    """Residuals add up along the feeder, so its checks are wider than those of a central solve.

    Exactness is judged as there: even slight invented losses can change a price.
    """

    is_central, chain = False, 48
    form: DistFlow

    def __init__(self, market: GridMarket, run: Run, settings: PrimarySettings) -> None:
        if market.formulation is not DistFlow:
            raise InputError(
                "The method 'pac' needs a balanced feeder under distflow. Use 'central'."
            )
        if not {*split(run.solver)} <= {"ipopt", "newton"}:  # which may recover a period
            raise InputError(
                f"The method 'pac' uses no solver. Leave out '{run.solver}', or use central."
            )
        super().__init__(market, run, settings.recover)
        self.accuracy = max(settings.tolerance, ACCURACY)
        self.tolerance = 10 * max(WIDER * settings.tolerance, ACCURACY)
        self.settings, self.region = settings, cut(self.form.feeder, settings.regions)
        self._executor = run.executor if settings.regions > 1 else None
        self._restart()

    def _restart(self) -> None:
        settings = self.settings
        self._traces: list[Trace] = []
        self.pac = Pac(
            Stopping(settings.tolerance, settings.max_rounds, self.run.time_limit),
            Protocol(settings.variant, settings.message_loss, settings.seed),
            warm_start=settings.warm_start,
            executor=self._executor,
        )

    def fresh(self) -> Self:
        (other := super().fresh())._restart()
        return other

    def clear(self, market: GridMarket) -> Outcome:
        self._traces = []
        outcome = super().clear(market)
        solver = None if outcome.solver == "pac" else outcome.solver  # it is the method
        return replace(outcome, solver=solver, traces=tuple(self._traces))

    def _solve(self, program: Program, market: GridMarket) -> Solution:
        solution, trace = self.pac.solve(program, layout(program, market, self.form, self.region))
        self._traces.append(trace)
        return solution


def add_course(
    result: Result, outcomes: list[Outcome], periods: pd.Index, tolerance: float
) -> None:
    """Where a period is solved again, its rounds count on."""
    rows, traces = [], [trace for outcome in outcomes for trace in outcome.traces]
    for outcome in outcomes:
        done = 0
        for trace in outcome.traces:
            rows += [(outcome.periods[0], s.round + done, *s[1:]) for s in trace.samples]
            done += trace.rounds
    table = pd.DataFrame(rows, columns=["period", *Sample._fields])
    result.tables["iterations"] = table.astype({"period": periods.dtype})
    result.metrics["rounds"] = sum(trace.rounds for trace in traces)
    result.metrics["messages"] = sum(trace.messages for trace in traces)
    result.metrics["bytes_per_round"] = max((t.bytes_per_round for t in traces), default=0)
    if tolerance > LOOSE:
        result.warnings.append(
            f"With a tolerance above {LOOSE:g}, prices may be more than 0.1% from the optimum's, "
            "and the checks are wider."
        )


def layout(program: Program, market: GridMarket, form: DistFlow, region: np.ndarray) -> Layout:
    """Each variable's first penalty is the money that rides on a move of its usual size."""
    feeder, line_kva, scale, wholesale = form.feeder, form.base_kva, form.scale, market.wholesale
    slope = abs(wholesale.price_p) + wholesale.alpha_p * scale.total_kva
    price = market.hours * max(slope.mean(), 0.01 * scale.price)
    bus_kva = np.full(len(feeder.buses), scale.total_kva)
    bus_kva[feeder.down] = line_kva
    worth, penalty = np.full((2, len(program.c)), np.nan)
    family = np.full(len(program.c), -1)

    def put(name: str, kva: np.ndarray | float, factor: np.ndarray | float = 1.0) -> None:
        """`kva` rides on one unit of the variable."""
        at = program.columns.where(name)
        worth[at] = price * np.resize(kva, len(at))
        penalty[at] = worth[at] * np.resize(factor, len(at))

    for number, name in enumerate(("voltage", "flow_p", "flow_q")):
        put(name, bus_kva if name == "voltage" else line_kva)
        family[program.columns.where(name)] = number
    impedance = abs(form.impedance[form.lossy])
    put("current", line_kva[form.lossy], np.where(impedance > 0, impedance, SOFT))
    assert program.units is not None
    for name in market.fleet.units(scale.devices):
        put(name, 1.0, 1 / program.units[program.columns.where(name)])

    x, duals = np.zeros(len(program.c)), np.zeros(len(program.row_lower))
    x[program.columns.where("voltage")] = feeder.slack_voltage_pu**2
    for power, prices in (("p", wholesale.price_p), ("q", wholesale.price_q)):
        put(f"arriving_{power}", line_kva[form.two_ends], SOFT)
        put(f"import_{power}", 1.0, SOFT / scale.total_kva)
        duals[program.rows.where(f"balance_{power}")] = market.hours * prices.repeat(len(bus_kva))
    found = owners(program.columns, market, feeder), owners(program.rows, market, feeder)
    priced = program.rows.where("balance_p")
    return Layout(*found, bus_kva, worth, penalty, family, region, priced, x, duals)


def owners(names: Names, market: GridMarket, feeder: Feeder) -> np.ndarray:
    """The bus of each column or row, by its index; −1 for what the user has added.

    A line belongs to its downstream bus, and what has no index to the slack bus.
    """
    found, bus_of = np.full(len(names), -1), {"buses": keyed(feeder.buses, market.grid.voltage_bus)}
    for device in market.fleet.devices:
        for index in (f"{device.KEY}s", *device.SETS):
            bus_of[index] = bus_of.get(index, {}) | keyed(device.names, device.at.bus)
    lines = keyed(feeder.lines, feeder.down)
    for part in (part for part in names.parts if part.local_name != ADDED):
        its = bus_of.get(part.index, lines) if part.index else {None: feeder.slack}
        found[part.start : part.start + len(part.keys)] = [its.get(key, -1) for key in part.keys]
    return found


def cut(feeder: Feeder, regions: int) -> np.ndarray:
    """Each bus's region. They are connected, and as near in size as cutting off branches allows."""
    region = np.zeros(len(feeder.buses), int)
    for left in range(min(regions, len(region)), 1, -1):
        rest = region == 0
        fed = feeder.downstream(rest.astype(float))
        # Each region that is still to come needs a bus.
        possible = rest[feeder.down] & (rest.sum() - fed >= left - 1)
        line = np.where(possible, abs(fed - rest.sum() / left), np.inf).argmin()
        region[rest & (feeder.along(1.0 * (np.arange(len(fed)) == line)) > 0)] = left - 1
    return region
