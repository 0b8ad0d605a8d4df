"""A community's members on its grid, at unity power factor."""

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.devices.connections import THREE_PHASES, Connections
from lemopt.grid.choice import grid_of, positions_in
from lemopt.grid.connected import Dispatch, Grid


def connections(members: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `bus`, `phases` and `connection` of each member's load, and of its PV and battery."""

    def filled(column: str, default: object) -> pd.Series:
        return members[column].where(members[column].notna(), default)

    phases = filled("phases", THREE_PHASES)
    loads = pd.DataFrame(
        {"bus": members["bus"], "phases": phases, "connection": filled("connection", "wye")}
    )
    return loads, loads.assign(phases=filled("pv_phases", phases))


def members_grid(instance: Instance, names: list[str]) -> Grid:
    both = pd.concat(connections(instance.tables["members"].set_index("member").loc[names]))
    return grid_of(instance, Connections.of(both, positions_in(instance)))


def dispatch(load_kw: np.ndarray, net_kw: np.ndarray) -> Dispatch:
    """What a member's `net_kw` lacks of its load comes from its PV."""
    return {"power": np.c_[-load_kw, load_kw - net_kw]}
