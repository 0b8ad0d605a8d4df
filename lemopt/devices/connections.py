"""Where devices stand, and over which periods they are read."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lemopt.data.schema import text

THREE_PHASES = "1.2.3"
AT_BUS = text("bus", "Where it is connected", refers="buses.bus")

Positions = Callable[[object], np.ndarray]  # from the names of buses, or of members


class Connections(NamedTuple):
    """By device. A balanced feeder needs only the bus."""

    bus: np.ndarray  # a position among the buses, or among a community's members
    phases: np.ndarray
    connection: np.ndarray
    v_pu: np.ndarray  # the voltage that it holds, or NaN

    @classmethod
    def of(cls, rows: pd.DataFrame, positions: Positions) -> "Connections":
        """From a row for each device. Unless it says otherwise, it is a wye on three phases."""

        def cells(name: str, default: Any) -> np.ndarray:
            given = rows[name].to_numpy(object) if name in rows else np.full(len(rows), None)
            return np.where(pd.isna(given), default, given)

        bus = positions(cells("bus" if "bus" in rows else "member", ""))
        wiring = cells("phases", THREE_PHASES), cells("connection", "wye")
        return cls(bus, *wiring, cells("v_pu", np.nan).astype(float))

    @classmethod
    def at(cls, bus: np.ndarray) -> "Connections":
        return cls.of(pd.DataFrame({"bus": bus}), lambda _: bus)

    @classmethod
    def joined(cls, parts: Iterable["Connections"]) -> "Connections":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, devices: np.ndarray) -> "Connections":
        return Connections(*(cells[devices] for cells in self))


class Context(NamedTuple):
    """The market for which devices are read. It clears once in `step` periods of the instance."""

    periods: pd.Index
    hours: float
    positions: Positions
    step: int = 1
    whole: int | None = None  # how many periods have their full length, if the last is cut short
