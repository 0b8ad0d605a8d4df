"""The whole day of `ieee123-day`, against one Pyomo model for each operator and minute."""

import numpy as np
import pyomo.environ as pyo

import lemopt
from benchmarks.harness import isolated, report, timed
from lemopt.markets.hierarchical.inputs import HierarchicalMarket
from lemopt.markets.secondary import model as models
from lemopt.markets.secondary.generate import bids_table
from lemopt.markets.secondary.inputs import Round, read_market
from lemopt.markets.secondary.schema import STAGES

MINUTES = 1440


def whole_day():
    instance = lemopt.load("ieee123-day")
    lemopt.solve(instance, periods=1)  # imports
    seconds, result = timed(lambda: lemopt.solve(instance))
    assert result.status == "optimal", result.message
    return seconds


def one_minute():
    """The day's first minute as a secondary instance, and as one instance for each operator."""
    day = lemopt.load("ieee123-day", periods=1)
    market, orders = HierarchicalMarket.of(day).secondary, lemopt.solve(day).tables["operators"]
    orders = orders.rename(columns=lambda name: name.removeprefix("setpoint_"))
    orders = orders[["bus", "p_kw", "q_kvar", "price_p", "price_q"]]
    assets = day.tables["assets"][["asset", "bus", "beta_p", "beta_q"]]
    bids = bids_table(market.periods, market.assets, market.bids).round(3)
    together = lemopt.Instance("secondary", assets=assets, bids=bids, setpoints=orders)
    alone = []
    for bus in market.assets.buses:
        own = assets[assets["bus"] == bus]
        tables = {"bids": bids[bids["asset"].isin(own["asset"])], "assets": own}
        alone.append(together.replace(setpoints=orders[orders["bus"] == bus], **tables))
    return together, alone


def by_pyomo(market, setpoints):
    """Build the model once, and take it through its stages on one persistent HiGHS."""
    power, price = setpoints.power[0], setpoints.price[0]
    model = models.build(
        market, Round(market.bids[0], market.assets.score, power, price, power * price)
    )
    model.deficit.fix(0)
    solver, best = pyo.SolverFactory("highs"), []
    for stage in STAGES:
        models.minimise(model, stage)
        if stage == "disutility":  # HiGHS would take coefficients of 1e-7 for zero
            model.objective.set_value(1e6 * model.objective.expr)
        solver.solve(model, options={"time_limit": 1.0, "output_flag": False})
        best.append(pyo.value(model.component(stage)[market.assets.buses[0]]))
        if stage != "disutility":
            models.hold(model, stage, np.array([best[-1] + market.rules.epsilon * abs(best[-1])]))
    return best


def on_phases():
    """The two bundled forms of IEEE 123 have the same loads and generators."""
    seconds = []
    for name in ("ieee123", "ieee123-3ph"):
        hour = lemopt.derive(name, "hierarchical")
        taken, result = timed(lambda hour=hour: lemopt.solve(hour), repeats=2)
        assert result.usable and len(result.tables["flows"]) == 60, result.message
        seconds.append(taken)
        report(f"{name}: an hour of the two-tier market", taken, "s")
    report("  three phases against balanced", seconds[1] / seconds[0], "x", at_most=3)


def main():
    on_phases()
    seconds, gigabytes = isolated(whole_day)
    together, alone = one_minute()
    markets = [read_market(instance) for instance in alone]
    minute, best = timed(lambda: [by_pyomo(*market) for market in markets], repeats=2)
    ours = lemopt.solve(together).tables["stages"]["best"]
    np.testing.assert_allclose(np.ravel(best), ours, rtol=1e-4, atol=1e-8)
    report("ieee123-day: the whole day, checks included", seconds, "s")
    report("  peak memory", gigabytes, "GB", at_most=1.5)
    report("  one minute with a Pyomo model for each operator", minute, "s")
    report("  speed-up on 1,440 such minutes", MINUTES * minute / seconds, "x", at_least=25)

    for kind in ("secondary", "hierarchical"):
        times = []
        for size in (80, 800):
            instance = lemopt.generate(kind, size, 15)
            seconds, result = timed(lambda instance=instance: lemopt.solve(instance), repeats=2)
            assert result.usable, result.message
            times.append(seconds)
            report(f"{kind}: 15 minutes, {len(instance.tables['assets']):,} assets", seconds, "s")
        report("  cost of ten times the assets", times[1] / times[0], "x", at_most=15)


if __name__ == "__main__":
    main()
