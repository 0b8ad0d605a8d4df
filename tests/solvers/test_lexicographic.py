import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from lemopt.solvers import compile_model, solve
from lemopt.solvers.backends import clarabel
from lemopt.solvers.stages import outer
from lemopt.solvers.stages.lexicographic import Lexicographic


def shares(totals):
    """Each member splits its total between x and y, and wants first x and then y."""
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(0, len(totals) - 1)
    m.total = pyo.Param(m.i, initialize=dict(enumerate(totals)), mutable=True)
    m.x, m.y = pyo.Var(m.i, bounds=(0, None)), pyo.Var(m.i, bounds=(0, None))
    m.split = pyo.Constraint(m.i, rule=lambda m, i: m.x[i] + m.y[i] == m.total[i])
    m.first = pyo.Objective(m.i, rule=lambda m, i: m.x[i] + 1, sense=pyo.maximize)
    m.second = pyo.Objective(m.i, rule=lambda m, i: -m.y[i])
    m.even = pyo.Objective(m.i, rule=lambda m, i: (m.x[i] - m.y[i]) ** 2 + 1)
    for goal in (m.first, m.second, m.even):
        goal.deactivate()
    m.objective = pyo.Objective(expr=sum(goal.expr for goal in m.first.values()), sense=-1)
    return m


def test_each_member_gives_up_its_own_share_whatever_the_sign():
    program, solver = compile_model(shares([1.0, 1.0])), Lexicographic()
    for totals in ([9, 999], [19, 4]):
        ranking = solver.solve(program.with_data(total=totals), {"first": 0.1, "second": 0.1})
        best = np.add(totals, 1)
        assert ranking.status == "optimal"
        assert ranking.best["first"] == pytest.approx(-best)
        assert ranking.limits["first"] == pytest.approx(-0.9 * best)
        assert ranking.x[program.columns.where("y")] == pytest.approx(0.1 * best)


def test_a_quadratic_goal_can_be_held():
    program = compile_model(shares([10.0, 4.0]))
    ranking = Lexicographic().solve(program, {"even": 4.0, "first": 0.0})
    assert ranking.x[program.columns.where("x")] == pytest.approx([6, 3], abs=1e-5)


def test_members_that_share_a_row_are_ranked_by_their_sum():
    model = shares([10.0, 10.0])
    model.both = pyo.Constraint(expr=model.x[0] + 2 * model.x[1] <= 14)
    ranking = Lexicographic().solve(compile_model(model), {"first": 0.0, "second": 0.0})
    assert ranking.best["first"] == pytest.approx([-11, -3])


def test_infeasibility_names_the_limits():
    ranking = Lexicographic().solve(compile_model(shares([1.0, -1.0])), {"first": 0, "second": 0})
    assert ranking.status == "infeasible"
    assert "[1]" in ranking.message


def knapsack(seed, items):
    rng = np.random.default_rng(seed)
    weight, worth, target = rng.uniform(1, 5, (3, items))
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(items), within=pyo.Binary)
    take = np.array(list(m.take.values()))
    m.fits = pyo.Constraint(expr=weight @ take <= weight.sum() / 2)
    m.worth = pyo.Objective(expr=-worth @ take)
    m.near = pyo.Objective(expr=sum((5 * t - a) ** 2 for t, a in zip(take, target, strict=True)))
    m.near.deactivate()
    every = np.array(list(itertools.product([0, 1], repeat=items)))
    every = every[every @ weight <= weight.sum() / 2]
    return compile_model(m), -every @ worth, ((5 * every - target) ** 2).sum(axis=1)


@pytest.mark.parametrize(("seed", "items"), [(0, 4), (1, 6), (2, 9), (3, 9)])
def test_binaries_match_a_search_of_every_choice(seed, items):
    program, worth, near = knapsack(seed, items)
    ranking = Lexicographic().solve(program, {"worth": 0.2, "near": 0.0})
    assert ranking.best["worth"] == pytest.approx([worth.min()])
    assert ranking.best["near"] == pytest.approx([near[worth <= 0.8 * worth.min()].min()])
    assert program.goal("near").values(ranking.x) == pytest.approx(ranking.best["near"])


def test_outer_approximation_with_cross_terms():
    model = shares([7.0, 10.0])
    model.x.domain = pyo.NonNegativeIntegers
    solution = outer.solve(compile_model(model).minimising("even"), solve)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(3))


def test_a_precise_solve_agrees_with_highs():
    program = compile_model(shares([1.0, 1.0]))
    for totals, fixed in (([2, 6], []), ([8, 4], []), ([8, 4], [0]), ([3, -1], [])):
        stage = program.with_data(total=totals).minimising("even").fixing(np.array(fixed, int), 1)
        found, expected = clarabel.solve_precisely(stage), solve(stage, "highs")
        assert found.usable == expected.usable
        assert found.x == pytest.approx(expected.x, abs=1e-6, nan_ok=True)


def test_whole_goals_are_met_in_their_order():
    program = compile_model(shares([10.0, 4.0]))
    x, y = (1.0 * np.isin(range(4), program.columns.where(name)) for name in "xy")
    for goals, expected in (({"x": -x, "y": -y}, [10, 4]), ({"y": -y, "x": -x}, [0, 0])):
        solution = Lexicographic().solve_whole(program, {"nothing": 0 * x} | goals)
        assert (solution.status, solution.solver) == ("optimal", "highs")
        assert solution.value("x") == pytest.approx(expected)
