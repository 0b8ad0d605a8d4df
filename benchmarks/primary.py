"""The primary market against pandapower's OPF and a parametrised CVXPY model, and by size."""

import warnings

import numpy as np
import pandas as pd

import lemopt
from benchmarks.harness import isolated, report, timed
from lemopt.grid.market import GridMarket

PERIODS = 288
OPF_PERIODS = range(24, PERIODS, 48)  # pandapower is timed on a sample


def day_of_ieee123(noise=0.0):
    """Five-minute periods, in which loads, sun and prices move. `noise` is each load's own."""
    instance = lemopt.load("ieee123")
    hour = (np.arange(PERIODS) + 0.5) * 24 / PERIODS
    demand = 0.6 + 0.4 * np.exp(-(((hour - 18) / 4) ** 2))
    sun = np.clip(np.sin(np.pi * (hour - 6) / 12), 0, None)

    def over_time(name, columns, factor):
        table = instance.tables[name].merge(pd.DataFrame({"period": range(PERIODS)}), how="cross")
        table[columns] = table[columns].mul(factor[table["period"]], axis=0)
        return table

    powers = [name for name in instance.tables["loads"] if name.endswith(("_kw", "_kvar"))]
    loads = over_time("loads", powers, demand)
    loads[powers] = loads[powers].mul(np.random.default_rng(0).normal(1, noise, len(loads)), axis=0)
    return instance.replace(
        loads=loads,
        generators=over_time("generators", ["p_max_kw"], sun),
        prices=pd.DataFrame({"period": range(PERIODS), "price_p": 0.08 * demand - 0.01 * sun}),
        period_minutes=5,
    )


def with_limits(instance):
    """A least voltage that binds in half of the periods; or the first line at 85% of its peak."""
    free = lemopt.solve(instance).tables
    buses, lines = instance.tables["buses"], instance.tables["lines"]
    lowest = free["buses"].query("v_pu != 1").groupby("period")["v_pu"].min().median()
    kva = np.hypot(free["lines"]["p_kw"], free["lines"]["q_kvar"]).to_numpy().reshape(PERIODS, -1)
    limit = np.where(np.arange(len(lines)) == kva[0].argmax(), 0.85 * kva.max(), np.nan)
    return {
        "voltage": instance.replace(buses=buses.assign(v_min_pu=lowest)),
        "thermal": instance.replace(lines=lines.assign(s_max_kva=limit)),
    }


def cvxpy_day(market):
    """Vectorised, per unit on 1 MVA, compiled once, at Clarabel's default accuracy; no checks."""
    import cvxpy as cp
    from scipy import sparse

    feeder = market.grid.feeder
    z, size = feeder.impedance(1000), len(feeder.buses)

    def at(buses):
        return sparse.eye_array(size, format="csc")[:, buses]

    v, bought = cp.Variable(size), {power: cp.Variable(1) for power in "pq"}
    p, q, current = (cp.Variable(size - 1) for _ in range(3))
    sending = cp.multiply(feeder.ratio**-2, v[feeder.up])
    others = np.arange(size) != feeder.slack
    drop = 2 * (cp.multiply(z.real, p) + cp.multiply(z.imag, q)) - cp.multiply(abs(z) ** 2, current)
    constraints = [
        v[feeder.slack] == feeder.slack_voltage_pu**2,
        v[others] >= feeder.v_min_pu[others] ** 2,
        v[others] <= feeder.v_max_pu[others] ** 2,
        v[feeder.down] == sending - drop,
        cp.SOC(sending + current, cp.vstack([2 * p, 2 * q, sending - current]), axis=0),
    ]
    for k in np.flatnonzero(np.isfinite(feeder.s_max_kva)):
        for lost in (0, current[k]):
            ends = cp.hstack([p[k] - z[k].real * lost, q[k] - z[k].imag * lost])
            constraints.append(cp.norm(ends) <= feeder.s_max_kva[k] / 1000)
    price = cp.Parameter(2)
    cost = price[0] * bought["p"][0] + price[1] * bought["q"][0]
    data = [(price, np.column_stack([market.wholesale.price_p, market.wholesale.price_q]))]
    supply = {
        power: at([feeder.slack]) @ bought[power]
        + at(feeder.down) @ (flow - cp.multiply(part, current))
        - at(feeder.up) @ flow
        - cp.multiply(shunt / 1000, v)
        for power, flow, part, shunt in (
            ("p", p, z.real, feeder.shunt_kw),
            ("q", q, z.imag, feeder.shunt_kvar),
        )
    }
    constant = 0.0
    offers = [(d, part, getattr(d, part)) for d in market.fleet.devices if d.names for part in "pq"]
    for devices, part, offer in offers:
        x = cp.Variable(len(devices.names))
        low, high, slope = (cp.Parameter(x.size) for _ in range(3))
        data += [(low, offer.low / 1000), (high, offer.high / 1000)]
        data += [(slope, offer.price - 2 * offer.weight * offer.wanted)]
        constraints += [x >= low, x <= high]
        cost += slope @ x + 1000 * offer.weight[0] @ cp.square(x)
        constant += (offer.weight * offer.wanted**2).sum(axis=1)
        supply[part] += devices.SIGN * at(devices.at.bus) @ x
    problem = cp.Problem(cp.Minimize(cost), [*constraints, supply["p"] == 0, supply["q"] == 0])
    costs = []
    for period in range(len(market.periods)):
        for parameter, values in data:
            parameter.value = values[period]
        costs.append(1000 * problem.solve(solver=cp.CLARABEL))
    return market.hours * (np.array(costs) + constant)


def pandapower_net(market):
    """One period. Flexible loads are negative generators, as those can have any quadratic cost."""
    import pandapower as pp

    feeder, net = market.grid.feeder, pp.create_empty_network()
    kv = feeder.vn_kv
    highest = np.minimum(feeder.v_max_pu, 2)
    pp.create_buses(net, len(kv), kv, min_vm_pu=feeder.v_min_pu, max_vm_pu=highest)
    grid = pp.create_ext_grid(net, feeder.slack, feeder.slack_voltage_pu)
    wholesale = {"cq1_eur_per_mvar": 1000 * market.wholesale.price_q[0, 0]}
    pp.create_poly_cost(net, grid, "ext_grid", 1000 * market.wholesale.price_p[0, 0], **wholesale)
    pp.create_shunts(net, range(len(kv)), feeder.shunt_kvar / 1000, feeder.shunt_kw / 1000)
    for a, b, z, ratio in zip(
        feeder.up, feeder.down, feeder.impedance(1000), feeder.ratio, strict=True
    ):
        if ratio == 1:
            pp.create_impedance(net, a, b, z.real, z.imag, 1)
        else:
            rating = (1, kv[a] * ratio, kv[b], 100 * z.real, 100 * abs(z), 0, 0)
            pp.create_transformer_from_parameters(net, a, b, *rating)
    net.impedance["sn_mva"] *= 1000  # it is also the rating
    net.impedance[["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"]] *= 1000
    for devices in market.fleet.devices:
        sign = devices.SIGN
        for at, bus in enumerate(devices.at.bus):
            limits, costs = {}, {}
            for power, unit, offer in (("p", "mw", devices.p), ("q", "mvar", devices.q)):
                low, high, wanted, price, weight = (rows[0, at] for rows in vars(offer).values())
                ends = sorted([sign * low / 1000, sign * high / 1000])
                limits[f"min_{power}_{unit}"], limits[f"max_{power}_{unit}"] = ends
                costs[f"c{power}0_eur"] = weight * wanted**2
                costs[f"c{power}1_eur_per_{unit}"] = 1000 * sign * (price - 2 * weight * wanted)
                costs[f"c{power}2_eur_per_{unit}2"] = 1e6 * weight
            made = pp.create_sgen(net, bus, limits["max_p_mw"], controllable=True, **limits)
            pp.create_poly_cost(net, made, "sgen", **costs)
    return net


def against_cvxpy(name, instance, target):
    market = GridMarket.of(instance)
    ours, result = timed(lambda: lemopt.solve(instance), 3)
    assert result.status == "optimal", result.message
    costs = result.tables["periods"]["cost"].to_numpy()
    theirs, their_costs = timed(lambda: cvxpy_day(market), 3)
    assert abs(their_costs / costs - 1).max() < 1e-4
    buses = result.tables["buses"]
    bound = buses["period"][buses["price_voltage"] + buses["price_congestion"] != 0].nunique()
    report(f"ieee123, {name}, limits bind in {bound}: a period", 1000 * ours / PERIODS, "ms")
    report("  as fast as parametrised CVXPY on Clarabel", theirs / ours, "x", at_least=target)
    return market, ours, costs


def against_peers():
    import pandapower as pp

    against_cvxpy("10% noise", day_of_ieee123(0.1), 5)
    for name, instance in with_limits(day_of_ieee123()).items():
        against_cvxpy(f"{name} limit", instance, 2)
    market, ours, costs = against_cvxpy("smooth", day_of_ieee123(), 5)

    seconds, errors = [], []
    for period in OPF_PERIODS:
        net = pandapower_net(market.during([period]))
        taken, _ = timed(lambda net=net: pp.runopp(net, init="flat", numba=False))
        seconds.append(taken)
        errors.append(abs(net.res_cost * market.hours / costs[period] - 1))
    report("pandapower's runopp: a period", 1000 * np.median(seconds), "ms")
    report("  largest relative difference in cost", max(errors), at_most=1e-4)
    report("  lemopt is faster by", np.median(seconds) * PERIODS / ours, "x", at_least=20)


def seconds_for(size):
    lemopt.solve("baran33")  # imports
    instance = lemopt.generate("primary", size)
    seconds, result = timed(lambda: lemopt.solve(instance), 3)
    assert result.status == "optimal", result.message
    return seconds


def by_size():
    small, _ = isolated(lambda: seconds_for(1000))
    large, memory = isolated(lambda: seconds_for(10_000))
    report("1,000 buses", small, "s")
    report("10,000 buses", large, "s")
    report("  ratio", large / small, "x", at_most=15)
    report("  peak memory", memory, "GB", at_most=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    against_peers()
    by_size()
