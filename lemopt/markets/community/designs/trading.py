"""The designs that another market clears: translate, call it, and read each member's trades."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pyomo.environ import ConcreteModel

from lemopt import registry
from lemopt.data.instance import Instance
from lemopt.data.result import Check, Result, worst_status
from lemopt.markets.community import translate
from lemopt.markets.community.designs.records import BUILT_IN
from lemopt.markets.community.designs.rules import merit_order
from lemopt.markets.community.inputs import Book, Position
from lemopt.markets.community.settlement import Settlement, Trades
from lemopt.markets.run import Run
from lemopt.solvers.dispatch import joined

BATCH_CELLS = 20_000  # periods times members in one call, so that memory does not grow with time

Sides = list[np.ndarray]  # by window and member: bought, sold, paid and earned


def _sums(book: Book, rows: pd.DataFrame, player: str, *values: pd.Series) -> Sides:
    """Each of the values, summed by window and member."""
    players, member = translate.players(book)
    cell = book.community.periods.get_indexer(rows["period"]) * book.deficit.shape[1]
    cell += member[pd.Index(players, dtype=object).get_indexer(rows[player])]
    sums = [np.bincount(cell, value, book.deficit.size) for value in values]
    return [cells.reshape(book.deficit.shape).astype(float) for cells in sums]


def _welfare_trades(book: Book, result: Result) -> Sides:
    rows = result.tables["players"]
    buys, shift = rows["side"] == "buyer", translate.price_shift(book.community)[:, None]
    columns = (rows[name].where(side, 0) for name in ("kwh", "payment") for side in (buys, ~buys))
    bought, sold, paid, earned = _sums(book, rows, "player", *columns)
    return [bought, sold, paid - bought * shift, -earned - sold * shift]


def _p2p_trades(book: Book, result: Result) -> Sides:
    rows = result.tables["trades"]
    values = rows["kwh"], rows["kwh"] * rows["price"]
    (bought, paid), (sold, earned) = (_sums(book, rows, s, *values) for s in ("buyer", "seller"))
    return [bought, sold, paid, earned]


def _bidding_trades(book: Book, result: Result) -> Sides:
    rows, price = result.tables["trades"], result.tables["prices"]["price"].fillna(0).to_numpy()
    sides = _sums(book, rows, "agent", rows["local_kwh"].clip(0), (-rows["local_kwh"]).clip(0))
    return [*sides, *(side * price[:, None] for side in sides)]


TRADES = {"welfare": _welfare_trades, "p2p": _p2p_trades, "bidding": _bidding_trades}


def build(instance: Instance, name: str, period: int | None) -> ConcreteModel:
    kind, _, stage = BUILT_IN[name].market
    return registry.part(kind, "solve").build(translate.derive(instance, kind), stage, period)


def clear(instance: Instance, position: Position, run: Run) -> tuple[Result, Settlement | None]:
    """Only the periods in which there is something to trade go to the market."""
    (kind, method, _), book = BUILT_IN[run.method].market, position.book
    if kind == "bidding":
        book.community.refuse_unlike_tariffs("The bidding market")
    active = np.flatnonzero(merit_order(book, book.middle).bought.any(axis=1))
    length = max(1, BATCH_CELLS // len(position.community.names))
    batches = [active[first : first + length] for first in range(0, len(active), length)]
    inner = replace(run.serial() if len(batches) > 1 else run, method=method)
    clear_batch = partial(_clear_batch, kind, translate.Context.of(instance), inner)
    parts = [book.during(rows) for rows in batches]
    if len(parts) > 1:
        cleared = run.map(clear_batch, parts, "Clearing periods")
    else:
        cleared = list(map(clear_batch, parts))
    result = merged(kind, [result for result, _ in cleared])
    sides = np.zeros((4, *book.deficit.shape))
    for rows, (_, trades) in zip(batches, cleared, strict=True):
        if trades is None:
            return result, None
        sides[:, rows] = trades
    return result, Settlement.of(position, Trades.at_own_prices(*sides))


def _clear_batch(
    kind: str, context: translate.Context, run: Run, book: Book
) -> tuple[Result, Sides | None]:
    derived = translate.TRADING[kind](context, book)
    result = registry.part(kind, "solve").clear(derived, run)
    trades = TRADES[kind](book, result) if result.usable else None
    return replace(result, tables={}), trades


def merged(kind: str, results: list[Result]) -> Result:
    """The worst status of the calls to a market, their warnings, and the worst of each check."""
    if not results:
        return Result("feasible")
    status = worst_status(result.status for result in results)
    checks: dict[str, list[Check]] = {}
    for result in results:
        for check in result.checks:
            checks.setdefault(f"{kind}_{check.name}", []).append(check)
    worst = {
        name: max(all_, key=lambda c: (not c.passed, c.value)) for name, all_ in checks.items()
    }
    return Result(
        status,
        message=next(result.message for result in results if result.status == status),
        solver=joined(result.solver for result in results),
        warnings=[warning for result in results for warning in result.warnings],
        skipped={f"{kind}_{n}": why for result in results for n, why in result.skipped.items()},
        checks=[Check(name, check.value, check.tolerance) for name, check in worst.items()],
    )
