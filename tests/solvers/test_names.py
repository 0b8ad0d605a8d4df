"""A result names the solvers that gave its answers, and `solver=` accepts those names."""

import pytest

import lemopt
from lemopt.solvers.dispatch import has_ipopt
from tests.checks.audits import METHODS, case
from tests.lookahead.winter import Winter
from tests.primary.feeders import row, three_buses
from tests.support import assert_usable

NONCONVEX = "ipopt" if has_ipopt() else "newton"


def assert_names_are_accepted(instance, method=None):
    result = lemopt.solve(instance, method)
    for name in {result.solver, *result.solver.split(", ")} if result.solver else ():
        again = lemopt.solve(instance, method, solver=name)
        assert_usable(again)
        assert {*name.split(", ")} <= {*again.solver.split(", ")}
        for metric in result.metrics.keys() & {"cost", "total_cost", "welfare"}:
            assert again.metrics[metric] == pytest.approx(result.metrics[metric], rel=1e-4)
    return result.solver


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_every_method(kind, method):
    assert assert_names_are_accepted(case(kind), method) != "pac"


def with_a_negative_price(periods):
    instance = lemopt.generate("primary", 8, periods)
    prices = instance.tables["prices"].assign(export_price=None)
    prices.loc[1, "price_p"] = -0.05
    return instance.replace(prices=prices, loss_price=0)


@pytest.mark.parametrize(
    ("make", "method", "expected"),
    [
        (lambda: three_buses(prices=row(price_p=-0.1)), "central", {NONCONVEX}),
        (lambda: three_buses(prices=row(price_p=-0.1)), "pac", {NONCONVEX}),
        (lambda: with_a_negative_price(3), "central", {"clarabel", NONCONVEX}),
        (lambda: with_a_negative_price(24), "central", {"newton", NONCONVEX}),
        (lambda: lemopt.generate("primary", 8, 24), "central", {"newton"}),
        (lambda: Winter(count=48).on_grid(ohm=0.1, kva=12), "central", {"newton"}),
        (
            lambda: case("hierarchical").replace(grid_formulation="ac_phases"),
            "two_tier",
            {"clarabel", "highs", "newton"},
        ),
        (
            lambda: case("hierarchical").replace(primary_method="pac"),
            "two_tier",
            {"clarabel", "highs"},
        ),
    ],
)
def test_each_path_names_what_ran(make, method, expected):
    assert {*assert_names_are_accepted(make(), method).split(", ")} == expected


def test_newton_clears_one_period_of_a_feeder():
    ours, theirs = lemopt.solve("ieee123", solver="newton"), lemopt.solve("ieee123")
    assert (ours.status, ours.solver, theirs.solver) == ("optimal", "newton", "clarabel")
    assert ours.metrics["cost"] == pytest.approx(theirs.metrics["cost"], rel=1e-7)
