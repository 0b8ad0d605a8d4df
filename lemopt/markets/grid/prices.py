"""The price at each place on the grid, as the sum of its causes.

One more kW at a place moves the grid's state along its equations. Pricing that movement at the
sources, at the thermal limits and at the voltage limits gives the parts, by one sparse solve with
the transposed Jacobian. Their sum must agree with the solver's multiplier of the place's balance.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lemopt.data.result import Result
from lemopt.devices.base import Data
from lemopt.errors import listing
from lemopt.grid.market import GridMarket
from lemopt.grid.network.linear import Factors, Undetermined
from lemopt.markets.grid.point import Point
from lemopt.solvers.multipliers import Unsearched, ends

PARTS = ("price_energy", "price_loss", "price_congestion", "price_voltage")
NOISE = 1e-8  # of the usual price: less than this is the solver's rounding
NEAR = 1e-4  # of its size: a limit this close may have a multiplier


def prices(point: Point, duals: np.ndarray, memory: Data) -> Data:
    """By period: `price` and its `parts` by place, and the prices of devices and of sources.

    A complex price is that of a kW, plus 1j times that of a kvar. `memory` speeds up a run of them.
    """
    market, grid, flow = point.market, point.market.grid, point.flow
    source = _source_prices(point, duals)
    causes = _at_nodes(point, _causes(point, duals, source, memory))
    kw, bought, others, congestion, voltage = (grid.prices(cause, flow) for cause in causes)
    solved = grid.prices(_at_nodes(point, duals), flow)
    price = bought + others + congestion + voltage
    served = slice(len(grid.voltage_bus))
    usual = np.maximum(abs(price[:, served]).max(axis=1, keepdims=True), point.form.scale.price)
    # With several sources, a kWh comes from each in the share that the grid sets.
    cheapest, dearest = source.real.min(axis=1)[:, None], source.real.max(axis=1)[:, None]
    energy = np.clip(bought.real / kw.real, cheapest, dearest)
    found = np.stack(
        [energy, (bought + others).real - energy, congestion.real, voltage.real, price.imag], 1
    )
    found = np.where(abs(found) < NOISE * usual[:, None], 0.0, found)
    total = found[:, :4].sum(axis=1) + 1j * found[:, 4]
    return {
        "price": total,
        "parts": found[:, :4],
        "device_price": market.grid.device_prices(total, causes[1:].sum(axis=0), flow),
        "source_price": source,
        "price_error": (abs(price - solved) / usual)[:, served].max(axis=1),
    }


def unlimited_prices(point: Point, duals: np.ndarray) -> Data:
    """Where no limit of a feeder has a multiplier, all that it adds to a price is for losses."""
    price, source = _at_nodes(point, duals), _source_prices(point, duals)
    none = np.zeros(price.shape)
    return {
        "price": price,
        "parts": np.stack([source.real + none, (price - source).real, none, none], 1),
        "device_price": price[:, point.market.grid.at.bus],
        "source_price": source,
        "price_error": none[:, 0],
        "price_range": none[:, 0],
    }


def unknown_prices(point: Point) -> Data:
    """For an answer that is not physical, whose multipliers would mean nothing."""
    with np.errstate(invalid="ignore"):
        found = prices(point, np.full(len(point.program.row_lower), np.nan), {})
    found = {name: cells * np.nan for name, cells in found.items()}
    return found | {"price_range": np.zeros(len(point.market.periods))}


def price_columns(values: Data, places: slice = slice(None)) -> Data:
    price, parts = values["price"][:, places], values["parts"][..., places].swapaxes(0, 1)
    return {"price_p": price.real, "price_q": price.imag} | dict(zip(PARTS, parts, strict=True))


def _at_nodes(point: Point, duals: np.ndarray) -> np.ndarray:
    """The balances' multipliers for an hour, as one complex number by period and node."""
    real, imag = (duals[..., point.program.rows.where(name)] for name in point.form.roles.balance)
    market = point.market
    return (real + 1j * imag).reshape(*duals.shape[:-1], len(market.periods), -1) / market.hours


def _source_prices(point: Point, duals: np.ndarray) -> np.ndarray:
    market, rows = point.market, point.program.rows
    return point.form.source_prices(
        market, lambda name: duals[rows.where(name)].reshape(len(market.periods), -1) / market.hours
    )


def _causes(point: Point, duals: np.ndarray, source: np.ndarray, memory: Data) -> np.ndarray:
    """What one more unit on each row takes from the sources in kW, and costs for four causes.

    They are the sources' energy; their reactive energy with the price of losses; the limits on
    flows, with any that the user added; and the limits on voltages.
    """
    program, x, roles, hours = point.program, point.x, point.form.roles, point.market.hours
    split, (is_row, is_column) = roles.split(program, len(source)), roles.on_voltage(program)
    jacobian = program.A + program.products.gradients(x, len(duals))
    near = NEAR * (1.0 if program.units is None else program.units)
    at_bound = ((x - program.lower < near) & ~split.implied) | (program.upper - x < near)
    bounded = np.where(at_bound, program.reduced_costs(x, duals), 0.0)
    gradients = np.zeros((5, len(x)))
    gradients[2] = program.c + program.Q @ x
    gradients[3] = -((duals * ~(split.equations | is_row)) @ jacobian) - bounded * ~is_column
    gradients[4] = -((duals * is_row) @ jacobian) - bounded * is_column
    p, q = (np.r_[*(program.columns.where(f"{n}_{k}") for n in ("import", "source"))] for k in "pq")
    gradients[:, np.r_[p, q]] = 0.0
    gradients[0, p], gradients[1, p] = hours, hours * source.real.ravel()
    gradients[2, q] = hours * source.imag.ravel()
    weights = np.zeros((5, len(duals)))
    try:
        square = sp.csc_array(jacobian[split.equations][:, split.state].T)
        factors = Factors(square, memory.get("adjoint"))
    except (Undetermined, ValueError):  # at voltage collapse, or with equations taken out
        return np.nan * weights
    memory["adjoint"] = factors.order
    weights[:, split.equations] = factors.solve(gradients[:, split.state])
    return weights


def at_a_limit(point: Point) -> np.ndarray:
    """By period: of the grid or of the import. Elsewhere the wholesale prices set all others."""
    market, small = point.market, NEAR * point.form.scale.total_kva
    wholesale, bought = market.wholesale, point.flow.source_kva
    excess = market.grid.limits.excess(point.flow.measured, market.allowed)
    on_kink = (abs(bought.real) < small) & (wholesale.export_price < wholesale.price_p)
    at_source = on_kink | (wholesale.beyond(bought.real, bought.imag) > -small)
    return np.asarray(np.c_[excess > -NEAR, at_source].any(axis=1))


def of_one_more(point: Point, duals: np.ndarray, customised: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of all multipliers that fit, those that price more demand; and each period's range of prices.

    A range is infinite where one more kWh cannot be supplied, and missing if not looked for.
    """
    market = point.market
    form = point.form
    grid = point.market.grid
    count = len(point.market.periods)
    if is_relaxed(market):  # limits that were moved alike would pass for a kink
        return duals, np.full(count, np.nan)
    if not (customised or at_a_limit(point).any()):
        return duals, np.zeros(count)

    def priced(duals: np.ndarray) -> np.ndarray:
        price = grid.prices(_at_nodes(point, duals), point.flow)[:, : len(grid.voltage_bus)].real
        # The phases of one line say the same, and keep their even shares.
        return price.mean(axis=1, keepdims=True) if grid.PHASED else price

    weights, gradient = np.zeros(len(duals)), grid.price_gradient(point.flow).ravel()
    for name, part in zip(form.roles.balance, (gradient.real, gradient.imag), strict=True):
        weights[point.program.rows.where(name)] = part
    is_small = count == 1 and not (customised or grid.PHASED)
    split = form.roles.split(point.program, 1) if is_small else None
    try:
        low, high = ends(
            form.tightened(point.program), point.x, duals, weights, form.MOST_ROWS, split
        )
    except Unsearched:
        return duals, np.full(count, np.nan)
    if low is None or high is None:
        only = high if low is None else low
        return duals if only is None else only, np.full(count, np.inf)
    width = abs(priced(high) - priced(low)).max(axis=1)
    width[width < 1e-3 * np.maximum(abs(priced(duals)).max(axis=1), form.scale.price)] = 0.0
    return high if width.any() else duals, width


def is_relaxed(market: GridMarket) -> bool:
    return market.moved is not None and (market.moved != market.grid.limits.allowed).any()


def note_ranges(result: Result, periods: pd.Index, width: np.ndarray) -> None:
    if (wide := np.isfinite(width) & (width > 0)).any():
        result.warnings.append(
            f"Prices are not unique in period {listing(periods[wide])}: one more kWh costs up to "
            f"{width[wide].max():.4g} more than one less saves. They are the cost of one more."
        )
    if np.isinf(width).any():
        result.warnings.append(
            f"Prices are not unique in period {listing(periods[np.isinf(width)])}, where a limit "
            "is met exactly. Where no more can be supplied, they are the saving of one kWh less."
        )
    if np.isnan(width).any():
        result.skipped["unique_prices"] = (
            "a soft limit had to be relaxed, or else the model is too large or too ill-conditioned"
        )


def relief_warning(places: pd.DataFrame, violations: pd.DataFrame, usual: float) -> list[str]:
    """If limits move a price in a period in which some could not be met."""
    if not len(violations):
        return []
    rows = places[places["period"].isin(violations["period"])]
    added = rows["price_congestion"] + rows["price_voltage"]
    if not added.abs().max() > 0.01 * usual:
        return []
    worst = added.abs().idxmax()
    return [
        "Where a limit cannot be met, the market buys all the relief that there is, at any cost. "
        f"Limits then move a price by as much as {added[worst]:+.4g} per kWh, at bus "
        f'{rows["bus"][worst]} in period {rows["period"][worst]}. With limits = "ignore" they '
        "move none."
    ]
