"""A network as sparse matrices."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.data.instance import Instance
from lemopt.grid.limits import Limits
from lemopt.grid.network import elements
from lemopt.grid.network.elements import ROOT3, Elements
from lemopt.grid.network.linear import Factors
from lemopt.grid.network.tables import NODES, SOURCES, THREE_PHASES
from lemopt.grid.tables import line_names, slack_bus

DEFAULT_SOURCE = "grid"
_MADE: "WeakKeyDictionary[Instance, Circuit]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Terminals:
    """Where elements meet nodes, but for earth."""

    node: np.ndarray
    element: np.ndarray  # a position in the circuit's `names`; −1 for a source
    near: np.ndarray
    current: sp.csr_array  # into the element, from the state
    most: np.ndarray
    stated: np.ndarray
    in_amps: np.ndarray
    by_power: np.ndarray


class Circuit:
    """Its state is the nodes' voltages v, and then the conductors' currents i.

    Y v + Aᴴ i is what the elements take from each node, and A v − Z i + emf = 0.
    """

    def __init__(
        self, tables: dict[str, pd.DataFrame], slack: tuple[str, float] | None = None
    ) -> None:
        """`slack` is a bus and its voltage, in place of a table of sources."""
        self.bus_table = buses = tables["buses"]
        self.buses, self.vn_kv = pd.Index(buses["bus"], dtype=object), buses["vn_kv"].to_numpy()
        self.names: list[str] = []  # of the elements, but for sources
        self.groups: list[tuple[Elements, np.ndarray]] = []  # with their places in `names`
        where = self.buses, self.vn_kv
        if (table := tables.get("lines")) is not None and len(table):
            matrices = elements.read_matrices(tables.get("matrices"))
            self._add(line_names(table), elements.lines(table, matrices, *where))
        self._across_the_tap = np.zeros(0, int)  # buses whose vn_kv is that of a whole such winding
        if (table := tables.get("transformers")) is not None:
            split = table[table["vector_group"].str.lower() == "centre_tap"]
            fed = self.positions(split["to_bus"])
            self._across_the_tap = fed[split["to_kv"] / self.vn_kv[fed] < (1 + 2 / ROOT3) / 2]
            self._add(table["transformer"], elements.transformers(table, *where))
        if (table := tables.get("admittances")) is not None:
            self._add(table["element"].unique(), elements.admittances(table, *where))
        self._add("earth " + self.buses[buses["earth_ohm"].notna()], elements.earthing(buses))
        self.sources = self._slack(*slack) if slack else tables["sources"]
        self.groups += [(g, np.array([-1])) for g in elements.sources(self.sources, *where)]

        keys = np.unique(np.concatenate([group.keys.ravel() for group, _ in self.groups]))
        self.keys = keys[keys >= 0]
        self.bus, self.number = np.divmod(self.keys, NODES)  # of each node
        self._assemble()

    @classmethod
    def of(cls, instance: Instance) -> "Circuit":
        """Checking an instance and clearing it share one circuit, as its tables are read-only."""
        if instance not in _MADE:
            slack = (str(slack_bus(instance)), instance.settings.slack_voltage_pu)
            _MADE[instance] = cls(instance.tables, None if "sources" in instance.tables else slack)
        return _MADE[instance]

    def _add(self, names: Iterable[str], groups: Iterable[Elements]) -> None:
        self.groups += [(group, len(self.names) + group.rows) for group in groups]
        self.names += list(names)

    def _slack(self, bus: str, v_pu: float) -> pd.DataFrame:
        """An ideal source on three phases, or on phase 1 if that is all that the bus has."""
        at = self.buses.get_loc(bus)
        nodes = {node for g, _ in self.groups for node in g.node[g.bus == at].tolist()}
        row = {"source": DEFAULT_SOURCE, "bus": bus, "v_pu": v_pu}
        return SOURCES.filled(
            pd.DataFrame([row | {"phases": "1" if nodes == {1} else THREE_PHASES}])
        )

    def nodes(self, keys: np.ndarray) -> np.ndarray:
        """Their positions; −1 for earth, and for a node that there is not."""
        at = np.searchsorted(self.keys, keys).clip(0, len(self.keys) - 1)
        return np.where(self.keys[at] == keys, at, -1)

    def positions(self, names: object) -> np.ndarray:
        return self.buses.get_indexer(pd.Index(names, dtype=object))

    def label(self, node: int | np.integer) -> str:
        return f"{self.buses[self.bus[node]]}.{self.number[node]}"

    def _assemble(self) -> None:
        def diagonal(blocks: str) -> sp.csr_array:
            parts = []
            for group, _ in self.groups:
                count, rows, columns = (data := getattr(group, blocks)).shape
                which, i, j = np.nonzero(data)
                places = (which * rows + i, which * columns + j)
                parts.append(
                    sp.coo_array((data[which, i, j], places), (count * rows, count * columns))
                )
            return sp.csr_array(sp.block_diag(parts, format="csr", dtype=complex))

        def each(values: Iterable[object], shape: str = "Y") -> np.ndarray:
            """One for each terminal, or with the shape of Z for each conductor."""
            shapes = (getattr(group, shape).shape[:2] for group, _ in self.groups)
            pairs = zip(values, shapes, strict=True)
            return np.concatenate([np.broadcast_to(v, s).ravel() for v, s in pairs])  # type: ignore[call-overload]

        groups = [group for group, _ in self.groups]
        node = self.nodes(each(group.keys for group in groups))
        live = np.flatnonzero(node >= 0)
        at_nodes = sp.csr_array(
            (np.ones(len(live)), (live, node[live])), (len(node), len(self.keys))
        )
        Y, A, self.Z = diagonal("Y"), diagonal("A"), diagonal("Z")
        self.A, self.element_Y = A @ at_nodes, at_nodes.T @ Y @ at_nodes
        self.emf = each((group.emf for group in groups), "Z").astype(complex)
        self.conductor_element = each((at[:, None] for _, at in self.groups), "Z")
        self.conductor_source = each(
            (g.rows[:, None] if g.table == "sources" else -1 for g in groups), "Z"
        )
        self.terminals = Terminals(
            node[live],
            each(at[:, None] for _, at in self.groups)[live],
            each(True if g.near is None else g.near for g in groups)[live],
            sp.hstack([Y @ at_nodes, A.conj().T], format="csr")[live],
            *(
                each(getattr(g, n) for g in groups)[live]
                for n in ("most", "stated", "in_amps", "by_power")
            ),
        )
        # A bus's shunt is shared among its phases, each to earth.
        drawn = (self.bus_table["shunt_kw"] - 1j * self.bus_table["shunt_kvar"]).to_numpy()
        low = self.number <= 3
        counts = np.maximum(np.bincount(self.bus, low, len(drawn)), 1)
        self.shunt = low * (drawn / counts)[self.bus]
        self.Y = sp.csr_array(self.element_Y + sp.diags_array(self.shunt))
        is_shunt = each(
            (g.table == "lines") | (g.bus == g.bus[:, :1]).all(axis=1)[:, None] for g in groups
        )
        self._series_Y = at_nodes.T @ sp.diags_array(1.0 * ~is_shunt) @ Y @ at_nodes

    def matrix(self, Y: sp.csr_array | None = None) -> sp.csc_array:
        Y = self.Y if Y is None else Y
        return sp.block_array([[Y, self.A.conj().T], [self.A, -self.Z]], format="csc")

    def driving(self, source_v_pu: np.ndarray | None = None) -> np.ndarray:
        """The emf by row of `matrix`, along the last axis."""
        v_pu = self.sources["v_pu"].to_numpy(float) if source_v_pu is None else source_v_pu
        emf = v_pu[..., self.conductor_source] * self.emf
        return np.concatenate([np.zeros((*emf.shape[:-1], len(self.keys))), emf], axis=-1)

    @cached_property
    def nominal(self) -> np.ndarray:
        """The state with no load and next to no charging. It raises `Undetermined`."""
        faint = self._series_Y + 1e-3 * (self.Y - self._series_Y)
        return Factors(self.matrix(faint)).solve(-self.driving())

    @cached_property
    def is_phase(self) -> np.ndarray:
        """By node. The others are neutrals, which are near 0 V with no load."""
        size = abs(self.nominal[: len(self.keys)])
        highest = np.zeros(len(self.buses))
        np.maximum.at(highest, self.bus, size)
        return size > np.maximum(0.2, 0.4 * highest[self.bus])

    @cached_property
    def neutral(self) -> np.ndarray:
        """By bus: its first node that is no phase, or −1."""
        found, others = np.full(len(self.buses), -1), np.flatnonzero(~self.is_phase)[::-1]
        found[self.bus[others]] = others
        return found

    @cached_property
    def zone(self) -> np.ndarray:
        """By bus, a number that those share which lines join."""
        ends = [group.bus[:, [0, -1]] for group, _ in self.groups if group.table == "lines"]
        return components(len(self.buses), *np.vstack([np.zeros((0, 2), int), *ends]).T)

    @cached_property
    def earthed(self) -> np.ndarray:
        """By bus, whether more than capacitance joins its zone to earth."""
        found = np.zeros(len(self.buses), bool)
        for group, _ in self.groups:
            zone, live = self.zone[group.bus], group.keys >= 0
            if group.Z.size:
                star_at_earth = (group.table == "sources") & (group.A.shape[1] == group.A.shape[2])
                found[zone[star_at_earth | ~live.all(axis=1), 0]] = True
                continue
            alike = (zone[:, :, None] == zone[:, None, :]) & live[:, :, None] & live[:, None, :]
            common = (alike @ (group.Y * alike).sum(axis=2)[..., None])[..., 0]
            strength = np.maximum(common.real, -common.imag)
            found[zone[live & (strength > 1e-4 * abs(group.Y * alike).max(axis=2))]] = True
        return found[self.zone]

    @cached_property
    def _no_load(self) -> tuple[np.ndarray, ...]:
        """By phase: its bus, the next phase there, and its voltage to neutral and to that one."""
        phases = np.flatnonzero(self.is_phase)
        v, bus = np.append(self.nominal[: len(self.keys)], 0), self.bus[phases]
        is_last = np.append(bus[1:] != bus[:-1], True)
        following = phases[np.where(is_last, np.searchsorted(bus, bus), np.arange(len(bus)) + 1)]
        return bus, following, abs(v[phases] - v[self.neutral[bus]]), abs(v[phases] - v[following])

    @cached_property
    def line_to_line(self) -> np.ndarray:
        """By bus: it has no neutral or earth, or a high leg."""
        bus, _, size, _ = self._no_load
        least, most = np.full(len(self.buses), np.inf), np.zeros(len(self.buses))
        np.minimum.at(least, bus, size)
        np.maximum.at(most, bus, size)
        several = np.bincount(bus, minlength=len(most)) > 1
        return several & ((~self.earthed & (self.neutral < 0)) | (most > 1.4 * least))

    @cached_property
    def delta_side(self) -> np.ndarray:
        """By bus: a side's voltage, in a delta earthed at a corner or mid-winding; else 0."""
        bus, following, size, side = self._no_load
        other = np.zeros(len(self.keys))
        other[self.is_phase] = size
        other = other[following]
        corner = (abs(side / size - 1) < 0.1) & (abs(other / size - 1) < 0.1)
        high_leg = (abs(other / size - ROOT3) < 0.15) & (abs(side / size - 2) < 0.15)
        high_leg |= (abs(size / other - ROOT3) < 0.15) & (abs(side / other - 2) < 0.15)
        at = (corner | high_leg) & (self.earthed | (self.neutral >= 0))[bus]
        found = np.zeros(len(self.buses))
        np.maximum.at(found, self.zone[bus[at]], side[at])
        return found[self.zone]

    @cached_property
    def service_base(self) -> np.ndarray:
        """By phase, its service voltage when all is at the rated voltage."""
        bus, _, size, _ = self._no_load
        base = np.where(np.isin(self.zone[bus], self.zone[self._across_the_tap]), ROOT3 / 2, 1.0)
        delta, shapes = self.delta_side[bus] > 0, np.array([ROOT3 / 2, 1.5, ROOT3])
        share = ROOT3 * size[delta] / self.delta_side[bus[delta]]
        base[delta] = shapes[abs(share[:, None] - shapes).argmin(axis=1)]
        return np.where(self.line_to_line[bus], ROOT3, base)

    @cached_property
    def service(self) -> sp.csr_array:
        """Phases by nodes: the voltage that a customer gets, per unit, and that limits apply to."""
        bus, following, *_ = self._no_load
        other = np.where(self.line_to_line[bus], following, self.neutral[bus])
        pairs = across(np.flatnonzero(self.is_phase), other, len(self.keys))
        return sp.csr_array(sp.diags_array(1 / self.service_base) @ pairs)

    @cached_property
    def limited(self) -> np.ndarray:
        """Positions among the phases: all but those whose voltage an ideal source sets."""
        ideal = (self.sources["r_ohm"] == 0) & (self.sources["x_ohm"] == 0)
        held = self.positions(self.sources["bus"][ideal])
        return np.flatnonzero(~np.isin(self.bus[self.is_phase], held))

    @cached_property
    def meters(self) -> np.ndarray:
        """The terminals that have a rating."""
        return np.flatnonzero(np.isfinite(self.terminals.most))

    @cached_property
    def limits(self) -> Limits:
        """The `limited` phases' lower limits, their upper ones, and then the `meters`."""
        nodes, t, meters = np.flatnonzero(self.is_phase)[self.limited], self.terminals, self.meters
        bus, ends = self.bus[nodes], ("v_min_pu", "v_max_pu")
        kinds = np.r_[
            np.repeat(ends, len(nodes)), np.where(t.in_amps[meters], "i_max_a", "s_max_kva")
        ]
        buses = self.buses.to_numpy()[bus]
        return Limits(
            kinds.astype(object),
            np.r_[buses, buses, np.array(self.names, object)[t.element[meters]]],
            np.r_[*(self.bus_table[end].to_numpy()[bus] for end in ends), t.stated[meters]],
            self.number[np.r_[nodes, nodes, t.node[meters]]],
        )

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's from_bus and to_bus. They are the same for a shunt."""
        t, found = self.terminals, np.zeros((2, len(self.names) + 1), int)
        bus = self.bus[t.node]
        found[:, t.element] = bus
        found[0, t.element[t.near]], found[1, t.element[~t.near]] = bus[t.near], bus[~t.near]
        return found[0, :-1], found[1, :-1]


def across(first: np.ndarray, second: np.ndarray, nodes: int) -> sp.csr_array:
    """A row for each pair of nodes, which gives the voltage between them. −1 is earth."""
    rows, columns = np.tile(np.arange(len(first)), 2), np.r_[first, second]
    signs, live = np.repeat([1.0, -1.0], len(first)), columns >= 0
    return sp.csr_array((signs[live], (rows[live], columns[live])), (len(first), nodes))


def summing(owner: np.ndarray, count: int) -> sp.csr_array:
    """The matrix that sums items by their owner. One whose owner is −1 is left out."""
    at = np.flatnonzero(owner >= 0)
    return sp.csr_array((np.ones(len(at)), (at, owner[at])), (len(owner), count))


def components(size: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    graph = sp.csr_array((np.ones(len(start)), (start, end)), (size, size))
    return connected_components(graph, directed=False)[1]
