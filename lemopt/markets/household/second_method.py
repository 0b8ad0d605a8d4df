"""A household's least expected cost, found without its Pyomo model, for the check `least_cost`."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from lemopt.markets.household.inputs import Household


def lower_bound(home: Household) -> float:
    """If each scenario could trade as it liked. Where the curves do not bind, it is the least."""
    shiftable, net = home.flexibility * home.load, home.load - home.pv
    low, high = np.maximum(net - shiftable, -home.pv), np.minimum(net + shiftable, home.load)
    buy = np.minimum(home.price, home.import_price[:, None])
    sell = np.maximum(home.price, home.export_price[:, None])
    options = [kwh * np.where(kwh > 0, buy, sell) for kwh in (low, high, np.clip(0, low, high))]
    return float(np.min(options, axis=0).sum(axis=0) @ home.probability)


def least_cost(home: Household) -> float:
    """By a MILP on arrays. Its variables are p2p and grid purchases, sales, a shift and a side."""
    unit = float((home.load + home.pv).max()) or 1.0
    load, pv, price = home.load.ravel() / unit, home.pv.ravel() / unit, home.price.ravel()
    periods, scenarios = home.price.shape
    one, diagonal = sp.eye_array(len(load), format="csr"), sp.diags_array
    order = np.argsort(home.price, axis=1) + scenarios * np.arange(periods)[:, None]
    cheaper, dearer = order[:, :-1].ravel(), order[:, 1:].ravel()
    rise, tied = one[dearer] - one[cheaper], np.where(price[dearer] == price[cheaper], 0, np.inf)
    shifts = sp.hstack([sp.eye_array(scenarios)] * periods)
    free = np.full(scenarios, 0.0 if home.shift_only else np.inf)
    rows = [
        ([one, one, -one, -one, one, None], load - pv, load - pv),
        ([one, one, None, None, None, diagonal(-load)], 0 * load - np.inf, 0 * load),
        ([None, None, one, one, None, diagonal(pv)], 0 * pv - np.inf, pv),
        ([-rise, *[None] * 5], np.zeros(len(tied)), tied),
        ([None, None, rise, *[None] * 3], np.zeros(len(tied)), tied),
        ([*[None] * 4, shifts, None], -free, free),
    ]
    matrix, lower, upper = zip(*rows, strict=True)
    paid, earned = home.import_price.repeat(scenarios), home.export_price.repeat(scenarios)
    zero, shiftable = 0 * load, home.flexibility * load
    cost = np.r_[price, paid, -price, -earned, zero, zero] * np.tile(home.probability, 6 * periods)
    money = float(np.abs(cost).max()) or 1.0
    found = milp(
        cost / money,
        integrality=np.arange(6).repeat(len(load)) == 5,
        bounds=Bounds(
            np.r_[*[zero] * 4, -shiftable, zero], np.r_[load, load, pv, pv, shiftable, zero + 1]
        ),
        constraints=LinearConstraint(sp.block_array(matrix), np.r_[*lower], np.r_[*upper]),
        options={"mip_rel_gap": 1e-7},
    )
    return found.fun * unit * money if found.success else np.nan
