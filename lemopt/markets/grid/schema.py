"""The devices' tables, the settings and the rules that the kinds with a grid market share."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from lemopt import registry
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.panel import Panel
from lemopt.data.schema import Column, Table
from lemopt.errors import listing
from lemopt.grid.choice import validate_grid
from lemopt.grid.network.circuit import Circuit
from lemopt.grid.network.validate import validate_connections
from lemopt.grid.tables import LimitSettings
from lemopt.markets.horizon_settings import HorizonSettings, validate_horizon


class Tables:
    """A schema's tables, made when they are asked for, so that they follow `registry.DEVICES`."""

    def __init__(self, make: Callable[[], Iterable[Table]]) -> None:
        self._make, self._made = make, dict[tuple[str, ...], tuple[Table, ...]]()

    def __iter__(self) -> Iterator[Table]:
        if (key := tuple(registry.DEVICES)) not in self._made:
            self._made[key] = tuple(self._make())
        return iter(self._made[key])


def device_tables(*wiring: Column) -> Iterator[Table]:
    """With `wiring`, for a kind that takes a network."""
    for kind in registry.devices():
        for table in kind.TABLES:
            if wiring and any(column.name == "bus" for column in table.columns):
                doc = f"{table.doc}. Power is the total, shared equally by its phases"
                columns = (*table.columns, *wiring, *kind.NETWORK_COLUMNS)
                table = replace(table, doc=doc, columns=columns)
            yield table


class GridSettings(HorizonSettings, LimitSettings):
    loss_price: float = Field(
        0.0, ge=0, description="Cost per kWh of losses, on top of the energy that they take"
    )


class PrimarySettings(GridSettings):
    recover: bool = Field(
        True, description="Re-solve as `ac` the periods in which the relaxation is not exact"
    )
    variant: Literal["accelerated", "plain", "local"] = Field(
        "accelerated",
        description="`pac`: `local` shares only the decision to stop across the feeder. The others "
        "also share sums that set their steps and restarts",
    )
    message_loss: float = Field(
        0.0, ge=0, lt=1, description="`pac`: the chance that a message between two buses is lost"
    )
    seed: int = Field(0, ge=0, description="`pac`: the seed of those losses")
    tolerance: float = Field(
        1e-6, gt=0, lt=1, description="`pac`: the relative residuals at which it stops"
    )
    max_rounds: int = Field(
        200_000, ge=1, description="`pac`: the most rounds of messages for one solve"
    )
    regions: int = Field(
        1, ge=1, description="`pac`: the parts of the feeder that run on separate workers"
    )
    warm_start: bool = Field(True, description="`pac`: start each period from the one before")


def validate_market(instance: Instance, faults: Faults, step: int = 1) -> Circuit | None:
    """For a market that clears once in `step` periods. Gives what `validate_grid` does."""
    circuit, tables = validate_grid(instance, faults), instance.tables
    for kind in registry.devices():
        if own := [table.name for table in kind.TABLES if table.name in tables]:
            kind.validate(instance, faults, step)
        for name in own:
            if circuit and len(tables[name]) and "bus" in tables[name]:
                validate_connections(circuit, name, tables[name], faults)
    validate_horizon(instance, faults, step)
    if "source" in tables["prices"]:
        _check_prices(instance, circuit, faults)
    if circuit and "generators" in tables:
        _check_holders(instance, circuit, faults)
    return circuit


def _check_prices(instance: Instance, circuit: Circuit | None, faults: Faults) -> None:
    prices = instance.tables["prices"]
    if prices["source"].isna().all():
        again = prices.duplicated("period") if "period" in prices else prices.index > 0
        remedy = "Keep one row for each period, or add a column 'period' or 'source'."
        faults.rows("prices", again, "price_p", "is a second price", remedy)
        return
    if circuit is None:
        return
    names = circuit.sources["source"].tolist()
    stated = pd.Index(prices["period"].unique()) if "period" in prices else instance.periods
    unknown = ~prices["source"].isin(names)
    faults.rows(
        "prices",
        unknown,
        "source",
        "is no source",
        f"Fill every row with one of: {listing(names)}.",
    )
    present = Panel.of(prices, "source", stated, names).present
    for at in np.flatnonzero(~present.all(axis=0)):
        periods = listing(stated[~present[:, at]])
        faults.table("prices", f"source {names[at]} has no row for period {periods}", "Add one.")


def _check_holders(instance: Instance, circuit: Circuit, faults: Faults) -> None:
    table = instance.tables["generators"]
    holds = table["v_pu"].notna()
    ranged = holds & (table[["q_min_kvar", "q_max_kvar"]] != 0).any(axis=1)
    remedy = "Clear v_pu, or clear q_min_kvar and q_max_kvar."
    faults.rows("generators", ranged, "v_pu", "needs an unlimited reactive power", remedy)
    first = table["generator"].where(holds).groupby(table["bus"]).transform("first")
    free = circuit.buses[circuit.bus[circuit.is_phase][circuit.limited]]
    taken = holds & ((table["generator"] != first) | ~table["bus"].isin(free))
    problem = "is for a bus whose voltage a source or another generator holds"
    faults.rows("generators", taken, "v_pu", problem, "Clear it.")
