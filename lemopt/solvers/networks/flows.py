"""Greatest flows in real numbers, on SciPy's method for 32-bit whole ones.

Arcs are two rows, of start and end, and have no limit. A negative supply is a demand.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from lemopt.solvers.program import Program, Solution

NAME = "max_flow"
STEPS = 2**29  # an arc and its reverse must fit in 32 bits together
ROUNDING = 1e-15  # of all supply and demand


class Flow(NamedTuple):
    along: np.ndarray  # each arc
    near: np.ndarray  # the nodes on the side of the supply in every least cut
    far: np.ndarray  # and those on the side of the demand


def greatest_flow(arcs: np.ndarray, supply: np.ndarray, start: np.ndarray | None = None) -> Flow:
    """No two arcs may join the same nodes. From a `start`, only the cuts keep their meaning.

    Each pass takes what rounding left of the one before. Its unit is a power of ten, so that
    numbers with few decimals need only one.
    """
    count, (tail, head) = len(supply), arcs.astype(np.int32)
    along = np.zeros(len(tail)) if start is None else start
    source, sink, node = count, count + 1, np.arange(count, dtype=np.int32)
    least = ROUNDING * float(np.abs(supply).sum()) or 1.0

    def excess() -> np.ndarray:
        return supply - np.bincount(tail, along, count) + np.bincount(head, along, count)

    left = excess()
    most = min(left.clip(0).sum(), -left.clip(None, 0).sum())
    while True:
        unit = 10 ** np.ceil(np.log10(max(most / STEPS, least)))
        sizes = np.r_[np.full(len(tail), np.inf), along, np.abs(left)]
        whole = np.clip(sizes / unit + 1e-3, 0, STEPS + 2**20).astype(np.int32)
        rows = np.r_[tail, head, np.where(left > 0, source, node)]
        columns = np.r_[head, tail, np.where(left > 0, node, sink)]
        kept = whole > 0
        graph = sp.csr_array((whole[kept], (rows[kept], columns[kept])), (count + 2, count + 2))
        step = maximum_flow(graph, source, sink).flow
        if len(tail):
            along = np.maximum(along + unit * step[tail, head], 0)
        passable, left = (graph - step) > 0, excess()
        near = _reached(passable, source)[:count]
        most = left[~near].clip(0).sum() - left[near].clip(None, 0).sum()
        most += along[near[head] & ~near[tail]].sum()
        if most <= 100 * least or unit < 10 * least:
            return Flow(along, near, _reached(passable.T, sink)[:count])


def _reached(passable: sp.sparray, node: int) -> np.ndarray:
    found = np.zeros(passable.shape[0], bool)
    found[breadth_first_order(passable, node, return_predecessors=False)] = True
    return found


def with_short_cuts(arcs: np.ndarray) -> np.ndarray:
    """With more arcs along each run of nodes i, i + 1, ..., as the method is slow on long paths."""
    foot, span, found = np.sort(arcs[0, arcs[1] == arcs[0] + 1]), 1, [arcs]
    while len(foot := foot[:-1][(foot[:-1] % (2 * span) == 0) & (np.diff(foot) == span)]):
        span *= 2
        found.append(np.stack([foot, foot + span]))
    return np.hstack(found)


def any_solution(program: Program, sign: np.ndarray) -> Solution:
    """Of equations in variables that are at least 0, and either held there or without limit.

    With each row times its `sign`, a column must hold at most one 1 and one -1.
    """
    free, hub = np.flatnonzero(program.upper > 0), len(sign)
    entries = (program.A[:, free] * sign[:, None]).tocoo()
    arcs = np.full((2, len(free)), hub)
    arcs[1 * (entries.data < 0), entries.col] = entries.row
    supply = sign * program.row_upper
    x = np.zeros(len(program.c))
    longer = with_short_cuts(arcs)
    along, short = np.split(greatest_flow(longer, np.r_[supply, -supply.sum()]).along, [len(free)])
    joins, leaves = (np.bincount(ends, short, hub + 1) for ends in longer[:, len(free) :])
    x[free] = along + (arcs[1] == arcs[0] + 1) * np.cumsum(joins - leaves)[arcs[0]].clip(0)
    if np.abs(program.A @ x - program.row_upper).max() > 1e3 * ROUNDING * np.abs(supply).sum():
        return Solution.none(program, "infeasible", NAME, "No solution meets all limits.")
    return replace(Solution.none(program, "feasible", NAME, ""), x=x)
