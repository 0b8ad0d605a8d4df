"""An AC power flow of what passes the members' meters, at unity power factor."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.result import Check, Result
from lemopt.devices.base import Tables
from lemopt.grid.audit import Findings, audit
from lemopt.markets.community.grid import dispatch, members_grid
from lemopt.markets.community.inputs import Position

# Most designs only move money, so in a comparison they share one power flow.
_LAST: WeakKeyDictionary[Instance, tuple[np.ndarray, Findings, Tables]] = WeakKeyDictionary()


def add_power_flow(result: Result, instance: Instance, position: Position, secure: bool) -> None:
    """A broken limit is a finding, but a failed check if the design claims to be `secure`."""
    community, last = position.community, _LAST.get(instance)
    if last is None or not np.array_equal(last[0], position.net):
        last = _LAST[instance] = position.net, *_examine(instance, position)
    _, found, tables = last

    columns = found.periods.drop(columns=["import_kw", "loss_kw"])
    periods = result.tables["periods"] = result.tables["periods"].assign(**columns)
    result.tables |= {name: table.copy() for name, table in tables.items()}
    result.metrics |= {
        n: v for n, v in found.metrics.items() if n in ("violations", "max_unbalance_pct")
    }
    result.warnings += found.warnings
    if secure:
        taken = found.periods["import_kw"].to_numpy() * community.hours
        billed = (periods["import_kwh"] - periods["export_kwh"]).to_numpy()
        size = (community.load + community.pv).sum(axis=1).max() + np.abs(taken).max()
        size = size + community.step_kwh.sum() or 1.0
        hard = instance.settings.limits == "hard"  # else the market's own checks hold the rest
        result.checks.append(
            Check("grid_limits", result.metrics["violations"] if hard else len(found.unsolved), 0)
        )
        result.checks.append(Check("grid_losses", np.abs(taken - billed) / size, 1e-4))


def _examine(instance: Instance, position: Position) -> tuple[Findings, Tables]:
    community = position.community
    grid = members_grid(instance, community.names)
    periods = community.periods
    hours = community.hours
    found = audit(
        grid, periods, dispatch(community.load / hours, position.net / hours), len(periods)
    )
    tables, (lowest, highest) = grid.layout(), np.full((2, len(grid.buses)), np.nan)
    np.fmin.at(lowest, grid.voltage_bus, found.lowest_v_pu[0])
    np.fmax.at(highest, grid.voltage_bus, found.highest_v_pu[0])
    fullest = pd.Series(found.loading_pct[0], grid.lines).reindex(tables["feeder"]["line"])
    tables["feeder"] = tables["feeder"].assign(
        lowest_v_pu=lowest, highest_v_pu=highest, max_loading_pct=fullest.to_numpy()
    )
    return found, {"violations": found.violations} | tables
