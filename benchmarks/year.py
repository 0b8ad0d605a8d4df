"""A community of 100 members with batteries: `optimum` against PyPSA, and every design for a year.

The first part needs `pip install pypsa`.
"""

import logging
import tempfile
import warnings
from functools import partial

import numpy as np

import lemopt
from benchmarks.harness import isolated, report, timed
from lemopt.markets.community.inputs import Community

DAY, SEED = 96, 3


def by_pypsa(community, **options):
    """The community as one bus. Powers are in kWh a period."""
    import pypsa

    net, batteries = pypsa.Network(), community.batteries
    net.set_snapshots(range(len(community.periods)))
    net.add("Bus", "all")
    net.add("Load", "net", bus="all", p_set=(community.load - community.pv).sum(axis=1))
    grid = partial(net.add, "Generator", bus="all", p_nom=1e4)
    grid("import", marginal_cost=community.import_price)
    grid("export", marginal_cost=community.export_price, p_min_pu=-1, p_max_pu=0)
    net.add(
        "StorageUnit",
        list(batteries.names),
        bus="all",
        p_nom=community.step_kwh,
        max_hours=batteries.capacity_kwh / community.step_kwh,
        efficiency_store=batteries.efficiency,
        efficiency_dispatch=batteries.efficiency,
    )
    net.optimize(solver_name="highs", log_to_console=False, **options)
    return net.objective


def optimum():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    instance = lemopt.generate("community", 100, 14 * DAY, SEED)
    members = instance.tables["members"]
    # The generated batteries all fill in two hours, so lemopt plans them as one.
    unlike = members.assign(battery_kw=members["battery_kw"] * np.linspace(0.6, 1.4, len(members)))
    against_pypsa("optimum, two weeks, with power flows and checks", instance, at_least=3)
    against_pypsa("the same, with no two batteries alike", instance.replace(members=unlike))


def against_pypsa(name, instance, **target):
    ours, result = timed(partial(lemopt.solve, instance, "optimum"), 3)
    theirs, cost = timed(partial(by_pypsa, Community.of(instance)), 3)
    assert np.isclose(cost, result.metrics["total_cost"], rtol=1e-6), (cost, result.metrics)
    report(name, ours, "s")
    report(f"  as fast as PyPSA on HiGHS ({theirs:.1f} s)", theirs / ours, "x", **target)
    direct, _ = timed(partial(by_pypsa, Community.of(instance), io_api="direct"), 3)
    report(f"  and as PyPSA with no LP file in between ({direct:.1f} s)", direct / ours, "x")


def every_design():
    instance = lemopt.generate("community", 100, 365 * DAY, SEED)
    with tempfile.TemporaryDirectory() as out:
        seconds, table = timed(partial(lemopt.compare, instance, out=out))
    return seconds, table[["method", "status", "seconds"]]


if __name__ == "__main__":
    optimum()
    (seconds, table), memory = isolated(every_design)
    print(table.to_string(index=False))
    report("compare, every design, a year, files included", seconds / 60, "min", at_most=10)
    report("  peak memory", memory, "GB", at_most=4)
