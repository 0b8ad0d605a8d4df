"""Sparse solves with rows of very different sizes."""

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.lu import splu


class Undetermined(ArithmeticError):
    """The matrix is singular."""


class Factors:
    def __init__(self, matrix: sp.csc_array, order: np.ndarray | None = None) -> None:
        """`order` is that of the factors of a matrix like this one, which saves finding one."""
        size = np.zeros(matrix.shape[0])
        np.maximum.at(size, matrix.indices, abs(matrix.data))
        if matrix.shape[0] != matrix.shape[1] or not (np.isfinite(size) & (size > 0)).all():
            raise Undetermined
        self.matrix, self.unit = matrix, 1 / size
        even = sp.csc_array(
            (matrix.data * self.unit[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
        )
        self._given = order if order is not None and len(order) == len(size) else None
        try:
            if self._given is None:
                self.lu = splu(even.copy(), relax=1, panel_size=1)
            else:
                self.lu = splu(even[:, self._given], "NATURAL", relax=1, panel_size=1)
        except RuntimeError:
            raise Undetermined from None

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.lu.perm_c) if self._given is None else self._given

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        found = self.lu.solve((right * self.unit).T).T
        if self._given is not None:
            found[..., self._given] = found.copy()
        return found
