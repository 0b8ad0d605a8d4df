"""Checks of the result tables against the input. Powers count as shares of the grid's.

What is read from the grid's own tables is left to a subclass for each layout.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.result import STATUSES, Check, Result, worst_status
from lemopt.devices.base import Evidence, LinkedDevice, Prices
from lemopt.grid.connected import Dispatch, Flow
from lemopt.grid.forms.base import Scale
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.prices import PARTS


class Audit:
    # A subclass sets these, from the tables. Powers and prices are complex.
    dispatch: Dispatch
    flow: Flow  # its power flow
    bought: np.ndarray  # by period and source
    source_price: np.ndarray
    device_price: np.ndarray

    def __init__(self, market: GridMarket, result: Result, scale: Scale, tolerance: float) -> None:
        self.market, self.result, self.scale, self.tolerance = market, result, scale, tolerance
        self.tables, self.total, self.loose = result.tables, scale.total_kva, max(1e-3, tolerance)
        self.power, self.price = market.fleet.stated_power(self.tables), self.prices("buses")
        self.usual = np.fmax(np.fmax.reduce(abs(self.price), axis=1, keepdims=True), scale.price)
        self.evidence = Evidence(
            self.tables, market.periods, self.total, tolerance, "bus", market.forecast
        )

    def column(self, table: str, name: str) -> np.ndarray:
        """As periods by members."""
        return self.tables[table][name].to_numpy().reshape(len(self.market.periods), -1)

    def kva(self, table: str) -> np.ndarray:
        return self.column(table, "p_kw") + 1j * self.column(table, "q_kvar")

    def prices(self, table: str, prefix: str = "") -> np.ndarray:
        return self.column(table, f"{prefix}price_p") + 1j * self.column(table, f"{prefix}price_q")

    def of_devices(self, name: str) -> np.ndarray:
        return self.market.fleet.stacked(lambda device: device.column(self.tables, name))

    def own_faults(self) -> dict[str, list[float]]:
        """For the checks of `physical`: those that only its layout knows of."""
        raise NotImplementedError

    def limit_sizes(self) -> np.ndarray | float:
        """What each limit's breach is measured in."""
        return np.maximum(self.market.allowed, 1e-300)

    def payments(self) -> Check:
        raise NotImplementedError

    def price_parts(self, solver_error: np.ndarray) -> Check:
        """The parts add up to the price, and that to the solver's multiplier."""
        raise NotImplementedError

    def loss_errors(self) -> Iterator[np.ndarray]:
        """For `marginal_losses`, with a coarse step and then with a fine one."""
        raise NotImplementedError

    def physical(self) -> list[Check]:
        """Balance, limits, and an AC power flow of the devices' powers."""
        market, grid, flow, total = self.market, self.market.grid, self.flow, self.total
        loss_kw, net, own = self.column("lines", "loss_kw"), self.kva("buses"), self.own_faults()
        unbalanced = net.real.sum(axis=1) - loss_kw.sum(axis=1) - flow.shunt_kva.real.sum(axis=1)
        pairs = (
            (self.kva("lines"), flow.from_kva),
            (loss_kw, flow.loss_kw),
            (self.bought, flow.source_kva),
            (net, grid.net_injection(self.dispatch, flow.source_kva)),
        )
        flows = [abs(stated - true).max(initial=0) / total for stated, true in pairs]
        wrong = labels(self.tables["buses"], market.periods, bus=grid.buses)
        wrong += labels(self.tables["lines"], market.periods, line=grid.lines)
        checks = [
            Check("balance", abs(unbalanced) / total, self.tolerance),
            Check("ac_voltages", own["ac_voltages"], self.tolerance),
            Check("ac_flows", flows + own["ac_flows"], self.tolerance),
            Check("labels", wrong + self._mislabelled() + sum(own["labels"]), 0),
            Check(
                "totals", self._totals() + own["totals"], self.tolerance if grid.PHASED else 1e-9
            ),
        ]
        if market.limits != "ignore":
            beyond = np.maximum(grid.limits.sign * (flow.measured - market.allowed), -1.0)
            beyond, on_voltage = beyond / self.limit_sizes(), grid.limits.on_voltage
            checks.append(Check("voltage_limits", beyond[:, on_voltage], self.tolerance))
            checks.append(Check("thermal_limits", beyond[:, ~on_voltage], self.tolerance))
        outside = [device.outside(device.SIGN * self.power[:, at]) for device, at in market.fleet]
        outside.append(market.wholesale.beyond(self.bought.real, self.bought.imag))
        checks.append(Check("device_limits", np.hstack(outside) / total, self.tolerance))
        return checks + [check for d in market.fleet.devices for check in d.checks(self.evidence)]

    def _mislabelled(self) -> int:
        statuses = set(self.tables["periods"]["status"])
        wrong = not statuses <= {*STATUSES} or worst_status(statuses) != self.result.status
        own = sum(device.mislabelled(self.evidence) for device in self.market.fleet.devices)
        return wrong + own + labels(self.tables["periods"], self.market.periods)

    def _totals(self) -> list[float]:
        """The metrics are the sums of the tables."""
        periods, metrics, hours = self.tables["periods"], self.result.metrics, self.market.hours
        cost, bought = periods["cost"].to_numpy(), self.bought.sum(axis=1)
        lost, kwh = self.column("lines", "loss_kw").sum(axis=1), self.total * hours * len(periods)
        return [
            figures(
                periods, self.total, loss_kw=lost, import_kw=bought.real, import_kvar=bought.imag
            ),
            figures(
                metrics, kwh, import_kwh=hours * bought.real.sum(), loss_kwh=hours * lost.sum()
            ),
            figures(metrics, kwh * self.scale.price + abs(cost).sum(), cost=cost.sum()),
            figures(metrics, 1, violations=len(self.tables["violations"])),
            np.isnan(cost).sum(),
        ]

    def best_reply(self, schedules: bool) -> Check:
        """No source or device gains by a move at its price. Linked ones need `schedules`."""
        market, fees, price = self.market, self.market.fees, self.device_price
        others = np.hstack([price, self.source_price])
        usual = np.maximum(abs(others).max(axis=1, keepdims=True), self.usual)
        regrets = [market.wholesale.regret(self.bought, self.source_price, usual, self.total)]
        fee = beside = np.zeros(price.shape)
        if fees:
            fee = fees.price[:, fees.meter] * (fees.meter >= 0)
            beside = fees.net_kw(self.power)[:, fees.meter] + self.power.real
        for device, at in market.fleet:
            size = self.scale.devices[:, at]
            if isinstance(device, LinkedDevice):
                size = np.maximum(size, 1e-3 * self.total)
                if not (schedules and device.JUDGES_SCHEDULE):
                    continue
            elif fee[:, at].any():  # its price then depends on all else behind its meter
                continue
            own = Prices(price[:, at], usual, size, fee[:, at], beside[:, at])
            regrets.append(device.regret(device.SIGN * self.power[:, at], own))
        return Check("best_reply", regrets, self.loose)

    def marginal_losses(self) -> Check:
        """A little more demand everywhere costs what the prices say, in the power flow.

        What limits add to a price is apart from that, and is 0 unless one binds.
        """
        limits = self.market.grid.limits
        slack = -limits.excess(self.flow.measured, self.market.allowed)
        unfounded = [
            np.minimum(
                np.fmax.reduce(abs(self.column("buses", part) / self.usual), axis=1),
                slack[:, own].min(axis=1, initial=np.inf) / 10,
            )
            for part, own in zip(PARTS[2:], (~limits.on_voltage, limits.on_voltage), strict=True)
        ]
        for error in self.loss_errors():  # near voltage collapse, the first step is too coarse
            if (check := Check("marginal_losses", [error, *unfounded], self.loose)).passed:
                break
        return check

    def slope(self, flow_with: Callable[[float], Flow], step: float) -> np.ndarray:
        """The central difference of what the sources and the losses cost."""
        high, low = (
            (self.source_price * flow.source_kva.conj()).real.sum(axis=1)
            + self.market.loss_price * flow.loss_kw.sum(axis=1)
            for flow in map(flow_with, (step, -step))
        )
        return (high - low) / (2 * step)

    def cost(self, objective: float, bound: float) -> Check:
        """The tables cost what they and the model's objective say, and the bound is as found."""
        market, metrics = self.market, self.result.metrics
        usual = self.scale.price * self.total * market.hours * len(market.periods) + abs(objective)
        # The objective has β(P − p)² multiplied out, so it carries the rounding of βp².
        squares = market.fleet.sizes(
            lambda _, offer, __: (offer.weight * offer.wanted**2).sum(axis=0)
        )
        rounding = np.finfo(float).eps * market.hours * squares.sum()
        each = market.cost(self.power, self.bought, self.column("lines", "loss_kw"))
        errors = [abs(each.sum() - objective), apart(self.tables["periods"]["cost"], each)]
        errors += (
            [apart(metrics["cost_bound"], min(bound, objective))] if np.isfinite(bound) else []
        )
        return Check("cost", np.maximum(np.array(errors) - 4 * rounding, 0) / usual, self.tolerance)
