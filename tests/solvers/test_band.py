import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

from lemopt.solvers.periods.banded import Band


@pytest.mark.parametrize("seed", range(30))
def test_it_solves_as_a_dense_matrix_does(seed):
    rng = np.random.default_rng(seed)
    count, each, size = rng.integers(1, 8), rng.integers(1, 4), rng.integers(1, 40)

    def scattered(rows, entries):
        return sp.csr_array(rng.normal(size=(rows, size)) * (rng.random((rows, size)) < entries))

    G = sp.vstack([scattered(size, rng.choice([0, 1.5]) / size), sp.eye_array(size)], format="csr")
    root, N = scattered(3, 2 / size), scattered(count * each, rng.choice([0.5, 2]) / count / each)
    H, half = sp.csr_array(root.T @ root), rng.normal(size=(count, each, each - 1))
    weights, W = 10 ** rng.uniform(-3, 3, G.shape[0]), half @ half.swapaxes(1, 2)
    whole = (H + G.T @ sp.diags_array(weights) @ G).toarray() + N.T @ block_diag(*W) @ N
    band, b = Band(H, G, N, count), rng.normal(size=size)
    band.factorise(weights, W)
    assert band.solve(b) == pytest.approx(np.linalg.solve(whole, b), rel=1e-6, abs=1e-8)
