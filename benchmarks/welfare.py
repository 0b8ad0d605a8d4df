"""The feeder market against CVXPY. Every time includes building the model."""

import subprocess
import sys
from functools import partial

import cvxpy as cp
import numpy as np

import lemopt
from benchmarks.harness import isolated, report, timed
from lemopt.solvers.backends import clarabel


def cvxpy_problem(a, b, most_supply, omega, mu, most_demand):
    s, d = cp.Variable(len(a), nonneg=True), cp.Variable(len(mu), nonneg=True)
    welfare = omega @ d - mu @ cp.square(d) - a @ cp.square(s) - b @ s
    limits = [s <= most_supply, d <= most_demand, cp.sum(s) == cp.sum(d)]
    return cp.Problem(cp.Maximize(welfare), limits)


def arrays(instance):
    columns = {"sellers": ("a", "b", "max_kwh"), "buyers": ("omega", "mu", "max_kwh")}
    return [
        instance.tables[table][name].to_numpy().reshape(len(instance.periods), -1)
        for table, names in columns.items()
        for name in names
    ]


def cvxpy_once(instance):
    return cvxpy_problem(*(values[0] for values in arrays(instance))).solve(cp.CLARABEL)


def cvxpy_loop(instance):
    a, b, supply, omega, mu, demand = arrays(instance)
    most, value = cp.Parameter(a.shape[1]), cp.Parameter(mu.shape[1])
    problem, total = cvxpy_problem(a[0], b[0], most, value, mu[0], demand[0]), 0
    for period in range(len(a)):
        most.value, value.value = supply[period], omega[period]
        total += problem.solve(cp.CLARABEL)
    return total


def ours(instance, method="central", repeats=5, **settings):
    def afresh():
        vars(clarabel._kept).clear()  # or a repeat would reuse the solver's set-up
        return lemopt.solve(instance, method, **settings)

    seconds, result = timed(afresh, repeats)
    assert result.usable, result.message
    return seconds, result.metrics


def baseline(function, welfare, repeats=1):
    seconds, value = timed(function, repeats)
    assert np.isclose(value, welfare, rtol=1e-6), (value, welfare)
    return seconds


def at_size(players):
    instance, repeats = lemopt.generate("welfare", players), 3 if players > 2_000 else 9
    seconds, metrics = ours(instance, repeats=repeats)
    return seconds, baseline(partial(cvxpy_once, instance), metrics["welfare"], repeats)


def main():
    case = lemopt.load("feeder2000")
    day = lemopt.generate("welfare", 2000, 96)
    seconds, metrics = ours(day, "one_step")
    loop = baseline(lambda: cvxpy_loop(day), metrics["welfare"], 5)
    report("one_step, 2,000 players, 96 periods", seconds, "s")
    report(
        f"  as fast as a parametrised CVXPY loop ({loop:.2f} s)", loop / seconds, "x", at_least=5
    )

    before = None
    for players in (2_000, 20_000, 200_000):
        (seconds, cvxpy), memory = isolated(partial(at_size, players))
        report(f"central, {players:,} players", seconds, "s")
        report("  time against CVXPY on Clarabel", seconds / cvxpy, "x", at_most=1.5)
        if before:
            report("  time against a tenth of the players", seconds / before, "x", at_most=15)
        before = seconds
    report("  peak memory", memory, "GB", at_most=2)

    fixed = {"step_rule": "fixed", "eta": 2e-5}
    for method, settings in [
        ("one_step", {}),
        ("two_step", {}),
        ("two_step", {"second_step": "printed"}),
        ("one_step", fixed),
        ("two_step", fixed),
    ]:
        seconds, metrics = ours(case, method, 15, **settings)
        figures = ", ".join(f"{name} {value:,.0f}" for name, value in metrics.items())
        report(f"{method} {settings}", seconds, "s")
        print(f"  {figures}")

    command = [sys.executable, "-m", "lemopt", "--help"]
    report("lemopt --help", timed(lambda: subprocess.check_output(command), 5)[0], "s", at_most=0.5)


if __name__ == "__main__":
    main()
