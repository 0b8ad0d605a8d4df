"""Solves with H + Gᵀ diag(weights) G + Nᵀ W N, where W has a small dense block for each period.

Most variables enter one row of N, and meet no other such variable in H or G. These lone ones are
eliminated first. The rest, such as the stored energies, form a narrow band for LAPACK.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

MOST_CELLS = 30_000_000  # of the band


class Band:
    def __init__(self, H: sp.csr_array, G: sp.csr_array, N: sp.csr_array, count: int) -> None:
        self.count, self.each = count, N.shape[0] // count
        size, pattern = H.shape[0], sp.coo_array(sp.triu(abs(H) + abs(G).T @ abs(G), 1))
        is_lone = np.bincount(N.indices, minlength=size) <= 1
        is_lone[pattern.col[is_lone[pattern.row]]] = False
        self.lone, self.rest = np.flatnonzero(is_lone), np.flatnonzero(~is_lone)
        lone, rank = len(self.lone), np.argsort(np.r_[self.lone, self.rest])

        # The upper triangle of the sparse part, row by row: the lone variables' rows come first.
        G = sp.csr_array((G.data, rank[G.indices], G.indptr), G.shape, copy=True)
        G.sort_indices()
        first, second, pointers = _pairs(G.indptr)
        own = sp.coo_array(sp.triu(H) + 1e-12 * sp.eye_array(size))
        ends = np.sort([rank[own.row], rank[own.col]], axis=0)
        i, j = np.r_[G.indices[first], ends[0]], np.r_[G.indices[second], ends[1]]
        cells, at = np.unique(i.astype(np.int64) * size + j, return_inverse=True)
        pairs = G.data[first] * G.data[second], at[: len(first)], pointers
        self.spread = sp.csc_array(pairs, (len(cells), G.shape[0])).tocsr()
        self.fixed = np.bincount(at[len(first) :], own.data, len(cells))
        i, j = np.divmod(cells, size)
        self.diagonal, self.inner = np.flatnonzero(i == j), np.flatnonzero(i >= lone)
        self.cross = np.flatnonzero((i < lone) & (j >= lone))
        self.owner, self.partner = i[self.cross], j[self.cross] - lone
        starts = np.searchsorted(self.owner, np.arange(lone + 1))
        self.eliminated = sp.csr_array(
            (self.fixed[self.cross], self.partner, starts), (lone, size - lone)
        )
        self.first, self.second, _ = _pairs(starts)
        sparse = (
            np.r_[i[self.inner] - lone, self.partner[self.first]],
            np.r_[j[self.inner] - lone, self.partner[self.second]],
        )
        self._arrange(N, *sparse)

    def _arrange(self, N: sp.csr_array, i: np.ndarray, j: np.ndarray) -> None:
        """Finds where in the band the sparse entries (i, j) and those of each period's block go."""
        size, alone, others = len(self.rest), N[:, self.lone].tocoo(), N[:, self.rest].tocoo()
        self.input, self.gain = np.zeros(len(self.lone), int), np.zeros(len(self.lone))
        self.input[alone.col], self.gain[alone.col] = alone.row, alone.data
        self.felt, self.direct = np.flatnonzero(self.gain[self.owner]), others.data
        rows = np.r_[others.row, self.input[self.owner[self.felt]]].astype(np.int64)
        columns = np.r_[others.col, self.partner[self.felt]]
        seen, at = np.unique(rows // self.each * size + columns, return_inverse=True)
        period, column = np.divmod(seen, max(size, 1))
        starts = np.searchsorted(period, np.arange(self.count + 1))
        slot, self.window = np.arange(len(seen)) - starts[period], np.diff(starts).max()
        if self.count * self.window**2 > MOST_CELLS:
            raise LinAlgError
        cells, self.merged = np.unique(rows * size + columns, return_inverse=True)
        self.places = np.zeros(len(cells), int)
        self.places[self.merged] = rows * self.window + slot[at]
        row, column_of = np.divmod(cells, max(size, 1))
        pointers = np.searchsorted(row, np.arange(N.shape[0] + 1))
        self.N = sp.csr_array((np.zeros(len(cells)), column_of, pointers), (N.shape[0], size))

        first, second, _ = _pairs(starts)
        self.blocks = ((period * self.window + slot) * self.window)[first] + slot[second]
        i, j = np.r_[i, column[first]], np.r_[j, column[second]]
        self.order, width = np.arange(size), abs(i - j).max(initial=0)
        if width > 2 * self.window:  # time's own order leaves it wider than it need be
            order = reverse_cuthill_mckee(sp.csr_matrix((np.ones(len(i)), (i, j)), (size, size)))
            rank = np.argsort(order)
            if (narrower := abs(rank[i] - rank[j]).max()) < width:
                self.order, width, i, j = order, narrower, rank[i], rank[j]
        self.rank, self.shape = np.argsort(self.order), (size, width + 1)
        if size * (width + 1) > MOST_CELLS:
            raise LinAlgError
        self.cells = np.minimum(i, j) * (width + 1) + abs(i - j)

    def factorise(self, weights: np.ndarray, W: np.ndarray) -> None:
        for damping in (1e-14, 1e-11, 1e-8):
            try:
                return self._factorise(weights, W, damping)
            except LinAlgError:
                continue
        raise LinAlgError

    def _factorise(self, weights: np.ndarray, W: np.ndarray, damping: float) -> None:
        entries, within = self.spread @ weights + self.fixed, np.arange(self.each)
        entries[self.diagonal] *= 1 + damping
        self.inverse_diagonal, cross = (
            1 / entries[self.diagonal[: len(self.lone)]],
            entries[self.cross],
        )
        eliminated = self.eliminated.data = cross * self.inverse_diagonal[self.owner]
        passed = np.r_[self.direct, -(self.gain[self.owner] * eliminated)[self.felt]]
        self.N.data = np.bincount(self.merged, passed, len(self.places))

        # The lone variables of one input act as one, whose inverse curvature is `root` squared.
        self.share = self.gain * self.inverse_diagonal
        self.root = np.sqrt(self._summed(self.gain * self.share) + 1e-100)
        W = W.copy()
        W[:, within, within] *= 1 + damping
        scaled = self.root * W
        inner_matrix = scaled * self.root.swapaxes(1, 2)
        inner_matrix[:, within, within] += 1
        self.inverse = _inverted(np.linalg.cholesky(inner_matrix))
        self.coupling = self.inverse @ scaled
        W -= self.coupling.swapaxes(1, 2) @ self.coupling

        N = np.zeros((self.count, self.each, self.window))
        N.ravel()[self.places] = self.N.data
        dense = (N.swapaxes(1, 2) @ (W @ N)).ravel()[self.blocks]
        terms = np.r_[entries[self.inner], -cross[self.first] * eliminated[self.second], dense]
        band = np.bincount(self.cells, terms, self.shape[0] * self.shape[1]).reshape(self.shape)
        self.factors = cholesky_banded(band.T, True, True, check_finite=False)

    def _summed(self, lone: np.ndarray) -> np.ndarray:
        return np.bincount(self.input, lone, self.count * self.each).reshape(-1, self.each, 1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        own, shape = b[self.lone], self.root.shape
        asked = self._summed(self.share * own) / self.root
        half = self.inverse @ asked
        left = b[self.rest] - self.eliminated.T @ own
        left -= self.N.T @ (self.coupling.swapaxes(1, 2) @ half).ravel()
        rest = cho_solve_banded((self.factors, True), left[self.order], check_finite=False)
        rest = rest[self.rank]
        half -= self.coupling @ (self.N @ rest).reshape(shape)
        given = self.root * (self.inverse.swapaxes(1, 2) @ half)
        apart = self.inverse_diagonal * (own - self.gain * (asked / self.root).ravel()[self.input])
        given -= self._summed(self.gain * apart)  # only rounding, but a binding limit magnifies it
        x = np.empty(len(b))
        x[self.lone] = (
            apart + self.share * (given / self.root**2).ravel()[self.input] - self.eliminated @ rest
        )
        x[self.rest] = rest
        return x


def _pairs(pointers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry with itself and the later ones of its row, and where each row's pairs begin."""
    entry = np.arange(pointers[-1])
    later = np.repeat(pointers[1:], np.diff(pointers)) - entry
    ends, first = later.cumsum(), np.repeat(entry, later)
    second = np.arange(len(first)) - np.repeat(ends - later - entry, later)
    return first, second, np.r_[0, ends][pointers]


def _inverted(lower: np.ndarray) -> np.ndarray:
    """Of many small triangles, row by row, which is several times as fast as `np.linalg.inv`."""
    inverse = np.zeros(lower.shape)
    for k in range(lower.shape[1]):
        inverse[:, k, k] = pivot = 1 / lower[:, k, k]
        inverse[:, k, :k] = -pivot[:, None] * (lower[:, k, None, :k] @ inverse[:, :k, :k])[:, 0]
    return inverse
