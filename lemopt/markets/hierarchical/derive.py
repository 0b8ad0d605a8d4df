"""A feeder as a two-tier market: its loads and generators become the operators' assets."""

from typing import Any

import numpy as np
import pandas as pd

from lemopt import registry
from lemopt.data.instance import Instance
from lemopt.data.panel import long_table
from lemopt.devices.connections import Connections
from lemopt.devices.generators import Generators
from lemopt.devices.loads import Loads
from lemopt.errors import InputError, listing
from lemopt.grid.choice import grid_tables
from lemopt.grid.market import GridMarket
from lemopt.markets.hierarchical.schema import HierarchicalSettings
from lemopt.markets.secondary.generate import bids_table, flexible_bids
from lemopt.markets.secondary.inputs import Assets, Bids

BETA = 5.5e-7  # the middle of the paper's 0.1 to 1 per MW² per h
MOST_CELLS = 20_000_000  # periods times assets


def derive(feeder: Instance, settings: dict[str, Any]) -> Instance:
    """Each period is split into minutes, or into the `period_minutes` of the `settings`."""
    market, length = GridMarket.of(feeder), feeder.period_minutes
    minutes = settings.get("period_minutes") or min(length, 1)
    is_number = isinstance(minutes, int | float | np.number) and minutes > 0
    parts = round(length / minutes) if is_number else 0
    if parts < 1 or abs(parts * minutes - length) > 1e-9 * length:
        raise InputError(
            f"The feeder's periods of {length:g} minutes cannot be split into periods of "
            f"{minutes!r}. Give a period_minutes that divides them."
        )
    assets, bids, staying, warnings = _assets(market)
    if (cells := len(feeder.periods) * parts * len(assets)) > MOST_CELLS:
        raise InputError(
            f"The assets would have {cells:,} bids, over the limit of {MOST_CELLS:,}. Shorten the "
            "feeder's own tables, or give a longer period_minutes."
        )
    periods, names = _periods(feeder.periods, parts, minutes), assets["asset"].to_numpy(object)
    shared = {*HierarchicalSettings.model_fields}
    given = feeder.settings.model_dump(include=shared, exclude_unset=True) | grid_tables(feeder)
    given |= _other_tables(feeder, periods, staying) | settings | {"period_minutes": minutes}
    if given["lines"] is None:
        given["lines"] = pd.DataFrame(columns=["from_bus", "to_bus"])

    # Where no load states a range, the feeder says nothing of flexibility.
    count = len(market.fleet.first(Loads)[0].names)
    draws = (np.arange(len(names)) < count) & (bids.low == bids.high)[:, :count].all()
    if draws.any():
        warnings.append(
            "No load has a range in the feeder. As in the paper, each draws one of up to "
            "max_flexibility."
        )
    given["import_warning"] = " ".join([given.get("import_warning") or "", *warnings]).strip()
    largest = bids.baseline[np.hypot(*bids.baseline.T).argmax(axis=1), np.arange(len(names))]
    factor = (bids.baseline * largest).sum(axis=-1) / np.maximum((largest**2).sum(axis=-1), 1e-300)
    simple = assets.assign(p_kw=largest[:, 0], q_kvar=largest[:, 1])
    tables = {"assets": simple}
    is_scaled = np.allclose(factor[..., None] * largest, bids.baseline, 1e-12, 1e-12)
    if not (draws.all() and is_scaled):
        rules = Instance("hierarchical", **tables | given).settings  # checked before they are used
        in_order = Assets.of(assets.assign(bus="", score=1.0, reliability=1.0))
        drawn = flexible_bids(in_order, bids.baseline, rules.max_flexibility, rules.seed)
        low = np.where(draws[:, None], drawn.low, bids.low)
        high = np.where(draws[:, None], drawn.high, bids.high)
        split = Bids(*(cells.repeat(parts, axis=0) for cells in (bids.baseline, low, high)))
        tables = {"assets": assets, "bids": bids_table(periods, in_order, split)}
        given.pop("max_flexibility", None)  # it is in the bids now
    elif (varies := np.ptp(factor, axis=0) > 0).any():  # so `max_flexibility` stays a setting
        shapes = long_table(periods, "profile", names, factor=factor.repeat(parts, axis=0))
        tables["profiles"] = shapes[np.tile(varies, len(periods))]
        simple["profile"] = np.where(varies, names, None)
    return Instance("hierarchical", **tables | given)


def _assets(market: GridMarket) -> tuple[pd.DataFrame, Bids, np.ndarray, list[str]]:
    """The assets, their offers, the generators that stay generators, and what is assumed."""
    (loads, _), (generators, _) = map(market.fleet.first, (Loads, Generators))
    at, taken = Connections.joined([loads.at, generators.at]), {*loads.names} & {*generators.names}
    costs = [
        cells for offer in (generators.p, generators.q) for cells in (offer.price, offer.weight)
    ]
    stays = np.any(costs, axis=(0, 1)) | ~np.isnan(generators.at.v_pu)  # an asset bids neither
    if not (trades := np.r_[np.ones(len(loads.names), bool), ~stays]).any():
        raise InputError("The feeder has no load, or generator without a cost, to become an asset.")
    names = [f"{d.KEY} {n}" if n in taken else n for d in (loads, generators) for n in d.names]
    at, makes = at.take(trades), np.flatnonzero(trades) >= len(loads.names)

    def pairs(of_loads: str, of_generators: str, sign: int = -1) -> np.ndarray:
        """By period, asset and power."""
        offers = (loads.p, generators.p), (loads.q, generators.q)
        both = [np.c_[sign * getattr(a, of_loads), getattr(b, of_generators)] for a, b in offers]
        return np.stack(both, axis=-1)[:, trades]

    bids = Bids(pairs("preferred", "preferred"), pairs("high", "low"), pairs("low", "high"))
    bids.baseline[:, makes, 0] = bids.high[:, makes, 0]  # it would sell all that it has
    weight = pairs("weight", "weight", 1)
    beta, buses = weight.mean(axis=0), np.array(market.grid.buses, object)
    columns = {"asset": np.array(names, object)[trades], "bus": buses[at.bus]}
    columns |= {"phases": at.phases, "connection": at.connection} if market.grid.PHASED else {}
    columns |= dict(zip(("beta_p", "beta_q"), np.where(beta > 0, beta, BETA).T, strict=True))
    warnings = []
    if count := (beta == 0).any(axis=1).sum():
        warnings.append(f"{count:,} assets have no beta_p or no beta_q, and get {BETA:g}.")
    if (varying := np.ptp(weight, axis=0).any(axis=1)).any():
        own = listing(columns["asset"][varying])
        warnings.append(f"An asset's beta is the same in every period, so {own} gets its mean.")
    return pd.DataFrame(columns), bids, np.array(generators.names, object)[stays], warnings


def _other_tables(feeder: Instance, periods: pd.Index, staying: np.ndarray) -> dict[str, Any]:
    """The prices, and the devices that stay in the primary market."""
    tables: dict[str, pd.DataFrame] = {}
    kept = {table.name for kind in registry.devices() for table in kind.TABLES}
    for name in ({"prices"} | kept - {"loads"}) & feeder.tables.keys():
        rows = feeder.tables[name]
        if name == "generators":
            rows = rows[rows["generator"].isin(staying)]
        if name == "prices" and "period" not in rows:  # these then state the run's length
            rows = rows.merge(pd.DataFrame({"period": feeder.periods}), "cross")
        tables |= {name: _split(rows, feeder.periods, periods)} if len(rows) else {}
    return tables


def _periods(periods: pd.Index, parts: int, minutes: float) -> pd.Index:
    within = np.tile(np.arange(parts), len(periods))
    if isinstance(periods, pd.DatetimeIndex):
        return periods.repeat(parts) + pd.to_timedelta(within * minutes, "min")
    return pd.Index(_first_part(periods.to_numpy(), periods, parts).repeat(parts) + within)


def _first_part(numbers: Any, periods: pd.Index, parts: int) -> Any:
    return periods[0] + (numbers - periods[0]) * parts


def _split(rows: pd.DataFrame, old: pd.Index, new: pd.Index) -> pd.DataFrame:
    """The same table over the shorter periods."""
    parts = len(new) // len(old)
    if not isinstance(old, pd.DatetimeIndex):
        stays = {name: pd.to_numeric(rows[name]) for name in {"arrives", "leaves"} & {*rows}}
        rows = rows.assign(
            **{n: _first_part(v, old, parts).astype("Int64") for n, v in stays.items()}
        )
    if "period" not in rows:
        return rows
    first = parts * old.get_indexer(rows["period"])
    rows = rows.loc[rows.index.repeat(parts)].reset_index(drop=True)
    return rows.assign(period=new[(first[:, None] + np.arange(parts)).ravel()])
