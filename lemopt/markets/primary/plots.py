"""Prices and voltages over the feeder and over time."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lemopt.data.result import Result
from lemopt.grid.plots import draw_feeder, draw_profile, draw_voltage_limits
from lemopt.markets.grid import plots as shared
from lemopt.report.axes import Plot, money


def plots(result: Result) -> dict[str, Plot]:
    drawn = {"feeder": _feeder, "voltage": _voltage, "price_parts": _price_parts}
    if result.tables["buses"]["period"].nunique() > 1:
        drawn["prices"] = shared.price_map
        if len(result.tables.get("storage", ())):
            drawn["storage"] = shared.storage
        drawn |= shared.appliance_plots(result)
    if "iterations" in result.tables:
        drawn["convergence"] = _convergence
    return {name: partial(plot, result) for name, plot in drawn.items()}


def _by_period(result: Result, column: str) -> np.ndarray:
    return result.tables["buses"][column].to_numpy().reshape(-1, len(result.tables["feeder"]))


def _in_period(result: Result, at: int) -> tuple[pd.DataFrame, str]:
    """One period's buses, and the words that name it if there are others."""
    buses, size = result.tables["buses"], len(result.tables["feeder"])
    rows = buses.iloc[at * size : (at + 1) * size].set_index("bus")
    return rows, shared.period_words(rows["period"].iloc[0], len(buses) // size)


def _widest(result: Result) -> tuple[pd.DataFrame, str]:
    """The period in which prices differ most between buses."""
    return _in_period(result, int(np.ptp(_by_period(result, "price_p"), axis=1).argmax()))


def _feeder(result: Result, axes: Axes) -> None:
    buses, when = _widest(result)
    draw_feeder(axes, result.tables["feeder"], buses["price_p"], money(result, "kWh"))
    axes.set_title(f"Price at each bus{when}")


def _voltage(result: Result, axes: Axes) -> None:
    layout, v_pu = result.tables["feeder"], _by_period(result, "v_pu")
    extremes = {
        int(np.sort(v_pu)[:, ::-1][:, [0, v_pu.shape[1] // 2]].sum(axis=1).argmax()): "Highest",
        int(np.sort(v_pu)[:, [0, v_pu.shape[1] // 2]].sum(axis=1).argmin()): "Lowest",
    }
    for at, word in extremes.items():
        buses, when = _in_period(result, at)
        draw_profile(axes, layout, buses["v_pu"], label=word + when)
    draw_voltage_limits(axes, layout)
    if len(v_pu) > 1:
        axes.legend()
    axes.set_title("Voltage along the feeder")


def _price_parts(result: Result, axes: Axes) -> None:
    buses, when = _widest(result)
    shared.price_parts(result, axes, buses, when)


def _convergence(result: Result, axes: Axes) -> None:
    """Of the solve that took the most rounds."""
    table = result.tables["iterations"]
    if len(table):
        rows = table[table["period"] == table["period"].iloc[table["round"].argmax()]]
        for column in ("primal_residual", "dual_residual"):
            label = column.replace("_", " ").capitalize()
            axes.semilogy(rows["round"], np.maximum(rows[column], 1e-16), label=label)
        axes.legend()
    axes.set(title="Convergence", xlabel="Round", ylabel="Relative residual")
