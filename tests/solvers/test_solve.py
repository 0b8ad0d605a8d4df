from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import lemopt
from lemopt.solvers import compile_model, solve
from lemopt.solvers.backends import local
from lemopt.solvers.backends.highs import Session
from tests.support import highs_objective, scip_objective


def dispatch(curved=1.0, size=1.0):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=10 * size, mutable=True)
    m.x = pyo.Var(["ü 1", "u_1", "=3"], bounds=(0, 8 * size))
    a, b, c = m.x.values()
    m.balance = pyo.Constraint(expr=a + b + c == m.demand)
    m.most = pyo.Constraint(expr=a - c <= 3 * size)
    m.least = pyo.Constraint(expr=(1 * size, c, 7 * size))
    cost = a + 2 * b + 9 * c + curved * (0.1 * a**2 + 0.2 * (b - 0.1 * a) ** 2) / size
    m.gain = pyo.Objective(expr=5 - cost, sense=pyo.maximize)
    return m


def assert_duals_are_slopes(program, solver):
    solution = solve(program, solver)
    assert solution.status == "optimal"
    for row in range(program.A.shape[0]):
        step = 1e-3 * (np.arange(program.A.shape[0]) == row)
        moved = [
            replace(program, row_lower=program.row_lower + s, row_upper=program.row_upper + s)
            for s in (step, -step)
        ]
        up, down = (program.cost(solve(p, solver).x) for p in moved)
        assert solution.duals[row] == pytest.approx((up - down) / 2e-3, abs=1e-4)
    assert np.abs(solution.duals).min() > 0.01


@pytest.mark.parametrize("curved", [0, 1])
@pytest.mark.parametrize("solver", ["highs", "clarabel", "ipopt", "scip_direct"])
def test_duals_are_slopes_on_every_solver(solver, curved):
    assert_duals_are_slopes(compile_model(dispatch(curved)), solver)


@pytest.mark.parametrize("size", [1e-6, 1e7])
@pytest.mark.parametrize("solver", ["highs", "clarabel", "ipopt"])
def test_units_do_not_matter(solver, size):
    usual, other = (solve(compile_model(dispatch(size=s)), solver) for s in (1, size))
    assert other.x / size == pytest.approx(usual.x, rel=1e-6)
    assert other.duals == pytest.approx(usual.duals, rel=1e-6)


ROWS = {
    "ball": lambda x: x[0] ** 2 + 2 * x[1] ** 2 <= 3,
    "turned ball": lambda x: -(x[0] ** 2) - x[1] ** 2 >= -3,
    "bowl": lambda x: x[0] ** 2 + x[1] ** 2 + x[1] <= 2,
    "tilted": lambda x: (x[0] + x[1] - 1) ** 2 + x[1] ** 2 <= 2,
}


def conic(row):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda m, i: (-9 if i < 2 else 0, 9))
    m.row = pyo.Constraint(expr=row(m.x))
    m.cost = pyo.Objective(expr=-m.x[0] - 2 * m.x[1] + m.x[2] ** 2 + m.x[3] ** 2)
    return m


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
@pytest.mark.parametrize("shape", ROWS)
def test_duals_of_quadratic_rows(shape, solver):
    assert_duals_are_slopes(compile_model(conic(ROWS[shape])), solver)


@pytest.mark.parametrize("side", [lambda x: 3 * x[2] * x[3], lambda x: 3 * x[2] ** 2])
def test_cones_agree_with_ipopt(side):
    program = compile_model(conic(lambda x: x[0] ** 2 + x[1] ** 2 <= side(x)))
    ours, theirs = solve(program), solve(replace(program, start=np.ones(4)), "ipopt")
    assert ours.solver == "clarabel"
    assert ours.x == pytest.approx(theirs.x, abs=1e-4)
    assert ours.duals == pytest.approx(theirs.duals, rel=1e-4)


def test_a_nonconvex_answer_is_only_feasible():
    program = compile_model(conic(lambda x: x[0] ** 2 + x[1] ** 2 == 2))
    assert solve(program).status == "feasible"
    with pytest.raises(lemopt.InputError, match=r"nonconvex.*ipopt"):
        solve(program, "clarabel")


def test_binaries_keep_their_prices():
    m = dispatch(curved=0)
    m.on = pyo.Var(domain=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.x["u_1"] <= 8 * m.on)
    assert solve(compile_model(m)).dual("balance") == pytest.approx([2])
    assert np.isnan(solve(compile_model(m), duals=False).duals).all()


@pytest.mark.parametrize("solver", ["highs", "clarabel", "ipopt", "scip_direct"])
def test_infeasibility_names_the_limits(solver):
    solution = solve(compile_model(dispatch()).with_data(demand=25.5), solver)
    assert solution.status == "infeasible"
    assert np.isnan(solution.x).all()
    assert "least <= 7" in solution.message
    assert "x[u_1] <= 8" in solution.message


@pytest.mark.parametrize("solver", ["highs", "clarabel", "ipopt"])
def test_a_time_limit_is_not_a_solution(solver):
    assert solve(compile_model(dispatch()), solver, 1e-9).status == "not_converged"


def knapsack(items, rows):
    rng = np.random.default_rng(0)
    weights = rng.integers(1000, 2000, (rows, items))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(items), domain=pyo.Binary)
    loads = [sum(int(w) * x for w, x in zip(row, m.x.values(), strict=True)) for row in weights]
    m.room = pyo.Constraint(range(rows), rule=lambda m, k: loads[k] <= int(weights[k].sum()) // 2)
    m.worth = pyo.Objective(expr=1e7 + sum(loads), sense=pyo.maximize)
    return compile_model(m)


@pytest.mark.parametrize("solver", ["appsi_highs", "scip_direct"])
def test_another_solvers_optimum_is_the_optimum(solver):
    ours, theirs = (solve(knapsack(12, 2), name) for name in ("highs", solver))
    assert theirs.status == "optimal"
    assert [theirs.objective, theirs.bound] == pytest.approx([ours.objective] * 2, abs=0.5)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_direct"])
def test_a_milp_out_of_time_keeps_its_best_solution(solver):
    solution = solve(knapsack(60, 12), solver, time_limit=1)
    assert solution.status == "feasible"
    assert solution.objective < solution.bound


def test_a_cost_that_is_only_rounding_does_not_set_the_scale():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 5))
    m.both = pyo.Constraint(expr=m.x[0] + m.x[1] >= 7)
    m.cost = pyo.Objective(expr=2e-15 * m.x[0] + 4 * m.x[1])
    assert solve(compile_model(m), "clarabel").objective == pytest.approx(8)


def test_a_session_follows_new_data():
    program, session = compile_model(dispatch(curved=0)), Session(time_limit=10)
    for demand in (10, 20, 30, 4):
        changed = program.with_data(demand=demand)
        ours, theirs = session.solve(changed), solve(changed, "clarabel")
        assert ours.status == theirs.status
        assert ours.objective == pytest.approx(theirs.objective, nan_ok=True)


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl"])
def test_exports_solve_to_the_same_objective(suffix, tmp_path):
    path = tmp_path / f"model.{suffix}"
    lemopt.export(dispatch(), path)
    best = solve(compile_model(dispatch())).objective
    assert scip_objective(path) == pytest.approx(best, rel=1e-6)
    if suffix != "nl":
        assert highs_objective(path) == pytest.approx(best, rel=1e-6)
        assert "x(u_1)" in path.read_text()


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_an_unbounded_qp_is_never_optimal(solver):
    for seed in range(40):
        rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
        model.x = pyo.Var(range(rng.integers(1, 5)), bounds=(0, 10))
        model.y = pyo.Var(bounds=(rng.choice([0, None]), None))
        curved = sum(rng.random() * x**2 - rng.random() * x for x in model.x.values())
        model.cost = pyo.Objective(expr=curved - 10 ** rng.uniform(-3, 2) * model.y)
        if seed % 2:
            model.least = pyo.Constraint(expr=model.x[0] + model.y >= 1)
        assert solve(compile_model(model), solver).status == "failed", seed
        model.most = pyo.Constraint(expr=model.y <= 1e5 + model.x[0])
        assert solve(compile_model(model), solver).status == "optimal", seed


@pytest.mark.parametrize("steps", [1, 2, 4, 10**3, 10**6])
@pytest.mark.parametrize("solver", ["highs", "clarabel", "ipopt", *local.THOROUGH])
def test_bounds_that_only_rounding_parts_are_met(solver, steps):
    model = dispatch()
    model.x["u_1"].bounds = (2.5, 2.5 + steps * np.spacing(2.5))
    program = compile_model(model)
    if solver in local.THOROUGH:
        solution = local.solve(replace(program, start=np.full(3, 4.0)), methods=(solver,))
    else:
        solution = solve(program, solver)
    assert solution.usable
    assert solution.x == pytest.approx([5.25, 2.5, 2.25], abs=1e-5)
