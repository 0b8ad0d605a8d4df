"""Both tiers as arrays, and the operators' bids as the primary market sees them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import Panel
from lemopt.devices.connections import Connections
from lemopt.devices.loads import Loads
from lemopt.devices.offers import Offer
from lemopt.grid.choice import on_network, positions_in
from lemopt.grid.market import GridMarket
from lemopt.grid.network.legs import in_order
from lemopt.markets.hierarchical.schema import ALPHA, HierarchicalSettings, periods_per_clearing
from lemopt.markets.horizon_settings import Horizon
from lemopt.markets.secondary.generate import flexible_bids
from lemopt.markets.secondary.inputs import Assets, Bids, SecondaryMarket


@dataclass(frozen=True)
class OperatorBids:
    """What operators offer the primary market. Arrays end in the axes (operator, power)."""

    baseline: np.ndarray
    low: np.ndarray
    high: np.ndarray
    alpha: np.ndarray

    @classmethod
    def stack(cls, bids: list["OperatorBids"]) -> "OperatorBids":
        return cls(
            **{name: np.stack([getattr(bid, name) for bid in bids]) for name in vars(bids[0])}
        )


@dataclass(frozen=True)
class HierarchicalMarket:
    secondary: SecondaryMarket
    primary: GridMarket  # with a row for each clearing. Its loads are the operators
    step: int  # the periods in one primary period
    alpha: np.ndarray
    settings: HierarchicalSettings

    @classmethod
    def of(cls, instance: Instance) -> "HierarchicalMarket":
        periods = instance.periods[: instance.settings.periods]
        assets = _assets(instance)
        secondary = SecondaryMarket.of(instance, periods, assets, _bids(instance, periods, assets))
        step, settings = periods_per_clearing(instance), instance.settings
        if settings.horizon_hours and settings.budget == "strict":  # (21) takes its place
            secondary = replace(secondary, rules=settings.model_copy(update={"budget": "horizon"}))
        alpha = np.full((len(assets.buses), 2), ALPHA)
        if (table := instance.tables.get("operators")) is not None:
            columns = table.set_index("bus")[["alpha_p", "alpha_q"]]
            alpha = columns.reindex(assets.sites["bus"], fill_value=ALPHA).to_numpy()
        primary = GridMarket.of(instance, step, len(periods))
        idle = Offer.fixed(np.zeros((len(primary.periods), len(alpha))))
        loads = Loads(
            assets.buses, Connections.of(assets.sites, positions_in(instance)), idle, idle
        )
        primary = primary.with_fleet(primary.fleet.map(lambda d: loads if type(d) is Loads else d))
        return cls(secondary, primary, step, alpha, settings)

    @property
    def operators(self) -> slice:
        """Their columns among the primary market's devices."""
        return self.primary.fleet.first(Loads)[1]

    @property
    def renewed(self) -> np.ndarray:
        """By period and operator, whether a new set point arrives."""
        starts = np.arange(len(self.secondary.periods)) % self.step == 0
        return np.broadcast_to(starts[:, None], (len(starts), len(self.alpha)))

    @property
    def horizon(self) -> Horizon | None:
        return Horizon.of(self.settings, 60 * self.primary.hours)

    def whole_ranges(self) -> OperatorBids:
        """For each primary clearing, the plain sums of the assets' bids."""
        assets, bids = self.secondary.assets, self.secondary.bids[:: self.step]
        baseline, low, high = map(assets.total, (bids.baseline, bids.low, bids.high))
        return OperatorBids(baseline, low, high, np.broadcast_to(self.alpha, low.shape))

    def with_bids(self, primary: GridMarket, bids: OperatorBids) -> GridMarket:
        """A net load has the disutility (15), and a net generator the cost (16).

        A load that wants to draw nothing has exactly that cost, so one device serves for both.
        """
        assets = self.secondary.assets
        beta = assets.total(assets.beta) / assets.total(np.ones_like(assets.beta))
        generates = bids.baseline[..., :1] > 0
        wanted = np.where(generates, 0.0, -bids.baseline)
        weight = np.where(generates, bids.alpha, beta)
        p, q = (
            Offer.of(-bids.high[..., k], -bids.low[..., k], wanted[..., k], weight=weight[..., k])
            for k in range(2)
        )
        return primary.changed(lambda d: replace(d, p=p, q=q) if type(d) is Loads else d)


def as_pairs(kva: np.ndarray) -> np.ndarray:
    """With a last axis of P and Q, as the secondary market has it."""
    return np.stack([kva.real, kva.imag], axis=-1)


def _assets(instance: Instance) -> Assets:
    rows = instance.tables["assets"]
    if not on_network(instance):
        return Assets.of(rows)
    at = Connections.of(rows, positions_in(instance))
    phases = list(map(in_order, at.phases, at.connection))
    return Assets.of(rows.assign(phases=phases, connection=at.connection), ("phases", "connection"))


def _bids(instance: Instance, periods: pd.Index, assets: Assets) -> Bids:
    tables, settings = instance.tables, instance.settings
    if "bids" in tables:
        return Bids.of(tables["bids"], periods, assets)
    rows = tables["assets"].set_index("asset").loc[assets.names]
    factor = np.ones((len(periods), len(rows)))
    if (shaped := rows["profile"].notna().to_numpy()).any():
        profiles = Panel.of(tables["profiles"], "profile", periods)
        column = pd.Index(profiles.names).get_indexer(rows["profile"][shaped])
        factor[:, shaped] = profiles.values("factor")[:, column]
    baseline = factor[..., None] * rows[["p_kw", "q_kvar"]].to_numpy()
    return flexible_bids(assets, baseline, settings.max_flexibility, settings.seed)
