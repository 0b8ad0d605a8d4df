"""Checks of a cleared `welfare` market, from the input and the result tables.

Energy is measured against the period's volume, and prices against its usual price.
"""

import numpy as np
from numpy.typing import ArrayLike

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.result import Check, Result
from lemopt.markets.welfare.inputs import Side, WelfareMarket
from lemopt.markets.welfare.schema import WelfareSettings

TOLERANCE = 1e-6
OF_OPTIMALITY = ("limits", "best_reply", "no_arbitrage")  # `customize` may change their terms


def check(
    market: WelfareMarket,
    result: Result,
    settings: WelfareSettings,
    printed: bool,
    custom: bool,
    residuals: ArrayLike = np.nan,
) -> list[Check]:
    """`residuals` stand for the balances in periods where `customize` has changed them."""
    book = _Book(market, result)
    loose = max(TOLERANCE, 4 * settings.tolerance) if result.status == "converged" else TOLERANCE
    given = np.reshape(residuals, (-1, 1))
    energy = np.where(np.isnan(given), book.imbalance(), given)
    money = np.where(np.isnan(given), book.money_imbalance(custom), 0.0)
    checks = [
        Check("balance", energy / book.volume, loose),
        Check("money_balance", money / (book.volume * book.price), loose),
    ]
    checks += [
        Check("labels", book.mislabelled(), 0),
        Check("payments", book.payments(), TOLERANCE),
        Check("totals", book.totals(printed, custom), loose),
    ]
    if custom:
        return checks
    checks.append(Check("limits", book.excess() / book.volume, TOLERANCE))
    checks.append(
        Check("best_reply", np.hstack([book.worst_reply(printed), book.unpriced(printed)]), loose)
    )
    checks.append(Check("no_arbitrage", book.arbitrage(printed), loose))
    return checks


class _Book:
    """The result tables as arrays of periods by members."""

    def __init__(self, market: WelfareMarket, result: Result) -> None:
        self.market, self.sides = market, (market.sellers, market.buyers)
        periods, areas = len(market.periods), len(market.areas)
        present = np.hstack([side.present for side in self.sides])

        def players(column: str) -> list[np.ndarray]:
            values = np.zeros(present.shape)
            values[present] = result.tables["players"][column].to_numpy()
            return np.split(values, [len(market.sellers.names)], axis=1)

        def table(name: str, column: str) -> np.ndarray:
            return result.tables[name][column].to_numpy().reshape(periods, -1)

        self.kwh, self.intra, self.inter = map(players, ("kwh", "intra_kwh", "inter_kwh"))
        self.result, self.present = result, present
        self.payment, self.surplus = players("payment"), players("surplus")
        self.paid = np.hstack(self.payment).sum(axis=1, keepdims=True)
        self.bought, self.sold = table("areas", "import_kwh"), table("areas", "export_kwh")
        self.net_export = table("areas", "net_export_kwh")
        self.flow = table("links", "kwh") if market.links is not None else np.empty((periods, 0))
        self.capacity = np.empty(0) if market.links is None else market.links["max_kwh"].to_numpy()
        prices = table("prices", "price")
        self.first = prices[:, :areas]
        self.last = self.first
        if prices.shape[1] > areas:
            self.last = np.broadcast_to(prices[:, areas:], self.first.shape)

        volume = np.maximum(*(kwh.sum(axis=1, keepdims=True) for kwh in self.kwh))
        self.size = market.usual_kwh
        self.volume = np.maximum(volume, self.size)
        highest = np.fmax.reduce(np.abs(prices), axis=1, keepdims=True)
        self.price = np.fmax(highest, market.usual_price)

    def mislabelled(self) -> int:
        market, tables = self.market, self.result.tables
        when, who = np.nonzero(self.present)
        counts, areas = [len(side.names) for side in self.sides], np.array(market.areas, object)
        players = {
            "player": np.array([name for side in self.sides for name in side.names], object)[who],
            "side": np.array(["seller", "buyer"], object).repeat(counts)[who],
            "area": areas[np.concatenate([side.area for side in self.sides])][who],
        }
        width = len(tables["prices"]) // len(market.periods)
        step = 1 + (np.arange(width) >= len(areas))
        priced = tables["prices"].fillna({"area": areas[0]})
        wrong = labels(tables["players"], market.periods[when])
        wrong += labels(tables["players"], None, **players)
        wrong += labels(tables["areas"], market.periods, area=areas)
        wrong += labels(priced, market.periods, step=step, area=np.resize(areas, width))
        if market.links is not None:
            wrong += labels(tables["links"], market.periods, **market.links)
        return wrong

    def payments(self) -> list[float]:
        """Each player's, from its energy in each step and that step's price."""
        faults = []
        for k, side in enumerate(self.sides):
            parts = (self.intra[k], self.first), (self.inter[k], self.last)
            earned = side.sign * sum(np.where(e == 0, 0, e * p[:, side.area]) for e, p in parts)
            surplus = np.where(side.present, earned - side.cost(self.kwh[k]), 0)
            size = self.volume * self.price + np.abs(side.fixed)
            faults += [apart(self.payment[k], -earned, size), apart(self.surplus[k], surplus, size)]
        return faults

    def totals(self, printed: bool, custom: bool) -> list[float]:
        market, metrics, areas = self.market, self.result.metrics, len(self.market.areas)
        supply, demand = (s.by_area(k, areas) for s, k in zip(self.sides, self.kwh, strict=True))
        costs = [side.cost(kwh) for side, kwh in zip(self.sides, self.kwh, strict=True)]
        buy, sell = np.zeros(2) if market.tariffs is None else market.tariffs[:, :, None]
        welfare = (self.sold * sell - self.bought * buy).sum() - sum(c.sum() for c in costs)
        money = (self.volume * self.price).sum() + sum(np.abs(c).sum() for c in costs)
        faults = [
            figures(self.result.tables["areas"], self.volume, supply_kwh=supply, demand_kwh=demand),
            figures(metrics, self.volume.sum(), traded_kwh=(supply - self.sold).sum()),
            figures(metrics, money, welfare=welfare),
        ]
        if "first_step_welfare" in metrics and not custom:
            # Each area balances alone, so its welfare is what its players gain at its price.
            first = sum(side.best_surplus(np.nan_to_num(self.first)).sum() for side in self.sides)
            faults.append(figures(metrics, money, first_step_welfare=first))
        if printed:
            second = sum(
                (s.cost(k) - s.fixed).sum() for s, k in zip(self.sides, self.inter, strict=True)
            )
            faults.append(figures(metrics, money, booked_welfare=first - second))
        return faults

    def unpriced(self, printed: bool) -> np.ndarray:
        """A price may be missing only where no player could answer to one."""
        slacks = []
        for side, kwh in zip(self.sides, self.kwh, strict=True):
            slacks.append(np.isnan(self.first[:, side.area]) * (side.most - side.least))
            if not printed:  # whose second step is open to some players only
                slacks.append(np.isnan(self.last[:, side.area]) * (side.most - kwh))
        return np.hstack(slacks) / self.size

    def imbalance(self) -> np.ndarray:
        areas = len(self.market.areas)
        supply, demand = (s.by_area(k, areas) for s, k in zip(self.sides, self.kwh, strict=True))
        gaps = [
            supply + self.bought - demand - self.sold - self.net_export,
            self.net_export.sum(axis=1, keepdims=True),
            *(self.kwh[k] - self.intra[k] - self.inter[k] for k in (0, 1)),
        ]
        if self.market.links is not None:
            left = self.net_export.copy()
            np.subtract.at(left.T, self.market.link_ends[0], self.flow.T)
            np.add.at(left.T, self.market.link_ends[1], self.flow.T)
            gaps.append(left)
        return np.abs(np.hstack(gaps)).max(axis=1, keepdims=True)

    def money_imbalance(self, custom: bool) -> np.ndarray:
        """What players pay goes to other players, the retailer, or the links as congestion rent."""
        owed = -np.nansum(self.net_export * self.last, axis=1, keepdims=True)
        tariffs = np.zeros(2) if self.market.tariffs is None else self.market.tariffs[:, :, None]
        # A customised limit on the retailer earns a rent too, up to the price of either step.
        rates = [tariffs, *([(self.first,) * 2, (self.last,) * 2] if custom else [])]
        bills = np.array([self.bought * buy - self.sold * sell for buy, sell in rates])
        least, most = (f.reduce(bills).sum(axis=1, keepdims=True) for f in (np.fmin, np.fmax))
        gap = self.paid - owed
        unpriced = np.isnan(self.paid) & np.isnan(self.first).any(axis=1, keepdims=True)
        return np.where(unpriced, 0.0, np.maximum(least - gap, gap - most))

    def excess(self) -> np.ndarray:
        over = [np.abs(self.flow) - self.capacity, -self.bought, -self.sold]
        for side, kwh in zip(self.sides, self.kwh, strict=True):
            over += [kwh - side.most, side.least - kwh]
        return np.hstack(over).max(axis=1, keepdims=True)

    def worst_reply(self, printed: bool) -> np.ndarray:
        faults = []
        for k, side in enumerate(self.sides):
            first, last = self.first[:, side.area], self.last[:, side.area]
            if printed:
                joined = (side.by_area(self.inter[k], len(self.market.areas)) > 0)[:, side.area]
                slack = np.where(joined, side.most - self.intra[k], 0)
                faults.append(self._regret(side, self.intra[k], first, side.least, side.most))
                faults.append(self._regret(side, self.inter[k], last, np.zeros(1), slack))
            else:  # over two steps, each player follows the better of its two prices
                price = side.sign * np.fmax(side.sign * first, side.sign * last)
                faults.append(self._regret(side, self.kwh[k], price, side.least, side.most))
        return np.hstack(faults)

    def arbitrage(self, printed: bool) -> np.ndarray:
        """No link or retailer is left idle at a profit, or used at a loss."""
        start, end = self.market.link_ends
        rise = self.last[:, end] - self.last[:, start]
        faults = [self._unused(rise, self.flow + self.capacity, self.capacity - self.flow)]
        if self.market.links is None:  # then any amount can pass between areas
            faults.append(np.nan_to_num(np.abs(self.last - self.last[:, :1])) / self.price)
        if self.market.tariffs is not None:
            buy, sell = self.market.tariffs[:, :, None]
            price = self.first if printed else self.last
            faults.append(self._unused(price - buy, self.bought, np.inf))
            faults.append(self._unused(sell - price, self.sold, np.inf))
        return np.hstack(faults)

    def _regret(
        self, side: Side, kwh: np.ndarray, price: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> np.ndarray:
        return self._unused(side.sign * (price - side.marginal_price(kwh)), kwh - least, most - kwh)

    def _unused(self, gain: np.ndarray, down: np.ndarray, up: np.ndarray | float) -> np.ndarray:
        """Zero if one more kWh gains nothing, or if there is no slack to move toward the gain."""
        slack = np.where(gain > 0, up, down) / self.size
        return np.minimum(np.nan_to_num(np.abs(gain)) / self.price, slack)
