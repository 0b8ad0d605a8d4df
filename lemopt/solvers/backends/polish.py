"""Moves an interior-point answer of a QP onto the limits that it has come to rest against.

Where a limit is met but costs nothing, such as a baseline at the end of its range, the method
stops short of it by the square root of its tolerance. One linear solve closes that distance.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.solvers.lu import SYMMETRIC, splu

UNDECIDED = 1e-8  # a row whose slack and dual both exceed this has not been settled
TOUCHING = 1e3  # a slack below this many times its dual counts as zero
DAMPING = 1e-8  # keeps the system regular where rows repeat or variables are free to move
ACCURACY = 1e-11


def polish(
    upper: sp.csc_array,
    q: np.ndarray,
    M: sp.csc_array,
    b: np.ndarray,
    equalities: int,
    x: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """For min x'Px/2 + q'x with Mx <= b, equal in the first rows. `upper` is P's upper triangle.

    Each independent block keeps its old answer unless the new one is feasible and no dearer.
    """
    slack, is_equal = b - M @ x, np.arange(len(b)) < equalities
    undecided = ~is_equal & (np.minimum(slack, z) > UNDECIDED)
    if not undecided.any():
        return x
    size, entries, curves = len(x), M.tocoo(), upper.tocoo()
    edges = np.r_[size + entries.row, curves.row], np.r_[entries.col, curves.col]
    graph = sp.csr_array((np.ones(len(edges[0])), edges), (size + len(b),) * 2)
    count, labels = connected_components(graph, directed=False)
    block, row_block = labels[:size], labels[size:]
    wanted = np.bincount(row_block, undecided, count) > 0
    columns = np.flatnonzero(wanted[block])
    active = np.flatnonzero(wanted[row_block] & (is_equal | (slack < TOUCHING * z)))

    P = upper + sp.triu(upper, 1).T
    rows = M[:, columns][active]
    system = sp.block_array([[P[:, columns][columns], rows.T], [rows, None]], format="csc")
    damping = sp.diags_array(np.repeat([DAMPING, -DAMPING], [len(columns), len(active)]))
    factors, point = splu((system + damping).tocsc(), **SYMMETRIC), np.r_[x[columns], z[active]]
    for _ in range(3):
        point += factors.solve(np.r_[-q[columns], b[active]] - system @ point)
    new = x.copy()
    new[columns] = point[: len(columns)]

    breach = M @ new - b
    is_broken = ~(np.where(is_equal, abs(breach), breach) <= ACCURACY * (1 + abs(M) @ abs(x)))
    rise = np.bincount(block, (new - x) * (q + P @ (new + x) / 2), count)
    is_worse = rise > ACCURACY * (1 + np.bincount(block, abs(q * x), count))
    return np.where((is_worse | (np.bincount(row_block, is_broken, count) > 0))[block], x, new)
