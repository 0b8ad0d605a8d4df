"""Write instances/secondary3: one operator, three assets and an hour, all synthetic.

Run as `python scripts/make_secondary3.py NEW_FOLDER`.
"""

import sys

import numpy as np
import pandas as pd

import lemopt
from lemopt.markets.secondary.generate import bids_table
from lemopt.markets.secondary.inputs import Assets, Bids

ASSETS = pd.DataFrame(
    {
        "asset": ["homes", "solar", "workshop"],
        "bus": "7",
        "beta_p": [0.7, 0.2, 0.4],
        "beta_q": [0.5, 0.2, 0.6],
        "score": 1.0,
        "reliability": [0.97, 0.9, 0.4],
    }
)
PEAK = np.array([[-18, -7], [12, 2], [-26, -12]])  # kW and kvar
DOWN, UP = np.array([[0.3], [0.5], [0.35]]), np.array([[0.25], [0.1], [0.3]])


def make() -> lemopt.Instance:
    rng = np.random.default_rng(7)
    minutes = pd.RangeIndex(1, 61, name="period")
    t = minutes.to_numpy() - 1
    cloud = np.exp(-(((t - 35) / 7) ** 2))
    factor = np.column_stack([1 - 0.15 * np.sin(t / 12), 1 - 0.5 * cloud, 1 + 0.1 * np.sin(t / 7)])
    baseline = factor[..., None] * PEAK
    ends = baseline * (1 - DOWN), baseline * (1 + UP)
    bids = Bids(baseline, np.minimum(*ends), np.maximum(*ends))
    wanted = (baseline.sum(axis=1)[::5] * rng.uniform(0.88, 1.0, (12, 1))).round(1)
    price = (0.06 + 0.03 * cloud[::5] + rng.uniform(0, 0.01, 12)).round(3)
    setpoints = {"period": minutes[::5], "bus": "7", "p_kw": wanted[:, 0], "q_kvar": wanted[:, 1]}
    return lemopt.Instance(
        "secondary",
        assets=ASSETS,
        bids=bids_table(minutes, Assets.of(ASSETS), bids).round(3),
        setpoints=pd.DataFrame(setpoints | {"price_p": price, "price_q": (price / 10).round(4)}),
        name="One operator and three assets",
        description="An hour of the secondary market, by the minute. A cloud passes over the "
        "solar roof, and the workshop often misses its range.",
        source="Synthetic, from scripts/make_secondary3.py, after the setting of figure 4 of the "
        "hierarchical market paper.",
        currency="USD",
        period_minutes=1,
    )


if __name__ == "__main__":
    make().save(sys.argv[1])
