"""The tables and settings of `p2p`."""

from typing import Literal

import pandas as pd
from pydantic import Field

from lemopt.data.faults import SHOWN, Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import ANY_PERIOD, TARIFFS, Schema, Table, number, text
from lemopt.errors import listing
from lemopt.grid.choice import WIRING, validate_grid
from lemopt.grid.network import tables as network
from lemopt.grid.network.validate import validate_connections
from lemopt.grid.tables import FeederSettings
from lemopt.markets.household.schema import (
    FLEXIBILITY,
    HISTORY,
    SCENARIOS,
    HouseholdSettings,
    validate_scenarios,
)

BLOCKS = Table(
    "blocks",
    "Bids and offers. What is not matched goes to the retailer. Needed unless `scenarios` is given",
    (
        ANY_PERIOD,
        text("player", "Who bids or offers"),
        text(
            "block",
            "Name of the block. Without it they are numbered from the highest bid or lowest offer",
            required=False,
        ),
        text("side", "A player keeps to one side in a period", choices=("buy", "sell")),
        number("price", "per kWh", "The most a buyer pays, or the least a seller takes"),
        number("kwh", "kWh", "Size of the block, of which any part may trade", at_least=0),
    ),
    of_traders=True,
    key=("period", "player", "block"),
    required=False,
)

PREFERENCES = Table(
    "preferences",
    "Chosen partners. A pair trades at level 1 only if each names the other, here or by rule",
    (text("player", "Who chooses"), text("partner", "Who is chosen")),
    required=False,
)

PLAYERS = Table(
    "players",
    "Facts about players, and rules. A player also names everyone who meets all the rules it sets",
    (
        text("player", "Name of the player"),
        text("bus", "Where it connects; needed with a feeder", required=False, refers="buses.bus"),
        text("group", "Its neighbourhood or club", required=False),
        number("rating", "", "Its reputation, on any scale; higher is better", required=False),
        text("source", "Where its energy comes from, such as `pv`", required=False),
        text("prefers_group", "Rule: a partner has this `group`", required=False),
        number("min_rating", "", "Rule: a partner has at least this `rating`", required=False),
        text("prefers_source", "Rule: a partner has this `source`", required=False),
        FLEXIBILITY,
        *WIRING,
    ),
    key=("player",),
    required=False,
)


class P2PSettings(HouseholdSettings, FeederSettings):
    formulation: Literal["flow", "milp"] = Field(
        "flow", description="`flow` is an exact LP; `milp` is the paper's model, for small markets"
    )
    pairing: Literal["any", "same_index"] = Field(
        "any", description="Whether any bid may meet any offer, or only blocks of the same name"
    )


def player_names(instance: Instance) -> set[str]:
    tables = [instance.tables.get(name) for name in ("blocks", "scenarios", "history", "players")]
    return {name for table in tables if table is not None for name in table["player"].unique()}


def validate(instance: Instance, faults: Faults) -> None:
    given = [name for name in ("blocks", "scenarios", "history") if name in instance.tables]
    if not given:
        remedy = "Add it, with columns player, side, price, kwh; or add scenarios in its place."
        faults.table("blocks", "it is missing or has no rows", remedy)
        return
    if len(given) > 1 and "blocks" in given:
        remedy = f"Keep either it or {faults.place('blocks')}."
        faults.table(given[1], "it takes the place of blocks, but both are given", remedy)
    if "blocks" in given:
        _check_sides(instance.tables["blocks"], faults)
        _check_block_names(instance.tables["blocks"], faults)
    validate_scenarios(instance, faults)
    if (circuit := validate_grid(instance, faults)) and "players" in instance.tables:
        validate_connections(circuit, "players", instance.tables["players"], faults)
    _check_preferences(instance, faults)
    _check_rules(instance, faults)
    if "buses" in instance.tables:
        _check_connections(instance, instance.tables[given[0]], faults)


def _owner(blocks: pd.DataFrame) -> list[pd.Series]:
    return [blocks[name] for name in ("period", "player") if name in blocks]


def _check_sides(blocks: pd.DataFrame, faults: Faults) -> None:
    live = blocks[blocks["kwh"] > 0]
    share = (live["side"] == "buy").groupby(_owner(live)).transform("mean")
    both = live[(share > 0) & (share < 1)]
    groups = both.groupby(_owner(both), sort=False)
    for _, (_, rows) in zip(range(SHOWN), groups, strict=False):
        buy, sell = (
            listing(sorted(faults.row_numbers("blocks", rows.index[rows["side"] == side]).tolist()))
            for side in ("buy", "sell")
        )
        when = f" in period {rows['period'].iloc[0]}" if "period" in rows else ""
        faults.errors.append(
            f"{faults.place('blocks')}, column 'side': player '{rows['player'].iloc[0]}' is on "
            f"both sides{when}, with 'buy' in row {buy} and 'sell' in row {sell}. "
            "Keep the side of its net position."
        )
    if groups.ngroups > SHOWN:
        faults.errors[-1] += f" Likewise in {groups.ngroups - SHOWN:,} more cases."


def _check_block_names(blocks: pd.DataFrame, faults: Faults) -> None:
    named = blocks["block"].notna()
    if named.any() and not named.all():
        faults.rows(
            "blocks",
            ~named & named.groupby(_owner(blocks)).transform("any"),
            "block",
            "needs a value, as this player's other blocks have one",
            "Name all of a player's blocks in a period, or none.",
        )


def _check_preferences(instance: Instance, faults: Faults) -> None:
    table = instance.tables.get("preferences")
    if table is None:
        return
    known = player_names(instance)
    for column in ("player", "partner"):
        faults.rows(
            "preferences",
            ~table[column].isin(known),
            column,
            "is not a player in any other table",
            f"Correct the name, or add it to {faults.place('players')}.",
        )
    if (own := table["player"] == table["partner"]).any():
        rows = listing(sorted(faults.row_numbers("preferences", own).tolist()))
        faults.warn("preferences", f"a player names itself in row {rows}, which has no effect.")


def _check_rules(instance: Instance, faults: Faults) -> None:
    players = instance.tables.get("players")
    if players is None:
        return
    unmet = {
        "prefers_group": ~players["prefers_group"].isin(players["group"]),
        "prefers_source": ~players["prefers_source"].isin(players["source"]),
        "min_rating": ~(players["min_rating"] <= players["rating"].max()),
    }
    for rule, mask in unmet.items():
        if (mask := mask & players[rule].notna()).any():
            rows = listing(sorted(faults.row_numbers("players", mask).tolist()))
            values = listing(players[rule][mask].unique())
            faults.warn("players", f"no player meets {rule} = {values} (row {rows}).")


def _check_connections(instance: Instance, traders: pd.DataFrame, faults: Faults) -> None:
    absent = pd.Series(traders["player"].unique())
    if (players := instance.tables.get("players")) is not None:
        unplaced = players["bus"].isna() & players["player"].isin(absent)
        faults.rows("players", unplaced, "bus", "needs a bus, as there is a feeder", "Fill it in.")
        absent = absent[~absent.isin(players["player"])]
    if len(absent):
        faults.table(
            "players",
            f"it gives no bus for {listing(absent)}",
            "Add a row with the bus of each, or remove the feeder.",
        )


SCHEMA = Schema(
    summary="Peers who chose each other trade first; the rest is matched for welfare",
    tables=(
        BLOCKS,
        TARIFFS,
        PREFERENCES,
        PLAYERS,
        SCENARIOS,
        HISTORY,
        *(table.optional() for table in network.TABLES),
    ),
    settings=P2PSettings,
    methods={
        "two_level": "The most energy between mutual partners, then the rest for welfare",
        "welfare": "Level 2 alone: preferences are ignored",
        "unsupervised": "Level 1 alone: the rest goes to the retailer",
        "community": "The most local energy, whatever the preferences and tariffs",
        "tariff": "No local market",
    },
    stages=("flow", "level1", "level2"),
    validate=validate,
)
