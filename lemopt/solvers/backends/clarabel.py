"""Clarabel, for convex quadratic and second-order cone programs."""

import threading
import time
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from lemopt.errors import InputError, bad_option
from lemopt.solvers.backends.cones import find_cones
from lemopt.solvers.backends.polish import polish
from lemopt.solvers.program import TIME_LIMIT, UNBOUNDED, Program, Solution
from lemopt.solvers.scaling import centred, scale, without_far_bounds

AIM, ENOUGH = 1e-10, 1e-8  # the second is Clarabel's own default
KEPT_COLUMNS = 20_000  # the largest Program whose set-up is kept for the next solve

# A model that states its variables' sizes rarely needs these aids, which take 40% of the time.
_QUICK: dict[str, float] = {
    "equilibrate_enable": False,
    "iterative_refinement_enable": False,
    "max_iter": 60,
}
_PRECISE: dict[str, float] = _QUICK | {
    "presolve_enable": False,
    "max_iter": 50,
    "tol_feas": 1e-11,
    "tol_gap_abs": 1e-12,  # the error in x can be the square root of the gap
    "tol_gap_rel": 1e-13,
    "reduced_tol_feas": 1e-10,
    "reduced_tol_gap_abs": 1e-11,
    "reduced_tol_gap_rel": 1e-11,
}
# Where rounding stalls one set of options, the next often gets through.
_ATTEMPTS: tuple[dict[str, float], ...] = (
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.95},
    {"static_regularization_constant": 1e-10, "max_step_fraction": 0.8},
)
_OUTCOMES = {
    "Solved": ("optimal", ""),
    "AlmostSolved": ("optimal", ""),
    "PrimalInfeasible": ("infeasible", "No solution meets all limits."),
    "AlmostPrimalInfeasible": ("infeasible", "No solution meets all limits."),
    "DualInfeasible": ("failed", "The model is unbounded."),
    "MaxTime": ("not_converged", "Clarabel reached the time limit."),
}
_CAUSES = {"MaxTime": TIME_LIMIT, "DualInfeasible": UNBOUNDED}
_SOLVED = ("Solved", "AlmostSolved")
_kept = threading.local()


class _Form:
    """Mx + s = b, with s zero, then nonnegative, then in the cones; fixed variables are left out.

    It serves every Program with the same `_signature`: those differ only in b and the cost.
    """

    def __init__(self, p: Program) -> None:
        cones = find_cones(p)
        if cones is None:
            raise InputError("Clarabel needs convex constraints. Use the solver ipopt.")
        self.cones, self.free = cones, p.lower < p.upper
        linear = np.ones(p.A.shape[0], bool)
        linear[cones.rows] = False
        is_equal = p.row_lower == p.row_upper
        equal = np.flatnonzero(linear & is_equal)
        below = np.flatnonzero(linear & ~is_equal & np.isfinite(p.row_upper))
        above = np.flatnonzero(linear & ~is_equal & np.isfinite(p.row_lower))
        needed = np.isfinite(p.lower)
        needed[cones.nonnegative] &= p.lower[cones.nonnegative] != 0
        self.capped = np.flatnonzero(self.free & np.isfinite(p.upper))
        self.floored = np.flatnonzero(self.free & needed)

        self.rows, bounded = np.r_[equal, below, above], np.r_[self.capped, self.floored]
        self.signs = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above)])
        signed = p.A[self.rows]
        signed.data = signed.data * np.repeat(self.signs, np.diff(signed.indptr))
        sides = np.repeat([1.0, -1.0], [len(self.capped), len(self.floored)])
        pointers = np.arange(len(bounded) + 1)
        bounds = sp.csr_array((sides, bounded, pointers), (len(bounded), len(p.c)))
        self.whole = sp.vstack([signed, bounds, -cones.G], format="csr").tocsc()
        self.M = self.whole[:, self.free]
        places = sp.csr_array((np.arange(1, p.Q.nnz + 1), p.Q.indices, p.Q.indptr), p.Q.shape)
        self.places = sp.triu(places, format="csc")[:, self.free][self.free]  # in Q.data, from 1
        self.places.sort_indices()
        self.M.eliminate_zeros()
        self.equalities = len(equal)
        self.kinds = [
            clarabel.ZeroConeT(len(equal)),
            clarabel.NonnegativeConeT(len(below) + len(above) + len(bounded)),
            *map(clarabel.SecondOrderConeT, cones.sizes.tolist()),
        ]
        self._quick: Any = None

    def vectors(self, p: Program) -> tuple[list[float], list[float]]:
        """The linear cost and b, as lists, which Clarabel reads faster than arrays."""
        fixed = np.where(self.free, 0.0, p.lower)
        limits = np.where(self.signs > 0, p.row_upper[self.rows], -p.row_lower[self.rows])
        b = np.concatenate([limits, p.upper[self.capped], -p.lower[self.floored], self.cones.h])
        return (p.c + p.Q @ fixed)[self.free].tolist(), (b - self.whole @ fixed).tolist()

    def curvature(self, p: Program) -> sp.csc_array:
        at = self.places
        return sp.csc_array((p.Q.data[at.data - 1].astype(float), at.indices, at.indptr), at.shape)

    def solution(self, p: Program, free_x: Any, z: np.ndarray) -> Solution:
        x, cones = np.where(self.free, 0.0, p.lower), self.cones
        x[self.free] = np.clip(free_x, p.lower[self.free], p.upper[self.free])
        signed = self.signs * z[: len(self.rows)]
        duals = -np.bincount(self.rows, signed, p.A.shape[0]).astype(float)
        if len(cones.rows):
            duals[cones.rows] = cones.duals(cones.G @ x + cones.h, z[len(z) - len(cones.h) :])
        return Solution(p, "optimal", x, duals, "clarabel", bound=p.sense * p.cost(x))

    def solve_quickly(self, P: sp.csc_array, q: list[float], b: list[float]) -> Any:
        """Without equilibration, an updated solver gives the very same answer as a new one."""
        if self._quick is not None and self._quick.is_data_update_allowed():
            self._quick.update(P=P.data.tolist(), q=q, b=b)
        else:
            settings = _settings(np.inf, _QUICK)
            self._quick = clarabel.DefaultSolver(P, q, self.M, b, self.kinds, settings)
        answer = self._quick.solve()
        if str(answer.status) not in _SOLVED:
            self._quick = None  # it may hold NaNs
        return answer


def solve(original: Program, time_limit: float | None = None, /, **options: Any) -> Solution:
    attempt = partial(_solve, time_limit=time_limit, given=options)
    return centred(original, partial(without_far_bounds, solve=attempt))


def solve_precisely(p: Program, time_limit: float | None = None) -> Solution:
    """A well scaled QP with linear rows, where x itself must be exact and not only its cost."""
    form = _Form(p)
    P, (q, b) = form.curvature(p), form.vectors(p)
    if q and b and (p.lower <= p.upper).all():
        settings = _settings(time_limit or np.inf, _PRECISE)
        answer = clarabel.DefaultSolver(P, q, form.M, b, form.kinds, settings).solve()
        if str(answer.status) in _SOLVED:
            x, z = np.array(answer.x), np.array(answer.z)
            x = polish(P, np.array(q), form.M, np.array(b), form.equalities, x, z)
            return form.solution(p, x, z)
    return Solution.none(p, "not_converged", "clarabel", "Clarabel missed its tightest tolerances.")


def _solve(original: Program, time_limit: float | None, given: dict[str, Any]) -> Solution:
    scaled = scale(original)
    p = scaled.program
    form = _form_of(p)
    P, (q, b) = form.curvature(p), form.vectors(p)

    answer: Any = None
    if original.units is not None and time_limit is None and not given:
        answer = form.solve_quickly(P, q, b)
    trusted = (*_SOLVED, "PrimalInfeasible") if len(form.cones.rows) else ("Solved",)
    if answer is None or str(answer.status) not in trusted:
        deadline = time.monotonic() + (time_limit or np.inf)
        for options in _ATTEMPTS:
            settings = _settings(max(deadline - time.monotonic(), 1e-9), options | given)
            try:
                solver = clarabel.DefaultSolver(P, q, form.M, b, form.kinds, settings)
            except Exception as error:  # Clarabel raises no narrower class
                if not given:
                    raise
                raise InputError(f"The solver clarabel refuses its options: {error}") from None
            answer = solver.solve()
            if str(answer.status) in _OUTCOMES:
                break
    stalled = ("not_converged", f"Clarabel stopped with the status {answer.status}.")
    status, message = _OUTCOMES.get(str(answer.status), stalled)
    if status != "optimal":
        cause = _CAUSES.get(str(answer.status), "")
        return Solution.none(original, status, "clarabel", message, cause)
    return scaled.restore(form.solution(p, answer.x, np.array(answer.z)))


def _form_of(p: Program) -> _Form:
    """This thread's last form if it fits, as it does from one period to the next."""
    if len(p.c) > KEPT_COLUMNS:
        return _Form(p)
    signature = _signature(p)
    if getattr(_kept, "signature", None) != signature:
        _kept.form, _kept.signature = _Form(p), signature
    return _kept.form


def _signature(p: Program) -> list[bytes]:
    curved = p.products.row
    limits = (p.lower, p.upper, p.row_lower, p.row_upper)
    arrays = (
        *(p.A.data, p.A.indices, p.A.indptr, p.Q.indices, p.Q.indptr, *p.products),
        *(p.row_lower[curved], p.row_upper[curved], *map(np.isfinite, limits)),
        *(p.lower < p.upper, p.row_lower == p.row_upper),
        np.sign(p.lower[np.concatenate([p.products.i, p.products.j])]),
    )
    return [array.tobytes() for array in arrays]


def _settings(seconds: float, options: dict[str, float]) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.time_limit = seconds
    for tolerance in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, tolerance, AIM)
        setattr(settings, f"reduced_{tolerance}", ENOUGH)
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError):
            raise bad_option("clarabel", name, value) from None
    return settings
