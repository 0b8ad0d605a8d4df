"""The tables and metrics that every design gives."""

import numpy as np
import pandas as pd

from lemopt.data.panel import long_table
from lemopt.markets.community.inputs import DUST, Community, Position
from lemopt.markets.community.settlement import Settlement, ratio

Tables = dict[str, pd.DataFrame]


def tabulate(settlement: Settlement, baseline: Position) -> Tables:
    position, community, lines = (
        settlement.position,
        settlement.position.community,
        settlement.lines,
    )
    lines = lines | {"baseline_cost": baseline.alone, "saving": baseline.alone - lines["cost"]}
    total = {name: values.sum(axis=0) for name, values in lines.items()}
    batteries, count = community.batteries, len(community.names)
    bills = {
        "member": pd.Series(community.names, dtype=object),
        "local_kwh": total["bought_kwh"] + total["sold_kwh"],
        "grid_kwh": total["import_kwh"] + total["export_kwh"],
        **{name: total[name] for name in ("cost", "baseline_cost", "saving")},
        "load_kwh": community.load.sum(axis=0),
        "pv_kwh": community.pv.sum(axis=0),
        "battery_kwh": np.bincount(batteries.bus, batteries.capacity_kwh, count).astype(float),
        **settlement.columns,
    }
    bought, sold = (side.sum(axis=1) for side in settlement.traded)
    imported, exported = position.demand - bought, position.supply - sold
    price, loss = np.where(bought + sold > 0, settlement.trades.price, np.nan), 0.0
    if (taken := settlement.imported) is not None:
        imported, exported = np.maximum(taken, 0), np.maximum(-taken, 0)
        price, loss = settlement.trades.price, taken - position.net.sum(axis=1)
    periods = {
        "period": community.periods,
        "price": price,
        "traded_kwh": bought,
        "import_kwh": imported,
        "export_kwh": exported,
        "load_kwh": community.totals[0],
        "pv_kwh": community.totals[1],
        "charged_kwh": position.charged.sum(axis=1),
        "curtailed_kwh": 0.0 if position.curtailed is None else position.curtailed.sum(axis=1),
        "loss_kwh": loss,
        "import_price": community.import_price,
        "export_price": community.export_price,
    }
    months = community.months[1]
    statements = {
        "member": pd.Series(np.array(community.names, object).repeat(len(months)), dtype=object),
        "month": pd.Series(months * count, dtype=object),
        **{name: values.T.ravel() + 0.0 for name, values in lines.items()},
    }
    return {
        name: pd.DataFrame(columns)
        for name, columns in (("bills", bills), ("periods", periods), ("statements", statements))
    } | {
        name: table
        for device, kw in community.devices
        for name, table in device.tables(community.periods, "member", None, p_kw=kw).items()
    }


def schedule(settlement: Settlement, price: pd.Series) -> pd.DataFrame:
    """What a design that runs the members' equipment asks of each."""
    position, community = settlement.position, settlement.position.community
    charged, stored = np.zeros((2, *position.net.shape))
    charged[:, community.batteries.bus] = position.charged
    stored[:, community.batteries.bus] = community.batteries.stored(position.charged)
    return long_table(
        community.periods,
        "member",
        community.names,
        net_kwh=position.net,
        charged_kwh=charged,
        stored_kwh=stored,
        curtailed_kwh=0.0 if position.curtailed is None else position.curtailed,
        price=price.to_numpy()[:, None] if settlement.prices is None else settlement.prices,
    )


def metrics(tables: Tables, on_grid: bool) -> dict[str, float]:
    bills, periods = tables["bills"], tables["periods"]
    total = tables["statements"].sum(numeric_only=True)
    baseline, load = abs(bills["baseline_cost"].sum()), bills["load_kwh"].sum()
    if baseline <= DUST * bills["baseline_cost"].abs().sum():  # the bills cancel
        baseline = 0.0
    energy = total["import_cost"] - total["export_revenue"]
    if on_grid:
        energy = (
            periods["import_price"] @ periods["import_kwh"]
            - periods["export_price"] @ periods["export_kwh"]
        )
    paid = {
        "to_retailers": energy + total["standing_charge"],
        "sharing_fees": total["sharing_fee"],
        "vat": total["vat"],
    }
    return {
        "total_cost": bills["cost"].sum(),
        "saving_pct": 100 * bills["saving"].sum() / baseline if baseline else np.nan,
        "worst_saving": bills["saving"].min(),
        "self_sufficiency_pct": 100 * (1 - periods["import_kwh"].sum() / load) if load else np.nan,
        "operator_surplus": bills["cost"].sum() - sum(paid.values()) if on_grid else 0.0,
        **paid,
    }


def about_data(community: Community) -> Tables:
    """Each member's span and doubtful readings; and its mean day, where periods have times."""
    periods, known = community.periods, community.is_billed
    count, names = known.sum(axis=0), pd.Series(community.names, dtype=object)
    estimated, filled = 100 * ratio(community.doubtful, count)
    tables = {
        "data": pd.DataFrame(
            {
                "member": names,
                "meter": pd.Series(np.where(community.is_grid, "grid", "gross"), dtype=object),
                "first_period": periods[known.argmax(axis=0)],
                "last_period": periods[len(periods) - 1 - known[::-1].argmax(axis=0)],
                "estimated_pct": estimated,
                "filled_pct": filled,
                "peak_kw": np.maximum(community.metered.max(axis=0), community.pv.max(axis=0))
                / community.hours,
            }
        )
    }
    if isinstance(periods, pd.DatetimeIndex) and community.hours < 24:
        hours, hour = np.unique(periods.hour, return_inverse=True)
        each = np.eye(len(hours))[hour].T
        time = community.hours * (
            each.sum(axis=1, keepdims=True) if community.all_belong else each @ known
        )
        shapes = {
            f"{n}_kw": ratio(each @ kwh, time).T.ravel()
            for n, kwh in (("load", community.metered), ("pv", community.pv))
        }
        member = pd.Series(names.to_numpy().repeat(len(hours)), dtype=object)
        tables["mean_day"] = pd.DataFrame(
            {"member": member, "hour": np.tile(hours.astype(np.int64), len(names)), **shapes}
        )
    return tables
