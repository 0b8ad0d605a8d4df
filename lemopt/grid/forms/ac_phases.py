"""The exact AC equations of any network, in rectangular voltages and currents.

A complex quantity is a pair of components, `_re` and `_im`. Voltages are per unit, and a current is
the kVA that it carries at 1 pu. Every equation is linear but those that give a power.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from lemopt.devices.base import Data, Values
from lemopt.grid.connected import Dispatch, PhasedGrid
from lemopt.grid.forms.base import ALL, Formulation, Model, Roles
from lemopt.grid.market import GridMarket
from lemopt.grid.network.circuit import Circuit
from lemopt.grid.network.flow import Flow
from lemopt.solvers.params import add_params
from lemopt.solvers.phasors import Phasors, add_equations, add_phasors, add_rows


def _pairs(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}_{part}" for name in names for part in ("re", "im"))


class AcPhases(Formulation):
    PHASED = True

    def __init__(self, market: GridMarket) -> None:
        assert isinstance(market.grid, PhasedGrid)
        super().__init__(market)
        self.grid, self.circuit = market.grid, market.grid.circuit
        self.holders = market.fleet.members(np.isfinite(self.grid.at.v_pu), "generator")
        count, follow = len(self.circuit.limited), _pairs("voltage", "current", "drawn", "metered")
        low, high, rating = np.split(np.arange(len(self.grid.limits.allowed)), [count, 2 * count])
        powers = ("supply_p", "supply_q", "leg_p", "leg_q", "voltage_control")
        self.roles = Roles(
            state=dict.fromkeys((*follow, "source_p", "source_q"), ALL)
            | {"generator_q": self.holders},
            equations=(*_pairs("kirchhoff", "ohm", "metering"), *powers),
            balance=("kirchhoff_re", "kirchhoff_im"),
            limits=[("voltage_limit", low), ("voltage_limit", high), ("thermal_limit", rating)],
            voltages=("voltage_limit", *_pairs("voltage")),
        )

    def parameters(self, market: GridMarket) -> Data:
        if not self.limited:
            return {}
        t, meters, count = self.circuit.terminals, self.circuit.meters, len(self.circuit.limited)
        low, high, rating = np.split(market.allowed, [count, 2 * count], axis=1)
        rating = rating * t.most[meters] / t.stated[meters]
        return {"lowest": low**2, "highest": high**2, "rating": rating**2}

    def add(self, m: Model, market: GridMarket, data: Data, p: list[Any], q: list[Any]) -> None:
        grid, circuit, keys = self.grid, self.circuit, market.fleet.keys
        add_sets(m, grid, keys)
        v, i = add_phasors(m, "voltage", m.nodes), add_phasors(m, "current", m.conductors)
        drawn = add_phasors(m, "drawn", m.legs)
        add_sources(m, grid, v, i)
        add_circuit(m, grid, v, i, drawn)
        add_devices(m, grid, v, drawn, p, q)
        add_voltage_control(m, grid, v, [keys[at][1] for at in grid.solver.holders])
        if self.limited:
            add_voltage_limits(m, circuit, data, v)
            add_thermal_limits(m, circuit, data, v, i)
        if market.loss_price:
            own = sp.diags_array(1.0 * (circuit.conductor_source < 0))  # a source's are upstream
            lost = [*v.power(v.times(circuit.element_Y))[0], *i.times(own @ circuit.Z).power(i)[0]]
            m.losses = pyo.Expression(expr=sum(lost))

    def units(self, market: GridMarket) -> dict[str, Any]:
        total = self.scale.total_kva
        phasors = {
            "current": total,
            "drawn": self.grid.legs.share @ np.hypot(*self.scale.devices),
            "metered": np.minimum(self.circuit.terminals.most[self.circuit.meters], 10 * total),
        }
        return {part: size for name, size in phasors.items() for part in _pairs(name)}

    def values(self, market: GridMarket, dispatch: Dispatch, flow: Flow) -> Data:
        """Those at no load, where there is no power flow."""
        grid, circuit, drawn = self.grid, self.circuit, -dispatch["power"]
        drawn[:, grid.solver.holders] -= 1j * np.nan_to_num(grid.solver.supplied_kvar(drawn, flow))
        flow = Flow(circuit, np.where(flow.converged[:, None], flow.state, circuit.nominal))
        by_power, at = circuit.terminals.by_power[circuit.meters], circuit.meters
        phasors = {
            "voltage": flow.voltage,
            "current": flow.state[:, len(circuit.keys) :],
            "drawn": (drawn @ grid.legs.share.T / (flow.voltage @ grid.legs.across.T)).conj(),
            "metered": np.where(by_power, flow.kva[:, at], flow.current[:, at]),
        }
        return {
            **{f"{name}_re": value.real for name, value in phasors.items()},
            **{f"{name}_im": value.imag for name, value in phasors.items()},
            "generator_q": market.fleet.members(-drawn.imag.T, "generator").T,
            "source_v": dispatch["source_v"][:, grid.free_sources],
        }

    def flow(self, market: GridMarket, values: Values) -> Flow:
        parts = [
            values(f"{name}_re") + 1j * values(f"{name}_im") for name in ("voltage", "current")
        ]
        return Flow(self.circuit, np.hstack(parts))

    def controls(self, market: GridMarket, values: Values) -> Dispatch:
        source_v = self.grid.at_rest(np.zeros(len(market.periods)))["source_v"]
        source_v[:, self.grid.free_sources] = values("source_v")
        return {"source_v": source_v}

    def source_prices(self, market: GridMarket, duals: Values) -> np.ndarray:
        return -duals("supply_p") - 1j * duals("supply_q")


def add_sets(m: Model, grid: PhasedGrid, devices: list[tuple[str, str]]) -> None:
    circuit, source = grid.circuit, grid.circuit.conductor_source
    owners = np.array([*circuit.names, *(f"source {name}" for name in grid.sources)], object)
    element = np.where(source < 0, circuit.conductor_element, len(circuit.names) + source)
    nodes = zip(circuit.buses[circuit.bus].tolist(), circuit.number.tolist(), strict=True)
    m.nodes = pyo.Set(initialize=list(nodes), dimen=2)
    m.conductors = pyo.Set(initialize=_numbered([(name,) for name in owners[element]]), dimen=2)
    m.legs = pyo.Set(initialize=_numbered([devices[at] for at in grid.legs.device]), dimen=3)


def add_sources(m: Model, grid: PhasedGrid, v: Phasors, i: Phasors) -> None:
    """Σ (−A v) conj(i) = source_p + j source_q, and its voltage where that is a choice."""
    circuit, free = grid.circuit, grid.circuit.sources.iloc[grid.free_sources]
    ranges = {row.source: (row.v_min_pu, row.v_max_pu) for row in free.itertuples()}
    m.source_v = pyo.Var(list(ranges), bounds=ranges)
    powers = []
    for source in range(len(m.sources)):
        at = np.flatnonzero(circuit.conductor_source == source)
        powers.append([sum(part) for part in v.times(-circuit.A[at]).power(i.take(at))])
    for part, supplied in zip("pq", zip(*powers, strict=True), strict=True):
        pairs = zip(supplied, m.component(f"source_{part}").values(), strict=True)
        add_rows(m, f"supply_{part}", m.sources, (a - b == 0 for a, b in pairs))


def add_circuit(m: Model, grid: PhasedGrid, v: Phasors, i: Phasors, drawn: Phasors) -> None:
    c, C = grid.circuit, grid.legs.across
    # Kirchhoff: −Y v − Aᴴ i − Cᵀ j = 0. Its dual is the cost of more current.
    add_equations(m, "kirchhoff", m.nodes, (-c.Y, v), (-c.A.conj().T, i), (-C.T, drawn))
    # Ohm: A v − Z i + e = 0
    is_free = c.conductor_source[:, None] == grid.free_sources
    chosen = sp.csr_array(c.emf[:, None] * is_free), Phasors.real(m.source_v)
    emf = c.driving()[len(c.keys) :] * ~is_free.any(axis=1)
    add_equations(m, "ohm", m.conductors, (c.A, v), (-c.Z, i), chosen, constant=emf)


def add_devices(m: Model, grid: PhasedGrid, v: Phasors, drawn: Phasors, *supplies: Any) -> None:
    """(C v) conj(j) = s: each leg draws its share of its device's power."""
    legs = grid.legs
    shares = list(zip(legs.device.tolist(), legs.share.data.tolist(), strict=True))
    for part, powers, supply in zip("pq", v.times(legs.across).power(drawn), supplies, strict=True):
        rows = (s + share * supply[at] == 0 for s, (at, share) in zip(powers, shares, strict=True))
        add_rows(m, f"leg_{part}", m.legs, rows)


def add_voltage_control(m: Model, grid: PhasedGrid, v: Phasors, holders: list[str]) -> None:
    """The mean of |C v|² over a generator's legs is the square of its `v_pu`."""
    m.holders = pyo.Set(initialize=holders)
    weights = sp.csr_array(grid.solver.mean_square)
    rows = []
    across = v.times(grid.legs.across) if holders else v
    for at, target in enumerate(grid.solver.targets.tolist()):
        row = weights[[at]]
        squares = across.take(row.indices).squares()
        rows.append(sum(w * x for w, x in zip(row.data.tolist(), squares, strict=True)) == target)
    add_rows(m, "voltage_control", m.holders, rows)


def add_voltage_limits(m: Model, circuit: Circuit, data: Data, v: Phasors) -> None:
    """On the square of each phase's voltage to its neutral, or to the next phase."""
    nodes, phases = list(m.nodes), np.flatnonzero(circuit.is_phase)[circuit.limited]
    m.phases = pyo.Set(initialize=[nodes[at] for at in phases], dimen=2)
    add_params(m, m.phases, data, "lowest", "highest")
    squares = v.times(circuit.service[circuit.limited]).squares()
    rows = zip(m.lowest.values(), squares, m.highest.values(), strict=True)
    add_rows(m, "voltage_limit", m.phases, rows)


def add_thermal_limits(m: Model, circuit: Circuit, data: Data, v: Phasors, i: Phasors) -> None:
    """`metered` is the current at a rated terminal, or the power where that is what is rated."""
    t, meters, nodes = circuit.terminals, circuit.meters, len(circuit.keys)
    owners = [(circuit.names[at],) for at in t.element[meters]]
    m.meters = pyo.Set(initialize=_numbered(owners), dimen=2)
    add_params(m, m.meters, data, "rating")
    metered, current = add_phasors(m, "metered", m.meters), t.current[meters]
    value = Phasors.sum((current[:, :nodes], v), (current[:, nodes:], i))
    by_power = np.flatnonzero(t.by_power[meters])
    powers = v.take(t.node[meters[by_power]]).power(value.take(by_power))
    for at, p, q in zip(by_power.tolist(), *powers, strict=True):
        value.re[at], value.im[at] = p, q
    for name, values, variables in zip(_pairs("metering"), value, metered, strict=True):
        add_rows(m, name, m.meters, (a - b == 0 for a, b in zip(values, variables, strict=True)))
    pairs = zip(metered.squares(), m.rating.values(), strict=True)
    add_rows(m, "thermal_limit", m.meters, (a <= b for a, b in pairs))


def _numbered(owners: list[Any]) -> list[tuple[Any, ...]]:
    """Each owner with a count, from 1, of the times that it has come up."""
    counts: dict[tuple[str, ...], int] = {}
    keys = []
    for owner in owners:
        counts[owner] = counts.get(owner, 0) + 1
        keys.append((*owner, counts[owner]))
    return keys
