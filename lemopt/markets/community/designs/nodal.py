"""The `nodal` design: each member pays the grid market's price at its bus, or on its phases."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pyomo.environ import ConcreteModel

from lemopt.data.instance import Instance
from lemopt.data.result import Check, Result
from lemopt.devices.base import Device
from lemopt.devices.generators import Generators
from lemopt.devices.loads import Loads
from lemopt.devices.offers import Offer
from lemopt.devices.storage import Storage
from lemopt.errors import InputError
from lemopt.grid.audit import flows
from lemopt.grid.choice import on_network
from lemopt.grid.connected import Grid
from lemopt.grid.market import Fees, GridMarket
from lemopt.markets.community import translate
from lemopt.markets.community.designs.rules import pooled
from lemopt.markets.community.designs.trading import merged
from lemopt.markets.community.grid import dispatch, members_grid
from lemopt.markets.community.inputs import PLAN_HOURS, Community, Position
from lemopt.markets.community.settlement import Settlement
from lemopt.markets.grid import solve as grid_market
from lemopt.markets.grid.model import check_model_size
from lemopt.markets.grid.relaxed import RelaxedClearing
from lemopt.markets.grid.results import report
from lemopt.markets.horizon_settings import Horizon
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run
from lemopt.solvers.periods import linked

LEAST_PLAN = 48  # periods
PLAN_CELLS = 60_000  # periods times buses and members, up to which a plan is made longer
HALVINGS = 14  # of the share of curtailed PV that the feeder could still take

Values = dict[str, np.ndarray]


def kind(instance: Instance) -> str:
    return "network" if on_network(instance) else "primary"


def build(instance: Instance, name: str, period: int | None) -> ConcreteModel:
    return grid_market.build(translate.derive(instance, kind(instance)), None, period)


def clear(instance: Instance, baseline: Position, run: Run) -> tuple[Result, Settlement | None]:
    community, horizon = baseline.community, baseline.community.horizon
    market = GridMarket.of(translate.on_grid(instance, community, kind(instance)))
    market = market.changed(
        lambda d: replace(d, q=Offer.fixed(np.broadcast_to(0.0, d.q.low.shape)))
    )
    market = replace(market, fees=_fees(market, community), forecast=bool(horizon and horizon.day))
    run = replace(run, method="central")
    # A network has three times the nodes, each with two parts, and its plans cost more.
    width = len(market.grid.buses) * (6 if market.grid.PHASED else 1) + len(community.names)
    least = max(LEAST_PLAN, round(PLAN_HOURS / community.hours))
    length = max(least, PLAN_CELLS // (width * (3 if market.grid.PHASED else 1)))
    if market.coupled and len(market.periods) > length and not community.settings.horizon_hours:
        results, parts = _chain(market, community, length, least // 4, run)
    else:
        results = [grid_market.clear_market(market, horizon, run)]
        parts = [_read(results[0], market, community)] if results[0].usable else []
    result = merged(kind(instance), results)
    if not result.usable:
        result.tables = {n: t for n, t in results[-1].tables.items() if n == "shortfalls"}
        return result, None
    if len(results) > 1:
        result.status = "feasible"  # each plan is optimal, but their chain need not be
    values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    community = community.with_device_kw([values[type(d).__name__] for d, _ in community.devices])
    if not run.customize:  # whose limits the power flow does not know
        _release_pv(
            members_grid(instance, community.names), community, values, instance.settings.limits
        )
    settlement = _settle(community, values)
    rent = values["rent"].sum()
    turnover = community.turnover(np.abs(values["imported"]) + community.step_kwh.sum())
    spent = _spent(settlement.position, values).sum()
    bought = values["imported"] @ np.where(
        values["imported"] > 0, community.buy_limit, community.export_price
    )
    error = abs(spent - bought - rent) / (turnover + abs(rent))
    result.checks.append(Check("operator_surplus", error, 1e-4))
    return result, settlement


def _chain(
    market: GridMarket, community: Community, length: int, overlap: int, run: Run
) -> tuple[list[Result], list[Values]]:
    """Plan after plan, each checked alone, so that the work grows only in step with the run."""
    check_model_size(market, length)
    clearing = grid_market.clearing_for(market, run)
    storage, batteries = market.fleet.first(Storage)
    if isinstance(clearing, RelaxedClearing):
        clearing.aim = linked.ROUGH_GAP

    def until_emptiest(outcome: Outcome) -> int:
        """At other times the batteries tend to hold exactly what the night will need.

        A plan that began there could not value that energy, and its prices would be arbitrary.
        """
        stored = (
            outcome.values["state"][:, batteries].clip(0, storage.cells.capacity_kwh).sum(axis=1)
        )
        late = stored[(first := length - 3 * overlap) : length - overlap]
        return first + int(np.flatnonzero(late <= late.min() + 1e-6 * stored.max())[-1]) + 1

    planner = grid_market.planner(market, Horizon(length, length, 0), lambda _: clearing)
    results, parts = [], []
    for window, outcome, kept in replace(planner, reserves=(False,), binding=until_emptiest).roll(
        run
    ):
        plan = market.window(window.rows, window.fleet)
        results.append(result := report(plan, [outcome], clearing))
        if result.usable:
            values = _read(result, plan, community.only(window.rows))
            parts.append({name: cells[:kept] for name, cells in values.items()})
            result.tables = {}
    return results, parts


def _owners(device: Device, community: Community) -> np.ndarray:
    """Each one's member. A load, a roof and a battery are named after theirs."""
    own = [mine.at.bus for mine, _ in community.devices if type(mine) is type(device)]
    return own[0] if own else pd.Index(community.names, dtype=object).get_indexer(device.names)


def _fees(market: GridMarket, community: Community) -> Fees | None:
    """An owner pays the sharing fee on all that it draws, its equipment included."""
    fee, fleet = community.tariffs.each(community.tariffs.fee), market.fleet
    moves = fleet.stacked(lambda d: np.full(len(d.names), type(d) not in (Loads, Generators)))
    if not (moves.any() and fee.any()):
        return None
    if (fee < 0).any():
        raise InputError(
            "The design 'nodal' cannot run equipment under a negative sharing_fee, which would pay "
            "it to draw. Use 'optimum'."
        )
    member = fleet.stacked(lambda device: _owners(device, community))
    owner = np.unique(member[moves])
    bare = community.with_other_kw([0 * kw for _, kw in community.others])
    beside = (bare.metered - bare.pv)[:, owner] / community.hours
    meter = np.where(moves, np.searchsorted(owner, member), -1)
    return Fees(np.broadcast_to(fee, bare.pv.shape)[:, owner], beside, meter)


def _read(result: Result, market: GridMarket, community: Community) -> Values:
    """The kW of each of the community's `devices` stand under the name of its type."""
    tables, hours, fleet, values = result.tables, community.hours, market.fleet, {}
    if market.grid.PHASED:
        prices = fleet.stacked(lambda device: device.column(tables, "price_p"))
    else:
        prices = (
            tables["buses"]["price_p"].to_numpy().reshape(len(market.periods), -1)[:, fleet.at.bus]
        )
    price, output, charged = np.zeros((3, *community.pv.shape))
    # A roof's price differs from its home's where PV and battery are on other phases.
    roof_price = np.full(price.shape, np.nan)
    for device, at in fleet:
        kw = device.column(tables, "p_kw")
        if type(device) not in (Loads, Generators, Storage):
            values[type(device).__name__] = kw.clip(device.p.low, device.p.high)
            continue
        owners = _owners(device, community)
        (price if type(device) is Loads else roof_price)[:, owners] = prices[:, at]
        if type(device) is not Loads:
            (charged if type(device) is Storage else output)[:, owners] = hours * kw
    paid = -fleet.stacked(lambda device: device.column(tables, "payment")) @ fleet.sign
    imported = hours * tables["periods"]["import_kw"].to_numpy()
    tariff = np.where(imported > 0, community.buy_limit, community.export_price)
    return values | {
        "price": price,
        "roof_price": np.where(np.isnan(roof_price), price, roof_price),
        "output": output,
        "charged": -charged[:, community.batteries.bus],
        "imported": imported,
        "rent": paid - tariff * imported,
    }


def _release_pv(grid: Grid, community: Community, values: Values, limits: str) -> None:
    """Give back, in `values`, as much curtailed PV as the feeder takes where that moves no money.

    Where exports earn nothing, curtailing is free, so a solver curtails an arbitrary amount.
    """
    unpaid = (values["imported"] <= 0) | (community.buy_limit == 0)
    unpaid &= community.export_price == 0
    free = np.abs(values["roof_price"]) <= 1e-6 * (np.abs(community.import_price).max() or 1.0)
    spare = np.maximum(community.pv - values["output"], 0) * (free & unpaid[:, None])
    rows = np.flatnonzero(spare.any(axis=1))
    fed = values["output"] - community.load
    fed[:, community.batteries.bus] -= values["charged"]

    def measure(rows: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        net_kw = -(fed[rows] + share[:, None] * spare[rows]) / community.hours
        found = [
            f for _, f in flows(grid, dispatch(community.load[rows] / community.hours, net_kw))
        ]
        excess = grid.limits.excess(np.vstack([flow.measured for flow in found]))
        return excess, np.concatenate([flow.import_kva.real for flow in found])

    if not len(rows):
        return
    share = np.zeros(len(spare))
    # A limit that could not be met gets no worse.
    allowed = (
        np.maximum(measure(rows, share[rows])[0], 1e-6)
        if limits != "ignore"
        else np.full((len(rows), 1), np.inf)
    )
    for step in 0.5 ** np.arange(HALVINGS + 1):
        excess, import_kw = measure(rows, share[rows] + step)
        fits = rows[within := (excess <= allowed).all(axis=1)]
        share[fits] += step
        values["imported"][fits] = community.hours * import_kw[within]
        rows, allowed = rows[share[rows] < 1], allowed[share[rows] < 1]
        if not len(rows):
            break
    values["output"] += share[:, None] * spare


def _settle(community: Community, values: Values) -> Settlement:
    curtailed = community.pv - values["output"]
    curtailed[curtailed < 1e-6 * community.pv.max(axis=0)] = 0.0  # the solver's rounding
    position = Position(community, values["charged"], curtailed)
    shared = Settlement.of(position, pooled(position.book, values["price"].mean(axis=1), True))
    tariffs, months, lines = community.tariffs, community.months[0], shared.lines
    spent, fee = _spent(position, values), tariffs.each(tariffs.fee) * position.deficit
    cost = tariffs.totals(spent + fee, months, 1.0)[0] + lines["standing_charge"]
    vat = (
        tariffs.totals(spent * (position.net > 0) + fee, months, tariffs.vat)[0]
        + position.retail[-1]
    )
    return replace(
        shared,
        adjustment=cost - (lines["cost"] - lines["vat"]),
        adjustment_vat=vat - lines["vat"],
        imported=values["imported"],
        prices=values["price"],
        roof_prices=values["roof_price"],
    )


def _spent(position: Position, values: Values) -> np.ndarray:
    """By period and member, at the grid market's prices."""
    apart = values["price"] - values["roof_price"]
    return values["roof_price"] * position.net + apart * position.community.load
