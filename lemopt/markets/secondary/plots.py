"""Figure 4 of the paper, for one operator, and the scores."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lemopt.data.result import Result
from lemopt.markets.secondary.inputs import site_names
from lemopt.report.axes import COLOURS, Plot, money, period_axis

MOST_ASSETS = 6
MOST_PERIODS = 120  # of a longer run, half as many are shown, from the middle


def plots(result: Result) -> dict[str, Plot]:
    bus = shown_bus(result)
    rows = window(result.tables["assets"], bus)
    energy = rows["p_kw"].abs().groupby(rows["asset"], sort=False).sum()
    rows = rows[rows["asset"].isin(energy.nlargest(MOST_ASSETS).index)]
    where = f"bus {bus[:24]}" + (", largest assets" if len(energy) > MOST_ASSETS else "")
    prices = window(result.tables["operators"], bus)

    def each(axes: Axes, draw: Callable[[np.ndarray, pd.DataFrame, str], object]) -> list:
        return [
            (draw(period_axis(axes, own["period"]), own, colour), name[:24])
            for colour, (name, own) in zip(COLOURS, rows.groupby("asset", sort=False), strict=False)
        ]

    def bids(axes: Axes) -> None:
        def draw(x: np.ndarray, own: pd.DataFrame, colour: str) -> object:
            return band(axes, x, own["bid_p_kw"], own["bid_p_min_kw"], own["bid_p_max_kw"], colour)

        legend(axes, each(axes, draw))
        axes.set(title=f"Baselines and bid ranges at {where}", ylabel="Injection (kW)")

    def schedules(axes: Axes) -> None:
        def draw(x: np.ndarray, own: pd.DataFrame, colour: str) -> object:
            power, flex = own["p_kw"], own["flex_p_kw"]
            axes.plot(x, own["metered_p_kw"], ".", color=colour, markersize=3)
            return band(axes, x, power, power - flex, power + flex, colour)

        legend(axes, each(axes, draw))
        axes.set(title=f"Schedules, and responses as dots, at {where}", ylabel="Injection (kW)")

    def tariffs(axes: Axes) -> None:
        named = each(axes, lambda x, own, colour: line(axes, x, own["tariff_p"], colour))
        price = line(axes, period_axis(axes, prices["period"]), prices["price_p"], "black", "--")
        legend(axes, [*named, (price, "Bus's price")])
        axes.set(title=f"Tariffs at {where}", ylabel=f"Tariff ({money(result, 'kWh')})")

    def scores(axes: Axes) -> None:
        legend(axes, each(axes, lambda x, own, colour: line(axes, x, own["score"], colour)))
        axes.set(title=f"Commitment scores at {where}", ylabel="Score", ylim=(-0.05, 1.05))

    return {"bids": bids, "schedules": schedules, "tariffs": tariffs, "scores": scores}


def shown_bus(result: Result) -> str:
    """The operator whose assets trade the most among themselves, or else the largest."""
    assets = result.tables["assets"]
    power = assets["bid_p_kw"]
    sides = pd.DataFrame({"out": power.clip(lower=0), "in": -power.clip(upper=0)})
    sides = sides.groupby(site_names(assets), sort=False).sum()
    return (sides.min(axis=1) + 1e-6 * sides.sum(axis=1)).idxmax()


def window(table: pd.DataFrame, bus: str) -> pd.DataFrame:
    rows = table[site_names(table) == bus]
    periods = rows["period"].unique()
    if len(periods) <= MOST_PERIODS:
        return rows
    middle = len(periods) // 2
    return rows[rows["period"].isin(periods[middle : middle + MOST_PERIODS // 2])]


def line(axes: Axes, x: np.ndarray, y: pd.Series, colour: str, style: str = "-") -> object:
    marker = "o" if len(x) == 1 else ""
    return axes.plot(x, y, style + marker, color=colour, linewidth=1.3, drawstyle="steps-post")[0]


def band(
    axes: Axes, x: np.ndarray, middle: pd.Series, low: pd.Series, high: pd.Series, colour: str
) -> object:
    if len(x) == 1:
        axes.vlines(x, low, high, colour, linewidth=14, alpha=0.2)
    else:
        axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0, step="post")
    return line(axes, x, middle, colour)


def legend(axes: Axes, named: list) -> None:
    """Below the plot, where it hides nothing."""
    handles, labels = zip(*named, strict=True)
    columns = max(64 // (max(map(len, labels)) + 7), 1)
    axes.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=columns)
