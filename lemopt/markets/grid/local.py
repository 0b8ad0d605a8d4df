"""Clears a nonconvex formulation to a local optimum, from a power flow near the answer."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from lemopt.devices.base import LinkedDevice
from lemopt.errors import bad_option
from lemopt.grid.market import GridMarket
from lemopt.grid.network.powerflow import USUAL_PU
from lemopt.markets.grid.clearing import Clearing
from lemopt.markets.grid.point import Point, grid_values
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution
from lemopt.solvers.backends import local
from lemopt.solvers.dispatch import able

ROUGHLY = 1e-4  # pu: the accuracy of a start


class WarmStart(NamedTuple):
    """Of the period before. Arrays have a row for kW and one for kvar, by device."""

    duals: np.ndarray
    power: np.ndarray  # in each device's own direction
    markup: np.ndarray  # of its price over the wholesale price
    inside: np.ndarray  # whether it was within its range, and not at an end


class LocalClearing(Clearing):
    chain = 24

    def __init__(self, market: GridMarket, run: Run) -> None:
        # With nothing to choose, the power flow alone decides whether the limits are met.
        needs_limits = market.has_choice or run.customize
        super().__init__(market if needs_limits else replace(market, limits="ignore"), run)
        self._last: WarmStart | None = None

    def _plain(self, market: GridMarket) -> Clearing:
        return LocalClearing(market, Run("ac", time_limit=self.run.time_limit))

    def fresh(self) -> Self:
        other = super().fresh()
        other._last = None
        return other

    def clear(self, market: GridMarket) -> Outcome:
        last, self._last = self._last if len(market.periods) == 1 else None, None
        is_fixed = not (market.has_choice or self.run.customize)
        if is_fixed and (failure := self._infeasible(market, local.NAME)):
            return failure
        if is_fixed and market.limits == "soft":
            market = self.least_breach.softened(market)
        point = self._started(market, last)
        solution = self._solve(point.program, last and last.duals, local.QUICK)
        if not solution.usable and market.limits == "soft" and not is_fixed:
            point = self._started(market := self.least_breach.softened(market), last)
        if not solution.usable:
            solution = self._solve(point.program, None, local.BOLD)
        if not solution.usable and not self.run.is_cut_short:
            if failure := self._infeasible(market, solution.solver):
                return failure
            point = self._started(market, None, at_rest=True)
            solution = self._solve(point.program, None, local.THOROUGH)

        rounds = 0
        while solution.usable:
            point = replace(point, program=solution.program, x=solution.x)
            if (narrower := self._restricted(point, rounds)) is None:
                return self._settled(point, solution, rounds > 0)
            solution, rounds = self._solve(narrower, None, local.BOLD), rounds + 1
            solution = solution if solution.usable else self._solve(narrower, None, local.CAREFUL)
        message = solution.message
        if rounds:
            message += " The limits were met only with a battery charging and discharging at once."
        elif self.run.customize:
            message += " The constraints from `customize` may be impossible to meet."
        return Outcome(market.periods, solution.status, solution.solver, message)

    def _started(self, market: GridMarket, last: WarmStart | None, at_rest: bool = False) -> Point:
        """Its Program starts from the expected powers, unless they strain the grid."""
        for power in [_expected(market, last), market.fleet.preferred][at_rest:]:
            dispatch = market.grid.at_rest(power)
            flow = market.grid.flow(dispatch, ROUGHLY)
            if abs(flow.v_pu - 1).max() < 0.3:
                break
        program, market = self._compiled(market)
        flat = np.zeros(len(program.c)) if program.start is None else np.nan_to_num(program.start)
        values = market.fleet.values(power) | grid_values(market, self.form, dispatch, flow)
        x = Point(market, self.form, program, flat).with_values(values).x
        x = np.where(np.isnan(x), flat, x)
        return Point(market, self.form, replace(program, start=x), x)

    def _solve(
        self, program: Program, duals: np.ndarray | None, methods: tuple[str, ...]
    ) -> Solution:
        run = self.run
        if able(run.solver or local.NAME, "nonconvex") == local.NAME and not program.integer.any():
            if run.solver_options:
                raise bad_option(local.NAME, *next(iter(run.solver_options.items())))
            duals = duals if duals is not None and len(duals) == len(program.row_lower) else None
            return local.solve(program, run.time_limit, duals, methods=methods, memory=self._memory)
        if methods != local.BOLD:  # another solver gets one try
            return Solution.none(program, "not_converged", str(run.solver), "It found no answer.")
        solution = run.solve(program, duals=False, explain=False)
        return local.confirm(solution, run.time_limit) if solution.usable else solution

    def _settled(self, point: Point, solution: Solution, directed: bool) -> Outcome:
        market, v_pu = point.market, point.flow.v_pu
        # No power flow from no load reaches an answer at or past voltage collapse.
        if v_pu.min() < USUAL_PU and not abs(point.power_flow().v_pu - v_pu).max() < 1e-4:
            place = market.grid.place(int(v_pu.min(axis=0).argmin()))
            message = (
                f"The cheapest dispatch found runs into voltage collapse at {place} "
                f"({v_pu.min():.2f} pu). Enforce a lower limit on the voltage, or narrow the "
                "devices' ranges."
            )
            return Outcome(market.periods, "not_converged", solution.solver, message)
        outcome = Outcome(market.periods, "feasible", solution.solver, directed=directed)
        outcome = self._priced(outcome, point, solution)
        if len(market.periods) == 1:
            fleet, own = market.fleet, market.fleet.sign * outcome.values["power"][0]
            price, power = outcome.values["device_price"][0], np.stack([own.real, own.imag])
            low = fleet.sizes(lambda _, offer, __: offer.low[0])
            high = fleet.sizes(lambda _, offer, __: offer.high[0])
            inside = np.minimum(power - low, high - power) > 1e-6 * self.form.scale.devices
            markup = np.stack([price.real, price.imag]) - market.wholesale.mean_price[:, 0]
            self._last = WarmStart(solution.duals, power, markup, inside)
        return outcome


def _expected(market: GridMarket, last: WarmStart | None) -> np.ndarray:
    """Each device's reply to the wholesale price, plus what the grid added to it in the `last`."""
    power, wholesale = market.fleet.preferred, market.wholesale.mean_price
    for device, at in market.fleet:
        if isinstance(
            device, LinkedDevice
        ):  # whose state, and not this price, says what it must do
            continue
        replies = []
        for part, offer in enumerate((device.p, device.q)):
            reply = offer.reply(
                device.SIGN * (wholesale[part] + (last.markup[part, at] if last else 0))
            )
            if last:  # a linear offer that set the price is likely to set it again
                again = last.inside[part, at] & (offer.weight == 0)
                reply = np.where(again, last.power[part, at].clip(offer.low, offer.high), reply)
            replies.append(np.where(np.isfinite(offer.low), reply, offer.preferred))
        power[:, at] = device.SIGN * (replies[0] + 1j * replies[1])
    return power
