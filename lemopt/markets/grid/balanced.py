"""The result tables of a balanced feeder, and how its checks read them."""

from collections.abc import Iterator

import numpy as np

from lemopt.data.agreement import apart, figures
from lemopt.data.panel import long_table
from lemopt.data.result import Check, Result
from lemopt.devices.base import Data, Tables
from lemopt.grid.connected import BalancedGrid, Dispatch
from lemopt.grid.forms.base import Scale
from lemopt.grid.market import GridMarket
from lemopt.grid.powerflow import PowerFlow
from lemopt.markets.grid.checks import Audit
from lemopt.markets.grid.prices import PARTS, price_columns


def tables(market: GridMarket, values: Data, flow: PowerFlow) -> Tables:
    net = market.grid.net_injection(values, flow.source_kva)
    added = values.get("added", np.zeros(1))
    columns = {"v_pu": flow.v_pu, "p_kw": net.real, "q_kvar": net.imag} | price_columns(values)
    columns |= {"added_kw": added.real, "added_kvar": added.imag} if added.any() else {}
    return {"buses": long_table(market.periods, "bus", market.grid.buses, None, **columns)}


def controls(tables: Tables, count: int) -> Dispatch:
    """What the tables of so many periods hold of a dispatch, beside the devices' powers."""
    if "added_kw" not in (buses := tables["buses"]):
        return {}
    return {"added": (buses["added_kw"] + 1j * buses["added_kvar"]).to_numpy().reshape(count, -1)}


def bought(tables: Tables, count: int) -> np.ndarray:
    return (tables["periods"]["import_kw"] + 1j * tables["periods"]["import_kvar"]).to_numpy()[
        :, None
    ]


class BalancedAudit(Audit):
    flow: PowerFlow

    def __init__(self, market: GridMarket, result: Result, scale: Scale, tolerance: float) -> None:
        super().__init__(market, result, scale, tolerance)
        assert isinstance(market.grid, BalancedGrid)
        self.grid, self.feeder = market.grid, market.grid.feeder
        self.dispatch = {"power": self.power} | controls(self.tables, len(market.periods))
        self.flow = self.grid.flow(self.dispatch)
        self.bought = bought(self.tables, len(market.periods))
        self.source_price = self.price[:, [self.feeder.slack]]
        self.device_price = self.price[:, self.grid.at.bus]

    def own_faults(self) -> dict[str, list[float]]:
        flow, metrics, v_pu = self.flow, self.result.metrics, self.column("buses", "v_pu")
        loading, rated = self.column("lines", "loading_pct"), self.feeder.s_max_kva
        return {
            "ac_voltages": [abs(v_pu - flow.v_pu).max()],
            "ac_flows": [
                apart(
                    loading,
                    flow.loading_pct,
                    1e4 * self.total / np.where(np.isinf(rated), np.nan, rated),
                ),
            ],
            "labels": [],
            "totals": [
                figures(metrics, 1, min_v_pu=v_pu.min(), max_v_pu=v_pu.max()),
                figures(metrics, self.usual.max(), mean_price_p=self.price.real.mean()),
            ],
        }

    def limit_sizes(self) -> np.ndarray:
        """A rating that is small beside what its line may carry is resolved no better than that."""
        feeder = self.feeder
        carried = feeder.downstream(
            np.hypot(*feeder.at_buses(self.scale.devices, self.grid.at.bus))
        )
        kva = np.maximum(np.minimum(carried, feeder.s_max_kva), 0.1 * self.total)
        return np.r_[np.ones(2 * len(feeder.buses)), kva]

    def payments(self) -> Check:
        """Each is at its own bus's price, and together they pay for what the lines bring there."""
        hours, paid = self.market.hours, self.of_devices("payment") * self.market.fleet.sign
        money = self.usual * self.total * hours
        supplied = self.flow.injected_kva - self.dispatch.get("added", 0)
        at_buses = self.grid.injection({"power": paid})
        faults = [
            apart(paid, hours * (self.device_price * self.power.conj()).real, money),
            # The power flow is less exact than the arithmetic.
            apart(at_buses, hours * (self.price * supplied.conj()).real, money)
            * 1e-9
            / self.tolerance,
        ]
        return Check("payments", [*faults, np.isnan(self.price).sum()], 1e-9)

    def price_parts(self, solver_error: np.ndarray) -> Check:
        parts = [self.column("buses", name) for name in PARTS]
        energy = abs(parts[0] - self.source_price.real) / self.usual
        faults = apart(sum(parts), self.price.real, self.usual), solver_error.max(), energy.max()
        return Check("price_parts", faults, self.loose)

    def loss_errors(self) -> Iterator[np.ndarray]:
        of_limits = [self.column("buses", name) for name in PARTS[2:]]
        # Where a limit binds, price_q has such parts too, and no column gives them.
        is_free = ~np.hstack(of_limits).any(axis=1, keepdims=True)
        p, q = np.random.default_rng(0).dirichlet(np.ones(len(self.feeder.buses)), 2)
        more, added = p + 1j * q * is_free, self.dispatch.get("added", 0)
        stated = ((self.price - sum(of_limits)) * more.conj()).real.sum(axis=1)

        def flow_with(kw: float) -> PowerFlow:
            return self.grid.flow({"power": self.power, "added": added - kw * more})

        for share in (1e-3, 3e-5):
            yield abs(self.slope(flow_with, share * self.total) - stated) / self.usual[:, 0]
