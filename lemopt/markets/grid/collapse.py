"""What must go, where the grid cannot carry even the least that its devices draw or supply."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lemopt.data.panel import long_table
from lemopt.devices.base import Device, LinkedDevice
from lemopt.devices.connections import Connections
from lemopt.devices.fleet import Fleet
from lemopt.devices.generators import Generators
from lemopt.devices.offers import Offer
from lemopt.errors import listing
from lemopt.grid.connected import PhasedGrid
from lemopt.grid.market import GridMarket
from lemopt.markets.grid.model import GridModel
from lemopt.markets.grid.point import Point
from lemopt.markets.outcome import Outcome
from lemopt.solvers import solve


def collapse(market: GridMarket, failed: Outcome, time_limit: float | None) -> Outcome | None:
    """`failed` with the cause, if it is that. A convex model finds the least to drop at each bus.

    On a network, where nothing proves a least, a continuation power flow finds the weakest phase.
    """
    if isinstance(market.grid, PhasedGrid):
        return _nose(market, market.grid, failed)
    broken = _least_shedding(market, time_limit)
    return None if broken is None else replace(failed, broken=broken)


def _supply_range(market: GridMarket) -> tuple[np.ndarray, np.ndarray]:
    """Each device's least and most complex supply. A load with a state must get what it wants."""

    def end(device: Device, upper: bool) -> np.ndarray:
        is_high = upper == (device.SIGN > 0)
        p, q = (offer.high if is_high else offer.low for offer in (device.p, device.q))
        if isinstance(device, LinkedDevice) and device.SIGN < 0 and upper:
            p = device.p.preferred
        return device.SIGN * np.stack([p, q])

    return market.fleet.stacked(lambda d: end(d, False)), market.fleet.stacked(
        lambda d: end(d, True)
    )


def _nose(market: GridMarket, grid: PhasedGrid, failed: Outcome) -> Outcome | None:
    low, high = _supply_range(market)
    p, q = np.clip(0, low, high)
    lost = np.flatnonzero(~grid.flow(grid.at_rest(p + 1j * q)).converged)
    if len(lost) and market.has_choice:  # generators may hold it up, if they cover the demand
        spare = (high[0] - p) * (market.fleet.sign > 0)
        share = np.clip(-p.sum(axis=1) / np.maximum(spare.sum(axis=1), 1e-300), 0, 1)[:, None]
        lost = lost[~grid.flow(grid.at_rest(p + share * spare + 1j * q)).converged[lost]]
    if not len(lost):
        return None
    circuit, drawn, legs = grid.circuit, -(p + 1j * q)[lost[0]], grid.legs
    share, flow = grid.solver.collapse(drawn)
    if not flow.converged[0]:
        message = "No power flow was found even with no load. Check shunts, taps and held voltages."
        return replace(failed, message=message)
    fall = abs((flow.voltage[0] - circuit.nominal[: len(circuit.keys)]) @ legs.across.T)
    fall = fall / legs.rated(circuit) * (drawn != 0)[legs.device]
    weak = np.argsort(-fall, kind="stable")[: (fall >= 0.8 * fall.max()).sum()]
    names = np.array([name for _, name in market.fleet.keys], object)
    node, devices = legs.first[weak[0]], pd.unique(legs.device[weak])
    v_pu = abs(legs.across[[weak[0]]] @ flow.voltage[0])[0] / legs.rated(circuit)[weak[0]]
    message = (
        f"The voltage collapses at bus {circuit.buses[circuit.bus[node]]}, phase "
        f"{circuit.number[node]}. The network carries at most {100 * share:.3g}% of the least "
        f"power of its devices, and that phase is then at {v_pu:.2f} pu. Check the kW of "
        f"{listing(names[devices])}, and the impedances that feed them."
    )
    kw = drawn[devices].real
    table = pd.DataFrame(
        {
            "period": market.periods[lost[:1]].repeat(len(kw)),
            "limit": np.where(kw < 0, "supply_kw", "demand_kw").astype(object),
            "name": circuit.buses[grid.at.bus[devices]],
            "value": abs(kw),
            "allowed": share * abs(kw),
            "shortfall": (1 - share) * abs(kw),
        }
    )
    return replace(failed, message=message, broken=table, described=True)


def _least_shedding(market: GridMarket, time_limit: float | None) -> pd.DataFrame | None:
    """Each device becomes two generators: what it must inject, at a reward, and the rest."""
    (low, high), at = _supply_range(market), market.grid.at
    firm, count = np.clip(0, low, high), len(at.bus)
    lows = np.concatenate([np.minimum(firm, 0), low - firm], axis=-1)
    highs = np.concatenate([np.maximum(firm, 0), high - firm], axis=-1)
    rewards = np.concatenate([np.sign(firm), 0 * firm], axis=-1) * [[[1.0]], [[0.01]]]
    offers = (Offer.of(lows[k], highs[k], price=-rewards[k]) for k in range(2))
    parts = Generators([str(k) for k in range(2 * count)], Connections.joined([at, at]), *offers)
    relieved = replace(
        market.with_fleet(Fleet((parts,))),
        wholesale=market.wholesale.at_no_cost().unbounded(),
        loss_price=0.01,
        limits="ignore" if market.limits == "ignore" else "hard",
        fees=None,
        moved=None,
        opened=None,
    )
    model = GridModel(relieved)
    point = Point.at_rest(relieved, model.form, model.program(relieved))
    relaxed = model.form.CONVEX and solve(point.program, None, time_limit, explain=False)
    # A relaxation may burn a surplus, which the feeder cannot.
    if not relaxed or (kept := replace(point, x=relaxed.x)).gap.max() > 1e-6:
        kept = replace(point, x=solve(point.exact(), None, time_limit, explain=False).x)

    grid, power = market.grid, kept.dispatch["power"][:, :count]
    for wanted, served, unit in zip(firm, (power.real, power.imag), ("kw", "kvar"), strict=True):
        tables = []
        for side, sign in (("demand", -1), ("supply", 1)):
            value, allowed = (
                grid.injection({"power": (sign * kw).clip(0)}) for kw in (wanted, served)
            )
            if (short := value - allowed > 1e-6 * model.form.scale.total_kva).any():
                columns = {"value": value, "allowed": allowed, "shortfall": value - allowed}
                tables.append(long_table(market.periods, "name", grid.buses, short, **columns))
                tables[-1].insert(1, "limit", f"{side}_{unit}")
        if tables:  # kvar count only where no kW need go
            return pd.concat(tables, ignore_index=True)
    return None
