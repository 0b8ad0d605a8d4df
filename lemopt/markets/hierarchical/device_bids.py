"""Linked devices, such as batteries, bid to follow a plan, as the market clears period by period.

A fixed injection would not do. At a limit of the feeder it leaves the price there undetermined,
and no answer at all if the operators offer less than the plan expected.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lemopt.devices.base import Device, LinkedDevice
from lemopt.devices.fleet import Fleet
from lemopt.devices.generators import Generators
from lemopt.devices.loads import Loads
from lemopt.devices.offers import Offer
from lemopt.grid.market import GridMarket
from lemopt.grid.network.circuit import summing
from lemopt.markets.grid.clearing import Clearing
from lemopt.markets.grid.model import check_model_size
from lemopt.markets.grid.solve import planner
from lemopt.markets.horizon_settings import Horizon
from lemopt.markets.outcome import Outcome


class DevicePlan:
    """What is expected of each primary period, by device, and the devices' present `state`."""

    def __init__(
        self,
        forecast: GridMarket,
        whole: int,
        horizon: Horizon | None,
        make: Callable[[GridMarket], Clearing],
        loads_move: bool,
    ) -> None:
        """Plans cover the first `whole` periods, and so leave out a short last one."""
        self.fleet = fleet = forecast.fleet
        self.horizon, self.loads_move, self.state = horizon, loads_move, fleet.initial
        self.linked = np.flatnonzero(np.isfinite(self.state))
        others = np.flatnonzero(np.isnan(self.state))
        self.owner = np.r_[others, self.linked, self.linked]  # of each column among the bids
        self.grid = forecast.grid.connected(fleet.at.take(self.owner))
        taken = set(fleet.first(Generators)[0].names)
        labels = [label for device, _ in fleet.linked for label in _labels(device)]
        self.names = [_unused(label, taken) for label in labels * 2]

        shape, wholesale = (len(forecast.periods), len(self.state)), forecast.wholesale.mean_price
        self.states, self.power = np.full(shape, np.nan), np.full(shape, complex(np.nan, np.nan))
        self.price = np.zeros(shape) + wholesale[0] + 1j * wholesale[1]
        # How far the price must stray for a device to leave the plan.
        self.margin = float(np.abs(wholesale[0]).mean()) or 0.1
        self.due, self._planner = 0, None
        self.solvers: set[str | None] = set()
        self._failures: list[str] = []
        if whole and (horizon or len(self.linked)):
            span = horizon or Horizon(whole, whole, 0)
            remedy = "Set `periods`, or a shorter `horizon_hours`."
            check_model_size(forecast, min(span.length, whole), remedy)
            ahead = forecast.changed(lambda d: _as_load(d) if self._is_held(d) else d)
            self._planner = planner(ahead.during(slice(whole)), span, make)
            self.renew(0)

    def _is_held(self, device: Device) -> bool:
        return isinstance(device, LinkedDevice) and device.SIGN < 0 and not self.loads_move

    def renew(self, now: int) -> None:
        """Plan again, if that is due."""
        if self._planner is None or not self.due <= now < self._planner.count:
            return
        window, outcome, binding = self._planner.plan(now, self.state)
        self.due, rows = now + binding, window.rows
        self.solvers.add(outcome.solver)
        if not outcome.usable:
            self._failures.append(outcome.status)
            return
        self.states[rows], self.power[rows] = outcome.values["state"], outcome.values["power"]
        self.price[rows] = outcome.values["device_price"]

    def widest(self, forecast: GridMarket) -> GridMarket:
        """All periods, with offers that contain those still to be made."""
        ends = np.sort(self.fleet.stacked(lambda d: d.SIGN * np.stack([d.p.low, d.p.high])), axis=0)
        low, high = ends[..., self.linked]
        planned = np.nan_to_num(self.power.real[:, self.linked]).clip(low, high)
        return self._offering(forecast, slice(None), low, planned, high)

    def offered(self, market: GridMarket, row: int) -> GridMarket:
        """One period. Each device aims for its plan, and offers only what its state allows."""
        horizon, ends = self.horizon, np.zeros((3, 1, len(self.state)))
        known = horizon.known(row, horizon.rows(row, len(self.states))) if horizon else None
        for device, at in self.fleet.linked:
            aim = None if np.isnan(self.states[row, at]).any() else self.states[row, at]
            if self._is_held(device):
                ends[:, 0, at] = -device.p.preferred[row]
            else:
                reach = np.array(device.reach(row, self.state[at], aim, known))
                ends[:, 0, at] = device.SIGN * reach[:: device.SIGN]
        low, kw, high = ends[..., self.linked]
        return self._offering(market, slice(row, row + 1), low, kw.clip(low, high), high)

    def _offering(
        self, market: GridMarket, rows: slice, low: np.ndarray, aim: np.ndarray, high: np.ndarray
    ) -> GridMarket:
        """With each device as two generators: a cheap one up to its aim, and a dear one beyond."""
        if not len(self.linked):
            return market
        price = self.price.real[rows, self.linked]
        kvar = market.fleet.preferred.imag[:, self.linked]
        prices = np.c_[price - self.margin, price + self.margin]
        steps = Generators(
            self.names,
            self.fleet.at.take(np.tile(self.linked, 2)),
            Offer.of(np.c_[low, 0 * low], np.c_[aim, high - aim], price=prices),
            Offer.of(*[np.c_[kvar, 0 * kvar]] * 2),
        )
        others = (d for d in market.fleet.devices if not (isinstance(d, LinkedDevice) and d.names))
        return replace(market, fleet=Fleet((*others, steps)), grid=self.grid)

    def settle(self, offered: GridMarket, outcome: Outcome, row: int) -> Outcome:
        """Moves the devices on. Gives the outcome with each as itself. Bids are no cost."""
        if not len(self.linked):
            return outcome
        values, count = dict(outcome.values), len(self.state)
        hourly = -offered.fleet.devices[-1].cost(values["power"][:, -len(self.names) :])
        values["power"] = values["power"] @ summing(self.owner, count)
        values["device_price"] = values["device_price"][:, np.argsort(self.owner[:count])]
        self.state = self.state.copy()
        for device, at in self.fleet.linked:
            power = device.SIGN * values["power"][:, at]
            self.state[at] = device.step(row, self.state[at], power[0].real)
            hourly += device.take([row]).cost(power)
        change = offered.hours * hourly[0]
        values |= {"state": self.state[None]}
        values |= {"cost": values["cost"] + change} if "cost" in values else {}
        return replace(
            outcome,
            values=values,
            objective=outcome.objective + change,
            bound=outcome.bound + change,
        )

    @property
    def warnings(self) -> list[str]:
        if not self._failures:
            return []
        if not self.horizon:
            is_storage = any(device.SIGN > 0 for device, _ in self.fleet.linked)
            who = "The storage moves" if is_storage else "The appliances move"
            return [
                f"{who} only where the feeder needs it, because the plan for the whole run was "
                f"{self._failures[0]}."
            ]
        return [
            f"{len(self._failures):,} plans were {self._failures[0]}; there, the one before stood."
        ]


def _labels(device: Device) -> list[str]:
    return [name if device.KEY == Loads.KEY else f"{device.KEY} {name}" for name in device.names]


def _as_load(device: Device) -> Loads:
    p, q = (Offer.fixed(offer.preferred) for offer in (device.p, device.q))
    return Loads(_labels(device), device.at, p, q)


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "'"
    taken.add(name)
    return name
