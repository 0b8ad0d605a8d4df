"""Flows and prices on the arcs between nodes."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.solvers.lu import splu


def components(nodes: np.ndarray, tail: np.ndarray, head: np.ndarray) -> list[np.ndarray]:
    """The connected groups of the nodes marked, each as a mask."""
    within = nodes[tail] & nodes[head]
    group = _groups(len(nodes), tail[within].tobytes(), head[within].tobytes(), tail.dtype)
    return [group == label for label in np.unique(group[nodes])]


@lru_cache(maxsize=64)
def _groups(count: int, tail: bytes, head: bytes, dtype: Any) -> np.ndarray:
    ends = np.frombuffer(tail, dtype), np.frombuffer(head, dtype)
    graph = sp.csr_array((np.ones(len(ends[0])), ends), (count, count))
    return connected_components(graph, directed=False)[1]


def route(
    surplus: np.ndarray, tail: np.ndarray, head: np.ndarray, limits: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Flows that carry a connected zone's surpluses, or else the nodes behind a bottleneck."""
    if not len(tail):
        return np.empty(0), None
    nodes, incidence, laplacian = _network(tail.tobytes(), head.tobytes(), tail.dtype)
    flow = incidence @ laplacian.solve(surplus[nodes[:-1]])  # the least in the sum of squares
    if ((flow >= limits[0] - noise) & (flow <= limits[1] + noise)).all():
        return np.clip(flow, *limits), None
    return _most_flow(surplus, nodes, tail, head, limits, noise)


@lru_cache(maxsize=64)
def _network(tail: bytes, head: bytes, dtype: Any) -> tuple[np.ndarray, sp.csr_array, Any]:
    nodes, ends = np.unique(np.frombuffer(tail + head, dtype), return_inverse=True)
    arcs = len(ends) // 2
    signs = np.repeat([1.0, -1.0], arcs)
    incidence = sp.csr_array((signs, (ends, np.tile(np.arange(arcs), 2))))[:-1]
    return nodes, incidence.T.tocsr(), splu((incidence @ incidence.T).tocsc())


def _most_flow(
    surplus: np.ndarray,
    nodes: np.ndarray,
    tail: np.ndarray,
    head: np.ndarray,
    limits: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, np.ndarray | None]:
    import networkx as nx

    base = np.clip(0, *limits)
    count = len(surplus)
    excess = surplus - np.bincount(tail, base, count) + np.bincount(head, base, count)
    total = np.abs(excess[nodes]).sum() or 1.0
    unit = total * 2.0**-60  # in whole numbers, the cut is exact
    graph = nx.DiGraph()
    graph.add_nodes_from(["source", "sink"])
    for node in nodes.tolist():
        edge = ("source", node) if excess[node] > 0 else (node, "sink")
        graph.add_edge(*edge, capacity=int(abs(excess[node]) / unit))
    headroom = np.minimum([limits[1] - base, base - limits[0]], total) / unit
    for arc, ends in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        for way, (start, end) in enumerate((ends, ends[::-1])):
            nx.add_path(graph, [start, (arc, way), end], capacity=int(headroom[way, arc]))
    residual = nx.algorithms.flow.edmonds_karp(graph, "source", "sink")
    carried = nx.get_edge_attributes(residual, "flow")  # edges without capacity are left out
    moved = [
        carried.get((start, (arc, 0)), 0) - carried.get((end, (arc, 1)), 0)
        for arc, (start, end) in enumerate(zip(tail.tolist(), head.tolist(), strict=True))
    ]
    flow = np.clip(base + unit * np.array(moved, float), *limits)
    wanted = min(np.maximum(sign * excess[nodes], 0).sum() for sign in (1, -1))
    if wanted - unit * residual.graph["flow_value"] <= noise:
        return flow, None
    residual.remove_edges_from(
        [e[:2] for e in residual.edges.data() if e[2]["flow"] >= e[2]["capacity"]]
    )
    behind = np.isin(
        np.arange(count), [n for n in nx.descendants(residual, "source") if isinstance(n, int)]
    )
    return flow, behind if 0 < behind.sum() < len(nodes) else None


def midpoints(limits: np.ndarray, cheap: np.ndarray, dear: np.ndarray) -> np.ndarray:
    """The middle of each node's range of prices, where price[cheap] <= price[dear] must hold.

    A range that is open on one side gives its end; one that is open on both, NaN.
    """

    def raised(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        values = values.copy()
        while (values[low] > values[high]).any():
            np.maximum.at(values, high, values[low])
        return values

    least, most = raised(limits[0], cheap, dear), -raised(-limits[1], dear, cheap)
    closed = np.isfinite(least) & np.isfinite(most)
    price = least.copy()
    price[closed] = (least[closed] + most[closed]) / 2
    price = raised(price, cheap, dear)
    price = -raised(-np.where(np.isfinite(price), price, most), dear, cheap)
    return np.where(np.isfinite(price), price, np.nan)
