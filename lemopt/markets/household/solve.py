"""Solves each household's MILP, and gives its schedule and blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import USABLE, Result, worst_status
from lemopt.errors import InputError
from lemopt.markets.household import model
from lemopt.markets.household.checks import checks
from lemopt.markets.household.curves import blocks_table, curve_blocks
from lemopt.markets.household.history import with_scenarios
from lemopt.markets.household.inputs import Household, households
from lemopt.markets.run import Run
from lemopt.solvers import Program, Solution
from lemopt.solvers.compile.compiler import check_size, paused_gc
from lemopt.solvers.scaling import scale
from lemopt.solvers.stages.lexicographic import linear_goal

VARIABLES_PER_ROW = len(model.QUANTITIES) + 2


@dataclass(frozen=True)
class HomeSchedule:
    kwh: dict[str, np.ndarray]  # each quantity, by period and scenario
    status: str
    message: str
    solver: str


def clear(instance: Instance, run: Run) -> Result:
    """It also takes a `p2p` instance that has scenarios."""
    homes = households(instance := with_scenarios(instance))
    check_size(VARIABLES_PER_ROW * max(h.rows.size for h in homes), "Use fewer scenarios.")
    plans = run.map(partial(plan, run.serial()), homes, "Planning households")
    status = worst_status(plan.status for plan in plans)
    home, worst = next(pair for pair in zip(homes, plans, strict=True) if pair[1].status == status)
    message = worst.message and f"Player {home.name}: {worst.message}"
    if status not in USABLE:
        return Result(status, message=message, solver=worst.solver)

    schedule = _schedule(instance, homes, plans)
    curves = [curve_blocks(home, plan.kwh) for home, plan in zip(homes, plans, strict=True)]
    tables = {"schedule": schedule, "blocks": blocks_table(instance.periods, curves)}
    metrics = {"expected_cost": schedule["probability"] @ schedule["cost"]}
    result = Result(status, tables, metrics, message=message, solver=worst.solver)
    if not run.skip_if_customised(result, "least_cost") and status != "optimal":
        result.skipped["least_cost"] = "no optimum is claimed"
    run.check(result, partial(checks, instance, homes))
    return result


@paused_gc()
def plan(run: Run, home: Household) -> HomeSchedule:
    program = run.compile(model.build(home))
    largest = float((home.load + home.pv).max())
    if 0 < largest < 1:  # solvers' tolerances are absolute
        scaled = scale(replace(program, units=np.full(len(program.c), largest / 2)))
        solution = scaled.restore(_optimise(run, home, scaled.program))
        if solution.status == "infeasible":
            solution = _optimise(run, home, program)  # to name the limits in kWh
    else:
        solution = _optimise(run, home, program)
    kwh = {name: solution.value(name).reshape(home.rows.shape) for name in model.QUANTITIES}
    return HomeSchedule(kwh, solution.status, solution.message, solution.solver)


def _optimise(run: Run, home: Household, program: Program) -> Solution:
    if program.Q.data.any():
        return run.solve(program, duals=False)
    tariffs = (home.import_price[:, None], home.export_price[:, None])
    tied = any((home.price == tariff).any() for tariff in tariffs) or not home.probability.all()
    # Where the retailer is no better, the household comes to the market.
    goals = {"cost": program.c}
    if tied or run.customize:
        goals["grid_volume"] = linear_goal(program, "grid_volume")
    return run.lexicographic().solve_whole(program, goals)


def _schedule(
    instance: Instance, homes: list[Household], plans: list[HomeSchedule]
) -> pd.DataFrame:
    schedule = instance.tables["scenarios"].copy()
    names = ["probability", *(f"{name}_kwh" for name in model.QUANTITIES), "cost"]
    values = np.zeros((len(names), len(schedule)))
    for home, plan in zip(homes, plans, strict=True):
        kwh = plan.kwh
        cost = (
            home.price * (kwh["p2p_buy"] - kwh["p2p_sell"])
            + home.import_price[:, None] * kwh["grid_buy"]
            - home.export_price[:, None] * kwh["grid_sell"]
        )
        values[:, home.rows] = np.broadcast_arrays(home.probability, *kwh.values(), cost)
    return schedule.assign(**dict(zip(names, values + 0.0, strict=True)))  # no negative zeros


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    """One household's model, or for several the blocks `model.player[name]`."""
    homes = households(instance := with_scenarios(instance))
    if period is not None:
        if instance.settings.shift_only and len(instance.periods) > 1:
            raise InputError("With shift_only the periods are linked. Give no period.")
        homes = [home.during(period) for home in homes if period in home.periods]
        if not homes:
            raise InputError(f"No scenario covers period {instance.periods[period]}. Name another.")
    check_size(VARIABLES_PER_ROW * sum(home.rows.size for home in homes), "Build one period.")
    return model.build(homes[0]) if len(homes) == 1 else model.build_all(homes)
