"""What can be measured on a network in a given state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lemopt.grid.limits import ROUNDING
from lemopt.grid.network.circuit import Circuit, summing
from lemopt.grid.network.tables import NODES


@dataclass(frozen=True, eq=False)
class Flow:
    """Arrays have a row for each period. One with no power flow is all NaN."""

    circuit: Circuit
    state: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.state).all(axis=1)

    @property
    def voltage(self) -> np.ndarray:
        return self.state[:, : len(self.circuit.keys)]

    @cached_property
    def v_pu(self) -> np.ndarray:
        """Each phase's service voltage."""
        return abs(self.voltage @ self.circuit.service.T)

    @cached_property
    def current(self) -> np.ndarray:
        return self.state @ self.circuit.terminals.current.T

    @cached_property
    def kva(self) -> np.ndarray:
        """Into each terminal."""
        return self.voltage[:, self.circuit.terminals.node] * self.current.conj()

    def _by_element(self, weight: np.ndarray | float) -> np.ndarray:
        return (self.kva * weight) @ summing(
            self.circuit.terminals.element, len(self.circuit.names)
        )

    @property
    def from_kva(self) -> np.ndarray:
        return self._by_element(self.circuit.terminals.near)

    @property
    def loss_kw(self) -> np.ndarray:
        return self._by_element(1.0).real

    @property
    def source_kva(self) -> np.ndarray:
        """What each source supplies at its bus."""
        circuit = self.circuit
        at = np.flatnonzero(circuit.conductor_source >= 0)
        kva = -(self.voltage @ circuit.A[at].T) * self.state[:, len(circuit.keys) + at].conj()
        return kva @ summing(circuit.conductor_source[at], len(circuit.sources))

    @property
    def shunt_kva(self) -> np.ndarray:
        return abs(self.voltage) ** 2 * self.circuit.shunt.conj()

    @property
    def import_kva(self) -> np.ndarray:
        return self.source_kva.sum(axis=1)

    @cached_property
    def share_of_rating(self) -> np.ndarray:
        """By meter."""
        t, at = self.circuit.terminals, self.circuit.meters
        return abs(np.where(t.by_power[at], self.kva[:, at], self.current[:, at])) / t.most[at]

    @property
    def loading_pct(self) -> np.ndarray:
        """Of each element's fullest terminal; NaN where it has no rating."""
        circuit = self.circuit
        found = np.full((len(circuit.names), len(self.state)), np.nan)
        np.fmax.at(found, circuit.terminals.element[circuit.meters], self.share_of_rating.T)
        return 100 * found.T

    @property
    def measured(self) -> np.ndarray:
        """Against the circuit's `limits`."""
        circuit = self.circuit
        v_pu = self.v_pu[:, circuit.limited]
        return np.hstack(
            [v_pu, v_pu, self.share_of_rating * circuit.terminals.stated[circuit.meters]]
        )

    def violations(self, periods: pd.Index, tolerance: float = ROUNDING) -> pd.DataFrame:
        return self.circuit.limits.violations(periods, self.measured, tolerance)

    @property
    def unbalance_pct(self) -> np.ndarray:
        """The worst three-phase bus's negative-sequence voltage, over its positive-sequence one."""
        circuit = self.circuit
        nodes = circuit.nodes(np.arange(len(circuit.buses))[:, None] * NODES + [1, 2, 3])
        nodes = nodes[((nodes >= 0) & circuit.is_phase[nodes]).all(axis=1)]
        turn = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, 2]))
        # Either may be the larger, as phases may be numbered in either order.
        least, most = np.sort(abs(circuit.nominal[nodes] @ turn)).T
        parts = np.sort(abs(self.voltage[:, nodes[least < 0.3 * most]] @ turn))
        return 100 * (parts[..., 0] / parts[..., 1]).max(axis=1, initial=0.0)
