"""A grid's limits, and how limits that cannot be met are relaxed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lemopt.errors import listing

ROUNDING = 1e-5  # of a limit: a market that runs at the limit may pass it by a solver's rounding
MARGIN = 1e-4  # of a limit: how far beyond the least breach a soft one moves
MET = 1e-6  # of a limit: a least breach below this is none
NOT_ENFORCED = "no limit is enforced, and the table violations lists those that break"
FEW = 6  # broken limits, up to which each gets a try of its own at being met

# From a weight for each limit in each period, what is measured at the dispatch with the least
# weighted breach, or None if there is none. An infinite weight holds a limit, and 0 lifts it.
Minimise = Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Limits:
    """A grid's limits in a row. What is `measured` against them is periods by limits."""

    kind: np.ndarray  # the column that states it, such as v_min_pu
    name: np.ndarray  # its bus or line
    allowed: np.ndarray  # 0 or infinite where there is in effect no limit
    phase: np.ndarray | None = None

    @property
    def on_voltage(self) -> np.ndarray:
        return (self.kind == "v_min_pu") | (self.kind == "v_max_pu")

    @property
    def sign(self) -> np.ndarray:
        return np.where(self.kind == "v_min_pu", -1.0, 1.0)

    @property
    def lifted(self) -> np.ndarray:
        return np.where(self.sign < 0, 0.0, np.inf)

    def excess(self, measured: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
        """The share by which each limit is broken; negative where it is met."""
        allowed = self.allowed if allowed is None else allowed
        return self.sign * (measured / np.maximum(allowed, 1e-300) - 1)

    def violations(
        self, periods: pd.Index, measured: np.ndarray, tolerance: float = ROUNDING
    ) -> pd.DataFrame:
        """A row for each broken limit in each period. A line has one, for its fullest conductor."""
        excess = self.excess(measured)
        when, where = np.nonzero(excess > tolerance)
        table = pd.DataFrame(
            {
                "period": periods[when],
                "limit": pd.Series(self.kind[where], dtype=object),
                "name": pd.Series(self.name[where], dtype=object),
                "value": measured[when, where],
                "allowed": self.allowed[where],
            }
        )
        if self.phase is None:
            return table
        table["phase"] = self.phase[where]
        worst_first = table.iloc[np.argsort(-excess[when, where], kind="stable")]
        again = worst_first.duplicated(["period", "limit", "name"]).sort_index()
        return table[self.on_voltage[where] | ~again].reset_index(drop=True)

    def softened(self, start: np.ndarray, minimise: Minimise | None) -> np.ndarray:
        """What each limit allows, once those that cannot be met have moved past the least breach.

        `start` is measured where every device does as it wants. Limits that are met there stay
        met, so that none is broken to ease another. Without `minimise` there is nothing to choose.
        """
        least = start
        if minimise is not None and self._broken(start).any():
            least = self._least_breach(start, minimise)
        beyond = least * (1 + self.sign * MARGIN)
        return np.where(self.excess(least) > (MET if minimise else 0), beyond, self.allowed)

    def _broken(self, measured: np.ndarray) -> np.ndarray:
        return ~(self.excess(measured) <= MET)  # all of them where there is no power flow

    def _least_breach(self, start: np.ndarray, minimise: Minimise) -> np.ndarray:
        def attempt(measured: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
            found = minimise(np.where(self._broken(measured), weight, np.inf))
            return measured if found is None else found

        least = attempt(start, 1.0)
        # The least sum may give up a limit that could be met, to ease many that cannot.
        broken = self._broken(least).any(axis=0)
        labels = self.kind + " " + self.name
        if len(set(labels[broken])) > FEW:
            labels = self.kind
        groups = list(dict.fromkeys(labels[broken]))
        for group in groups if len(groups) > 1 else ():
            alone = attempt(least, 1.0 * (labels == group))
            if self._broken(alone).sum() < self._broken(least).sum():
                least = attempt(alone, 1.0)
        return least


def breach_warnings(
    broken: pd.DataFrame, unsolved: pd.Index | None = None, listed: bool = True
) -> list[str]:
    """One for each kind of limit in a table of violations, and one for periods with no flow."""
    warnings = []
    for limit, rows in broken.groupby("limit"):
        rows = rows.iloc[np.argsort(-abs(rows["value"] / rows["allowed"] - 1), kind="stable")]
        worst, periods = rows.iloc[0], rows["period"].nunique()
        on_voltage = limit in ("v_min_pu", "v_max_pu")
        what = "voltage limit of bus" if on_voltage else "thermal limit of line"
        when = f"{periods:,} periods. At worst, in period {worst['period']},"
        warnings.append(
            f"The outcome breaks the {what} {listing(rows['name'].unique())} in "
            f"{when if periods > 1 else f'period {worst.period}. At worst'} it reaches "
            f"{worst['value']:.4g}, where {limit} is {worst['allowed']:g}."
            + " See the table violations."
            * listed
        )
    if unsolved is not None and len(unsolved):
        warnings.append(
            f"The AC power flow has no solution in period {listing(unsolved)}: "
            "the feeder cannot carry this outcome."
        )
    return warnings


def shortfall_sentence(limit: str, rows: pd.DataFrame) -> str:
    """Of the violations of one kind of limit, which come with a `shortfall`, the worst first."""
    worst = rows.iloc[0]
    one, many = ("bus", "buses") if limit.startswith("v_") else ("line", "lines")
    unit = {"s_max_kva": "kVA", "i_max_a": "A"}.get(limit, "pu")
    others = rows["name"].unique()[1:]
    also = f"; also at {many if len(others) > 1 else one} {listing(others, 20)}"
    phase = f", phase {worst['phase']}," if "phase" in rows else ""
    return (
        f"{limit} is missed at {one} {worst['name']}{phase} in period {worst['period']}: "
        f"{worst['value']:.6g} {unit} is {worst['shortfall']:.4g} {unit} "
        f"{'below' if limit == 'v_min_pu' else 'above'} the limit of {worst['allowed']:.6g}"
        f"{also if len(others) else ''}."
    )


def with_shortfall(broken: pd.DataFrame) -> pd.DataFrame | None:
    return (
        broken.assign(shortfall=abs(broken["value"] - broken["allowed"])) if len(broken) else None
    )
