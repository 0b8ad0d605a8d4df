"""Synthetic unbalanced networks of any size."""

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.markets.primary.generate import generate as balanced

ONE_PHASE = 0.6  # the share of loads and PV that are on one phase


def generate(size: int, periods: int | None, seed: int) -> Instance:
    """The synthetic `primary` feeder, with most devices on one phase and with coupled lines."""
    feeder, random = balanced(size, periods, seed), np.random.default_rng([seed, 3])
    tables = dict(feeder.tables)
    buses, lines = tables["buses"]["bus"], tables["lines"]
    phase = random.choice(np.array(["1", "2", "3"], object), len(buses))
    phases = pd.Series(np.where(random.random(len(buses)) < ONE_PHASE, phase, "1.2.3"), buses)
    for name in {"loads", "generators"} & tables.keys():
        tables[name] = tables[name].assign(phases=tables[name]["bus"].map(phases))
    # Small feeders are the most unbalanced, and still have to keep their limits.
    stouter = np.clip(size / 100, 0.3, 0.7)
    ohms = {f"{part}_ohm": (stouter * lines[f"{part}_ohm"]).round(6) for part in "rx"}
    zero = {f"{part}0_ohm": 2 * ohms[f"{part}_ohm"] for part in "rx"}
    tables["lines"] = lines.assign(**ohms, **zero) if len(lines) else None
    settings = feeder.settings.model_dump(exclude_unset=True)
    return Instance(
        "network", **tables, **settings | {"name": f"Synthetic network of {size} buses"}
    )
