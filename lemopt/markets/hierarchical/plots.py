"""Figures 4 to 7 of the paper. A comparison lays the methods over one another, as it does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lemopt.data.result import Result
from lemopt.markets.grid.plots import appliance_plots, price_map
from lemopt.markets.secondary import plots as secondary
from lemopt.markets.secondary.plots import band, legend, line
from lemopt.report.axes import BLUE, GREY, RED, Plot, metric_bars, money, period_axis

COLOUR = {"two_tier": RED, "primary_only": BLUE, "no_market": GREY}
BID = ["bid_p_kw", "bid_p_min_kw", "bid_p_max_kw"]
Named = list[tuple[object, str]]


def plots(result: Result) -> dict[str, Plot]:
    overlays = _overlays({result.method: result})
    devices = {name: partial(plot, result) for name, plot in appliance_plots(result).items()}
    return secondary.plots(result) | overlays | {"price_map": partial(price_map, result)} | devices


def comparison_plots(results: dict[str, Result]) -> dict[str, Plot]:
    results = {method: result for method, result in results.items() if result.usable}
    if not results:
        return {}
    unit = money(next(iter(results.values())), "kWh")
    return {
        "mean_price": metric_bars(results, "mean_price_p", "Mean price at the buses", unit),
        "loads_pay": metric_bars(results, "loads_pay_per_kwh", "What loads pay, all in", unit),
        "generators_earn": metric_bars(
            results, "generators_earn_per_kwh", "What generators earn, all in", unit
        ),
        "mean_tariff": metric_bars(results, "mean_tariff_p", "Mean tariff for P alone", unit),
    } | _overlays(results)


def _overlays(results: dict[str, Result]) -> dict[str, Plot]:
    first = next(iter(results.values()))
    bus, unit = secondary.shown_bus(first), money(first, "kWh")

    def overlay(title: str, label: str, draw: Callable[[Axes, Result, str], Named]) -> Plot:
        def plot(axes: Axes) -> None:
            drawn = {
                method: draw(axes, result, COLOUR[method]) for method, result in results.items()
            }
            named = next(iter(drawn.values()))
            if len(results) > 1:  # colours tell the methods apart, and line styles the rest
                styles = [(_grey(handle), name) for handle, name in named if name]
                named = [(own[0][0], method) for method, own in drawn.items()] + styles
            if len(named) > 1:
                legend(axes, named)
            axes.set(title=title, ylabel=label)

        return plot

    def at_bus(result: Result) -> pd.DataFrame:
        return secondary.window(result.tables["operators"], bus).set_index("period")

    def ranges(axes: Axes, rows: pd.DataFrame, colour: str) -> Named:
        baseline, low, high = (rows[name] for name in BID)
        return [(band(axes, period_axis(axes, rows.index), baseline, low, high, colour), "")]

    def operator_bid(axes: Axes, result: Result, colour: str) -> Named:
        return ranges(axes, at_bus(result), colour)

    def setpoint(axes: Axes, result: Result, colour: str) -> Named:
        rows = at_bus(result)
        return [
            (_series(axes, rows["setpoint_p_kw"], colour), "set point"),
            (_series(axes, rows["bid_p_kw"], colour, ":"), "bid"),
        ]

    def bus_price(axes: Axes, result: Result, colour: str) -> Named:
        return [(_series(axes, at_bus(result)["price_p"], colour), "")]

    def feeder_bid(axes: Axes, result: Result, colour: str) -> Named:
        return ranges(axes, result.tables["operators"].groupby("period")[BID].sum(), colour)

    def imports(axes: Axes, result: Result, colour: str) -> Named:
        return [
            (_series(axes, result.tables["periods"].set_index("period")["import_kw"], colour), "")
        ]

    def prices(axes: Axes, result: Result, colour: str) -> Named:
        mean = result.tables["buses"].groupby("period")["price_p"].mean()
        named: Named = [(_series(axes, mean, colour), "mean of buses")]
        if result is first:
            wholesale = result.tables["periods"].set_index("period")["price_p"]
            named.append((_series(axes, wholesale, "black", ":"), "wholesale"))
        return named

    def generation(axes: Axes, result: Result, colour: str) -> Named:
        power, period = (result.tables["assets"][name] for name in ("p_kw", "period"))
        return [
            (_series(axes, -power.clip(upper=0).groupby(period).sum(), colour), "load"),
            (_series(axes, power.clip(lower=0).groupby(period).sum(), colour, ":"), "generation"),
        ]

    where, kw = f"bus {bus[:24]}", "Injection (kW)"
    return {
        "operator_bid": overlay(f"Bid into the primary market at {where}", kw, operator_bid),
        "setpoint": overlay(f"Set point at {where}", kw, setpoint),
        "bus_price": overlay(f"Price at {where}", f"Price ({unit})", bus_price),
        "feeder_bid": overlay("Bids of all operators", kw, feeder_bid),
        "imports": overlay("Import from the upstream grid", "Power (kW)", imports),
        "prices": overlay("Distribution and wholesale prices", f"Price ({unit})", prices),
        "generation": overlay("The assets' load and generation", "Power (kW)", generation),
    }


def _grey(handle: Any) -> Line2D:
    return Line2D([], [], color="black", linestyle=handle.get_linestyle(), linewidth=1.3)


def _series(axes: Axes, values: pd.Series, colour: str, style: str = "-") -> object:
    return line(axes, period_axis(axes, values.index), values, colour, style)
