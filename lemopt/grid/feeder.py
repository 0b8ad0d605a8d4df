"""A radial feeder as arrays, with each line oriented away from the slack bus."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve_triangular

from lemopt.data.instance import Instance
from lemopt.grid.limits import Limits
from lemopt.grid.tables import line_ends, line_names, slack_bus


@dataclass(frozen=True, eq=False)
class Feeder:
    """Buses and lines stand in the order of their tables, and refer to each other by position."""

    buses: list[str]
    vn_kv: np.ndarray
    v_min_pu: np.ndarray  # 0 at the slack bus, whose voltage is given
    v_max_pu: np.ndarray  # infinite there
    shunt_kw: np.ndarray
    shunt_kvar: np.ndarray
    xy: np.ndarray  # buses by 2; NaN where not given
    slack: int
    slack_voltage_pu: float

    lines: list[str]
    from_bus: np.ndarray
    to_bus: np.ndarray
    r_ohm: np.ndarray
    x_ohm: np.ndarray
    s_max_kva: np.ndarray  # infinite where there is no limit
    by_current: np.ndarray  # whether s_max_kva stands for a current
    tap: np.ndarray

    up: np.ndarray  # each line's bus nearer the slack
    down: np.ndarray  # and its other bus
    order: np.ndarray  # the buses, each after the one that feeds it

    @classmethod
    def of(cls, instance: Instance) -> "Feeder":
        """The feeder of any instance that `validate_feeder` has passed."""
        buses, lines = instance.tables["buses"], instance.tables["lines"]
        names = buses["bus"].tolist()
        slack = names.index(slack_bus(instance))
        start, end = line_ends(buses, lines)
        order, parent = walk(len(names), start, end, slack)
        forward = parent[end] == start
        held = np.arange(len(names)) == slack
        return cls(
            buses=names,
            v_min_pu=np.where(held, 0.0, buses["v_min_pu"]),
            v_max_pu=np.where(held, np.inf, buses["v_max_pu"]),
            xy=buses[["x", "y"]].to_numpy(float),
            slack=slack,
            slack_voltage_pu=instance.settings.slack_voltage_pu,
            lines=line_names(lines),
            from_bus=start,
            to_bus=end,
            s_max_kva=lines["s_max_kva"].fillna(np.inf).to_numpy(float),
            by_current=(lines["rating"] == "current").to_numpy(),
            up=np.where(forward, start, end),
            down=np.where(forward, end, start),
            order=order,
            **{name: buses[name].to_numpy(float) for name in ("vn_kv", "shunt_kw", "shunt_kvar")},
            **{name: lines[name].to_numpy(float) for name in ("r_ohm", "x_ohm", "tap")},
        )

    @property
    def forward(self) -> np.ndarray:
        """Whether each line is listed in the direction away from the slack."""
        return self.from_bus == self.up

    @property
    def ratio(self) -> np.ndarray:
        """Each line's tap, moved to its upstream end."""
        return np.where(self.forward, self.tap, 1 / self.tap)

    @cached_property
    def limits(self) -> Limits:
        """Each bus's lower limit, each bus's upper one, and each line's rating."""
        counts = [len(self.buses), len(self.buses), len(self.lines)]
        return Limits(
            np.repeat(np.array(["v_min_pu", "v_max_pu", "s_max_kva"], object), counts),
            np.array([*self.buses, *self.buses, *self.lines], object),
            np.r_[self.v_min_pu, self.v_max_pu, self.s_max_kva],
        )

    def loading_kva(self, up_kva: np.ndarray, down_kva: np.ndarray, v_pu: np.ndarray) -> np.ndarray:
        """What each line's rating is held against, at the end where it is larger."""
        up, down = (np.where(self.by_current, v_pu[:, end], 1.0) for end in (self.up, self.down))
        return np.maximum(abs(up_kva) / up, abs(down_kva) / down)

    def impedance(self, base_kva: float | np.ndarray = 1.0) -> np.ndarray:
        """Each line's complex impedance per unit, downstream of `ratio`."""
        ohm = (self.r_ohm + 1j * self.x_ohm) * np.where(self.forward, 1.0, self.tap**2)
        return ohm * base_kva / (1000 * self.vn_kv[self.to_bus] ** 2)

    def positions(self, names: object) -> np.ndarray:
        """Where the named buses stand in `buses`."""
        return pd.Index(self.buses, dtype=object).get_indexer(pd.Index(names, dtype=object))

    def at_buses(self, values: np.ndarray, bus: np.ndarray) -> np.ndarray:
        """Sum the last axis of `values`, whose items stand at the positions `bus`, by bus."""
        count = len(bus)
        spread = sparse.csr_array(
            (np.ones(count), (bus, np.arange(count))), (len(self.buses), count)
        )
        return (spread @ np.asarray(values).T).T

    def downstream(self, values: np.ndarray, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """For each line, the sum of a value over the buses that it feeds, along the last axis.

        What passes up through a line is multiplied by its `gain`.
        """
        tree, rank = self._tree(gain)
        ordered = np.asarray(values).T[self.order]
        sums = spsolve_triangular(tree.T, ordered, lower=False, unit_diagonal=True)
        return sums[rank[self.down]].T

    def along(self, values: np.ndarray) -> np.ndarray:
        """For each bus, the sum of a value over the lines from the slack, along the last axis."""
        tree, rank = self._tree(1.0)
        ordered = self.at_buses(values, rank[self.down]).T
        return spsolve_triangular(tree, ordered, lower=True, unit_diagonal=True)[rank].T

    def _tree(self, gain: np.ndarray | float) -> tuple[sparse.csr_array, np.ndarray]:
        """Each bus less the one that feeds it: triangular, with buses placed by their rank."""
        size = len(self.buses)
        rank = np.argsort(self.order).astype(np.int32)
        links = (np.broadcast_to(gain, self.up.shape), (rank[self.down], rank[self.up]))
        return sparse.eye_array(size, format="csr") - sparse.csr_array(links, (size, size)), rank


def walk(size: int, start: np.ndarray, end: np.ndarray, root: int) -> tuple[np.ndarray, np.ndarray]:
    """The buses in breadth-first order from `root`, and the bus that feeds each."""
    graph = sparse.csr_matrix((np.ones(len(start)), (start, end)), (size, size))
    return breadth_first_order(graph, root, directed=False)
