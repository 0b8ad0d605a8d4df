"""SciPy's sparse LU, which can crash the process where a column has no candidate for a pivot."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

# A definite or damped system has a factorisation in any symmetric order, which fills in far less.
SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


def splu(matrix: sp.csc_array, *arguments: Any, **options: Any) -> linalg.SuperLU:
    """A RuntimeError if it is singular.

    Matching rows to columns would take longer than the factors, so a caller whose equations may
    repeat must store the whole diagonal, zeros too.
    """
    rows = np.bincount(matrix.indices, minlength=matrix.shape[0])
    if not (np.isfinite(matrix.data).all() and rows.all() and np.diff(matrix.indptr).all()):
        raise RuntimeError("The matrix is not finite, or has an empty row or column")
    return linalg.splu(matrix, *arguments, **options)
