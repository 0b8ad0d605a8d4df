"""The outcome of clearing some periods, and the words for one that has no answer."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lemopt.data.result import USABLE, Result, worst_status
from lemopt.errors import listing
from lemopt.grid.limits import shortfall_sentence
from lemopt.solvers.dispatch import joined

_EXCESSES = {
    "demand_kw": ("demand", "kW"),
    "supply_kw": ("supply", "kW"),
    "demand_kvar": ("reactive demand", "kvar"),
    "supply_kvar": ("reactive supply", "kvar"),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one clearing. `values` has a row for each of its periods; it is empty with no answer."""

    periods: pd.Index
    status: str
    solver: str | None
    message: str = ""
    values: dict[str, np.ndarray] = field(default_factory=dict)
    objective: float = np.nan
    bound: float = np.nan  # the relaxation's objective
    recovered: bool = False  # re-solved as `ac`
    directed: bool = False  # re-solved with the batteries' directions fixed
    rolled: bool = False  # only the start of a plan, so it has no objective of its own
    broken: pd.DataFrame | None = None  # the limits missed, if infeasible or inexact
    described: bool = False  # whether the message already tells of those
    traces: tuple[Any, ...] = ()  # the course of each distributed solve

    @property
    def usable(self) -> bool:
        return self.status in USABLE

    def first(self, count: int) -> "Outcome":
        """The start of a plan, which has no objective of its own."""
        values = {name: rows[:count].copy() for name, rows in self.values.items()}
        own = replace(self, periods=self.periods[:count], status="feasible", values=values)
        return replace(own, objective=np.nan, bound=np.nan, rolled=True)


def begin_result(outcomes: list[Outcome]) -> Result:
    """With the worst status, and the reason and the `shortfalls` if that is not usable."""
    status = worst_status(outcome.status for outcome in outcomes)
    result = Result(status, solver=joined(outcome.solver for outcome in outcomes))
    if result.usable:
        return result
    worst = [outcome for outcome in outcomes if outcome.status == status]
    result.message = f"In {when(worst)}: {worst[0].message or 'No solution meets all limits.'}"
    if found := [outcome.broken for outcome in worst if outcome.broken is not None]:
        table = result.tables["shortfalls"] = pd.concat(found, ignore_index=True)
        if not worst[0].described:
            dispatch = "At its dispatch" if status == "inexact" else "At best"
            result.message += f" {dispatch}: {_describe(table)}"
        if status == "infeasible" and not table["limit"].isin(_EXCESSES).any():
            result.message += ' For prices all the same, set limits = "soft".'
    return result


def when(outcomes: list[Outcome]) -> str:
    """Their periods; of an infeasible horizon, only those in which a limit is missed."""
    periods: list[object] = []
    for outcome in outcomes:
        missed = outcome.broken if outcome.status == "infeasible" else None
        periods += list(outcome.periods if missed is None else missed["period"].unique())
    return f"period{'s' * (len(periods) > 1)} {listing(periods)}"


def _describe(table: pd.DataFrame) -> str:
    """One sentence for each kind of limit, with the worst place first."""
    sentences = []
    for limit, rows in table.sort_values("shortfall", ascending=False).groupby("limit"):
        worst = rows.iloc[0]
        if limit in _EXCESSES:
            what, unit = _EXCESSES[str(limit)]
            then = rows[rows["period"] == worst["period"]]
            places = listing(f"{r.name} ({r.shortfall:.6g} {unit})" for r in then.itertuples())
            sentences.append(
                f"The voltage collapses under the least {what}. To keep the limits, "
                f"{then['shortfall'].sum():.6g} {unit} must go in period {worst['period']}, "
                f"at buses {places}."
            )
        else:
            sentences.append(shortfall_sentence(str(limit), rows))
    return " ".join(sentences)
