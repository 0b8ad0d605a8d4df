"""The one rule for an instance's grid: a balanced feeder where that says all, else a network."""

from dataclasses import replace
from typing import Any

import pandas as pd

from lemopt import registry
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.devices.connections import Connections, Positions
from lemopt.errors import choose_from
from lemopt.grid import tables as balanced
from lemopt.grid.connected import BalancedGrid, Grid, PhasedGrid
from lemopt.grid.feeder import Feeder
from lemopt.grid.network import tables as network
from lemopt.grid.network.circuit import Circuit
from lemopt.grid.network.validate import validate_network

# For a kind that takes either grid. A value in one of these makes it a network.
WIRING = (
    replace(network.PHASES, default=None, doc=f"{network.PHASES.doc}; all three without it"),
    replace(
        network.CONNECTION, default=None, doc="`delta` is between its phases; `wye` without it"
    ),
)
_OF_A_NETWORK = {"phases", "pv_phases", "connection", "v_pu", "source"}


def on_network(instance: Instance) -> bool:
    """Whether it uses anything that a balanced feeder has no words for."""
    if instance.kind in ("primary", "network"):
        return instance.kind == "network"
    form = getattr(instance.settings, "grid_formulation", None)
    return _needs_phases(instance) or (
        form in registry.FORMULATIONS and registry.formulation(form).PHASED
    )


def _needs_phases(instance: Instance) -> bool:
    tables = instance.tables
    if any(table.name in tables for table in network.TABLES[2:]):
        return True
    for table in instance._schema.tables:
        wired = _OF_A_NETWORK & {c.name for c in table.columns}
        wired -= {"source"} if table.name != "prices" else set()  # a player's is its fuel
        if table.name in tables and any(tables[table.name][name].notna().any() for name in wired):
            return True
    if not {"buses", "lines"} <= tables.keys():
        return False
    for wide, narrow in ((network.BUSES, balanced.BUSES), (network.LINES, balanced.LINES)):
        for column in wide.columns[len(narrow.columns) :]:
            if tables[wide.name][column.name].notna().any():
                return True
    lines = tables["lines"]
    is_meshed = len(lines) >= len(tables["buses"])
    return is_meshed or not (lines["r_ohm"] >= 0).all() or lines["x_ohm"].isna().any()


def formulation_of(instance: Instance) -> Any:
    usual = "ac_phases" if on_network(instance) else "distflow"
    return registry.formulation(instance.settings.grid_formulation or usual)


def positions_in(instance: Instance) -> Positions:
    buses = pd.Index(instance.tables["buses"]["bus"], dtype=object)
    return lambda names: buses.get_indexer(pd.Index(names, dtype=object))


def grid_of(instance: Instance, at: Connections) -> Grid:
    if on_network(instance):
        return PhasedGrid(Circuit.of(instance), at)
    return BalancedGrid(Feeder.of(instance), at)


def validate_grid(instance: Instance, faults: Faults) -> Circuit | None:
    """The circuit, if it is a network with no fault. An instance with no grid passes."""
    is_network, name = on_network(instance), getattr(instance.settings, "grid_formulation", None)
    if name is not None and name not in registry.FORMULATIONS:
        remedy = choose_from(name, registry.FORMULATIONS)
        faults.setting("grid_formulation", f"grid_formulation '{name}' is unknown", remedy)
    elif name is not None and is_network != registry.formulation(name).PHASED:
        this, other = ("a network", "a balanced feeder")[:: 1 if is_network else -1]
        problem = f"grid_formulation '{name}' is for {other}, and this grid is {this}"
        faults.setting("grid_formulation", problem, "Remove the setting.")
    if not is_network:
        balanced.validate_feeder(instance, faults)
    elif "buses" not in instance.tables:
        faults.table("buses", "it is missing", "A feeder needs it, and phases need a feeder.")
    else:
        return validate_network(instance, faults)
    return None


def grid_tables(instance: Instance) -> dict[str, object]:
    """The grid's tables and settings, for an instance of any kind that can hold them."""
    tables = instance.tables
    kept = instance.settings.model_dump(include={"slack_voltage_pu", "limits", "grid_formulation"})
    kept |= {} if "sources" in tables else {"slack_bus": balanced.slack_bus(instance)}
    if on_network(instance):
        return kept | {table.name: tables.get(table.name) for table in network.TABLES}
    narrow = balanced.BUSES, balanced.LINES
    return kept | {t.name: tables[t.name][[c.name for c in t.columns]] for t in narrow}
