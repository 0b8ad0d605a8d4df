"""The least that one battery can make a bill, by dynamic programming and with no solver."""

from bisect import bisect_left

import numpy as np

from lemopt.devices.batteries import Batteries


def least_bill(
    storage: Batteries, at: int, hours: float, net: np.ndarray, buy: np.ndarray, sell: np.ndarray
) -> float:
    """For a meter that takes `net` kWh in each period beside the battery `at`.

    The least cost of reaching each level is convex, so it is kept as slopes and their lengths. At
    a negative price the battery may go both ways at once, and the answer is only a lower bound.
    """
    step, kept = hours * storage.power_kw[at], storage.efficiency[at]
    emptying = net - step
    cost = float(emptying @ np.where(emptying > 0, buy, sell))
    sold = np.clip(-emptying, 0, step), np.clip(-net, 0, step)
    offers = np.column_stack([sell * kept, buy * kept, sell / kept, buy / kept]).tolist()
    sizes = np.column_stack(
        [sold[0] / kept, (step - sold[0]) / kept, sold[1] * kept, (step - sold[1]) * kept]
    ).tolist()
    slopes: list[float] = []
    lengths: list[float] = []

    def take(end: int, kwh: float) -> float:
        """Remove so much from the cheap or the dear end, and give its cost."""
        money = 0.0
        while lengths and lengths[end] <= kwh:
            kwh -= lengths[end]
            money += slopes.pop(end) * lengths.pop(end)
        if lengths:
            lengths[end] -= kwh
            money += slopes[end] * kwh
        return money

    low = high = float(storage.initial_kwh[at])
    fall, rise, top = float(step / kept), float(step * kept), float(storage.capacity_kwh[at])
    for prices, amounts in zip(offers, sizes, strict=True):
        for slope, length in zip(prices, amounts, strict=True):
            if length > 0:
                place = bisect_left(slopes, slope)
                if place < len(slopes) and slopes[place] == slope:
                    lengths[place] += length
                else:
                    slopes.insert(place, slope)
                    lengths.insert(place, length)
        cost += take(0, max(fall - low, 0))
        take(-1, max(high + rise - top, 0))
        low, high = max(low - fall, 0), min(high + rise, top)
    cost += take(0, max(float(storage.final_kwh[at]) - low, 0))
    return cost + float(np.minimum(slopes, 0) @ np.array(lengths))
