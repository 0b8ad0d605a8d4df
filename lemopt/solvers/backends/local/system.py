"""The linear system of one step, factorised."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.lu import splu

PRIMAL_REGULARISATION = 1e-7  # keeps a step in a flat direction finite
DUAL_REGULARISATION = 1e-11  # lets repeated equations share a multiplier
PROBES = 8  # Lanczos steps in the search for negative curvature


class Singular(ArithmeticError):
    pass


class System:
    """H dx − J' dy = a and J dx + delta·dy = b."""

    def __init__(
        self,
        H: sp.csr_array,
        J: sp.csr_array,
        delta: np.ndarray,
        regularisation: float,
        order: np.ndarray | None = None,
    ) -> None:
        """`order` is that in which to eliminate the unknowns, if a good one is known."""
        self.size, self.order = H.shape[0], order
        self.H = H = H + sp.diags_array(np.full(self.size, regularisation), format="csr")
        J = J.copy()
        J.eliminate_zeros()
        for more in (0.0, DUAL_REGULARISATION):
            self.delta = delta + more
            corner = sp.eye_array(len(delta), format="csr")
            # Zeros too, so that equations which repeat leave a pivot.
            corner.data = -self.delta
            self.matrix = sp.block_array([[H, J.T.tocsr()], [J, corner]], format="csr")
            columns = (self.matrix if order is None else self.matrix[order]).T  # it is symmetric
            # Grids are nearly trees, so SuperLU's blocking only costs time.
            with suppress(RuntimeError):
                self.factors = splu(
                    columns, "COLAMD" if order is None else "NATURAL", relax=1, panel_size=1
                )
                return
        raise Singular

    def raw(self, right: np.ndarray) -> np.ndarray:
        """dx and −dy from a and b, stacked along the last axis."""
        found = self.factors.solve(right.T).T
        if self.order is not None:
            found[..., self.order] = found.copy()
        if not np.isfinite(found).all():
            raise Singular
        return found

    def solve(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = self.raw(right := np.concatenate([a, b]))
        step += self.raw(right - self.matrix @ step)
        return step[: self.size], -step[self.size :]

    def responses(self, right_sides: np.ndarray) -> np.ndarray:
        """With b = 0."""
        return self.raw(
            np.concatenate(
                [right_sides, np.zeros((*right_sides.shape[:-1], len(self.delta)))],
                -1,
            )
        )

    def downhill(self) -> tuple[float, np.ndarray] | None:
        """A negative curvature along the equations, and its direction, if Lanczos finds one.

        Solving for dx applies the inverse of the reduced Hessian, so the flattest directions come
        out first. Those are the ones that no convex offer holds.
        """
        steps = min(PROBES, self.size)
        basis, images = np.zeros((2, steps, self.size))
        vector = np.random.default_rng(0).standard_normal(self.size)
        count = 0
        while count < steps:
            before = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - basis[:count].T @ (basis[:count] @ vector)
            if not np.linalg.norm(vector) > 1e-9 * before:
                break
            basis[count] = vector / np.linalg.norm(vector)
            vector = images[count] = self.responses(basis[count])[: self.size]
            count += 1
        small = basis[:count] @ images[:count].T
        if not count or not np.isfinite(small).all():
            return None
        values, vectors = np.linalg.eigh(small + small.T)
        if values[0] > -1e-8 * max(abs(values).max(), 100.0):
            return None
        # Rounding can fake a negative value, so measure the curvature itself.
        direction, dy = self.solve(vectors[:, 0] @ basis[:count], 0 * self.delta)
        given = self.delta @ dy**2
        curvature = (direction @ (self.H @ direction) + given) / (direction @ direction)
        return (
            (float(curvature), direction / abs(direction).max())
            if curvature < -PRIMAL_REGULARISATION
            else None
        )
