"""Elastic Programs, whose limits may be broken at a cost, and the conflicts that they reveal."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lemopt.errors import listing
from lemopt.solvers.program import Program, Solution
from lemopt.solvers.scaling import scale

NOISE = 1e-6


class Limit(NamedTuple):
    name: str  # the component's local name
    key: Any
    label: str
    is_upper: bool
    value: float
    shortfall: float  # 0 for a limit that is met, but that stands in the way

    def __str__(self) -> str:
        return f"{self.label} {'<=' if self.is_upper else '>='} {self.value + 0:.6g}"


def elastic(
    p: Program,
    limits: np.ndarray,
    steps: np.ndarray,
    slack: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> tuple[Program, np.ndarray]:
    """With slack variables at the end, whose weighted sum is the whole cost; and each limit's row.

    `limits` are numbered by row, and then by variable. A unit of its `slack` moves each by its
    step: an upper limit by a positive one, and a lower limit by a negative one.
    """
    (m, n), slack = p.A.shape, np.arange(len(limits)) if slack is None else slack
    count, is_bound = int(slack.max(initial=-1)) + 1, limits >= m
    variables = np.unique(limits[is_bound]) - m
    row = np.where(is_bound, m + np.searchsorted(variables, limits - m), limits)
    lower, upper, zero = p.lower.copy(), p.upper.copy(), np.zeros(count)
    floored = limits[is_bound & (steps < 0)] - m
    upper[limits[is_bound & (steps > 0)] - m] = np.inf
    # A cone needs the factors of its product to stay nonnegative.
    is_factor = np.isin(floored, np.r_[p.products.i, p.products.j]) & (lower[floored] >= 0)
    lower[floored] = np.where(is_factor, 0.0, -np.inf)
    body = sp.vstack([p.A, sp.eye_array(n, format="csr")[variables]])
    row_lower = np.r_[p.row_lower, p.lower[variables]]
    row_upper = np.r_[p.row_upper, p.upper[variables]]
    start = None
    if p.start is not None:
        activity = np.r_[p.activity(p.start), p.start[variables]][row]
        needed = (activity - np.where(steps > 0, row_upper[row], row_lower[row])) / steps
        np.fmax.at(needs := zero.copy(), slack, needed)
        start = np.r_[p.start, needs]
    slacks = sp.csr_array((-steps, (row, slack)), (len(row_lower), count))
    return replace(
        p,
        c=np.r_[np.zeros(n), zero + 1 if weights is None else weights],
        Q=sp.csr_array((n + count, n + count)),
        offset=0.0,
        A=sp.hstack([body, slacks], format="csr"),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=np.r_[lower, zero],
        upper=np.r_[upper, zero + np.inf],
        integer=np.r_[p.integer, zero > 0],
        start=start,
        units=None if p.units is None else np.r_[p.units, zero + 1],
    ), row


def find_conflict(program: Program, solve: Callable[[Program], Solution]) -> list[Limit] | None:
    """The limits in conflict, the most missed first. None if moving them does not help.

    Inequalities and bounds other than zero move; then, if that is not enough, equalities too.
    """
    p = program
    lower, upper = np.r_[p.row_lower, p.lower], np.r_[p.row_upper, p.upper]
    m = len(p.row_lower)
    movable = np.r_[np.ones(m, bool), ~p.integer]
    movable[p.products.row[(p.products.i != p.products.j)]] = False  # a slack would break a cone
    choices = [movable & np.r_[p.row_lower < p.row_upper, np.ones(len(p.c), bool)], movable]
    stays_positive = np.r_[np.zeros(m, bool), p.lower == 0]
    for chosen in choices:
        lows = np.flatnonzero(chosen & np.isfinite(lower) & ~stays_positive)
        highs = np.flatnonzero(chosen & np.isfinite(upper))
        if (limits := _relax(p, lows, highs, solve)) is not None:
            return limits
    return None


def describe(limits: list[Limit] | None) -> str:
    missed = [f"{limit} by {limit.shortfall:.4g}" for limit in limits or [] if limit.shortfall]
    binding = [limit for limit in limits or [] if not limit.shortfall]
    if not missed:
        return ""
    against = f" They conflict with {listing(binding)}." if binding else ""
    return f" The nearest solution misses {listing(missed)}.{against}"


def _relax(
    original: Program, lows: np.ndarray, highs: np.ndarray, solve: Callable[[Program], Solution]
) -> list[Limit] | None:
    """Limits are numbered by row, and then by variable."""
    scaled = scale(original)
    p = scaled.program
    (m, n), which = p.A.shape, np.r_[lows, highs]
    is_upper = np.arange(len(which)) >= len(lows)
    relaxed, row = elastic(p, which, np.where(is_upper, 1.0, -1.0))
    solution = solve(relaxed)
    if not solution.usable:
        return None
    missed = solution.x[n:]
    missed = np.where(missed > NOISE * missed.max(initial=0), missed, 0.0)
    multiplier = np.nan_to_num(solution.duals[row]) * np.where(is_upper, -1, 1)
    unit = np.r_[scaled.row_unit, scaled.column_unit]
    values = np.r_[original.row_lower, original.lower], np.r_[original.row_upper, original.upper]
    limits = []
    for k in sorted(np.flatnonzero((missed > 0) | (multiplier > 1e-4)), key=lambda k: -missed[k]):
        at = int(which[k])
        names, position = (p.rows, at) if at < m else (p.columns, at - m)
        part, key = names.member(position)
        value, amount = float(values[int(is_upper[k])][at]), float(missed[k] * unit[at])
        limits.append(
            Limit(part.local_name, key, names.label(position), bool(is_upper[k]), value, amount)
        )
    return limits
