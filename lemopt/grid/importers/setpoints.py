"""An import's power flow at its set points, and how that differs from the source's own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.devices.connections import Connections
from lemopt.errors import InputError, listing
from lemopt.grid import powerflow
from lemopt.grid.feeder import Feeder
from lemopt.grid.importers.network import Network, Reference
from lemopt.grid.importers.traders import powers
from lemopt.grid.limits import MET
from lemopt.grid.network.circuit import Circuit
from lemopt.grid.network.legs import Legs
from lemopt.grid.network.powerflow import PowerFlow

CLOSE = 1e-3  # pu, and of the import


class State(NamedTuple):
    """With a row for each period."""

    nodes: pd.MultiIndex  # buses and phases
    base_kv: np.ndarray
    v_pu: np.ndarray
    source_kva: np.ndarray
    turnover_kw: np.ndarray
    converged: np.ndarray
    violations: pd.DataFrame

    @property
    def import_kw(self) -> np.ndarray:
        return self.source_kva.real.sum(axis=1)


def _drawn(network: Network, periods: int | None) -> np.ndarray:
    return np.hstack([powers(network.loads, periods), -powers(network.generators, periods)])


def _injections(network: Network, feeder: Feeder, periods: int | None = None) -> np.ndarray:
    at = feeder.positions([device.bus for device in network.loads + network.generators])
    return -feeder.at_buses(_drawn(network, periods), at)


def power_flow(network: Network, instance: Instance, periods: int | None) -> State:
    """On the instance's grid."""
    index, drawn = pd.RangeIndex(1, (periods or 1) + 1), _drawn(network, periods)
    turnover = abs(drawn).sum(axis=1)
    if instance.kind == "primary":
        feeder = Feeder.of(instance)
        kva = _injections(network, feeder, periods)
        tree = powerflow.power_flow(feeder, kva.real, kva.imag)
        nodes = pd.MultiIndex.from_product([feeder.buses, [1, 2, 3]])
        volts = feeder.vn_kv.repeat(3) / 3**0.5, tree.v_pu.repeat(3, axis=1)
        return State(
            nodes,
            *volts,
            tree.import_kva[:, None],
            turnover,
            tree.converged,
            tree.violations(index, MET),
        )
    circuit, devices = Circuit.of(instance), network.loads + network.generators
    phases, connection = (
        np.array([getattr(d, n) for d in devices], object) for n in ("phases", "connection")
    )
    holds = np.array([d.holds_v_pu for d in devices], float)
    at = Connections(circuit.positions([d.bus for d in devices]), phases, connection, holds)
    flow = PowerFlow(circuit, Legs.of(circuit, at), holds).solve(drawn)
    nodes = pd.MultiIndex.from_arrays([circuit.buses[circuit.bus], circuit.number])
    volts = circuit.vn_kv[circuit.bus] / 3**0.5, abs(flow.voltage)
    return State(
        nodes, *volts, flow.source_kva, turnover, flow.converged, flow.violations(index, MET)
    )


class _Gap(NamedTuple):
    pu: float
    share: float
    voltages: str
    imports: str


def _gap(reference: Reference, state: State) -> _Gap:
    at = state.nodes.get_indexer(pd.MultiIndex.from_tuples(reference.nodes))
    known = at >= 0
    theirs, ours = reference.kv[:, known] / state.base_kv[at[known]], state.v_pu[:, at[known]]
    apart = np.where(theirs > 0.2, abs(theirs - ours), 0.0)  # neither dead nor a neutral
    period, node = np.unravel_index(apart.argmax(), apart.shape)
    bus, phase = state.nodes[at[known][node]]
    size = np.maximum(abs(reference.import_kw), 1e-2 * state.turnover_kw + 1e-2)
    shares = abs(state.import_kw - reference.import_kw) / size
    worst = int(shares.argmax())

    def when(row: int | np.integer) -> str:
        return f" in period {row + 1}" if len(shares) > 1 else ""

    return _Gap(
        apart.max(),
        shares.max(),
        f"bus {bus}, phase {phase}, is at {ours[period, node]:.4f} pu here and "
        f"{theirs[period, node]:.4f} pu there{when(period)}",
        f"{state.import_kw[worst]:,.2f} kW here and "
        f"{reference.import_kw[worst]:,.2f} kW there{when(worst)}",
    )


def difference(reference: Reference | None, state: State, kind: str) -> str | None:
    if reference is None:
        return None
    if not state.converged.all():
        return f"This feeder has no power flow at constant power, unlike in {reference.engine}."
    gap = _gap(reference, state)
    if gap.pu <= CLOSE and gap.share <= CLOSE:
        return None
    advice = (
        " Import it with --kind network for a price at each phase." if kind == "primary" else ""
    )
    return (
        f"This feeder's power flow differs from that of {reference.engine}, and so will its "
        f"prices: {gap.voltages}, and the import is {gap.imports}.{advice}"
    )


def agreement(reference: Reference, state: State) -> str:
    gap = _gap(reference, state)
    return (
        f"Its power flow agrees with that of {reference.engine}: voltages to "
        f"{max(gap.pu, 1e-9):.0e} pu, and the import is {gap.imports}"
    )


def hold_voltages(network: Network, instance: Instance) -> None:
    """Give generators that control a voltage the reactive power that does so, by Newton steps."""
    feeder = Feeder.of(instance)
    slack = feeder.buses[feeder.slack]
    holders = {g.bus: g for g in network.generators if g.holds_v_pu and g.bus != slack}
    if not holders:
        return
    names = [holder.name for holder in holders.values()]
    at = feeder.positions(list(holders))
    wanted = np.array([holder.holds_v_pu for holder in holders.values()])
    step = 1e-5 / np.maximum(feeder.along(abs(feeder.impedance()))[at], 1e-12)  # about 1e-5 pu
    nudges = np.vstack([np.zeros(len(feeder.buses)), feeder.at_buses(np.diag(step), at)])
    for _ in range(20):
        kva = _injections(network, feeder)
        v_pu = powerflow.power_flow(feeder, kva.real, kva.imag + nudges).v_pu[:, at]
        if not np.isfinite(v_pu).all():
            break
        if abs(v_pu[0] - wanted).max() < 1e-8:
            network.note("Voltage control replaced by the fixed kvar that meets its aim", *names)
            return
        change = np.linalg.lstsq((v_pu[1:] - v_pu[0]).T / step, wanted - v_pu[0])[0]
        for holder, kvar in zip(holders.values(), change, strict=True):
            holder.kva += 1j * kvar
    raise InputError(
        f"no power flow holds the voltages set for {listing(names)}. Correct those set points, or "
        "give these generators a fixed reactive power."
    )
