"""Checks of the result tables against the input. Faults count as shares of the bids' size."""

import numpy as np

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.result import Check
from lemopt.markets.secondary import budget
from lemopt.markets.secondary.inputs import INJECTION, PRICE, Bids, SecondaryMarket, Setpoints
from lemopt.markets.secondary.results import FLEX, IMBALANCE, METERED, SETPOINT, TARIFF, Tables
from lemopt.markets.secondary.scores import NOISE, SMALLEST_SHARE

TOLERANCE = 1e-6


def read(tables: Tables, table: str, columns: str | tuple[str, str], width: int) -> np.ndarray:
    """A column by period and name, or a pair of columns by period, name and power."""
    if isinstance(columns, str):
        return tables[table][columns].to_numpy().reshape(-1, width)
    return tables[table][list(columns)].to_numpy().reshape(-1, width, 2)


class Audit:
    """The tables `assets` and `operators` as arrays, beside the input for the same periods."""

    def __init__(self, market: SecondaryMarket, setpoints: Setpoints, tables: Tables) -> None:
        self.market, self.tables, self.assets = market, tables, market.assets
        self.power, self.flex, self.tariff = (
            read(tables, "assets", pair, len(self.assets.names))
            for pair in (INJECTION, FLEX, TARIFF)
        )
        self.bids: Bids = market.bids[: len(self.power)]
        self.setpoints = setpoints[: len(self.power)]
        self.size = np.maximum(self.assets.total(self.bids.size).sum(axis=-1, keepdims=True), 1.0)

    def operators(self, columns: str | tuple[str, str]) -> np.ndarray:
        return read(self.tables, "operators", columns, len(self.assets.buses))

    def settlement(self) -> list[Check]:
        """What holds under every design: the bids, and the balance of energy and of money."""
        assets, orders, hours = self.assets, self.setpoints, self.market.hours
        headroom = np.minimum(self.power - self.bids.low, self.bids.high - self.power)
        outside = np.maximum(self.flex - headroom, -self.flex) / assets.spread(self.size)
        unbalanced = assets.total(self.power) - orders.power - self.operators(IMBALANCE)
        unpaid = [
            self.operators("revenue") / hours - (orders.price * orders.power).sum(axis=-1),
            self.operators("payments") / hours
            - assets.total(self.tariff * self.power).sum(axis=-1),
        ]
        return [
            Check("bid_ranges", outside, TOLERANCE),
            Check("energy_balance", np.abs(unbalanced) / self.size, TOLERANCE),
            Check("money_balance", np.abs(unpaid) / self.size[..., 0], TOLERANCE),
            Check("inputs", self._copies(), 1e-12),
        ]

    def _copies(self) -> list[float]:
        """The columns that repeat the input."""
        assets, bids, tables = self.assets, self.bids, self.tables
        periods = self.market.periods[: len(self.power)]
        given = {"bid_p_kw": bids.baseline, "bid_p_min_kw": bids.low, "bid_p_max_kw": bids.high}
        faults = [
            labels(tables["assets"], periods, asset=assets.names, **assets.naming(assets.operator)),
            labels(tables["operators"], periods, **assets.naming()),
            figures(tables["assets"], 1, **{name: kw[..., 0] for name, kw in given.items()}),
            apart(self.operators(SETPOINT), self.setpoints.power),
            apart(self.operators(PRICE), self.setpoints.price),
        ]
        if self.market.metered is not None:
            metered = read(tables, "assets", METERED, len(assets.names))
            faults.append(apart(metered, self.market.metered[: len(periods)]))
        return faults

    def totals(self, metrics: dict[str, float]) -> Check:
        assets, orders, hours, kw = (
            self.assets,
            self.setpoints,
            self.market.hours,
            self.power[..., 0],
        )
        missed, earned = assets.total(self.power) - orders.power, (self.tariff * self.power).sum(-1)
        usual = max(abs(orders.price).max(), abs(self.tariff).max()) or 1.0
        money, weights = hours * usual * self.size.sum(), abs(kw) if kw.any() else None
        draws = (kw < 0) | ((kw == 0) & (self.bids.baseline[..., 0] <= 0))
        cost = -hours * (orders.price * missed).sum(axis=-1)
        expected = {
            "operator_surplus": hours * ((orders.price * orders.power).sum() - earned.sum()),
            "deficit": self.operators("deficit").sum(),
            "imbalance_cost": cost.sum(),
        }
        means = {
            "mean_price_p": np.average(assets.spread(orders.price)[..., 0], weights=weights),
            "mean_tariff_p": np.average(self.tariff[..., 0], weights=weights),
        }
        for name, side in (("loads_pay_per_kwh", draws), ("generators_earn_per_kwh", ~draws)):
            means[name] = earned[side].sum() / kw[side].sum() if kw[side].any() else np.nan
        faults = [
            figures(metrics, money, **expected),
            *(apart(metrics[name], mean, usual + abs(mean)) for name, mean in means.items()),
            figures(metrics, money / usual, imbalance_kwh=hours * abs(missed[..., 0]).sum()),
            apart(self.operators("imbalance_cost"), cost, hours * usual * self.size[..., 0]),
        ]
        return Check("totals", faults, TOLERANCE)

    def scores(self) -> Check:
        """(8) to (11), from the schedules, the readings and each score before."""
        assets, count = self.assets, len(self.assets.names)
        metered, after = (read(self.tables, "assets", name, count) for name in (METERED, "score"))
        above, below = metered - (self.power + self.flex), (self.power - self.flex) - metered
        divisor = np.max([abs(self.power), SMALLEST_SHARE * self.bids.size], axis=0).clip(NOISE)
        error = np.nan_to_num(np.maximum(above, below) / divisor)
        error *= abs(error) > NOISE
        error /= assets.spread(assets.total(error**2) ** 0.5).clip(NOISE)
        before = np.vstack([assets.score, after[:-1]])
        return Check("scores", abs(after - (before - error.sum(axis=-1) / 2).clip(0, 1)), 1e-5)

    def rules(self) -> list[Check]:
        """What an operator's clearing promises."""
        assets, orders, rules = self.assets, self.setpoints, self.market.rules
        reach = np.clip(orders.power, assets.total(self.bids.low), assets.total(self.bids.high))
        checks = [
            Check("least_imbalance", abs(assets.total(self.power) - reach) / self.size, TOLERANCE),
            Check("tariff_cap", np.maximum(self.tariff - rules.price_cap, -self.tariff), 1e-12),
        ]
        checks.append(self.scores())
        return checks if rules.budget == "none" else [*checks, self._budget()]

    def stages(self, allowances: np.ndarray | None = None) -> Check:
        """Each goal, worked out from the schedule, is as reported and within ε of its best."""
        assets, bids, rules, x = self.assets, self.bids, self.market.rules, self.power
        after = read(self.tables, "assets", "score", len(assets.names))
        score = np.vstack([assets.score, after[:-1]])[..., None]
        committed = x**2 if self.market.exact else (bids.low + bids.high) * x - bids.low * bids.high
        size, squared = self.size[..., 0], rules.commitment == "squared"
        weight = np.maximum(assets.total(assets.beta).sum(axis=-1), 1.0)
        goals = {
            "commitment": (-score * (committed if squared else x), size**2 if squared else size),
            "cost": (self.tariff * x, size * max(rules.price_cap, 0.1)),
            "flexibility": (-self.flex, size),
            "disutility": (assets.beta * (x - bids.baseline) ** 2, weight * size**2),
        }
        stages = self.tables["stages"]
        names = [name for name in goals if name != "cost" or self.market.sets_tariffs]
        places = assets.naming(np.arange(len(assets.buses)).repeat(len(names)))
        places["stage"] = np.tile(names, len(assets.buses))
        if wrong := labels(stages, self.market.periods[: len(x)], **places):
            return Check("stages", wrong, TOLERANCE)
        headroom = np.minimum(x - bids.low, bids.high - x)
        faults = [assets.total(abs(self.flex - headroom)).sum(axis=-1) / size]
        for stage, rows in self.tables["stages"].groupby("stage", sort=False):
            terms, usual = goals[stage]
            value = assets.total(terms).sum(axis=-1)
            best, final = (rows[name].to_numpy().reshape(value.shape) for name in ("best", "final"))
            faults += [
                abs(value - final) / usual,
                (value - best - rules.epsilon * abs(best)) / usual,
                (best - value) / usual,
            ]
            if stage == "commitment" and not (self.market.exact and squared):
                excess = (best - self._least_commitment(score)) / usual
                faults += [-excess, excess * self._is_solvent(allowances)]
        return Check("stages", faults, TOLERANCE)

    def _least_commitment(self, score: np.ndarray) -> np.ndarray:
        """The first goal's best in closed form: the steepest assets take the set point first."""
        assets, low, high = self.assets, self.bids.low, self.bids.high
        squared = self.market.rules.commitment == "squared"
        slope = score * (low + high if squared else np.ones_like(low))
        order = np.lexsort((-slope, np.broadcast_to(assets.operator[:, None], low.shape)), axis=1)
        slope, headroom = (np.take_along_axis(values, order, 1) for values in (slope, high - low))
        whole = assets.total(headroom)
        ahead = headroom.cumsum(axis=1) - headroom - assets.spread(whole.cumsum(axis=1) - whole)
        taken = np.clip(
            assets.spread(self.setpoints.power - assets.total(low)) - ahead, 0, headroom
        )
        return -assets.total(score * (low**2 if squared else low) + slope * taken).sum(axis=-1)

    def _is_solvent(self, allowances: np.ndarray | None) -> np.ndarray | bool:
        """Where any schedule is affordable, so that the budget cannot hold the first goal back."""
        if not self.market.has_budget:
            return True
        orders, rules = self.setpoints, self.market.rules
        earned = orders.price * orders.power
        left = earned - self.assets.total(self.tariff * self.power)
        opens = budget.openings(orders.renewed, rules.budget)
        start = np.maximum.accumulate(np.where(opens, np.arange(len(opens))[:, None], 0))
        before = left.cumsum(axis=0) - left
        owed = np.minimum(before - np.take_along_axis(before, start[..., None], 0), 0)
        allowed = earned + owed if allowances is None else allowances
        return (allowed >= rules.price_cap * self.assets.total(self.power).clip(max=0)).all(-1)

    def _budget(self) -> Check:
        """In each budget, revenue and the reported deficit cover the payments for P and for Q."""
        orders, hours = self.setpoints, self.market.hours
        opens = budget.openings(orders.renewed, self.market.rules.budget)
        starts = np.flatnonzero(opens.T)

        def by_budget(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(np.swapaxes(values, 0, 1).reshape(opens.size, -1), starts)

        overspent = self.assets.total(self.tariff * self.power) - orders.price * orders.power
        lacking = by_budget(overspent).clip(0).sum(axis=1, keepdims=True)
        unreported = lacking - by_budget(self.operators("deficit")) / hours
        usual = by_budget(self.size) * max(self.market.rules.price_cap, 1.0)
        return Check("budget", np.abs(unreported) / usual, TOLERANCE)
