"""Prices at the buses, each as the sum of its causes.

One more kW at a bus moves the feeder's state along the AC equations. Pricing that movement at the
slack bus, at the thermal limits and at the voltage limits gives the parts, by one sparse solve with
the transposed Jacobian. Their sum must agree with the solver's dual of the bus's balance.
"""

import numpy as np

from lemopt.components.blocks import POWER_FLOW
from lemopt.components.prices import NOISE, PARTS, of_one_more
from lemopt.markets.primary.state import Point, split_of, with_tight_cones
from lemopt.solvers.lu import splu

MOST_ROWS = 30_000  # of a model whose other multipliers are searched for
NEAR = 1e-4  # per unit: a variable this close to a bound may have a multiplier


def of_one_more_kwh(
    point: Point, duals: np.ndarray, customised: bool, limited: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers that price more demand, of all that fit; and each period's range."""
    market, program, width = point.market, point.program, np.zeros(len(point.market.periods))
    if (market.allowed != market.feeder.limits.allowed).any():
        return duals, width + np.nan  # limits that were moved alike would pass for a kink
    if not (customised or limited):
        return duals, width
    rows, weights = program.rows.where("balance_p").reshape(len(width), -1), np.zeros(len(duals))
    weights[rows] = 1.0
    return of_one_more(
        with_tight_cones(program),
        point.x,
        duals,
        lambda found: found[rows] / market.hours,
        weights,
        point.sizes.price,
        MOST_ROWS,
        split_of(program, market) if len(width) == 1 and not customised else None,
    )


def prices(point: Point, duals: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """`price_p`, `price_q` and the parts by period and bus, and each period's `price_error`."""
    market, program, slack = point.market, point.program, point.market.feeder.slack
    rows_p, rows_q = (
        program.rows.where(name).reshape(len(market.periods), -1)
        for name in ("balance_p", "balance_q")
    )
    supply, others, congestion, voltage = _causes(point, duals, rows_p[:, slack], rows_q[:, slack])
    others, congestion, voltage = (part / market.hours for part in (others, congestion, voltage))
    dual_p, dual_q = duals[rows_p] / market.hours, duals[rows_q] / market.hours

    energy = dual_p[:, [slack]]
    rest = others + congestion + voltage
    price_p, price_q = (energy * supply[rows] + rest[rows] for rows in (rows_p, rows_q))
    error = np.maximum(abs(price_p - dual_p), abs(price_q - dual_q)).max(axis=1)
    usual = np.maximum(np.hypot(dual_p, dual_q).max(axis=1), point.sizes.price)

    marginal_loss = supply[rows_p] - 1
    values = (
        np.broadcast_to(energy, dual_p.shape),
        energy * marginal_loss + others[rows_p],
        congestion[rows_p],
        voltage[rows_p],
        energy * supply[rows_q] + rest[rows_q],
    )
    found = {
        name: np.where(abs(value) < NOISE * usual[:, None], 0.0, value)
        for name, value in zip((*PARTS, "price_q"), values, strict=True)
    }
    found["price_p"] = np.sum([found[name] for name in PARTS], axis=0)
    return found | {"price_error": error / usual, "price_range": width}


def unlimited_prices(point: Point, duals: np.ndarray) -> dict[str, np.ndarray]:
    """Where no limit has a multiplier, all that a price adds to the slack bus's is for losses."""
    market, count = point.market, len(point.market.periods)
    p, q = (
        duals[point.program.rows.where(f"balance_{k}")].reshape(count, -1) / market.hours
        for k in "pq"
    )
    energy, none = p[:, [market.feeder.slack]] + 0 * p, np.zeros(p.shape)
    parts = dict(zip(PARTS, (energy, p - energy, none, none), strict=True))
    return parts | {
        "price_p": p,
        "price_q": q,
        "price_error": none[:, 0],
        "price_range": none[:, 0],
    }


def _causes(
    point: Point, duals: np.ndarray, slack_p: np.ndarray, slack_q: np.ndarray
) -> np.ndarray:
    """What one more unit on each row costs, for each of four causes.

    They are the slack's active supply (in kW), its reactive supply with the price of losses, the
    limits on flows with any that the user added, and the limits on voltages.
    """
    program, x = point.program, point.x
    count = len(duals)
    voltages = program.columns.where("voltage").reshape(len(slack_p), -1)
    is_state, is_equation = program.columns.declared(POWER_FLOW), program.rows.declared(POWER_FLOW)
    is_state[voltages[:, point.market.feeder.slack]] = False

    weights = np.zeros((count, 4))
    weights[slack_p, 0] = 1.0
    weights[slack_q, 1] = duals[slack_q]
    weights[:, 2] = np.where(is_equation, 0.0, duals)
    is_equation[slack_p] = is_equation[slack_q] = False
    if not is_state.any():
        return weights.T

    floored = x - program.lower < NEAR
    floored[program.columns.where("current")] = False  # its floor is the cone's own
    bounded = np.where(floored | (program.upper - x < NEAR), program.reduced_costs(x, duals), 0.0)
    jacobian = program.A + program.products.gradients(x, count)
    forces = -(jacobian.T @ weights)
    forces[:, 1] += program.c + program.Q @ x
    forces[voltages.ravel(), 3] -= bounded[voltages.ravel()]
    bounded[voltages] = 0.0
    forces[:, 2] -= bounded
    try:
        factors = splu(jacobian[is_equation][:, is_state].T, relax=1, panel_size=1)
    except (RuntimeError, ValueError):  # at voltage collapse, or with equations taken out
        return np.full((4, count), np.nan)
    weights[is_equation] = factors.solve(forces[is_state])
    return weights.T


def at_a_limit(point: Point, values: dict[str, np.ndarray]) -> np.ndarray:
    """By period: of the feeder or of the import. Elsewhere the wholesale price sets all others."""
    market, small = point.market, NEAR * point.sizes.total_kva
    measured = np.hstack([values["v_pu"], values["v_pu"], values["apparent_kva"]])
    wholesale, bought = market.wholesale, values["import_p"]
    return (
        (market.feeder.limits.excess(measured, market.allowed).max(axis=1) > -NEAR)
        | (wholesale.beyond(bought, values["import_q"]) > -small)
        | ((abs(bought) < small) & (wholesale.export_price < wholesale.price_p))
    )
