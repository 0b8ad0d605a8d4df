"""Solves a graph's weighted Laplacian, plus a diagonal, in time that grows about as the graph does.

Exact factors of a graph with many loops fill in. So only nodes of few links are eliminated, many at
a time. What is left is small and well linked, and takes few steps of conjugate gradients, on the
factors of its heaviest spanning forest (Resende and Veiga, 1993).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg

from lemopt.solvers.lu import SYMMETRIC, splu

MOST_STEPS = 1_000
FEW_LINKS = 8
LEAST_SHARE = 0.1  # a round that takes out fewer of the nodes is the last


class Laplacian:
    """For matrices that share one pattern."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self.order, self.sizes = np.arange(pattern.shape[0]), []
        while (count := (taken := _apart(pattern)).sum()) > LEAST_SHARE * len(taken) > 10:
            order = np.argsort(~taken, kind="stable")
            self.order[-len(order) :] = self.order[-len(order) :][order]
            self.sizes.append(int(count))
            links = pattern[~taken][:, taken]
            pattern = abs(pattern[~taken][:, ~taken]) + abs(links) @ abs(links.T)

    def factorise(self, matrix: sp.csr_array) -> None:
        """Its rows and columns are in `order`, as are those of `solve`."""
        self.rounds = []
        for size in self.sizes:
            pivot, rest = matrix.diagonal()[:size], matrix[size:]
            links = rest[:, :size]
            shares = sp.csr_array(
                (links.data / pivot[links.indices], links.indices, links.indptr), links.shape
            )
            self.rounds.append((pivot, shares))
            matrix = rest[:, size:] - shares @ links.T
        links = sp.triu(matrix, 1, format="csr")
        forest = links * (minimum_spanning_tree(-abs(links)) != 0)
        rough = splu((forest + forest.T + sp.diags_array(matrix.diagonal())).tocsc(), **SYMMETRIC)
        self.last = np.zeros(matrix.shape[0])
        self.core, self.rough = matrix, LinearOperator(matrix.shape, rough.solve, dtype=float)

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """From the last answer. The residual's length is within `tolerance`."""
        own = []
        for pivot, shares in self.rounds:
            own.append(right[: len(pivot)] / pivot)
            right = right[len(pivot) :] - shares @ right[: len(pivot)]
        x = self.last = cg(
            self.core, right, self.last, rtol=0, atol=tolerance, M=self.rough, maxiter=MOST_STEPS
        )[0]
        for (_, shares), first in zip(self.rounds[::-1], own[::-1], strict=True):
            x = np.r_[first - x @ shares, x]
        return x


def _apart(pattern: sp.csr_array) -> np.ndarray:
    """Nodes of few links, no two of which are linked. The fewest come first."""
    degree = np.diff(pattern.indptr)
    rank = degree + np.random.default_rng(0).random(len(degree))
    taken, is_open = np.zeros(len(degree), bool), degree <= 1 + FEW_LINKS
    while is_open.any():
        least = np.minimum.reduceat(
            np.where(is_open, rank, np.inf)[pattern.indices], pattern.indptr[:-1]
        )
        taken |= is_open & (rank <= least)
        is_open &= ~np.logical_or.reduceat(taken[pattern.indices], pattern.indptr[:-1])
    return taken
