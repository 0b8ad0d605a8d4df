"""The one audit by AC power flow, of a schedule that may not have heeded the grid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lemopt.grid.connected import Dispatch, Flow, Grid, NetworkFlow
from lemopt.grid.limits import breach_warnings

BATCH_CELLS = 2_000_000  # periods times nodes whose state is held at once


class Findings(NamedTuple):
    periods: pd.DataFrame  # import_kw, loss_kw, the extremes, and the number of violations
    violations: pd.DataFrame
    unsolved: pd.Index  # the periods that have no power flow
    # By interval, and then by voltage or by line.
    lowest_v_pu: np.ndarray
    highest_v_pu: np.ndarray
    loading_pct: np.ndarray

    @property
    def extremes(self) -> pd.DataFrame:
        return self.periods.filter(regex="^(min|max)_")

    @property
    def metrics(self) -> dict[str, float]:
        worst = {n: v.min() if n == "min_v_pu" else v.max() for n, v in self.extremes.items()}
        return {"violations": int(self.periods["violations"].sum())} | worst

    @property
    def warnings(self) -> list[str]:
        return breach_warnings(self.violations, self.unsolved)


def flows(grid: Grid, dispatch: Dispatch) -> Iterator[tuple[slice, Flow]]:
    """Some periods at a time."""
    size = max(BATCH_CELLS // len(grid.voltage_bus), 1)
    for rows in (slice(first, first + size) for first in range(0, len(dispatch["power"]), size)):
        yield rows, grid.flow({name: cells[rows] for name, cells in dispatch.items()})


def audit(grid: Grid, periods: pd.Index, dispatch: Dispatch, step: int) -> Findings:
    """An interval has `step` periods."""
    interval, by_period, broken = np.arange(len(periods)) // step, [], []
    lowest, highest = np.full((2, interval[-1] + 1, len(grid.voltage_bus)), np.nan)
    fullest = np.full((interval[-1] + 1, len(grid.lines)), np.nan)
    for rows, flow in flows(grid, dispatch):
        v_pu, loading = flow.v_pu, flow.loading_pct
        broken.append(flow.violations(periods[rows]))
        counts = np.bincount(periods[rows].get_indexer(broken[-1]["period"]), None, len(v_pu))
        columns = {
            "import_kw": flow.import_kva.real,
            "loss_kw": flow.loss_kw.sum(axis=1),
            "min_v_pu": v_pu.min(axis=1),
            "max_v_pu": v_pu.max(axis=1),
            "max_loading_pct": np.fmax.reduce(loading, axis=1, initial=np.nan),
            "violations": counts + ~flow.converged,
        }
        if isinstance(flow, NetworkFlow):
            columns["max_unbalance_pct"] = flow.unbalance_pct
        by_period.append(pd.DataFrame(columns))
        own, starts = np.unique(interval[rows], return_index=True)
        extremes = (lowest, np.fmin, v_pu), (highest, np.fmax, v_pu), (fullest, np.fmax, loading)
        for found, extreme, cells in extremes:
            found[own] = extreme(found[own], extreme.reduceat(cells, starts))
    table, violations = (pd.concat(parts, ignore_index=True) for parts in (by_period, broken))
    unsolved = periods[table["import_kw"].isna().to_numpy()]
    return Findings(table, violations, unsolved, lowest, highest, fullest)
