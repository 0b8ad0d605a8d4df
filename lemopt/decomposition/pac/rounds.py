"""The two steps of a round, for all of a region's atoms at once."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.decomposition.pac.parts import Part
from lemopt.solvers.lu import splu

RIDGE = 1e-10  # keeps an atom's matrix regular when its rows are dependent
MANY_ROWS = 300  # from which two sparse products beat SuperLU
LARGEST_BLOCK = 24


class Steps:
    """With `R` diagonal, and `M` made of one small block for each atom:

    x⁺ = the projection of (Rx + A'y − c) / (R + q) on the intervals and cones
    y⁺ = y + M⁻¹(b − A(2x⁺ − x))

    R and M are the largest steps that converge, whatever the penalty.
    """

    def __init__(self, part: Part, penalty: np.ndarray) -> None:
        """`penalty` is of its own columns, and then of its guests."""
        self.part, P = part, part.copies
        self.each = penalty[part.original] * part.share
        give = np.where(part.is_free, 1.0, RIDGE)[part.original] / self.each
        M = sp.csr_array((P.data * give[P.indices], P.indices, P.indptr), P.shape) @ P.T
        diagonal = M.diagonal()
        self.M = M + sp.diags_array(np.where(diagonal > 0, RIDGE * diagonal, 1.0), format="csr")
        self.R = penalty[: len(part.c)] * part.shares
        self._step = 1 / (self.R + part.q)
        self._heads = part.heads
        self._is_ball = np.isfinite(part.upper[self._heads])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    def values(self, x: np.ndarray, column_prices: np.ndarray, out: np.ndarray) -> None:
        """x⁺, where `column_prices` is A'y."""
        part = self.part
        np.multiply(self.R, x, out=out)
        out += column_prices
        out -= part.c
        out *= self._step
        np.maximum(out, part.lower, out=out)
        np.minimum(out, part.upper, out=out)
        head, tail = out[self._heads], out[part.tails :]
        length = np.sqrt(np.bincount(part.cone_of, tail * tail, part.cones)) + 1e-300
        head[:] = np.where(
            self._is_ball, head, np.maximum(np.maximum((head + length) / 2, head), 0)
        )
        tail *= (np.minimum(head, length) / length)[part.cone_of]

    def prices(self, y: np.ndarray, activity: np.ndarray, out: np.ndarray) -> None:
        """y⁺, where `activity` is A(2x⁺ − x)."""
        np.add(y, self._solve(self.part.b - activity), out=out)

    def squared_length(self, dx: np.ndarray, dy: np.ndarray) -> float:
        """The region's share, in the norm in which a round never moves two points apart."""
        own = dx[: len(self.R)]
        rows = self.M @ dy + 2 * (self.part.A @ dx)
        return float(np.sum(self.R * own * own) + np.sum(dy * rows))

    @cached_property
    def _solve(self) -> Any:
        if not self.M.shape[0]:
            return np.copy
        if self.M.shape[0] >= MANY_ROWS and (root := _inverse_root(self.M)) is not None:
            transposed = root.T.tocsr()
            return lambda rows: transposed @ (root @ rows)
        options = {"SymmetricMode": True, "Equil": False}
        return splu(
            self.M.tocsc(), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options
        ).solve


def _inverse_root(M: sp.csr_array) -> sp.csr_array | None:
    """The inverse of M's Cholesky factor, if all of M's blocks are small."""
    block = connected_components(M, directed=False)[1]
    sizes, order, entries = np.bincount(block), np.argsort(block, kind="stable"), M.tocoo()
    if sizes.max() > LARGEST_BLOCK:
        return None
    place, found = np.empty(len(block), int), []
    for size in np.unique(sizes):
        rows = order[sizes[block[order]] == size]
        place[rows], own = np.arange(len(rows)), sizes[block[entries.row]] == size
        dense = np.zeros((len(rows), size))
        dense[place[entries.row[own]], place[entries.col[own]] % size] = entries.data[own]
        try:
            factors = np.linalg.cholesky(dense.reshape(-1, size, size))
        except np.linalg.LinAlgError:
            return None
        roots = np.zeros_like(factors)
        for k in range(size):  # forward substitution, which no scaling of the rows disturbs
            roots[:, k] = np.eye(size)[k] - np.einsum("bi,bij->bj", factors[:, k, :k], roots[:, :k])
            roots[:, k] /= factors[:, k, k, None]
        at, i, j = roots.nonzero()
        found.append((roots[at, i, j], rows[at * size + i], rows[at * size + j]))
    values, *where = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((values, tuple(where)), M.shape)
