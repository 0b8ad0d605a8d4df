"""The rows of linked periods that only controls enter, such as a battery's balance and limits.

Each equation is solved for one variable. That leaves x = offset + basis z, with G z ≤ h.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.sparse.csgraph import maximum_bipartite_matching

from lemopt.solvers.lu import splu
from lemopt.solvers.program import Program

MARGIN = 1e-8  # beyond each limit, so that an empty battery too leaves a point inside them all
CHAIN = 6  # substitutions, one into the next


class Devices:
    """The `rows` of a Program on its `free` variables. Their cost is ½ zᵀHz + cᵀz."""

    def __init__(self, p: Program, rows: np.ndarray, free: np.ndarray) -> None:
        self.p, self.free = p, free
        self.fixed = np.where(p.lower < p.upper, 0.0, p.lower)
        A, taken = p.A[rows][:, free], (p.A @ self.fixed)[rows]
        lower, upper = p.row_lower[rows] - taken, p.row_upper[rows] - taken
        has_free = np.diff(A.indptr) > 0
        equal, others = has_free & (lower == upper), has_free & (lower != upper)
        self.equal, self.others, self.E = rows[equal], rows[others], A[equal]
        self.pivots, self.basis, self.offset = _substitution(self.E, upper[equal])

        self.limits = sp.vstack([A[others], sp.eye_array(len(free))], format="csr")
        now, G = self.limits @ self.offset, self.limits @ self.basis
        slack = np.r_[
            np.r_[upper[others], p.upper[free]] - now, now - np.r_[lower[others], p.lower[free]]
        ]
        kept = np.flatnonzero(np.isfinite(slack) & np.tile(np.diff(G.indptr) > 0, 2))
        self.kept, self.side = kept % len(now), np.where(kept < len(now), 1.0, -1.0)
        self.G, self.h = sp.diags_array(self.side) @ G[self.kept], slack[kept] + MARGIN
        squares = p.Q.diagonal()[free]
        self.H = sp.csr_array(self.basis.T @ (sp.diags_array(squares) @ self.basis))
        self.c = self.basis.T @ (p.c[free] + squares * self.offset)

    def point(self, z: np.ndarray) -> np.ndarray:
        """All of the Program's variables; those that are neither free nor fixed are 0."""
        x, free = self.fixed.copy(), self.free
        x[free] = np.clip(self.offset + self.basis @ z, self.p.lower[free], self.p.upper[free])
        return x

    def add_duals(self, x: np.ndarray, duals: np.ndarray, multiplier: np.ndarray) -> None:
        """Writes those of its rows, given the other rows' and the multipliers of G z ≤ h."""
        multipliers = np.bincount(self.kept, -self.side * multiplier, self.limits.shape[0])
        left = self.p.reduced_costs(x, duals)[self.free] - self.limits.T @ multipliers
        duals[self.others] = multipliers[: len(self.others)]
        if len(self.equal):
            factors = splu(self.E[:, self.pivots].tocsc(), relax=1, panel_size=1)
            duals[self.equal] = factors.solve(left[self.pivots], "T")


def _substitution(E: sp.csr_array, b: np.ndarray) -> tuple[np.ndarray, sp.csr_array, np.ndarray]:
    """Each equation's own variable, and all solutions of E x = b as basis @ z + offset.

    A variable that stands in only one equation is taken first, so that no chain runs through time.
    """
    size, pattern = E.shape[1], sp.csr_array(E, copy=True)
    pattern.eliminate_zeros()
    pivots, row = np.full(len(b), -1), np.repeat(np.arange(len(b)), np.diff(pattern.indptr))
    is_own = np.bincount(pattern.indices, minlength=size)[pattern.indices] == 1
    pivots[row[is_own][::-1]] = pattern.indices[is_own][::-1]
    if (left := pivots < 0).any():
        pivots[left] = maximum_bipartite_matching(sp.csr_matrix(pattern[left]), "column")
    if (pivots < 0).any():
        raise LinAlgError
    rest, unit = np.delete(np.arange(size), pivots), sp.eye_array(size, format="csr")
    basis, offset = unit[:, rest], np.zeros(size)
    spread = unit[:, pivots] @ sp.diags_array(1 / E[:, pivots].diagonal())
    for _ in range(CHAIN):
        missed, short = E @ basis, b - E @ offset
        missed.data[abs(missed.data) < 1e-13] = 0
        missed.eliminate_zeros()
        if not missed.nnz and not abs(short).max(initial=0) > 1e-12:
            return pivots, sp.csr_array(basis), offset
        basis, offset = basis - spread @ missed, offset + spread @ short
    raise LinAlgError
