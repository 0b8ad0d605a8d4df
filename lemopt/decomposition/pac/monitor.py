"""The global decisions: when to restart, and when to stop."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lemopt.decomposition.pac.iteration import Iteration

EVERY = 10  # rounds between looks at the residuals
ENOUGH = 0.3  # restart when the step has shrunk to this share of the first since the last restart,
SOME = 0.8  # or to this share and grows again,
LONGEST = 0.2  # or after this share of all rounds so far
ADAPTATIONS = 200  # then the steps stay fixed, which is what the proof of convergence needs
FINEST = 1e-3  # of the tolerance: what is aimed at where a price or the cost is near zero
PATIENCE = 300  # rounds before infeasibility is looked for
SHORTEST = 30  # rounds between the restarts of `local`, which go by the round's number alone


class Sample(NamedTuple):
    round: int
    primal_residual: float
    dual_residual: float
    cost: float


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    rounds: int
    seconds: float | None = None


def run(
    iteration: Iteration, limits: Stopping, offset: float, money: float
) -> tuple[str, list[Sample]]:
    """Iterate to a status: converged, infeasible, max_rounds, time_limit or overflow.

    `offset` is the cost's constant, and `money` the cost's usual size.
    """
    by_clock = iteration.protocol.is_local
    deadline = time.monotonic() + (limits.seconds or np.inf)
    samples: list[Sample] = []
    first = last = met = np.inf
    restarts = 0
    while True:
        if iteration.age == 0 and not by_clock:
            iteration.advance(1)
            first, last = np.sqrt(max(iteration.squared_length(), 0)), np.inf
        if count := min(-iteration.done % EVERY or EVERY, limits.rounds - iteration.done):
            iteration.advance(count)
        totals = iteration.totals()
        sample = Sample(iteration.done, totals.primal, totals.dual, totals.cost + offset)
        gap = abs(totals.unmet_worth) / max(10 * abs(sample.cost), 0.1 * money)
        length = np.sqrt(max(totals.squared_length, 0))
        due = iteration.age >= max(LONGEST * iteration.done, SHORTEST * by_clock)
        if not by_clock:
            due = due or length < ENOUGH * first or last < length < SOME * first
        # Residuals are relative to usual sizes. A far smaller price or cost needs smaller ones.
        fineness = np.clip(5 * min(totals.min_price, abs(sample.cost) / money), FINEST, 1.0)
        error = max(sample.primal_residual, sample.dual_residual, gap) / limits.tolerance
        met = min(met, iteration.done) if error <= 1 else met
        spent = iteration.done >= min(2 * met + PATIENCE, limits.rounds)
        status = ""
        if not np.isfinite(sample).all():
            status = "overflow"
        elif error <= 1 and (spent or error <= fineness):
            status = "converged"
        elif due and iteration.done >= PATIENCE and iteration.proves_infeasible(limits.tolerance):
            status = "infeasible"
        elif iteration.done >= limits.rounds:
            status = "max_rounds"
        elif time.monotonic() > deadline:
            status = "time_limit"
        if status or not samples or sample.round >= 1.05 * samples[-1].round:
            samples.append(sample)
        if status:
            return status, samples
        if due:
            restarts += 1
            iteration.restart(adapt=restarts <= ADAPTATIONS)
        last = length
