import numpy as np
import pytest
import scipy.sparse as sp

from lemopt.solvers.backends.local.system import Singular, System
from lemopt.solvers.lu import splu


@pytest.mark.parametrize(
    "matrix",
    [[[1, np.nan], [1, 2]], [[1, 0], [np.inf, 2]], [[1, 2], [0, 0]], [[0, 1], [0, 2]]],
    ids=["nan", "infinite", "empty row", "empty column"],
)
def test_a_matrix_without_pivots_never_reaches_superlu(matrix):
    with pytest.raises(RuntimeError, match="not finite, or has an empty row or column"):
        splu(sp.csc_array(np.array(matrix, dtype=float)))


def test_a_step_is_refused_where_the_curvature_is_not_finite():
    with pytest.raises(Singular):
        System(sp.csr_array([[np.nan]]), sp.csr_array([[1.0]]), np.zeros(1), 0.0)


@pytest.mark.parametrize("seed", range(20))
def test_equations_that_repeat_still_give_the_shortest_step(seed):
    rng = np.random.default_rng(seed)
    size = 30
    # Several equations on one variable: no choice of pivots serves them all.
    J = np.eye(size)[rng.integers(0, size // 3, size)]
    b = J @ rng.normal(size=size)
    system = System(sp.eye_array(size, format="csr"), sp.csr_array(J), np.zeros(size), 0.0)
    dx, _ = system.solve(np.zeros(size), b)
    assert dx == pytest.approx(np.linalg.pinv(J) @ b, abs=1e-8)
