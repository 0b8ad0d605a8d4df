"""The user's choices for one run, and the services that every market needs from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pyomo.environ as pyo

from lemopt.data.result import Check, Result
from lemopt.decomposition.executors import Progress, spread, track
from lemopt.errors import InputError
from lemopt.solvers import Program, Solution, compile_model, solve
from lemopt.solvers.optimality import confirmed
from lemopt.solvers.stages.lexicographic import Lexicographic

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Run:
    method: str
    solver: str | None = None
    time_limit: float | None = None
    customize: Callable[[pyo.ConcreteModel], Any] | None = None
    executor: Executor | None = None
    progress: Progress | None = None
    solver_options: Mapping[str, Any] | None = None

    @property
    def wants_solver(self) -> bool:
        """Whether the user has asked for one, so that no shortcut may take its place."""
        return bool(self.solver or self.solver_options)

    @property
    def is_cut_short(self) -> bool:
        """Whether a solver may have stopped because the user told it to."""
        return bool(self.time_limit or self.solver_options)

    def compile(
        self, model: pyo.ConcreteModel, keep_columns: Callable[[Any], bool] = lambda _: False
    ) -> Program:
        """With the user's changes. One of the variables to `keep_columns` for is held by its
        bounds if they fix it, as a constant would leave the balances and have no price.
        """
        if not self.customize:
            return compile_model(model)
        own = {component.name for component in model.component_objects()}
        kept = [v for v in model.component_data_objects(pyo.Var) if not v.fixed and keep_columns(v)]
        self.customize(model)
        for variable in (v for v in kept if v.fixed and v.value is not None):
            variable.domain, variable.bounds = pyo.Reals, (variable.value, variable.value)
            variable.unfix()
        return compile_model(model, own)

    def check(self, result: Result, checks: Callable[[Result], list[Check]]) -> None:
        """Add the checks that this function makes of the result's tables and metrics."""
        result.checks += checks(result)

    def skip_if_customised(self, result: Result, *checks: str) -> bool:
        """If it is, list these checks as skipped, with a warning."""
        if self.customize and checks:
            result.skipped |= dict.fromkeys(checks, "the model is customised")
            result.warnings.append(
                f"The model is customised, so these checks are left out: {', '.join(checks)}."
            )
        return bool(self.customize)

    def solve(self, program: Program, *, duals: bool = True, explain: bool = True) -> Solution:
        asked = self.solver, self.time_limit
        solution = solve(program, *asked, duals=duals, explain=explain, options=self.solver_options)
        # A customised model's optimum is beyond the market's own checks.
        return confirmed(solution) if self.customize else solution

    def lexicographic(self) -> Lexicographic:
        return Lexicographic(self.solver, self.time_limit, self.solver_options)

    def refuse_customize(self, reason: str) -> None:
        """Raise if there is a `customize`. `reason` says why, and what to use instead."""
        if self.customize:
            raise InputError(f"The method '{self.method}' cannot honour `customize`: {reason}")

    def serial(self) -> "Run":
        """A copy that can travel to a worker."""
        return replace(self, executor=None, progress=None)

    def track(self, items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
        if total is None:
            items = list(items)
            total = len(items)
        return track(items, label, total, self.progress)

    def map(self, function: Callable[[T], R], items: Iterable[T], label: str) -> list[R]:
        """The results in order, worked out in place or on the executor."""
        work: Sequence[T] = list(items)
        results = dict(self.track(spread(function, work, self.executor), label, len(work)))
        return [results[at] for at in range(len(work))]
