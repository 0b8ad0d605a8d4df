"""A grid with devices on it. The balanced feeder and the network answer the same questions.

A dispatch is a dict of arrays with a row for each period. `power` is each device's complex supply.
On a network it may hold `source_v`, and on a feeder `added`: more supply at each bus.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lemopt.devices.connections import Connections
from lemopt.grid.feeder import Feeder
from lemopt.grid.limits import Limits
from lemopt.grid.network import powerflow as network
from lemopt.grid.network.circuit import DEFAULT_SOURCE, Circuit, summing
from lemopt.grid.network.flow import Flow as NetworkFlow
from lemopt.grid.network.layout import layout_tables
from lemopt.grid.network.legs import Legs
from lemopt.grid.plots import layout_table
from lemopt.grid.powerflow import PowerFlow, power_flow

Dispatch = dict[str, np.ndarray]
Flow = PowerFlow | NetworkFlow


@dataclass(frozen=True, eq=False)
class BalancedGrid:
    """Voltages and prices are by bus. A balance's multipliers are the prices of kW and kvar."""

    PHASED: ClassVar[bool] = False

    feeder: Feeder
    at: Connections

    def connected(self, at: Connections) -> Self:
        return replace(self, at=at)

    @property
    def buses(self) -> list[str]:
        return self.feeder.buses

    @property
    def lines(self) -> list[str]:
        return self.feeder.lines

    @property
    def sources(self) -> list[str]:
        return [DEFAULT_SOURCE]

    @property
    def limits(self) -> Limits:
        return self.feeder.limits

    @property
    def voltage_bus(self) -> np.ndarray:
        """The bus of each of a flow's `v_pu`."""
        return np.arange(len(self.buses))

    @property
    def free_sources(self) -> np.ndarray:
        return np.zeros(0, int)

    @property
    def size(self) -> int:
        """About how many variables its model has."""
        return 4 * len(self.buses) + 2 * len(self.at.bus)

    @property
    def shunt_kva(self) -> np.ndarray:
        return np.hypot(self.feeder.shunt_kw, self.feeder.shunt_kvar)

    def place(self, voltage: int) -> str:
        return f"bus {self.buses[voltage]}"

    def weakness(self) -> np.ndarray:
        """By device: how far its voltage falls for each kW."""
        return self.feeder.along(abs(self.feeder.impedance()))[self.at.bus]

    def at_rest(self, power: np.ndarray) -> Dispatch:
        return {"power": power}

    def injection(self, dispatch: Dispatch) -> np.ndarray:
        return self.feeder.at_buses(dispatch["power"], self.at.bus) + dispatch.get("added", 0)

    def net_injection(self, dispatch: Dispatch, source_kva: np.ndarray) -> np.ndarray:
        """With the import."""
        is_slack = self.voltage_bus == self.feeder.slack
        return self.injection(dispatch) + source_kva * is_slack

    def flow(self, dispatch: Dispatch, accuracy: float = 0.0) -> PowerFlow:
        kva = self.injection(dispatch)
        return power_flow(self.feeder, kva.real, kva.imag)

    def restored(self, state: np.ndarray) -> PowerFlow:
        return PowerFlow.of(self.feeder, state)

    def layout(self) -> dict[str, pd.DataFrame]:
        return {"feeder": layout_table(self.feeder)}

    def prices(self, multipliers: np.ndarray, flow: Flow) -> np.ndarray:
        """Complex, from those of the balances. The first are those at a flow's `v_pu`."""
        return multipliers

    def price_gradient(self, flow: Flow) -> np.ndarray:
        """Of the sum of those first prices of kW, by complex multiplier."""
        return np.ones(flow.v_pu.shape, complex)

    def device_prices(self, prices: np.ndarray, multipliers: np.ndarray, flow: Flow) -> np.ndarray:
        return prices[:, self.at.bus]


@dataclass(frozen=True, eq=False)
class PhasedGrid:
    """Voltages and prices are by phase. A balance's multipliers are the cost of more current."""

    PHASED: ClassVar[bool] = True

    circuit: Circuit
    at: Connections

    def connected(self, at: Connections) -> Self:
        other = replace(self, at=at)
        if "solver" in vars(self):
            vars(other)["solver"] = self.solver.with_legs(other.legs, at.v_pu)
        return other

    @cached_property
    def legs(self) -> Legs:
        return Legs.of(self.circuit, self.at)

    @cached_property
    def solver(self) -> network.PowerFlow:
        return network.PowerFlow(self.circuit, self.legs, self.at.v_pu)

    @cached_property
    def buses(self) -> list[str]:
        return self.circuit.buses.tolist()

    @property
    def lines(self) -> list[str]:
        return self.circuit.names

    @cached_property
    def sources(self) -> list[str]:
        return self.circuit.sources["source"].tolist()

    @property
    def limits(self) -> Limits:
        return self.circuit.limits

    @property
    def voltage_bus(self) -> np.ndarray:
        return self.circuit.bus[self.circuit.is_phase]

    @cached_property
    def free_sources(self) -> np.ndarray:
        """Those whose voltage the market chooses."""
        return np.flatnonzero(self.circuit.sources["v_min_pu"].notna())

    @property
    def size(self) -> int:
        circuit = self.circuit
        return 2 * (sum(circuit.A.shape) + len(circuit.meters) + sum(self.legs.share.shape))

    @property
    def shunt_kva(self) -> np.ndarray:
        return abs(self.circuit.shunt)

    def place(self, voltage: int) -> str:
        phase = self.circuit.number[self.circuit.is_phase][voltage]
        return f"bus {self.buses[self.voltage_bus[voltage]]}, phase {phase}"

    def weakness(self) -> np.ndarray:
        return self.solver.weakness()

    def at_rest(self, power: np.ndarray) -> Dispatch:
        sources = self.circuit.sources
        v_pu = np.fmin(np.fmax(sources["v_pu"], sources["v_min_pu"]), sources["v_max_pu"])
        return {"power": power, "source_v": np.tile(v_pu.to_numpy(float), (len(power), 1))}

    def injection(self, dispatch: Dispatch) -> np.ndarray:
        return dispatch["power"] @ summing(self.at.bus, len(self.buses))

    def net_injection(self, dispatch: Dispatch, source_kva: np.ndarray) -> np.ndarray:
        at = self.circuit.positions(self.circuit.sources["bus"])
        return self.injection(dispatch) + source_kva @ summing(at, len(self.buses))

    def bus_means(self, by_phase: np.ndarray) -> np.ndarray:
        """Missing for a bus that has only a neutral."""
        sums = summing(self.voltage_bus, len(self.buses))
        return by_phase @ sums * (1 / np.where(counts := sums.sum(axis=0), counts, np.nan))

    def flow(self, dispatch: Dispatch, accuracy: float = network.ACCURACY) -> NetworkFlow:
        return self.solver.solve(0j - dispatch["power"], dispatch.get("source_v"), None, accuracy)

    def restored(self, state: np.ndarray) -> NetworkFlow:
        return NetworkFlow(self.circuit, state)

    def layout(self) -> dict[str, pd.DataFrame]:
        return layout_tables(self.circuit)

    def prices(self, multipliers: np.ndarray, flow: Flow) -> np.ndarray:
        """Across each phase's service voltage, and then from each phase to earth."""
        circuit = self.circuit
        to_earth = sp.eye_array(len(circuit.keys), format="csr")[circuit.is_phase]
        return _between(sp.vstack([circuit.service, to_earth], "csr"), multipliers, flow)

    def price_gradient(self, flow: Flow) -> np.ndarray:
        assert isinstance(flow, NetworkFlow)
        service = self.circuit.service
        return ((1 / (flow.voltage @ service.T)) @ service).conj()

    def device_prices(self, prices: np.ndarray, multipliers: np.ndarray, flow: Flow) -> np.ndarray:
        return _between(self.legs.across, multipliers, flow) @ self.legs.share


Grid = BalancedGrid | PhasedGrid


def _between(across: sp.csr_array, multipliers: np.ndarray, flow: Flow) -> np.ndarray:
    """The cost of drawing power across each pair of nodes."""
    assert isinstance(flow, NetworkFlow)
    return ((multipliers @ across.T) / (flow.voltage @ across.T)).conj()
