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
from lemopt.markets.secondary.generate import flexible_bids
from lemopt.markets.secondary.inputs import Assets

BETA = 5.5e-7  # the middle of the paper's 0.1 to 1 per MW² per h
MOST_CELLS = 20_000_000  # periods times assets


def derive(feeder: Instance, settings: dict[str, Any]) -> Instance:
    """Each period is split into minutes, or into the `period_minutes` of the `settings`."""
    market = GridMarket.of(feeder)
    (loads, _), (generators, _) = map(market.fleet.first, (Loads, Generators))
    minutes = settings.get("period_minutes") or min(feeder.period_minutes, 1)
    parts = round(feeder.period_minutes / minutes) if isinstance(minutes, int | float) else 0
    if parts < 1 or abs(parts * minutes - feeder.period_minutes) > 1e-9 * feeder.period_minutes:
        raise InputError(
            f"The feeder's periods of {feeder.period_minutes:g} minutes cannot be split into periods "
            f"of {minutes!r}. Give a period_minutes that divides them."
        )
    trades = np.r_[np.ones(len(loads.names), bool), np.isnan(generators.at.v_pu)]
    if not trades.any():
        raise InputError("The feeder has no load or generator to become an asset.")
    if (cells := len(feeder.periods) * parts * trades.sum()) > MOST_CELLS:
        raise InputError(
            f"The assets would have {cells:,} bids, over the limit of {MOST_CELLS:,}. Take fewer "
            "periods, or give a longer period_minutes."
        )

    periods, tables = _periods(feeder.periods, parts, minutes), {}
    kept = [table.name for kind in registry.devices() for table in kind.TABLES]
    for name in ({"prices", *kept} - {"loads"}) & feeder.tables.keys():
        rows = feeder.tables[name]
        if name == "generators":  # one that holds a voltage stays in the primary market
            rows = rows[rows["v_pu"].notna()] if "v_pu" in rows else rows[:0]
        if name == "prices" and "period" not in rows:  # these then state the run's length
            rows = rows.merge(pd.DataFrame({"period": feeder.periods}), "cross")
        tables[name] = _split(rows, feeder.periods, periods) if len(rows) else None
    own = feeder.settings.model_dump(
        include={*HierarchicalSettings.model_fields}, exclude_unset=True
    )
    own = own | grid_tables(feeder) | {"period_minutes": minutes} | settings
    if own["lines"] is None:
        own["lines"] = pd.DataFrame(columns=["from_bus", "to_bus"])

    assets, warnings = _assets(feeder, market, trades, periods, own)
    derived = Instance("hierarchical", **tables | assets | own)
    derived.warnings += warnings
    return derived


def _assets(
    feeder: Instance,
    market: GridMarket,
    trades: np.ndarray,
    periods: pd.Index,
    settings: dict[str, Any],
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """With profiles where those can say all, so that `max_flexibility` stays a setting."""
    (loads, _), (generators, _) = map(market.fleet.first, (Loads, Generators))

    def pairs(of_loads: str, of_generators: str, sign: int = -1) -> np.ndarray:
        """By period, asset and power."""
        offers = (loads.p, generators.p), (loads.q, generators.q)
        both = [np.c_[sign * getattr(a, of_loads), getattr(b, of_generators)] for a, b in offers]
        return np.stack(both, axis=-1)[:, trades]

    low, high, baseline = (
        pairs("high", "low"),
        pairs("low", "high"),
        pairs("preferred", "preferred"),
    )
    is_generator = np.flatnonzero(trades) >= len(loads.names)
    baseline[:, is_generator, 0] = high[:, is_generator, 0]  # it would sell all that it has
    taken = {*loads.names} & {*generators.names}
    names = [f"load {name}" if name in taken else name for name in loads.names]
    names += [f"generator {name}" if name in taken else name for name in generators.names]
    names = np.array(names, object)[trades]
    at = Connections.joined([loads.at, generators.at]).take(trades)
    beta = pairs("weight", "weight", 1).mean(axis=0) * ~is_generator[:, None]
    columns = {"asset": names, "bus": np.array(market.grid.buses, object)[at.bus]}
    columns |= {"phases": at.phases, "connection": at.connection} if market.grid.PHASED else {}
    columns |= dict(zip(("beta_p", "beta_q"), np.where(beta > 0, beta, BETA).T, strict=True))
    assets, warnings, parts = pd.DataFrame(columns), [], len(periods) // len(feeder.periods)

    is_fixed = (low == high).all(axis=(0, 2))
    if is_fixed.any():
        warnings.append(
            f"{is_fixed.sum():,} of {len(names):,} assets have no range in the feeder. As in the "
            "paper, each draws one of up to max_flexibility."
        )
    if (unweighted := (beta == 0).any(axis=1)).any():
        warnings.append(f"{unweighted.sum():,} assets have no beta_p or beta_q, and get {BETA:g}.")
    costs = [pairs("price", "price"), pairs("weight", "weight")]
    if (priced := is_generator & np.any(costs, axis=(0, 1, 3))).any():
        warnings.append(f"An asset bids no cost, so that of {listing(names[priced])} is left out.")

    largest = baseline[np.hypot(*baseline.T).argmax(axis=1), np.arange(len(names))]
    factor = (baseline * largest).sum(axis=-1) / np.maximum((largest**2).sum(axis=-1), 1e-300)
    if is_fixed.all() and np.allclose(factor[..., None] * largest, baseline, 1e-12, 1e-12):
        assets = assets.assign(p_kw=largest[:, 0], q_kvar=largest[:, 1])
        if not (varies := np.ptp(factor, axis=0) > 0).any():
            return {"assets": assets}, warnings
        shapes = long_table(
            periods, "profile", names[varies], factor=factor[:, varies].repeat(parts, 0)
        )
        return {
            "assets": assets.assign(profile=np.where(varies, names, None)),
            "profiles": shapes,
        }, warnings

    usual = HierarchicalSettings(
        **{k: settings[k] for k in {"max_flexibility", "seed"} & {*settings}}
    )
    drawing = Assets.of(
        assets.assign(bus="", score=1.0, reliability=1.0)
    )  # which keeps their order
    drawn = flexible_bids(drawing, baseline, usual.max_flexibility, usual.seed)
    low, high = (
        np.where(is_fixed[:, None], *ends) for ends in ((drawn.low, low), (drawn.high, high))
    )
    bids = {
        f"{power}{end}_{unit}": cells[..., k].repeat(parts, 0)
        for k, (power, unit) in enumerate((("p", "kw"), ("q", "kvar")))
        for end, cells in (("", baseline), ("_min", low), ("_max", high))
    }
    return {"assets": assets, "bids": long_table(periods, "asset", names, None, **bids)}, warnings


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
