"""The plots that markets on a grid share."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from lemopt.data.result import Result
from lemopt.report.axes import BLUE, GREEN, GREY, ORANGE, RED, money, name_ticks, period_axis

_PARTS = {
    "price_loss": ("Losses", BLUE),
    "price_congestion": ("Congestion", RED),
    "price_voltage": ("Voltage", ORANGE),
}


def period_words(period: object, count: int) -> str:
    """The end of a title that names this period, if there are others."""
    label = f"{period:%Y-%m-%d %H:%M}" if isinstance(period, pd.Timestamp) else f"period {period}"
    return f", {label}" if count > 1 else ""


def price_parts(result: Result, axes: Axes, buses: pd.DataFrame, when: str) -> None:
    """The parts stack up or down from the energy price. `buses` is indexed by its labels."""
    buses = buses.sort_values("price_p", kind="stable")
    places = name_ticks(axes, buses.index, 20)
    edges = np.append(places, len(places)) - 0.5
    energy = buses["price_energy"].to_numpy()
    above, below = energy, energy
    for column, (label, colour) in _PARTS.items():
        part = buses[column].to_numpy()
        if part.any():
            start = np.where(part > 0, above, below)
            low, high = (np.append(side, side[-1]) for side in (start, start + part))
            axes.fill_between(edges, low, high, step="post", color=colour, label=label, linewidth=0)
            above, below = above + np.maximum(part, 0), below + np.minimum(part, 0)
    axes.plot(places, energy, color=GREY, linestyle="--", drawstyle="steps-mid", label="Energy")
    axes.plot(places, buses["price_p"], "k", drawstyle="steps-mid", linewidth=1, label="Price")
    axes.set(title=f"Parts of the price{when}", xlabel="Bus", ylabel=money(result, "kWh"))
    axes.legend(loc="upper left" if above.max() + below.min() >= 2 * energy[0] else "lower right")


def price_map(result: Result, axes: Axes) -> None:
    """Of at most 300 buses. A price holds from its period's start."""
    periods, names = result.tables["periods"]["period"], result.tables["feeder"]["bus"]
    price = result.tables["buses"]["price_p"].to_numpy().reshape(len(periods), -1)
    order = np.argsort(price.mean(axis=0), kind="stable")
    order = order[np.unique(np.linspace(0, len(order) - 1, 300).round().astype(int))]
    x, rows = period_axis(axes, periods), np.arange(len(order))
    if len(x) > 1:
        edges = np.append(x, x[-1] + (x[-1] - x[-2])), np.arange(len(rows) + 1) - 0.5
        image: Collection = axes.pcolormesh(*edges, price[:, order].T, rasterized=True)
    else:
        image = axes.scatter(x.repeat(len(rows)), rows, c=price[0, order], marker="s")
    ticks = rows[:: -(-len(rows) // 12)]
    axes.set_yticks(ticks, [name[:16] for name in names.iloc[order[ticks]]])
    axes.figure.colorbar(image, ax=axes, label=money(result, "kWh"))
    axes.set(title="Price by bus and time", ylabel="Bus, from cheapest to dearest")
    axes.grid(False)


def storage(result: Result, axes: Axes) -> None:
    energy = result.tables["storage"].groupby("period")["energy_kwh"].sum()
    axes.plot(period_axis(axes, energy.index), energy.to_numpy(), color=GREEN)
    axes.set(title="Energy in storage at the end of each period", ylabel="kWh")
    axes.set_ylim(bottom=0)


def appliance_plots(result: Result) -> dict[str, Callable[[Result, Axes], None]]:
    found = {"appliances": _appliances} if result.tables.keys() & {"vehicles", "heat_pumps"} else {}
    return found | ({"temperatures": _temperatures} if "heat_pumps" in result.tables else {})


def _appliances(result: Result, axes: Axes) -> None:
    names = [name for name in ("heat_pumps", "vehicles") if name in result.tables]
    kw = [result.tables[name].groupby("period")["p_kw"].sum() for name in names]
    labels = [name.replace("_", " ") for name in names]
    axes.stackplot(period_axis(axes, kw[0].index), *kw, labels=labels, step="post", linewidth=0)
    axes.set(title="What vehicles and heat pumps draw", ylabel="kW")
    axes.legend()


def _temperatures(result: Result, axes: Axes) -> None:
    homes = (
        result.tables["heat_pumps"].groupby("period")["temperature_c"].agg(["min", "mean", "max"])
    )
    x = period_axis(axes, homes.index)
    axes.fill_between(x, homes["min"], homes["max"], color=RED, alpha=0.2, lw=0, label="all homes")
    axes.plot(x, homes["mean"], color=RED, label="mean")
    axes.set(title="Indoors, at the end of each period", ylabel="°C")
    axes.legend()
