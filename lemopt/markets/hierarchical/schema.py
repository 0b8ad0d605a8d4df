"""The tables, settings and methods of the two-tier market."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import pandas as pd
from pydantic import Field

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import PERIOD, Schema, Table, number, text
from lemopt.devices.wholesale import PRICES_BY_SOURCE
from lemopt.errors import listing
from lemopt.grid.choice import WIRING
from lemopt.grid.network import tables as network
from lemopt.grid.network.validate import validate_connections
from lemopt.markets.grid.schema import PrimarySettings, Tables, device_tables, validate_market
from lemopt.markets.secondary import schema as secondary

ALPHA = 6e-6  # the middle of the paper's 4 to 8 per MW² per h

ASSETS = replace(
    secondary.ASSETS,
    doc="Loads, generators and batteries. A bus has one operator for each connection that they use",
    columns=(
        *(
            replace(column, refers="buses.bus") if column.name == "bus" else column
            for column in secondary.ASSETS.columns
        ),
        number("p_kw", "kW", "In place of `bids`: injection at a factor of 1", required=False),
        number("q_kvar", "kvar", "Reactive injection at a factor of 1", default=0.0),
        text(
            "profile",
            "Its shape over time; constant without it",
            required=False,
            refers="profiles.profile",
        ),
        *WIRING,
    ),
)
PROFILES = Table(
    "profiles",
    "Shapes that scale the assets' `p_kw` and `q_kvar`",
    (PERIOD, text("profile", "Its name"), number("factor", "", "Its value in this period")),
    key=("period", "profile"),
    required=False,
)
OPERATORS = Table(
    "operators",
    "The fixed part of each operator's cost when it is a net generator",
    (
        text("bus", "The bus of one operator or more", refers="assets.bus"),
        number("alpha_p", "per kW² per h", "Cost of squared output", default=ALPHA, at_least=0),
        number("alpha_q", "per kvar² per h", "The same for Q", default=ALPHA, at_least=0),
    ),
    key=("bus",),
    required=False,
)


class HierarchicalSettings(secondary.Rules, PrimarySettings):
    primary_minutes: float = Field(
        5, gt=0, description="Time between primary clearings: a whole number of periods"
    )
    primary_method: Literal["central", "pac"] = Field(
        "central", description="How the primary market is solved"
    )
    bid_anchor: Literal["baseline", "setpoint"] = Field(
        "baseline",
        description="Operators bid around their assets' baselines, or around their last set point",
    )
    periods: int | None = Field(None, ge=1, description="Run only the first so many periods")
    max_flexibility: float = Field(
        0.5, ge=0, le=1, description="Without `bids`: the largest share by which an asset can move"
    )
    retail_price: float = Field(0.129, description="`no_market`: the flat tariff, per kWh")


def periods_per_clearing(instance: Instance) -> int:
    return max(round(instance.settings.primary_minutes / instance.period_minutes), 1)


def _validate(instance: Instance, faults: Faults) -> None:
    if circuit := validate_market(instance, faults, periods_per_clearing(instance)):
        validate_connections(circuit, "assets", instance.tables["assets"], faults)
    secondary.check_meters(instance, faults)
    (_check_with_bids if "bids" in instance.tables else _check_with_profiles)(instance, faults)
    _check_timing(instance, faults)


def _check_with_bids(instance: Instance, faults: Faults) -> None:
    secondary.check_bids(instance, faults)
    if "profiles" in instance.tables or instance.tables["assets"]["p_kw"].notna().any():
        faults.warn("bids", "these are used, and the assets' p_kw, q_kvar and profiles are not.")
    if "max_flexibility" in instance.settings.model_fields_set:
        faults.warn("bids", "these state the ranges, so max_flexibility is not used.")


def _check_with_profiles(instance: Instance, faults: Faults) -> None:
    assets, profiles = instance.tables["assets"], instance.tables.get("profiles")
    remedy = "Fill it in, or add a table bids."
    faults.rows("assets", assets["p_kw"].isna(), "p_kw", "leaves the asset without a bid", remedy)
    if profiles is None:
        named = assets["profile"].notna()
        faults.rows("assets", named, "profile", "is not defined", "Add a table profiles.")
        return
    if assets["profile"].isna().all():
        faults.warn("profiles", "it is not used, as no asset names a profile.")
    for name, rows in profiles[profiles["profile"].isin(assets["profile"])].groupby("profile"):
        if len(missing := instance.periods.difference(rows["period"])):
            problem = f"profile '{name}' has no row for period {listing(missing)}"
            faults.table("profiles", problem, "Add a row for every period.")


def _check_timing(instance: Instance, faults: Faults) -> None:
    settings, periods, step = instance.settings, instance.periods, periods_per_clearing(instance)
    length = step * instance.period_minutes
    if abs(length - settings.primary_minutes) > 1e-6 * length:
        problem = (
            f"primary_minutes is {settings.primary_minutes:g}, which is not a whole number of "
            f"periods of {instance.period_minutes:g} minutes"
        )
        if "primary_minutes" in settings.model_fields_set:
            faults.setting("primary_minutes", problem, "Change it, or set period_minutes.")
        else:
            faults.warnings.append(f"{problem}. The primary market clears every {length:g}.")
    if step > 1 and _is_uneven(periods):
        faults.warnings.append(
            f"Some periods between {periods[0]} and {periods[-1]} are in no table, and are not "
            f"run. The primary market clears once in every {step} of the others. To run them "
            "all, list them in profiles or bids."
        )
    prices = instance.tables["prices"]
    if "period" in prices and prices["period"].min() != periods[0]:
        problem = f"it has no row for the first period, {periods[0]}"
        faults.table("prices", problem, "Give a price from the start.")
    generators = instance.tables.get("generators", {})
    if "period" in generators and len(off := periods[::step].difference(generators["period"])):
        faults.warn("generators", f"with no row, all are off in primary period {listing(off)}.")


def _is_uneven(periods: pd.Index) -> bool:
    if isinstance(periods, pd.DatetimeIndex):
        return (periods[1:] - periods[:-1]).nunique() > 1
    return bool(periods[-1] - periods[0] >= len(periods))


def _tables() -> Iterator[Table]:
    """The assets take the place of loads, and a row of prices or weather holds until the next."""
    grid = (replace(t, required=True) if t.name == "lines" else t for t in network.TABLES)
    own = ASSETS, secondary.BIDS.optional(), PROFILES, OPERATORS, secondary.METERED
    for table in (*grid, PRICES_BY_SOURCE, *own, *device_tables(*WIRING)):
        if table.of_prices:
            doc = f"{table.doc}. A row holds until the next"
            yield replace(table, every_period=False, of_prices=False, doc=doc)
        elif table.name != "loads":
            yield table


SCHEMA = Schema(
    "Operators clear their assets each minute, and bid into the feeder's market every five",
    Tables(_tables),
    HierarchicalSettings,
    {
        "two_tier": "A secondary market at each bus, under the primary market",
        "primary_only": "The primary market on the assets' whole ranges; they pay the bus's price",
        "no_market": "Assets keep to their baselines and pay a flat retail price",
    },
    stages=("primary", *secondary.STAGES),
    validate=_validate,
)
