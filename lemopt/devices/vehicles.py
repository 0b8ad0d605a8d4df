"""Vehicles, whose level is the kWh that they have drawn in their stay."""

import numpy as np
import pandas as pd

from lemopt.data import intervals
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.periods import read_moments
from lemopt.data.schema import Table, number, text
from lemopt.devices.connections import AT_BUS
from lemopt.devices.offers import filled

ROUNDING = 1e-9

VEHICLES = Table(
    "vehicles",
    "A row for each stay, in which a vehicle draws its energy",
    (
        text("vehicle", "Its name"),
        AT_BUS,
        text("arrives", "The period or time at whose start it can first charge"),
        text("leaves", "The first one in which it is away; blank for the end", required=False),
        number("energy_kwh", "kWh", "What it draws in this stay", at_least=0),
        number("power_kw", "kW", "The most that it draws", at_least=0),
    ),
    key=("vehicle", "arrives"),
    required=False,
)


def identity(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """The columns that tell devices apart. A vehicle that charges in two places counts as two."""
    columns = [key, *rows.columns.intersection(["bus", "member", "phases", "connection"])]
    return rows[columns].rename(columns={key: "name", "member": "bus"})


def _stays(instance: Instance, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """When each begins and ends, counted in periods. Outside the run, they are infinite."""
    rows, periods = instance.tables["vehicles"], instance.periods
    is_dated = isinstance(periods, pd.DatetimeIndex)
    starts = (
        intervals.seconds(periods) if isinstance(periods, pd.DatetimeIndex) else periods.to_numpy()
    )
    edges = np.r_[starts, starts[-1] + (60 * instance.period_minutes if is_dated else 1)]
    arrives, leaves = (
        filled(read_moments("vehicles", rows[name], periods, instance.settings, faults), blank)
        for name, blank in (("arrives", edges[0]), ("leaves", edges[-1]))
    )
    first, last = np.interp([arrives, leaves], edges, np.arange(len(edges)), -np.inf, np.inf)
    return first, last


def read(instance: Instance, edges: np.ndarray, hours: np.ndarray) -> dict[str, np.ndarray]:
    rows = instance.tables["vehicles"]
    whose = identity(rows, "vehicle")
    device = whose.groupby(list(whose), sort=False, dropna=False).ngroup().to_numpy()
    most, keep, low = np.zeros((3, len(hours), device.max() + 1))
    low -= np.inf
    high = -low
    stays = zip(
        device, *_stays(instance, Faults()), rows["energy_kwh"], rows["power_kw"], strict=True
    )
    for own, arrives, leaves, kwh, kw in stays:
        first, end = np.searchsorted(edges, arrives, "right") - 1, np.searchsorted(edges, leaves)
        around = edges[first : end + 1]
        most[first:end, own] = kw * np.diff(around.clip(arrives, leaves)) / np.diff(around)
        keep[first + 1 : end, own] = 1
        low[end - 1, own] = high[end - 1, own] = kwh
    zero = np.zeros(most.shape[1])
    timed = {"most_kw": most, "keep": keep, "gain": hours + zero, "drift": 0 * most}
    return timed | {
        "low": low,
        "high": high,
        "initial": zero,
        "aim": zero + np.inf,
        "home": zero - np.inf,
    }


def validate(instance: Instance, faults: Faults, step: int) -> None:
    rows, periods, before = instance.tables["vehicles"], instance.periods, len(faults.errors)
    arrives, leaves = _stays(instance, faults)
    outside = f"is outside the run, which has the periods {periods[0]} to {periods[-1]}"
    faults.rows(
        "vehicles", ~((arrives >= 0) & (arrives < len(periods))), "arrives", outside, "Correct it."
    )
    remedy = "Leave it blank for the end of the run."
    faults.rows("vehicles", leaves == np.inf, "leaves", outside, remedy)
    faults.rows(
        "vehicles", leaves <= arrives, "leaves", "is not after `arrives`", "Correct either."
    )
    if len(faults.errors) > before:
        return
    most = (leaves - arrives) * instance.period_hours * rows["power_kw"].to_numpy()
    for at in np.flatnonzero(rows["energy_kwh"] > most * (1 + ROUNDING))[:20]:
        problem = (
            f"is more than the {most[at]:.6g} kWh that '{rows['vehicle'][at]}' can draw in its stay"
        )
        remedy = "Lower it, or give it more power or time."
        faults.rows("vehicles", rows.index == at, "energy_kwh", problem, remedy)
    spans = rows.assign(first=arrives // step, end=np.ceil(leaves / step)).sort_values("first")
    again = spans["first"] < spans.groupby("vehicle")["end"].shift()
    problem = "shares a period with the vehicle's stay before"
    faults.rows("vehicles", again.sort_index(), "arrives", problem, "Part them, or join them.")
