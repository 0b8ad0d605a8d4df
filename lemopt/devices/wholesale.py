"""Trade with the upstream grid: its table of prices, and what an import costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import Panel, per_period
from lemopt.data.schema import ANY_PERIOD, Table, number, text
from lemopt.devices.offers import Rows, filled, weight

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

CURVE = ("alpha_p", "alpha_q", "fixed_cost")
RANGE = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")

PRICES = Table(
    "prices",
    "Wholesale prices at the slack bus",
    (
        ANY_PERIOD,
        number("price_p", "per kWh", "Paid for energy from the upstream grid"),
        number(
            "price_q",
            "per kvarh",
            "Paid for reactive energy; a tenth of `price_p` without it",
            required=False,
        ),
        number(
            "export_price",
            "per kWh",
            "Earned for reverse flow, at most `price_p`; `price_p` without it",
            required=False,
        ),
        weight("alpha_p", "kW", "Cost of the squared import"),
        weight("alpha_q", "kvar", "Cost of the squared reactive import"),
        number("fixed_cost", "per h", "A cost that no dispatch changes", required=False),
        number("p_min_kw", "kW", "Least import; negative to allow export", required=False),
        number("p_max_kw", "kW", "Most import", required=False),
        number("q_min_kvar", "kvar", "Least reactive import", required=False),
        number("q_max_kvar", "kvar", "Most reactive import", required=False),
    ),
    key=("period",),
    ordered=(("export_price", "price_p"), RANGE[:2], RANGE[2:]),
    every_period=True,
    of_prices=True,
)
PRICES_BY_SOURCE = replace(
    PRICES,
    doc="Wholesale prices at the sources",
    columns=(
        ANY_PERIOD,
        text("source", "Without it, a row holds for each source", required=False),
        *PRICES.columns[1:],
    ),
    key=("period", "source"),
)


@dataclass(frozen=True, eq=False)
class Wholesale:
    """The table's columns. Each array is periods by sources."""

    price_p: np.ndarray
    price_q: np.ndarray
    export_price: np.ndarray
    alpha_p: np.ndarray
    alpha_q: np.ndarray
    fixed_cost: np.ndarray
    p_min_kw: np.ndarray
    p_max_kw: np.ndarray
    q_min_kvar: np.ndarray
    q_max_kvar: np.ndarray

    @classmethod
    def of(cls, column: Callable[[str], np.ndarray]) -> Wholesale:
        """`column` gives the named column's array, with NaN where it is not given."""
        price = column("price_p")
        defaults = {"price_q": price / 10, "export_price": price}
        defaults |= dict.fromkeys(("alpha_p", "alpha_q", "fixed_cost"), 0.0)
        defaults |= dict.fromkeys(("p_min_kw", "q_min_kvar"), -np.inf)
        defaults |= dict.fromkeys(("p_max_kw", "q_max_kvar"), np.inf)
        return cls(price, **{name: filled(column(name), at) for name, at in defaults.items()})

    @classmethod
    def read(cls, instance: Instance, periods: pd.Index, sources: list[str]) -> Wholesale:
        """A row holds until the next."""
        prices = instance.tables["prices"]
        own = pd.Index(prices["period"].unique()).sort_values() if "period" in prices else periods

        def column(name: str) -> np.ndarray:
            if "source" in prices and prices["source"].notna().any():
                return Panel.of(prices, "source", own, sources).values(name)
            return per_period(prices, name, own)[:, None].repeat(len(sources), 1)

        return cls.of(column).during(own.get_indexer(periods, "ffill"))

    def during(self, rows: Rows) -> Wholesale:
        return Wholesale(**{name: values[rows] for name, values in vars(self).items()})

    def at_no_cost(self) -> Wholesale:
        costs = ("price_p", "price_q", "export_price", *CURVE)
        return replace(self, **dict.fromkeys(costs, 0 * self.price_p))

    def unbounded(self) -> Wholesale:
        endless = np.full(self.price_p.shape, np.inf)
        return replace(self, **{name: -endless if "min" in name else endless for name in RANGE})

    @property
    def mean_price(self) -> np.ndarray:
        """Over the sources: of a kWh, and then of a kvarh, each as a column."""
        return np.stack([self.price_p, self.price_q]).mean(axis=-1, keepdims=True)

    @property
    def two_prices(self) -> bool:
        """Whether export ever earns less than import costs."""
        return bool((self.export_price < self.price_p).any())

    @property
    def bounded(self) -> bool:
        return any(np.isfinite(getattr(self, name)).any() for name in RANGE)

    @property
    def terms(self) -> list[str]:
        """The fields that a model needs: the prices, and such others as are in use."""
        curved = any(getattr(self, name).any() for name in CURVE)
        optional = ("export_price",) * self.two_prices + CURVE * curved + RANGE * self.bounded
        return ["price_p", "price_q", *optional]

    def cost(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """Of an hour in each period."""
        cost = np.maximum(self.price_p * p_kw, self.export_price * p_kw) + self.price_q * q_kvar
        cost += self.alpha_p * p_kw**2 + self.alpha_q * q_kvar**2 + self.fixed_cost
        return cost.sum(axis=1)

    def beyond(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """How far the import is outside its range, in kW or kvar."""
        p, q = (p_kw - self.p_max_kw, self.p_min_kw - p_kw), (q_kvar - self.q_max_kvar,)
        return np.max([*p, *q, self.q_min_kvar - q_kvar], axis=0)

    def regret(
        self, kva: np.ndarray, price: np.ndarray, usual: np.ndarray, total_kva: float
    ) -> float:
        """The most that a source both gains from a move at its price and is free to move."""
        p, q = kva.real, kva.imag
        gain_p = price.real - 2 * self.alpha_p * p
        gain_q = price.imag - 2 * self.alpha_q * q - self.price_q
        up, down = self.p_max_kw - p, p - self.p_min_kw
        moves = (
            (gain_p - self.price_p, up),
            (gain_p - self.export_price, np.minimum(up, -p)),
            (self.export_price - gain_p, down),
            (self.price_p - gain_p, np.minimum(down, p)),
            (gain_q, self.q_max_kvar - q),
            (-gain_q, q - self.q_min_kvar),
        )
        return float(np.max([np.minimum(gain / usual, kw / total_kva) for gain, kw in moves]))

    def outside(self, kva: np.ndarray, noise: float, sources: list[str]) -> str:
        """Words for the complex import that is furthest outside its range, if any is."""
        beyond = self.beyond(kva.real, kva.imag)
        if not beyond.max() > noise:
            return ""
        at = int(beyond.argmax())
        return (
            f"No dispatch was found within the range in prices. {sources[at % len(sources)]} would "
            f"supply {kva.flat[at].real:.6g} kW and {kva.flat[at].imag:.6g} kvar without it, which "
            f"is {beyond.max():.4g} outside."
        )


def add_wholesale(
    m: ConcreteModel, data: dict[str, np.ndarray], sources: list[str] | None, two_prices: bool
) -> None:
    """Its part of (16), with the Params that are in `data`.

    The import is `import_p` and `import_q`. With `sources`, those are the totals of `source_p` and
    `source_q`, and all is indexed by source.
    """
    import pyomo.environ as pyo

    index: list[Any] = []
    keys: list[Any] = [*sources] if sources else [None]  # Pyomo's index of a scalar
    if sources:
        m.sources = pyo.Set(initialize=sources)
        index = [m.sources]
    for name in ("price_p", "price_q", "export_price", *CURVE, *RANGE):
        if name in data:
            values = dict(zip(keys, data[name].tolist(), strict=True))
            m.add_component(name, pyo.Param(*index, initialize=values, mutable=True))
    p, q = pyo.Var(*index), pyo.Var(*index)
    if sources:
        m.source_p, m.source_q = p, q
        m.import_p, m.import_q = (pyo.Expression(expr=sum(v.values())) for v in (p, q))
    else:
        m.import_p, m.import_q = p, q
    cost = sum(m.price_p[s] * p[s] + m.price_q[s] * q[s] for s in keys)
    for s in keys:
        if "alpha_p" in data:
            cost += m.alpha_p[s] * p[s] ** 2 + m.alpha_q[s] * q[s] ** 2 + m.fixed_cost[s]
        if "p_min_kw" in data:
            p[s].bounds = m.p_min_kw[s], m.p_max_kw[s]
            q[s].bounds = m.q_min_kvar[s], m.q_max_kvar[s]
    if two_prices:  # `markdown` is what reverse flow earns less than at price_p
        m.markdown = pyo.Var(*index, bounds=(0, None))

        @m.Constraint(*index)
        def export_markdown(m: ConcreteModel, s: str | None = None) -> Any:
            return m.markdown[s] + (m.price_p[s] - m.export_price[s]) * p[s] >= 0

        cost += sum(m.markdown.values())
    m.wholesale_cost = pyo.Expression(expr=cost)
