"""What stands between the assets and the primary market: operators, or one of two baselines."""

from dataclasses import replace

import numpy as np

from lemopt.markets.hierarchical.device_bids import DevicePlan
from lemopt.markets.hierarchical.inputs import HierarchicalMarket, OperatorBids, as_pairs
from lemopt.markets.run import Run
from lemopt.markets.secondary.clearing import drafted
from lemopt.markets.secondary.inputs import Round
from lemopt.markets.secondary.lookahead import Lookahead, Outlook
from lemopt.markets.secondary.operators import Operators, Record
from lemopt.markets.secondary.scores import Responses

BASE_KW = 1000.0  # (19) adds a tariff to the coefficient of P², on the paper's base of 1 MVA


class TwoTier:
    def __init__(self, market: HierarchicalMarket, run: Run) -> None:
        self.market = market
        self.operators = Operators(market.secondary, market.renewed, run, bool(market.horizon))
        self.outlooks: dict[int, tuple[np.ndarray, Outlook]] = {}  # by the primary period of each
        self._run, self._due = run, 0
        if market.horizon:
            length = min(market.horizon.length, len(market.primary.periods))
            self._lookahead = Lookahead(market.secondary, length, run)
        self.record = self.operators.record
        self._setpoint: np.ndarray | None = None
        self._price = np.broadcast_to(
            market.primary.wholesale.mean_price[:, 0, 0], market.alpha.shape
        )

    def widest(self) -> OperatorBids:
        """For each primary clearing, bids that contain those still to be made."""
        return self.market.whole_ranges()

    def bid(self, plan: DevicePlan) -> OperatorBids:
        """(12), (18) and (19), from a clearing at the last prices that binds nobody."""
        market, record, now = self.market, self.record, self.record.done
        assets, anchor = market.secondary.assets, self._setpoint
        if anchor is None or market.settings.bid_anchor == "baseline":
            anchor = assets.total(market.secondary.bids.baseline[now])
        planned = self._look_ahead(plan, anchor)
        data = self.operators.next_round(anchor, self._price)
        if planned is None or self._run.customize:  # whose changes the plan does not have
            draft = self.operators.clearing.clear(data)
        else:
            draft = drafted(market.secondary, data, planned)
        recent = slice(max(now - market.step, 0), now)
        weight = np.abs(np.concatenate([record.power[recent], draft.power[None]]))
        tariff = np.concatenate([record.tariff[recent], draft.tariff[None]])
        turnover, energy = (assets.total(v.sum(axis=0)) for v in (tariff * weight, weight))
        mean_tariff = np.divide(turnover, energy, out=np.zeros_like(energy), where=energy > 0)
        power, flex = assets.total(draft.power), assets.total(draft.flex)
        return OperatorBids(power, power - flex, power + flex, market.alpha + mean_tariff / BASE_KW)

    def _look_ahead(self, plan: DevicePlan, anchor: np.ndarray) -> np.ndarray | None:
        """Sets the credit of (21). Where (20) is due, gives its first injections."""
        market, operators = self.market, self.operators
        if (horizon := market.horizon) is None:
            return None
        assets, now = market.secondary.assets, self.record.done // market.step
        if now >= self._due:
            rows, rounds = horizon.rows(now, len(market.primary.periods)), []
            known = horizon.known(now, rows)
            for row, read in zip(rows, rows if known is None else known, strict=True):
                bids = market.secondary.bids[read * market.step]
                setpoint, price = (
                    as_pairs(v[row, market.operators]) for v in (plan.power, plan.price)
                )
                setpoint = np.where(np.isnan(setpoint), assets.total(bids.preferred), setpoint)
                rounds.append(Round(bids, operators.score, setpoint, price, 0 * setpoint))
            rounds[0] = replace(rounds[0], setpoint=anchor)
            carried = operators.carried() / market.step
            share = min(len(market.secondary.periods) / market.step - rows[-1], 1.0)
            self.outlooks[now] = carried, self._lookahead.plan(rounds, carried, share)
            self._due = now + horizon.binding(now, len(market.primary.periods))
        made, (_, outlook) = next(reversed(self.outlooks.items()))
        operators.credit = market.step * outlook.spare[now - made + 1 :].sum(axis=0)
        return outlook.power[0] if now == made else None

    def follow(self, setpoint: np.ndarray, price: np.ndarray) -> None:
        """Schedule the assets for the next period."""
        self._setpoint, self._price = setpoint, price
        self.operators.clear_next(setpoint, price)


class PrimaryOnly:
    """The paper's "without SMO": each bus offers all that its assets could do."""

    def __init__(self, market: HierarchicalMarket, run: Run) -> None:
        self.market = market
        self.record = Record.empty(market.secondary)
        self._responses = Responses(market.secondary)
        self._bids = self.widest()

    def widest(self) -> OperatorBids:
        return self.market.whole_ranges()

    def bid(self, plan: DevicePlan) -> OperatorBids:
        clearing = self.record.done // self.market.step
        return OperatorBids(**{name: rows[clearing] for name, rows in vars(self._bids).items()})

    def follow(self, setpoint: np.ndarray, price: np.ndarray) -> None:
        """Every asset at a bus moves by the same share of its headroom."""
        assets, bids = self.market.secondary.assets, self.market.secondary.bids[self.record.done]
        wanted = setpoint - assets.total(bids.preferred)
        headroom = np.where(assets.spread(wanted) > 0, bids.high, bids.low) - bids.preferred
        total = assets.total(headroom)
        share = np.divide(wanted, total, out=np.zeros_like(total), where=total != 0).clip(0, 1)
        self._write(bids.preferred + assets.spread(share) * headroom, assets.spread(price))

    def _write(self, power: np.ndarray, tariff: np.ndarray) -> None:
        flex = np.zeros_like(power)
        metered = self._responses.at(self.record.done, power, flex)
        self.record.add(power, flex, tariff, metered, self.market.secondary.assets.score)


class NoMarket(PrimaryOnly):
    """A retailer buys each primary period's mean baseline, and sells it at a flat price."""

    def widest(self) -> OperatorBids:
        secondary = self.market.secondary
        starts = np.arange(0, len(secondary.periods), self.market.step)
        counts = np.diff(starts, append=len(secondary.periods))
        mean = np.add.reduceat(secondary.assets.total(secondary.bids.preferred), starts)
        mean /= counts[:, None, None]
        return OperatorBids(mean, mean, mean, np.zeros_like(mean))

    def follow(self, setpoint: np.ndarray, price: np.ndarray) -> None:
        power = self.market.secondary.bids[self.record.done].preferred
        self._write(power, np.array([self.market.settings.retail_price, 0.0]))


DESIGNS: dict[str, type[TwoTier] | type[PrimaryOnly]] = {
    "two_tier": TwoTier,
    "primary_only": PrimaryOnly,
    "no_market": NoMarket,
}
