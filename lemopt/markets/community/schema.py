"""The tables, settings and designs of the `community` kind."""

from dataclasses import replace
from typing import Literal

import pandas as pd
from pydantic import Field

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import GENERATION, PERIOD, Column, Schema, Table, number, text
from lemopt.errors import listing
from lemopt.grid.choice import validate_grid
from lemopt.grid.network import tables as network
from lemopt.grid.network.validate import validate_connections
from lemopt.grid.tables import LimitSettings
from lemopt.markets.community.designs.records import BUILT_IN, Descriptions
from lemopt.markets.community.devices import device_tables, device_types
from lemopt.markets.community.grid import connections
from lemopt.markets.community.readings import validate_readings
from lemopt.markets.community.tariffs import TARIFFS, validate_tariffs
from lemopt.markets.grid.schema import Tables
from lemopt.markets.horizon_settings import HorizonSettings, validate_horizon
from lemopt.markets.p2p.schema import PREFERENCES


def _reading(name: str, doc: str, *aliases: str) -> Column:
    return number(name, "kWh", doc, required=False, at_least=0, is_reading=True, aliases=aliases)


PROFILES = Table(
    "profiles",
    "Meter readings: a row for each member in each period of its dates. Needed without `load`",
    (
        PERIOD,
        text("member", "Whose meter it is"),
        _reading(
            "load_kwh",
            "Consumption, before any PV or battery; blank for a plant",
            "consumption",
            "demand",
        ),
        _reading("pv_kwh", "Generation; 0 or blank for a member with none", *GENERATION),
        _reading("import_kwh", "In place of those two, what a grid meter counts in", "grid_import"),
        _reading(
            "export_kwh", "And what it counts out. The two are not netted", "grid_export", "feed_in"
        ),
        number(
            "estimated",
            "",
            "1 where the supplier estimated it",
            required=False,
            at_least=0,
            at_most=1,
        ),
    ),
    of_traders=True,
    key=("period", "member"),
    required=False,
)
LOAD = Table(
    "load",
    "In place of `profiles`: consumption, with a column of kWh for each member",
    (PERIOD,),
    of_traders=True,
    key=("period",),
    required=False,
    others=number(
        "member", "kWh", "Consumption, before any PV or battery", required=False, at_least=0
    ),
)
PV = Table(
    "pv",
    "Beside `load`: generation, with a column of kWh for each member that has any",
    (PERIOD,),
    of_traders=True,
    key=("period",),
    required=False,
    others=number("member", "kWh", "Generation", required=False, at_least=0),
)
MEMBERS = Table(
    "members",
    "Facts about members. Without a feeder, it need list only those of whom it says something",
    (
        text("member", "Its name, as in the meter readings"),
        text("area", "Its neighbourhood in `two_step`; all without one share one", required=False),
        text("bus", "Where it connects; needed with a feeder", required=False, refers="buses.bus"),
        number("battery_kwh", "kWh", "Usable capacity of its battery", required=False, at_least=0),
        number(
            "battery_kw",
            "kW",
            "Limit on charging and on discharging; half the capacity an hour without it",
            required=False,
            at_least=0,
        ),
        text(
            "phases",
            "Those that it is on, such as `1` or `1.2.3`; all three without it",
            required=False,
        ),
        text(
            "pv_phases", "Those that its PV and battery are on; `phases` without it", required=False
        ),
        replace(
            network.CONNECTION, default=None, doc="`delta` is between its phases; `wye` without it"
        ),
        text("tariff", "Its tariff; without it, the only one or the unnamed one", required=False),
        number(
            "key",
            "",
            "Its weight in the key designs. If no member has one, all are equal",
            required=False,
            at_least=0,
        ),
        text("joins", "The date or period from which it shares", required=False),
        text("leaves", "The date or period from which it no longer does", required=False),
    ),
    key=("member",),
    required=False,
)


class CommunitySettings(HorizonSettings, LimitSettings):
    spread: float = Field(
        0.5,
        ge=0,
        le=1,
        description="How far the assumed bids move from a member's tariff across its deficit or "
        "surplus, as a share of the gap between the tariffs",
    )
    battery_efficiency: float = Field(
        0.95, gt=0, le=1, description="The share of energy that a battery keeps, each way"
    )
    gaps: Literal["refuse", "zero", "typical"] = Field(
        "refuse",
        description="A missing reading is refused, or is 0, or is the member's mean at that time "
        "on nearby days",
    )
    local_price: float | None = Field(
        None,
        description="The agreed price in the key designs. Without it, halfway between the "
        "members' mean import price less fee, and their mean export price",
    )
    sharing_minutes: float | None = Field(
        None,
        gt=0,
        description="Energy is matched over windows of this length; without it, each period",
    )
    group_gain: bool | None = Field(
        None,
        description="Whether to work out the metric `group_gain`. Without it, where that is quick",
    )
    samples: int = Field(
        2000, ge=4, description="`shapley`: random orders of joining, above 12 members"
    )
    seed: int = Field(0, ge=0, description="`shapley`: the seed of those orders")


def validate(instance: Instance, faults: Faults) -> None:
    _check_grid(instance, faults)
    if names := validate_readings(instance, faults):
        _check_names(instance, names, faults)
        _check_connections(instance, names, faults)
        _check_contracts(instance, names, faults)
    validate_tariffs(instance, faults)
    for kind in device_types():
        if any(table.name in instance.tables for table in kind.TABLES):
            kind.validate(instance, faults, 1)
    validate_horizon(instance, faults)
    if (stays := instance.tables.get("vehicles")) is not None:
        other = stays["member"] != stays.groupby("vehicle")["member"].transform("first")
        remedy = "Give the vehicle another name where it charges there."
        faults.rows("vehicles", other, "member", "is not that of its other stays", remedy)
    if (members := instance.tables.get("members")) is not None:
        faults.rows(
            "members",
            (members["battery_kw"] > 0) & members["battery_kwh"].isna(),
            "battery_kwh",
            "leaves a battery with power but no capacity",
            "Give its capacity, or clear battery_kw.",
        )
    tariffs = instance.tables["tariffs"]
    if (share := tariffs["vat_pct"].between(0, 1, inclusive="neither")).any():
        vat = tariffs["vat_pct"][share].iloc[0]
        faults.warn("tariffs", f"vat_pct is {vat:g}%. If you mean {100 * vat:g}%, write that.")
    if (price := instance.settings.local_price or 0) > (most := tariffs["import_price"].max()) > 0:
        faults.warn(
            "tariffs",
            f"every import_price is at most {most:g}, below the local_price of {price:g}. Both "
            "must be per kWh, in one unit of money.",
        )
    if (inverted := tariffs["export_price"] > tariffs["import_price"]).any():
        rows = listing(faults.row_numbers("tariffs", inverted).tolist())
        faults.warn(
            "tariffs",
            f"export_price is above import_price in row {rows}. "
            "No local price suits both sides then, so the market designs trade nothing.",
        )


def _check_grid(instance: Instance, faults: Faults) -> None:
    tables = instance.tables
    if (circuit := validate_grid(instance, faults)) and "members" in tables:
        known, placed = len(faults.errors), tables["members"]["bus"].notna().all()
        for column, frame in zip(
            ("phases", "pv_phases"), connections(tables["members"]), strict=True
        ):
            if placed and len(faults.errors) == known:
                validate_connections(circuit, "members", frame, faults, column)


def _check_names(instance: Instance, names: list[str], faults: Faults) -> None:
    readings = faults.place("profiles" if "profiles" in instance.tables else "load")
    for table, column in (
        *((table.name, "member") for table in (MEMBERS, *device_tables())),
        *(("preferences", c) for c in ("player", "partner")),
    ):
        if column in instance.tables.get(table, ()):
            faults.rows(
                table,
                ~instance.tables[table][column].isin(names),
                column,
                f"has no meter readings in {readings}",
                "Correct the name, add its readings, or remove the row.",
            )


def _check_contracts(instance: Instance, names: list[str], faults: Faults) -> None:
    defined = instance.tables["tariffs"]["tariff"]
    known, without = listing(defined.dropna().unique(), 20) or "none has a name", pd.Index(names)
    if (members := instance.tables.get("members")) is not None:
        wrong = members["tariff"].notna() & ~members["tariff"].isin(defined.dropna())
        problem = f"is not a tariff in {faults.place('tariffs')}"
        faults.rows("members", wrong, "tariff", problem, f"Add it there, or use one of: {known}.")
        if members["key"].notna().any() and not (members["key"] > 0).any():
            problem = "is 0, as all keys are, so nobody would get anything"
            faults.rows(
                "members", members["key"].notna(), "key", problem, "Raise one, or clear them all."
            )
        without = without.difference(members["member"][members["tariff"].notna()])
    if len(without) and defined.notna().all() and defined.nunique() > 1:
        problem, remedy = "needs a tariff, as there are several", f"Use one of: {known}."
        if members is not None:
            faults.rows("members", members["tariff"].isna(), "tariff", problem, remedy)
            without = without.difference(members["member"])
        if len(without):
            faults.table("members", f"{listing(without)} has no row, and {problem}", remedy)
    if minutes := instance.settings.sharing_minutes:
        count = minutes / instance.period_minutes
        if abs(count - round(count)) > 1e-9 or round(count) < 1 or (count > 1 and 1440 % minutes):
            problem = (
                f"sharing_minutes is {minutes:g}, and periods last {instance.period_minutes:g}"
            )
            faults.setting(
                "sharing_minutes", problem, "Give whole periods, and a whole part of a day."
            )


def _check_connections(instance: Instance, names: list[str], faults: Faults) -> None:
    if "buses" not in instance.tables:
        return
    absent = pd.Index(names)
    if (members := instance.tables.get("members")) is not None:
        problem = "needs a bus, as there is a feeder"
        faults.rows("members", members["bus"].isna(), "bus", problem, "Fill it in.")
        absent = absent[~absent.isin(members["member"])]
    if len(absent):
        remedy = "Add a row with the bus of each, or remove the feeder."
        faults.table("members", f"it gives no bus for {listing(absent)}", remedy)


SCHEMA = Schema(
    summary="One community's meter readings and tariff, under every market design",
    tables=Tables(
        lambda: (
            PROFILES,
            LOAD,
            PV,
            TARIFFS,
            MEMBERS,
            replace(
                PREFERENCES, doc="Chosen partners in `p2p`. Two who name each other trade first"
            ),
            *device_tables(),
            *(table.optional() for table in network.TABLES),
        )
    ),
    settings=CommunitySettings,
    methods=Descriptions(),
    stages=tuple(
        dict.fromkeys(["optimum", *(name for name in BUILT_IN if BUILT_IN[name].has_stage)])
    ),
    validate=validate,
)
