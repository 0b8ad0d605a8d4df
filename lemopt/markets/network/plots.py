"""Prices and voltages by phase, over the network and over time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lemopt.data.result import Result
from lemopt.grid.plots import draw_feeder, draw_profile, draw_voltage_limits
from lemopt.markets.grid import plots as shared
from lemopt.report.axes import BLUE, COLOURS, GREEN, ORANGE, Plot, money, period_axis

PHASE_COLOURS = {1: BLUE, 2: ORANGE, 3: GREEN}


def plots(result: Result) -> dict[str, Plot]:
    drawn = {
        "feeder": _feeder,
        "phase_prices": _phase_prices,
        "voltage": _voltage,
        "price_parts": _price_parts,
    }
    if len(result.tables["periods"]) > 1:
        drawn["prices"] = _prices
        if len(result.tables["storage"]):
            drawn["storage"] = shared.storage
        drawn |= shared.appliance_plots(result)
    return {name: partial(plot, result) for name, plot in drawn.items()}


def _phases(result: Result) -> pd.DataFrame:
    """The nodes that are no neutrals."""
    return result.tables["nodes"].dropna(subset="service_v_pu")


def _widest(result: Result, column: str) -> tuple[pd.DataFrame, str]:
    """The phases in the period in which the column differs most, and the words that name it."""
    phases = _phases(result)
    ranges = phases.groupby("period")[column].agg(np.ptp)
    period = ranges.index[ranges.argmax()]
    return phases[phases["period"] == period], shared.period_words(period, len(ranges))


def _style(phase: int) -> dict[str, Any]:
    """Nodes such as 11 and 21 are phase 1 of further circuits."""
    colour = PHASE_COLOURS.get(phase % 10, COLOURS[3 + phase % 7])
    return {"color": colour, "label": f"Phase {phase}" if phase < 10 else None}


def _feeder(result: Result, axes: Axes) -> None:
    rows, when = _widest(result, "service_price_p")
    dearest = rows.groupby("bus")["service_price_p"].max()
    tables = result.tables
    draw_feeder(axes, tables["feeder"], dearest, money(result, "kWh"), loops=tables["loops"])
    axes.set_title(f"Price at each bus's dearest phase{when}")


def _along(result: Result, axes: Axes, column: str) -> str:
    rows, when = _widest(result, column)
    for phase, own in rows.groupby("phase"):
        draw_profile(axes, result.tables["feeder"], own.set_index("bus")[column], **_style(phase))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(markerscale=2)
    return when


def _phase_prices(result: Result, axes: Axes) -> None:
    when = _along(result, axes, "service_price_p")
    axes.set(title=f"Price on each phase{when}", ylabel=money(result, "kWh"))


def _voltage(result: Result, axes: Axes) -> None:
    axes.set_title(f"Voltage on each phase{_along(result, axes, 'service_v_pu')}")
    draw_voltage_limits(axes, result.tables["feeder"])


def _price_parts(result: Result, axes: Axes) -> None:
    rows, when = _widest(result, "price_p")
    shared.price_parts(
        result, axes, rows.set_index(rows["bus"] + "." + rows["phase"].astype(str)), when
    )
    axes.set_xlabel("Bus and phase")


def _prices(result: Result, axes: Axes) -> None:
    places = period_axis(axes, result.tables["periods"]["period"])
    for phase, rows in _phases(result).groupby("phase"):
        prices, style = rows.groupby("period")["service_price_p"], _style(phase)
        axes.plot(places, prices.mean(), **style)
        axes.fill_between(
            places, prices.min(), prices.max(), color=style["color"], alpha=0.15, lw=0
        )
    axes.set(title="Mean price on each phase, and its range", ylabel=money(result, "kWh"))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
