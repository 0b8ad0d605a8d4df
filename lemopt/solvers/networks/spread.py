"""An interior-point method for a flow whose arcs have quadratic costs."""

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.networks.laplacian import Laplacian
from lemopt.solvers.program import Program, Solution

NAME = "spread"
MOST_STEPS = 80
BALANCE, GAP = 1e-10, 1e-14
DAMPING = 1e-6  # so that an arc with no cost does not drown the others at its nodes


def solve(p: Program) -> Solution:
    """Q is diagonal, variables are at least 0, and rows are equations or upper limits."""
    slack = sp.eye_array(len(p.row_upper), format="csc")[:, p.row_lower < p.row_upper]
    A, extra = sp.hstack([p.A, slack], format="csr"), np.zeros(slack.shape[1])
    normal = Laplacian(A @ A.T)
    A, b = A[normal.order], p.row_upper[normal.order]
    AT, curve, c = A.T.tocsr(), np.r_[p.Q.diagonal(), extra], np.r_[p.c, extra]
    x, z, y = np.full(len(c), 3.0), np.full(len(c), 3.0), np.zeros(len(b))
    for _ in range(MOST_STEPS):
        missing, slope, gap = b - A @ x, c + curve * x - AT @ y, x @ z / len(x)
        if gap < GAP and max(abs(missing).max(), abs(slope - z).max()) < BALANCE:
            return Solution(p, "optimal", x[: len(p.c)], y[np.argsort(normal.order)], NAME)
        weight = 1 / (curve + z / x + DAMPING)
        matrix = sp.csr_array((A.data * weight[A.indices], A.indices, A.indptr), A.shape) @ AT
        normal.factorise(matrix + sp.diags_array(1e-14 * matrix.diagonal() + 1e-12))
        target = np.zeros(len(x))
        for looser in (30, 1):  # Mehrotra's predictor, and then his corrector
            pull = target / x - slope
            dy = normal.solve(
                missing - A @ (weight * pull), looser * np.clip(3 * gap, BALANCE, 0.1)
            )
            dx = weight * (pull + AT @ dy)
            dz = target / x - z - z / x * dx
            length = 1 / max(1.0, (-dx / x).max() / 0.995, (-dz / z).max() / 0.995)
            reached = (x + length * dx) @ (z + length * dz) / len(x)
            target = gap * (reached / gap) ** 3 - length * dx * dz
        x, y, z = x + length * dx, y + length * dy, z + length * dz
    return Solution.none(p, "not_converged", NAME, "It reached its limit of steps.")
