"""The `optimum` design: the yardstick for those that ignore losses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import Check, Result
from lemopt.devices.appliances import ShiftableLoads
from lemopt.devices.battery_value import least_bill
from lemopt.devices.connections import Connections, Context
from lemopt.devices.fleet import Fleet
from lemopt.devices.storage import Storage
from lemopt.markets.community import model
from lemopt.markets.community.designs.rules import merit_order, mid_market, pooled
from lemopt.markets.community.inputs import Community, Position
from lemopt.markets.community.settlement import Settlement
from lemopt.markets.community.worth import Worth
from lemopt.markets.horizon_settings import PLANNED, Horizon
from lemopt.markets.outcome import Outcome
from lemopt.markets.rolling import Planner, Window
from lemopt.markets.run import Run
from lemopt.solvers import Solution
from lemopt.solvers.compile.compiler import check_size, paused_gc
from lemopt.solvers.dispatch import joined
from lemopt.solvers.optimality import confirmed

MOST_AT_ONCE = 200_000  # periods times devices; a longer run is a chain of plans
PLAN_DAYS, KEPT_DAYS = 14, 12
MILP_SECONDS = 60.0  # without a `time_limit`: proving the last cents can take hours


def build(instance: Instance, name: str, period: int | None) -> pyo.ConcreteModel:
    """One period alone starts with empty batteries."""
    rows = slice(None) if period is None else slice(period, period + 1)
    return _build(Community.of(instance).during(rows))


def _build(community: Community) -> pyo.ConcreteModel:
    community.refuse_windows("The model of 'optimum'")
    if count := len(community.batteries.names + community.appliances.names):
        community.refuse_inverted_tariffs(
            "With equipment to run, the design 'optimum'", with_fee=False
        )
    each = 3 if model.is_one_meter(community) else 7
    check_size((each * count + 2) * len(community.periods), "Take fewer periods at a time.")
    return model.build(community)


def clear(instance: Instance, owner_first: Position, run: Run) -> tuple[Result, Settlement | None]:
    """Bills are those of `mid_market`, less the further saving, which equipment's owners share.

    Many schedules reach the least bill, so bills that followed the schedule would be arbitrary.
    """
    community, usual = owner_first.community, _without_batteries(owner_first)
    if not (len(community.owners) or run.customize or run.wants_solver):
        if community.windows is not None:  # whose tariffs may change within a window
            return Result("feasible"), usual
        at_middle = replace(
            community, settings=community.settings.model_copy(update={"local_price": None})
        )
        best = Worth.of(at_middle.owner_first()).of_group(np.ones(len(community.names)))
        return Result("optimal"), replace(usual, least_total=owner_first.alone.sum() - best)
    horizon = community.horizon or _chain(community, run)
    if horizon and len(community.owners):
        prices = pd.Series(np.nan, community.periods)
        result, position = _roll(community, horizon, prices, run)
        if position is None:
            return result, None
        scheduled = Settlement.of(position, merit_order(position.book, position.book.middle))
        least = (
            None if community.settings.horizon_hours else _judge_chain(result, scheduled, prices)
        )
        return result, replace(_shared_out(scheduled, usual, owner_first), least_total=least)
    solution = _solved(community, run)
    result = Result(solution.status, message=solution.message, solver=solution.solver)
    custom = run.skip_if_customised(result, "objective", "beats_owner_first", "least_bill")
    if not solution.usable:
        return result, None

    scheduled = _settled(community, solution, custom)
    gain = usual.cost.sum() - scheduled.cost.sum()
    least = None if custom else _judge(result, solution, scheduled, gain)
    return result, replace(_shared_out(scheduled, usual, owner_first), least_total=least)


def _pooled(community: Community, custom: bool) -> tuple[Community, np.ndarray]:
    """With as few batteries as leave the least bill the same, and the true ones' shares in them."""
    if custom or not model.is_one_meter(community) or (community.export_price < 0).any():
        return community, np.eye(len(community.batteries.names))
    batteries, shares = community.batteries.pooled()
    return replace(community, batteries=batteries), shares


def _solved(community: Community, run: Run) -> Solution:
    with paused_gc():
        program = run.compile(_build(_pooled(community, bool(run.customize))[0]))
    if program.integer.any():
        run = replace(run, time_limit=run.time_limit or MILP_SECONDS)
    return confirmed(run.solve(program, duals=not program.integer.any()))


def _chain(community: Community, run: Run) -> Horizon | None:
    devices = len(_pooled(community, False)[1]) + len(community.appliances.names)
    if run.customize or len(community.periods) * devices <= MOST_AT_ONCE:
        return None
    length, kept = (round(24 * days / community.hours) for days in (PLAN_DAYS, KEPT_DAYS))
    return Horizon(length, kept, 0) if 0 < kept < length < len(community.periods) else None


def _judge_chain(result: Result, scheduled: Settlement, prices: pd.Series) -> float | None:
    """Any prices give a bound on the whole run, and the plans' own give a close one."""
    community, total = scheduled.position.community, scheduled.cost.sum()
    words = f"So long a run is planned {PLAN_DAYS} days at a time."
    if model.is_one_meter(community) and prices.notna().all():
        bound = _dual_bound(community, prices.to_numpy())
        if total - bound <= 1e-6 * community.turnover():
            result.status, result.skipped = "optimal", {}
            return bound
        words += f" The least bill lies between {bound:.6g} and {total:.6g}."
    result.warnings.append(words)
    return None


def _roll(
    community: Community, horizon: Horizon, prices: pd.Series, run: Run
) -> tuple[Result, Position | None]:
    """Equipment runs as planned, and the true readings settle around it. It fills in `prices`."""
    hours, count, cells = community.hours, len(community.batteries.names), community.batteries
    storage = Storage.of(
        cells, Connections.at(cells.bus), Context(community.periods, hours, np.asarray)
    )
    fleet = Fleet((storage, *(d for d, _ in community.devices if isinstance(d, ShiftableLoads))))

    def running(window: Window, power: np.ndarray, solver: str | None = None) -> Outcome:
        values = {"power": power, "state": window.fleet.states(power)}
        return Outcome(community.periods[window.rows], "feasible", solver, values=values)

    def solve(window: Window) -> Outcome:
        known = window.rows if window.known is None else window.known
        plan = replace(
            community.only(window.rows), metered=community.metered[known], pv=community.pv[known]
        )
        plan = replace(plan, batteries=window.fleet.first(Storage)[0].cells)
        if community.appliances.names:
            plan = plan.running(window.fleet.first(ShiftableLoads)[0].levels)
        if not (solution := _solved(plan, run)).usable:
            return Outcome(plan.periods, solution.status, solution.solver, solution.message)
        if not plan.settings.horizon_hours:
            prices[plan.periods] = solution.dual("balance")
        position = _position(plan, solution, bool(run.customize))
        drawn = np.c_[position.charged / hours, position.community.appliance_kw]
        return running(window, -drawn, solution.solver)

    def follow(window: Window) -> Outcome:
        return running(window, window.fleet.preferred.real)

    parts, solvers = [], set()
    planner = Planner(fleet, len(community.periods), horizon, solve, (True,), follow=follow)
    for _, outcome, binding in planner.roll(run):
        if not outcome.usable:
            message = f"In the plan from period {outcome.periods[0]}: {outcome.message}"
            return Result(outcome.status, message=message, solver=outcome.solver), None
        parts.append(0.0 - outcome.values["power"][:binding])
        solvers.add(outcome.solver)
    drawn = np.vstack(parts)
    result = Result("feasible", skipped={"least_bill": PLANNED}, solver=joined(solvers))
    result.warnings += fleet.findings(-drawn, forecast=True)
    return result, Position(community.with_appliance_kw(drawn[:, count:]), hours * drawn[:, :count])


def _shared_out(scheduled: Settlement, usual: Settlement, owner_first: Position) -> Settlement:
    gain = (usual.cost - scheduled.cost).sum(axis=1, keepdims=True)
    return replace(scheduled, adjustment=usual.cost - gain * _shares(owner_first) - scheduled.cost)


def _without_batteries(position: Position) -> Settlement:
    """Where tariffs differ, the merit order saves more than `mid_market`. That goes by kWh."""
    book = position.book
    best = Settlement.of(position, merit_order(book, book.middle))
    if position.community.tariffs.fee.shape[1] == 1:
        return best
    usual = Settlement.of(position, mid_market(book)).cost
    kwh = (best.lines["bought_kwh"] + best.lines["sold_kwh"]).sum(axis=0)
    gain = (usual - best.cost).sum(axis=1, keepdims=True)
    return replace(best, adjustment=usual - gain * kwh / (kwh.sum() or 1.0) - best.cost)


def _position(community: Community, solution: Solution, custom: bool) -> Position:
    batteries, shares = community.batteries, _pooled(community, custom)[1]
    shape = len(community.periods), len(shares)
    charge, discharge = (solution.value(n).reshape(shape) @ shares for n in ("charge", "discharge"))
    # Charging and discharging at once can be free, though never a gain: keep only their sum.
    summed = batteries.charged(batteries.gained(charge) + batteries.gained(-discharge))
    most = community.appliances.most_kw
    kw = solution.value("appliance_kw").reshape(most.shape).clip(0, most)
    return Position(community.with_appliance_kw(kw), charge - discharge if custom else summed)


def _settled(community: Community, solution: Solution, custom: bool) -> Settlement:
    position = _position(community, solution, custom)
    book = position.book
    if custom and model.is_one_meter(community):  # its limits hold for the model's own flows
        most = np.maximum(position.demand - solution.value("imported"), 0)
        return Settlement.of(position, pooled(book, book.middle, True, most))
    if custom:
        return Settlement.of(
            position, model.trades(book, solution.value("bought"), solution.value("sold"))
        )
    return Settlement.of(position, merit_order(book, book.middle))


def _judge(result: Result, solution: Solution, scheduled: Settlement, gain: float) -> float | None:
    """Sets the status and the checks. Gives the bound that an optimum must reach."""
    community, total = scheduled.position.community, scheduled.cost.sum()
    turnover, is_plain = community.turnover(community.step_kwh.sum()), model.is_one_meter(community)
    excess = (total - solution.objective) / turnover
    # The model by meters may let one draw and feed in at once, so it can promise too much.
    result.checks.append(
        Check(
            "objective", abs(excess) if is_plain else -excess * (result.status == "optimal"), 1e-6
        )
    )
    if result.status == "optimal" and excess <= 1e-6:
        result.checks.append(Check("beats_owner_first", -gain / turnover, 1e-6))
        if is_plain and not solution.program.integer.any() and len(community.owners):
            return _dual_bound(community, solution.dual("balance"))
        return solution.bound
    result.status, result.skipped["least_bill"] = "feasible", "no optimum is claimed"
    result.warnings.append(
        f"The least bill is proven only to lie between {solution.bound:.6g} and {total:.6g}."
        + " Raise time_limit to narrow that." * bool(solution.program.integer.any())
    )
    return None


def _shares(owner_first: Position) -> np.ndarray:
    """By what each device would save the community if it alone were run for all."""
    community, batteries = owner_first.community, owner_first.community.batteries
    net, tariffs = owner_first.net.sum(axis=1), (community.import_price, community.export_price)
    usual = net @ np.where(net > 0, *tariffs)
    saved = [
        usual - least_bill(batteries, at, community.hours, net - own, *tariffs)
        for at, own in enumerate(owner_first.charged.T)
    ]
    own, price = community.appliances, community.hours * np.where(net > 0, *tariffs)[:, None]
    saved += list((price * own.usual_kw).sum(axis=0) - own.least_cost(price))
    weight = np.where(np.array(saved) > 1e-9 * community.turnover(), saved, 0.0)
    if not weight.any():  # they gain only together, if at all
        weight = np.r_[
            np.minimum(batteries.capacity_kwh, community.step_kwh * len(net)),
            own.most_kw.max(axis=0),
        ]
    weight = np.bincount(np.r_[batteries.bus, own.bus], weight, len(community.names))
    weight = weight + (not weight.any())
    return weight / weight.sum()


def _dual_bound(community: Community, price: np.ndarray) -> float:
    """At any prices between the tariffs, the bill is at least the net load's worth less the most
    that the batteries could earn."""
    price = np.clip(price, community.export_price, community.import_price)
    batteries, net = community.batteries, (community.metered - community.pv).sum(axis=1)
    used = community.appliances.least_cost(community.hours * price[:, None]).sum()
    each = (
        least_bill(batteries, at, community.hours, 0 * price, price, price)
        for at in range(len(batteries.names))
    )
    return float(price @ net + used) + sum(each)
