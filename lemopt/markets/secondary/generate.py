"""Synthetic secondary markets of any size."""

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import long_table
from lemopt.markets.secondary.inputs import Assets, Bids
from lemopt.markets.secondary.scores import stream


def generate(size: int, periods: int | None, seed: int) -> Instance:
    """`size` operators with three to five assets each, and a set point every five minutes."""
    rng = np.random.default_rng(seed)
    minutes = pd.RangeIndex(1, (periods or 15) + 1, name="period")
    frame = draw_assets(rng, [str(bus + 1) for bus in range(size)], rng.uniform(20, 80, size))
    assets = Assets.of(frame.assign(score=1.0))
    peak = frame.set_index("asset").loc[assets.names, ["p_kw", "q_kvar"]].to_numpy()
    phase = rng.uniform(0, 2 * np.pi, len(peak))
    factor = 0.8 + 0.2 * np.sin(minutes.to_numpy()[:, None] / 20 + phase)
    bids = flexible_bids(assets, factor[..., None] * peak, 0.5, seed)
    wanted = assets.total(bids.baseline)[::5]
    wanted *= rng.uniform(0.93, 1.03, wanted.shape)
    price = rng.uniform(0.04, 0.1, wanted.shape[:2]).round(4)
    return Instance(
        "secondary",
        assets=frame.drop(columns=["p_kw", "q_kvar"]),
        bids=bids_table(minutes, assets, bids).round(3),
        setpoints=long_table(
            minutes[::5],
            "bus",
            assets.buses,
            p_kw=wanted[..., 0].round(3),
            q_kvar=wanted[..., 1].round(3),
            price_p=price,
            price_q=(price / 10).round(5),
        ),
        name=f"Synthetic secondary market, size {size}",
        source=f"Synthetic, seed {seed}",
        period_minutes=1,
        seed=seed,
    )


def draw_assets(rng: np.random.Generator, buses: list[str], load_kw: np.ndarray) -> pd.DataFrame:
    """Split each bus's load among three to five assets; at some buses the last one generates."""
    frames = []
    for bus, load in zip(buses, load_kw, strict=True):
        count = rng.integers(3, 6)
        p_kw = -load * rng.dirichlet(np.full(count, 4.0))
        if rng.random() < 0.3:
            p_kw[-1] *= -rng.uniform(1, 5)
        columns = {
            "asset": [f"{bus}-{j + 1}" for j in range(count)],
            "bus": bus,
            "beta_p": rng.uniform(0.1, 1, count),
            "beta_q": rng.uniform(0.1, 1, count),
            "reliability": rng.uniform(0.7, 1, count),
            "p_kw": p_kw,
            "q_kvar": p_kw * rng.uniform(0.2, 0.5, count),
        }
        frames.append(pd.DataFrame(columns).round(3))
    return pd.concat(frames, ignore_index=True)


def flexible_bids(assets: Assets, baseline: np.ndarray, most: float, seed: int) -> Bids:
    """Section III-A: each asset can go down and up by its own shares of its baseline."""
    shares = np.array([stream(seed, name, 1).uniform(0, most, (2, 2)) for name in assets.names])
    ends = baseline * (1 - shares[:, 0]), baseline * (1 + shares[:, 1])
    return Bids(baseline, np.minimum(*ends), np.maximum(*ends))


def bids_table(periods: pd.Index, assets: Assets, bids: Bids) -> pd.DataFrame:
    columns = {
        f"{power}{end}_{unit}": values[..., k]
        for k, (power, unit) in enumerate((("p", "kw"), ("q", "kvar")))
        for end, values in (("", bids.baseline), ("_min", bids.low), ("_max", bids.high))
    }
    return long_table(periods, "asset", assets.names, None, **columns)
