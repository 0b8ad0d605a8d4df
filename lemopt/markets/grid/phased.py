"""The result tables of a network, and how its checks read them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.panel import long_table
from lemopt.data.result import Check, Result
from lemopt.devices.base import Data, Tables
from lemopt.grid.connected import Dispatch, PhasedGrid
from lemopt.grid.forms.base import Scale
from lemopt.grid.market import GridMarket
from lemopt.grid.network.flow import Flow
from lemopt.grid.network.powerflow import USUAL_PU
from lemopt.markets.grid.checks import Audit
from lemopt.markets.grid.prices import PARTS, price_columns


def tables(market: GridMarket, values: Data, flow: Flow) -> Tables:
    """A bus's voltage and prices are the means of its phases' service values."""
    grid, circuit, periods = market.grid, flow.circuit, market.periods
    assert isinstance(grid, PhasedGrid)
    count, kva, source = len(grid.voltage_bus), flow.source_kva, values["source_price"]
    served, net = price_columns(values, slice(count)), grid.net_injection(values, kva)
    by_phase = price_columns(values, slice(count, None)) | {"service_v_pu": flow.v_pu}
    by_phase |= {f"service_{name}": served[name] for name in ("price_p", "price_q")}
    nodes = {"phase": circuit.number, "v_pu": abs(flow.voltage)}
    nodes["angle_deg"] = np.angle(flow.voltage, deg=True)
    for name, cells in by_phase.items():
        nodes[name] = np.full(flow.voltage.shape, np.nan)
        nodes[name][:, circuit.is_phase] = cells
    buses = {"v_pu": grid.bus_means(flow.v_pu), "p_kw": net.real, "q_kvar": net.imag}
    buses |= {name: grid.bus_means(cells) for name, cells in served.items()}
    sources = {"p_kw": kva.real, "q_kvar": kva.imag, "v_pu": values["source_v"]}
    sources |= {"price_p": source.real, "price_q": source.imag}
    return {
        "nodes": long_table(periods, "bus", circuit.buses[circuit.bus], None, **nodes),
        "buses": long_table(periods, "bus", grid.buses, None, **buses),
        "sources": long_table(periods, "source", grid.sources, None, **sources),
    }


def controls(tables: Tables, count: int) -> Dispatch:
    """What the tables of so many periods hold of a dispatch, beside the devices' powers."""
    return {"source_v": tables["sources"]["v_pu"].to_numpy().reshape(count, -1)}


def bought(tables: Tables, count: int) -> np.ndarray:
    return (
        (tables["sources"]["p_kw"] + 1j * tables["sources"]["q_kvar"]).to_numpy().reshape(count, -1)
    )


class PhasedAudit(Audit):
    flow: Flow

    def __init__(self, market: GridMarket, result: Result, scale: Scale, tolerance: float) -> None:
        super().__init__(market, result, scale, tolerance)
        assert isinstance(market.grid, PhasedGrid)
        self.grid, self.circuit, self.drawn = market.grid, market.grid.circuit, -self.power
        self.bought, self.dispatch = bought(self.tables, len(market.periods)), {"power": self.power}
        self.source_price = self.prices("sources")
        self.device_price = self.of_devices("price_p") + 1j * self.of_devices("price_q")
        self.source_v, angle = self.column("sources", "v_pu"), self.column("nodes", "angle_deg")
        self.voltage = self.column("nodes", "v_pu") * np.exp(1j * np.radians(angle))
        self.flow = self._power_flow()

    def _power_flow(self) -> Flow:
        """Of the devices' powers, from no load.

        Where generators' reactive power is dispatched, as in a transmission grid, a healthy state
        need not be the one that is reached from no load. Then the search starts from the tables.
        """
        circuit, solver = self.circuit, self.grid.solver
        state = solver.solve(self.drawn, self.source_v).state
        service = abs(self.voltage @ circuit.service.T)
        differs = ~(abs(Flow(circuit, state).v_pu - service).max(axis=1) < 1e-3)
        if (again := differs & (service.min(axis=1) > USUAL_PU)).any():
            start = np.hstack([self.voltage, np.zeros((len(state), len(circuit.emf)))])
            state[again] = solver.solve(self.drawn[again], self.source_v[again], start[again]).state
        return Flow(circuit, state)

    def _of_phases(self, name: str) -> np.ndarray:
        return self.column("nodes", name)[:, self.circuit.is_phase]

    def own_faults(self) -> dict[str, list[float]]:
        grid, circuit, flow, tables = self.grid, self.circuit, self.flow, self.tables
        periods = self.market.periods
        metrics = self.result.metrics
        price = self._of_phases("service_price_p")
        loading, fixed = flow.loading_pct, circuit.sources["v_min_pu"].isna().to_numpy()
        return {
            "ac_voltages": [
                abs(self.voltage - flow.voltage).max(),
                abs(self._of_phases("service_v_pu") - flow.v_pu).max(),
                apart(self.column("buses", "v_pu"), grid.bus_means(flow.v_pu)),
            ],
            "ac_flows": [
                abs(grid.solver.supplied_kvar(self.drawn, flow)).max(initial=0) / self.total,
            ],
            "labels": [
                labels(
                    tables["nodes"], periods, bus=circuit.buses[circuit.bus], phase=circuit.number
                ),
                labels(tables["sources"], periods, source=grid.sources),
            ],
            "totals": [
                figures(tables["periods"], 100, max_unbalance_pct=flow.unbalance_pct),
                figures(metrics, 100, max_unbalance_pct=flow.unbalance_pct.max()),
                figures(metrics, 1, min_v_pu=flow.v_pu.min(), max_v_pu=flow.v_pu.max()),
                figures(metrics, abs(price).max() + self.scale.price, mean_price_p=price.mean()),
                apart(self.column("lines", "loading_pct"), loading, 1e4 + 100 * loading),
                apart((self.source_v - circuit.sources["v_pu"].to_numpy())[:, fixed], 0),
            ],
        }

    def price_parts(self, solver_error: np.ndarray) -> Check:
        circuit, means = self.circuit, self.grid.bus_means
        price, service = (self.prices("nodes", p)[:, circuit.is_phase] for p in ("", "service_"))
        usual = np.maximum(abs(price).max(axis=1, keepdims=True), self.scale.price)
        to_earth = (circuit.neutral < 0) & ~circuit.line_to_line  # by bus
        parts = np.stack([self._of_phases(name) for name in PARTS])
        of_buses = np.stack([self.column("buses", name) for name in PARTS])
        faults = [
            solver_error.max(),
            apart(parts.sum(axis=0), price.real, usual),
            (abs(price - service)[:, to_earth[self.grid.voltage_bus]] / usual).max(initial=0),
            apart(of_buses.sum(axis=0), self.price.real, usual),
            *(apart(part(self.price), means(part(service)), usual) for part in (np.real, np.imag)),
            *(
                apart(a[:, to_earth], means(b)[:, to_earth], usual)
                for a, b in zip(of_buses, parts, strict=True)
            ),
        ]
        return Check("price_parts", faults, 1e-5)

    def payments(self) -> Check:
        """Each device's price follows from those of its nodes, and its payment from that."""
        market, circuit, legs, stated = self.market, self.circuit, self.grid.legs, self.device_price
        worth = self.prices("nodes").conj() * self.voltage
        by_leg = ((worth @ legs.across.T) / (self.voltage @ legs.across.T)).conj()
        to_neutral = (legs.second >= 0) & (legs.second == circuit.neutral[circuit.bus[legs.first]])
        by_leg[:, to_neutral] = self.prices("nodes", "service_")[:, legs.first[to_neutral]]
        # A leg that ends at some other neutral has no price among the nodes'.
        is_phase = np.append(circuit.is_phase, True)
        priced = is_phase[legs.first] & (
            is_phase[legs.second] | to_neutral & ~circuit.line_to_line[circuit.bus[legs.first]]
        )
        price = np.where(priced, by_leg, stated[:, legs.device]) @ legs.share
        paid = -self.of_devices("payment") * market.fleet.sign / market.hours
        usual = max(abs(price).max(initial=0.0), self.scale.price)
        unpaid = abs(paid - (price * self.drawn.conj()).real) / self.total
        return Check("payments", np.hstack([unpaid, abs(price - stated)]) / usual, 1e-6)

    def loss_errors(self) -> Iterator[np.ndarray]:
        circuit = self.circuit
        nodes = np.flatnonzero(circuit.is_phase & circuit.earthed[circuit.bus])
        across = sp.eye_array(len(circuit.keys), format="csr")[nodes]
        solver = self.grid.solver.with_probe(across, np.random.default_rng(0).random(len(nodes)))
        kw = min(1e-3 * self.total, 1e-4 / max(solver.weakness(slice(-1, None))[0], 1e-300))
        price = (self.column("nodes", "price_energy") + self.column("nodes", "price_loss"))[
            :, nodes
        ]
        usual = np.maximum(abs(price).max(axis=1), self.scale.price)
        stated = price @ solver.legs.share[:, [-1]].data

        def flow_with(kw: float) -> Flow:
            drawn = np.c_[self.drawn, np.full(len(self.drawn), kw)]
            return solver.solve(drawn, self.source_v, self.flow.state, 1e-10)

        for step in (kw, kw / 30):
            yield abs(self.slope(flow_with, step) - stated) / usual
