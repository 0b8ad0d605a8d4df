"""Where a solution sits on a kink, many multipliers fit it. This finds their two ends."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import structural_rank

from lemopt.solvers.backends import highs
from lemopt.solvers.lu import splu
from lemopt.solvers.periods.split import Split
from lemopt.solvers.program import UNBOUNDED, Program

NEAR = 1e-5  # of a limit's size: this close, it binds
FEW = 40  # limits that bind, up to which the LP is first reduced to them
SECONDS = 20.0  # for each end


class Ends(NamedTuple):
    """The duals with the least and the greatest weighted sum; None where there is no such end."""

    low: np.ndarray | None
    high: np.ndarray | None


class Unsearched(Exception):
    pass


def ends(
    program: Program,
    x: np.ndarray,
    duals: np.ndarray,
    weights: np.ndarray,
    most: int,
    split: Split | None = None,
) -> Ends:
    """It moves the given `duals` in ways that keep the optimality conditions as true as they were.

    It raises `Unsearched` if that needs an LP of more than `most` columns, or the LP fails.
    """
    p, unit = program, np.abs(x) + (1.0 if program.units is None else program.units)
    jacobian = sp.csr_array((p.A + p.products.gradients(x, len(duals))) @ sp.diags_array(unit))
    row_unit = np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), 1e-300)
    activity = p.activity(x)
    near = NEAR * np.where(
        activity != 0, np.minimum(row_unit, abs(activity) + 0.01 * row_unit), row_unit
    )
    is_equal = p.row_lower == p.row_upper
    floored, capped = (
        is_equal | (activity - p.row_lower < near),
        is_equal | (p.row_upper - activity < near),
    )
    at_lower, at_upper = x - p.lower < NEAR * unit, p.upper - x < NEAR * unit
    rows = np.flatnonzero(floored | capped)
    binding = sp.csr_array(sp.diags_array(1 / row_unit[rows]) @ jacobian[rows])
    binding.data[abs(binding.data) < 1e-9] = 0
    binding.eliminate_zeros()
    inside = sp.csr_matrix(binding[:, ~(at_lower | at_upper)])
    if not len(rows) or (min(inside.shape) and structural_rank(inside) == len(rows)):
        return Ends(duals, duals)
    if len(rows) > most:
        raise Unsearched

    money = float(np.abs((p.c + p.Q @ x) * unit).max()) or 1.0
    step, reduced = money / row_unit[rows], p.reduced_costs(x, duals) * unit / money
    now, aim = duals[rows] / step, weights[rows] * step
    moves = Program(
        aim / (np.abs(aim).max() or 1.0),
        sp.csr_array((len(rows),) * 2),
        0.0,
        sp.csr_array(binding.T),
        np.where(
            at_upper,
            np.where(at_lower, -np.inf, np.minimum(reduced, 0)),
            np.where(at_lower, -np.inf, 0),
        ),
        np.where(
            at_lower,
            np.where(at_upper, np.inf, np.maximum(reduced, 0)),
            np.where(at_upper, np.inf, 0),
        ),
        np.where(capped[rows], -np.inf, -np.maximum(now, 0)),
        np.where(floored[rows], np.inf, -np.minimum(now, 0)),
        np.zeros(len(rows), bool),
    )

    basis = None
    if split is not None and (small := _reduced(moves, split.equations[rows], split.state)):
        moves, basis = small
        if (line := _on_a_line(moves)) is not None:
            whole = np.zeros((len(duals), 2))
            whole[rows] = basis @ line * step[:, None]
            return Ends(*(duals + move if np.isfinite(move).all() else None for move in whole.T))

    def end(sign: int) -> np.ndarray | None:
        found = highs.solve(replace(moves, c=sign * moves.c), SECONDS)
        if found.status in ("failed", "infeasible") and found.cause != UNBOUNDED:
            found = highs.solve(replace(moves, c=sign * moves.c), SECONDS, presolve="off")
        if found.cause == UNBOUNDED:
            return None
        if not found.usable:
            raise Unsearched
        moved = duals.copy()
        moved[rows] += (found.x if basis is None else basis @ found.x) * step
        return moved

    return Ends(end(1), end(-1))


def _reduced(
    moves: Program, equations: np.ndarray, state: np.ndarray
) -> tuple[Program, np.ndarray] | None:
    """The same LP in the limits' multipliers alone, and how all the others follow from those."""
    limits, bounded = (
        np.flatnonzero(~equations),
        np.flatnonzero(state & (moves.row_lower < moves.row_upper)),
    )
    if not 0 < (count := len(limits) + len(bounded)) <= FEW:
        return None
    of_state, basis = moves.A[state], np.zeros((len(equations), count))
    given = np.c_[-of_state[:, limits].toarray(), np.flatnonzero(state)[:, None] == bounded]
    try:
        basis[equations] = splu(of_state[:, equations].tocsc()).solve(given)
    except (RuntimeError, ValueError):
        return None
    basis[limits, np.arange(len(limits))] = 1
    rest = ~state & (np.isfinite(moves.row_lower) | np.isfinite(moves.row_upper))
    A, c = moves.A[rest] @ basis, moves.c @ basis
    A[abs(A) < 1e-9 * abs(basis).max(axis=0)] = 0
    small = Program(
        c / (abs(c).max() or 1.0),
        sp.csr_array((count, count)),
        0.0,
        sp.csr_array(A),
        moves.row_lower[rest],
        moves.row_upper[rest],
        np.r_[moves.lower[limits], moves.row_lower[bounded]],
        np.r_[moves.upper[limits], moves.row_upper[bounded]],
        np.zeros(count, bool),
    )
    return small, basis


def _on_a_line(p: Program) -> np.ndarray | None:
    """The least and the greatest point of an LP whose equations leave at most one direction."""
    A, equal = p.A.toarray(), p.row_lower == p.row_upper
    sizes = np.maximum(abs(A[equal]).max(axis=0, initial=0), 1e-300)
    ways = (
        null_space(np.linalg.qr(A[equal] / sizes, "r"), 1e-7) if equal.any() else np.eye(len(p.c))
    )
    if ways.shape[1] != 1:
        return None if ways.shape[1] else np.zeros((len(p.c), 2))
    way = ways[:, 0] / sizes
    way *= np.copysign(1 / abs(way).max(), p.c @ way)
    speed = np.r_[way, A[~equal] @ way]
    moves = abs(speed) > 1e-7 * np.r_[np.ones(len(way)), abs(A[~equal]).max(axis=1, initial=0)]
    limits = np.array([np.r_[p.lower, p.row_lower[~equal]], np.r_[p.upper, p.row_upper[~equal]]])
    back, ahead = np.sort(limits[:, moves] / speed[moves], axis=0)
    lengths = np.array([back.max(), ahead.min()])
    return np.outer(way, np.where(np.isfinite(lengths), lengths, np.nan))
