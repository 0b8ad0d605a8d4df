"""`SolverFactory("lemopt")`: any linear or quadratic Pyomo model on the built-in solvers."""

from typing import Any

import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from lemopt.errors import InputError, listing
from lemopt.solvers.backends import local
from lemopt.solvers.compile.compiler import compile_model, members_in_order
from lemopt.solvers.dispatch import check_solver, has_ipopt, model_class, solve
from lemopt.solvers.program import TIME_LIMIT, UNBOUNDED, Solution

_PRINTING = ("tee", "keepfiles", "symbolic_solver_labels", "logfile", "report_timing")


@pyo.SolverFactory.register("lemopt", doc="HiGHS, Clarabel or Newton, by the class of model")
class Solver:
    """`solver` names a back end, and `options` go to the one in use."""

    name = "lemopt"

    def __init__(self, solver: str | None = None, options: dict[str, Any] | None = None) -> None:
        self.solver, self.options = solver, dict(options or {})

    def available(self, exception_flag: bool = False) -> bool:
        return True

    license_is_valid = available

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def solve(
        self,
        model: pyo.ConcreteModel,
        *,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: dict[str, Any] | None = None,
        **printing: Any,
    ) -> SolverResults:
        """It loads the variables' values and the Suffix `dual`, which it adds if there is none."""
        if unknown := printing.keys() - _PRINTING:
            raise InputError(f"The solver 'lemopt' takes no argument {listing(sorted(unknown))}.")
        program, name = compile_model(model), self.solver and check_solver(self.solver)
        is_local = model_class(program) == "nonconvex"
        options = self.options | (options or {})
        solution = solve(
            program, name or (local.NAME if is_local else None), timelimit, options=options
        )
        if is_local and not (solution.usable or name) and has_ipopt():
            solution = solve(program, "ipopt", timelimit)
        if is_local and solution.usable and solution.solver != local.NAME:
            solution = local.confirm(solution, timelimit)
        if solution.usable and load_solutions:
            _load(model, solution)
        return _results(solution, is_local)


def _load(model: pyo.ConcreteModel, solution: Solution) -> None:
    program, (variables, rows) = solution.program, members_in_order(model)
    for variable, value in zip(variables, solution.x.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
    if model.component("dual") is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if model.dual.ctype is pyo.Suffix and model.dual.import_enabled():
        model.dual.clear()
        # Pyomo's dual is the change in the model's own objective, whatever its sense.
        model.dual.update(zip(rows, (program.sense * solution.duals + 0.0).tolist(), strict=True))


def _results(solution: Solution, is_local: bool) -> SolverResults:
    ends, results = TerminationCondition, SolverResults()
    unsolved = ends.unbounded if solution.cause == UNBOUNDED else ends.error
    results.solver.termination_condition = {
        "optimal": ends.optimal,
        "feasible": ends.locallyOptimal if is_local else ends.feasible,
        "infeasible": ends.infeasible,
        "not_converged": ends.maxTimeLimit if solution.cause == TIME_LIMIT else ends.maxIterations,
    }.get(solution.status, unsolved)
    results.solver.status = SolverStatus.ok if solution.usable else SolverStatus.warning
    results.solver.name, results.solver.message = solution.solver, solution.message
    if solution.usable:
        bounds = (solution.bound, solution.objective)[:: solution.program.sense]
        results.problem.lower_bound, results.problem.upper_bound = bounds
    return results
