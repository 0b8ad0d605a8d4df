"""The plots of one design's result, and the report that compares designs."""

from functools import partial

from matplotlib.axes import Axes

from lemopt.data.result import Result
from lemopt.grid.plots import draw_feeder
from lemopt.markets.community.designs.records import BUILT_IN
from lemopt.markets.community.report import bar_plots, data, statements, tables, time_plots
from lemopt.markets.community.report import text as words
from lemopt.markets.community.report.facts import active, day_around, featured, named, on_grid
from lemopt.markets.grid.plots import appliance_plots
from lemopt.report.axes import Plot, Section

Results = dict[str, Result]


def plots(result: Result) -> dict[str, Plot]:
    alone = {result.method: result}
    found: dict[str, Plot] = {
        "bills": partial(bar_plots.bills, result),
        "energy": partial(time_plots.energy, result),
        "prices": partial(time_plots.prices, alone, time_plots.ALL, "The local price"),
    }
    if on_grid(alone):
        found["prices"] = partial(time_plots.nodal_prices, result)
    if _has_batteries(alone):
        found["batteries"] = partial(time_plots.batteries, alone)
    found |= {name: partial(plot, result) for name, plot in appliance_plots(result).items()}
    return found | _feeder_plots(alone) | data.plots(result)


def pages(result: Result) -> dict[str, str]:
    return {"statements.html": statements.page(result)} if "statements" in result.tables else {}


def comparison_sections(results: Results) -> list[Section]:
    """The few designs that differ, and the data. All the others stand below, mostly folded."""
    last = active(results)
    order = [name for name in ("no_market", *BUILT_IN, *results) if name not in last] + last
    results = {name: results[name] for name in order if name in results}
    few = {name: results[name] for name in featured(results)}
    markets = {name: result for name, result in few.items() if name != "no_market"} or few
    gains: dict[str, Plot] = {
        "member_savings": partial(bar_plots.member_savings, markets),
        "shares": partial(bar_plots.shares, markets),
    }
    sections = [
        Section("The answer", words.answer(results), tables.overview(few), headline(few), 2),
        Section("Who gains", words.about_gains(markets), plots=gains),
        data.section(next(iter(results.values()))),
        Section("All designs", table=tables.designs(results), decimals=2),
        Section(
            "Bills", words.about_bills(results), tables.bills(results), decimals=2, folded=True
        ),
        Section(
            "Prices over time",
            words.about_prices(markets),
            plots=_price_plots(markets),
            folded=True,
        ),
    ]
    if feeder := _feeder_plots(results):
        if _has_batteries(results):
            feeder["batteries"] = partial(time_plots.batteries, results)
        text, table = words.about_feeder(results), tables.feeder(results)
        sections.append(Section("The feeder", text, table, feeder, decimals=1, folded=True))
    return [*sections, Section("Assumptions", words.assumptions(results), folded=True)]


def headline(results: Results) -> dict[str, Plot]:
    """The saving, and beside it the strain on the feeder."""
    found: dict[str, Plot] = {"savings": partial(bar_plots.total_savings, results)}
    feeder = _feeder_plots(results)
    broken = {
        limit for r in results.values() if feeder for limit in r.tables["violations"]["limit"]
    }
    if "loading" in feeder and (not broken or broken & {"s_max_kva", "i_max_a"}):
        found["worst_day"] = partial(time_plots.loading, results, worst_day=True)
    elif feeder:
        found["voltage"] = feeder["voltage"]
    return found


def _has_batteries(results: Results) -> bool:
    return any(result.tables["periods"]["charged_kwh"].any() for result in results.values())


def _price_plots(results: Results) -> dict[str, Plot]:
    first = next(iter(results.values()))
    found: dict[str, Plot] = {"energy": partial(time_plots.energy, first)}
    priced = {name: results[name] for name in results if name not in active(results)} or results
    periods = first.tables["periods"]
    day = day_around(first, periods["traded_kwh"])
    count, in_a_day = len(periods), 24 * 60 / first.settings["period_minutes"]
    if in_a_day >= 4 and count >= 4 * in_a_day:
        found["prices"] = partial(time_plots.daily_prices, priced)
    else:
        found["prices"] = partial(time_plots.prices, priced, time_plots.ALL, "Local prices")
    if len(periods[day]) < count:
        found["prices_day"] = partial(time_plots.prices, priced, day, "Local prices on a busy day")
    if nodal := on_grid(results):
        found["nodal_prices"] = partial(time_plots.nodal_prices, results[nodal])
    return found


def _feeder_plots(results: Results) -> dict[str, Plot]:
    first = next(iter(results.values()))
    if "feeder" not in first.tables:
        return {}
    found: dict[str, Plot] = {"voltage": partial(time_plots.voltage, results)}
    if first.tables["feeder"]["max_loading_pct"].notna().any():
        found = {"loading": partial(time_plots.loading, results)} | found
    return found | {"feeder": partial(_feeder_map, first)}


def _feeder_map(result: Result, axes: Axes) -> None:
    layout = result.tables["feeder"]
    by_bus = layout.set_index("bus")
    low, high = by_bus["lowest_v_pu"], by_bus["highest_v_pu"]
    furthest = high.where(high - 1 >= 1 - low, low)
    draw_feeder(
        axes,
        layout,
        furthest,
        "Voltage furthest from nominal (pu)",
        loops=result.tables.get("loops"),
    )
    axes.set_title(f"The buses, under {named(result.method)}")
