"""PAC's rounds, messages and time, cold and warm, against the central solve."""

import sys
from functools import partial

import numpy as np
from distributed import LocalCluster

import lemopt
from benchmarks.harness import report, timed
from benchmarks.primary import day_of_ieee123
from lemopt.decomposition.executors import open_executor
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import pac
from lemopt.markets.run import Run


def errors(result, central):
    """The largest relative error of a price, and that of the cost."""
    assert result.status == "converged", result.message
    found, wanted = (each.tables["buses"]["price_p"] for each in (result, central))
    return abs(found / wanted - 1).max(), abs(result.metrics["cost"] / central.metrics["cost"] - 1)


def with_binding_limits(instance):
    """A voltage limit above the lowest voltage, and some lines held to 90% of their flow."""
    free, buses, lines = (
        lemopt.solve(instance).tables,
        *map(instance.tables.get, ("buses", "lines")),
    )
    kva = np.hypot(free["lines"]["p_kw"], free["lines"]["q_kvar"]).to_numpy()
    lowest = free["buses"].query("v_pu != 1")["v_pu"].min()  # the slack has no limit
    tight = (kva > 0.15 * kva.max()) & (np.arange(len(kva)) % 3 == 1)
    return {
        "voltage": instance.replace(buses=buses.assign(v_min_pu=lowest + 0.002)),
        "thermal": instance.replace(
            lines=lines.assign(s_max_kva=np.where(tight, 0.9, 2) * kva + 1)
        ),
    }


def by_size():
    ieee123 = lemopt.load("ieee123")
    feeders = {"baran33": lemopt.load("baran33"), "ieee123": ieee123}
    feeders |= {f"ieee123, {k} limits": v for k, v in with_binding_limits(ieee123).items()}
    feeders["generated, 1,000 buses"] = lemopt.generate("primary", 1000)
    print("| Feeder | Variant | Rounds | Messages | Seconds | Times central's | Price error |")
    print("|---|---|--:|--:|--:|--:|--:|")
    worst = np.zeros(2)
    for name, instance in feeders.items():
        baseline, central = timed(lambda i=instance: lemopt.solve(i), 3)
        for variant, loss in (("accelerated", 0), ("plain", 0), ("local", 0), ("local", 0.1)):
            chosen = instance.replace(variant=variant, message_loss=loss)
            seconds, result = timed(lambda i=chosen: lemopt.solve(i, "pac"), 2)
            rounds, messages = result.metrics["rounds"], result.metrics["messages"]
            error = errors(result, central)
            worst = np.maximum(worst, error)
            print(
                f"| {name} | {variant}, {loss:.0%} lost | {rounds:,} | {messages:,} "
                f"| {seconds:.2f} | {seconds / baseline:.1f} | {error[0]:.0e} |",
                flush=True,
            )
    print()
    report("Largest error of a price", 100 * worst[0], "%", at_most=0.1)
    report("Largest error of the cost", 100 * worst[1], "%", at_most=0.01)


def without_model(instance, repeats=1):
    """Seconds and rounds, without building the model or checking the result."""
    instance = instance.replace(warm_start=False)
    market = GridMarket.of(instance)
    clearing = pac.PacClearing(market, Run("pac"), instance.settings)
    program = clearing.model.program(market, repeat=False)
    layout = partial(pac.layout, program, market, clearing.form, clearing.region)
    seconds, (_, trace) = timed(lambda: clearing.pac.solve(program, layout()), repeats)
    return seconds, trace.rounds


def one_round():
    seconds, rounds = without_model(lemopt.load("ieee123"), 5)
    report("ieee123 from cold: rounds", rounds, at_most=2000)
    each = 1e3 * seconds / rounds
    report("  a round, with set-up, restarts and stopping tests", each, "ms", at_most=0.3)


def warm_starts():
    day = day_of_ieee123()

    def every(step):
        timed_tables = {name: day.tables[name] for name in ("loads", "generators", "prices")}
        return day.replace(**{k: t[t["period"] % step == 0] for k, t in timed_tables.items()})

    for name, instance, target in (
        ("ieee123, a day of 288 periods", day, 2),
        ("ieee123, a day of 24 periods", every(12), 2),
        ("60 buses, 24 periods, loads with 10% noise", lemopt.generate("primary", 60, 24), None),
    ):
        warm, cold = (lemopt.solve(instance, "pac", warm_start=flag) for flag in (True, False))
        assert errors(warm, lemopt.solve(instance))[0] < 1e-3
        rounds = warm.metrics["rounds"]
        report(f"{name}: rounds a period, warm", rounds / len(instance.periods))
        report("  cold over warm", cold.metrics["rounds"] / rounds, "x", at_least=target)


def regions(buses=10_000):
    instance = lemopt.generate("primary", buses)
    whole, result = timed(lambda: lemopt.solve(instance, "pac"), 2)
    report(f"{buses:,} buses in one process, {result.metrics['rounds']:,} rounds", whole, "s")
    solving, rounds = without_model(instance)
    report("  of which PAC itself", solving, "s")
    report("  a round, with its share of restarts", 1e3 * solving / rounds, "ms")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with open_executor(2, None) as pool:
        on_workers("two processes", instance, pool, whole, 1)
    with (
        LocalCluster(n_workers=2, silence_logs=50, **local) as cluster,
        open_executor(None, cluster.scheduler_address) as executor,
    ):
        on_workers("two Dask workers", instance, executor, whole, None)


def on_workers(where, instance, executor, whole, target):
    solve = partial(lemopt.solve, method="pac", regions=2, executor=executor)
    # On so small a feeder, a round is nothing but its messages. The first run starts the workers.
    few, many = (
        timed(partial(solve, "baran33", tolerance=1e-30, max_rounds=n), 2)[0] for n in (20, 1020)
    )
    apart, result = timed(partial(solve, instance), 2)
    assert result.status == "converged", result.message
    report(f"In two regions on {where}", apart, "s")
    report("  as fast as one process", whole / apart, "x", at_least=target)
    report("  a round's messages", many - few, "ms")
    report("  between the regions, in a round", result.metrics["bytes_per_round"], "B")


if __name__ == "__main__":
    for case in (by_size, one_round, warm_starts, regions):
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            case()
