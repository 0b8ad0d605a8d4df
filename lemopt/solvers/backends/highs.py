"""HiGHS, for linear and mixed-integer linear programs, and for small quadratic ones."""

from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from lemopt.errors import bad_option
from lemopt.solvers.program import TIME_LIMIT, UNBOUNDED, Program, Solution
from lemopt.solvers.scaling import scale, with_visible_rows

QP_SECONDS = 60.0  # its active-set method can stall on a few thousand variables
FAR = 1e4  # of a variable's usual size
MIP_GAP = 1e-9

_OUTCOMES = {
    "kInfeasible": ("infeasible", "No solution meets all limits."),
    "kUnbounded": ("failed", "The model is unbounded."),
    "kUnboundedOrInfeasible": ("failed", "The model is unbounded or infeasible."),
    "kTimeLimit": ("not_converged", "HiGHS reached the time limit."),
    "kIterationLimit": ("not_converged", "HiGHS reached its limit of iterations."),
}
_CAUSES = {"kTimeLimit": TIME_LIMIT, "kUnbounded": UNBOUNDED}


def solve(program: Program, time_limit: float | None = None, /, **options: Any) -> Solution:
    """`options` are HiGHS's own, such as solver="ipm"."""
    if not program.Q.data.any():
        return Session(time_limit, **options).solve(program)
    scaled = scale(program)
    units = scaled.column_unit
    for finer in (1, 2**10, 2**20):  # its QP solver gives up on values near its own tolerances
        if finer > 1:
            scaled = scale(replace(program, units=units / finer))
        session = Session(
            time_limit or QP_SECONDS, **{"qp_regularization_value": 1e-12 / finer} | options
        )
        found = session.solve(scaled.program)
        if found.usable and abs(found.x).max() > FAR and _falls_for_ever(scaled.program):
            status, message = _OUTCOMES["kUnbounded"]
            return Solution.none(program, status, "highs", message, UNBOUNDED)
        if found.status != "failed":
            break
    return scaled.restore(found)


def _falls_for_ever(p: Program) -> bool:
    """Whether the cost has a ray. HiGHS's regularisation gives such a QP a far optimum."""
    curved = p.Q[np.flatnonzero(size := abs(p.Q).sum(axis=1))] / size[size > 0, None]
    low, high = (np.where(np.isfinite(at), 0.0, at) for at in (p.row_lower, p.row_upper))
    flat = np.zeros(curved.shape[0])
    rays = Program(
        c=p.c / (abs(p.c).max() or 1),
        Q=sp.csr_array(p.Q.shape),
        offset=0.0,
        A=sp.vstack([p.A, curved], format="csr"),
        row_lower=np.r_[low, flat],
        row_upper=np.r_[high, flat],
        lower=-1.0 * np.isinf(p.lower),
        upper=1.0 * np.isinf(p.upper),
        integer=p.integer,
    )
    return bool(rays.c @ Session().solve(rays).x < -1e-7)


class Session:
    """Solves Programs in turn. One of the last one's shape starts from that one's basis."""

    def __init__(self, time_limit: float | None = None, /, **options: Any) -> None:
        self.highs = highspy.Highs()
        self.time_limit = time_limit
        self._basis: tuple[tuple[int, int], Any] | None = None
        self._set(**{"output_flag": False, "mip_rel_gap": MIP_GAP, "mip_abs_gap": 1e-9} | options)
        self._set(small_matrix_value=options.get("small_matrix_value", 1e-12))

    def solve(self, program: Program) -> Solution:
        return with_visible_rows(program, self._solve)

    def _solve(self, program: Program) -> Solution:
        highs, is_mip = self.highs, program.integer.any()
        if not self._load(program):
            return Solution.none(program, "failed", "highs", "HiGHS refused the model's numbers.")
        if self._basis and self._basis[0] == program.A.shape and not is_mip:
            highs.setBasis(self._basis[1])
        if self.time_limit:
            # Its clock runs on from one solve to the next, except for a MILP.
            self._set(time_limit=self.time_limit + (0 if is_mip else highs.getRunTime()))
        highs.run()
        outcome, info = highs.getModelStatus().name, highs.getInfo()
        has_incumbent = is_mip and info.primal_solution_status == highspy.kSolutionStatusFeasible
        other = ("failed", f"HiGHS stopped with the status {outcome[1:]}.")
        status, message = (
            ("optimal", "") if outcome == "kOptimal" else _OUTCOMES.get(outcome, other)
        )
        if status == "not_converged" and has_incumbent:
            status = "feasible"
        if status not in ("optimal", "feasible"):
            self._basis = None
            return Solution.none(program, status, "highs", message, _CAUSES.get(outcome, ""))

        answer = highs.getSolution()
        x = np.clip(answer.col_value, program.lower, program.upper)
        if is_mip:
            x[program.integer] = np.round(x[program.integer])
            duals, bound = np.full(program.A.shape[0], np.nan), info.mip_dual_bound
        else:
            duals, bound = np.array(answer.row_dual), info.objective_function_value
            self._basis = (program.A.shape, highs.getBasis())
        return Solution(program, status, x, duals, "highs", message, program.sense * bound)

    def _load(self, p: Program) -> bool:
        A = p.A
        Q = sp.tril(p.Q, format="csc") if p.Q.data.any() else sp.csc_array(p.Q.shape)
        status = self.highs.passModel(
            *(A.shape[1], A.shape[0], A.nnz, Q.nnz),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.HessianFormat.kTriangular),
            int(highspy.ObjSense.kMinimize),
            *(p.offset, p.c, p.lower, p.upper, p.row_lower, p.row_upper),
            *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
            *(Q.indptr.astype(np.int32), Q.indices.astype(np.int32), Q.data),
            p.integer.astype(np.int32),
        )
        return bool(status != highspy.HighsStatus.kError)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            text = str(value).lower() if isinstance(value, bool) else str(value)
            if self.highs.setOptionValue(name, text) != highspy.HighsStatus.kOk:
                raise bad_option("highs", name, value)
