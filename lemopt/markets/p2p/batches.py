"""Clears small periods together, each in lanes of its own, as most of one's time is overhead."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from lemopt.markets.p2p import precision
from lemopt.markets.p2p.inputs import COLUMNS, OrderBook
from lemopt.markets.p2p.matching import Trades
from lemopt.markets.p2p.period import Matches, Operator

MOST_BLOCKS = 2_000  # in one batch; beyond, the LP grows faster than the overhead shrinks


def clear(operator: Operator, books: list[OrderBook]) -> list[Matches]:
    run, batches = operator.run, []
    is_plain = operator.formulation == "flow" and not (run.customize or run.is_cut_short)
    filling: dict[int, tuple[list[int], int]] = {}
    for at, book in enumerate(books):
        if not (is_plain and len(book)) or precision.is_wide(book.kwh):
            batches.append([at])
            continue
        appetite = book.appetite(operator.design)
        batch, size = filling.get(appetite, ([], MOST_BLOCKS))
        if size + len(book) > MOST_BLOCKS:
            batch, size = [], 0
            batches.append(batch)
        batch.append(at)
        filling[appetite] = batch, size + len(book)
    parts = [[books[at] for at in batch] for batch in batches]
    cleared = run.map(
        partial(_together, replace(operator, run=run.serial())), parts, "Clearing periods"
    )
    found = dict(zip(chain(*batches), chain(*cleared), strict=True))
    return [found[at] for at in range(len(books))]


def _together(operator: Operator, books: list[OrderBook]) -> list[Matches]:
    """At any doubt they are cleared one by one, so that it is told of the right period."""
    if len(books) == 1:
        return [operator.clear(books[0])]
    sizes = [len(book) for book in books]
    period, first = np.arange(len(books)).repeat(sizes), np.cumsum([0, *sizes])
    units = np.array([2 ** np.round(np.log2(precision.small_kwh(book.kwh))) for book in books])
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(book, name) for book in books]) for name in COLUMNS
    }
    columns["lane"] = period * (1 + columns["lane"].max()) + columns["lane"]
    columns["block_name"] = np.arange(len(period))
    kwh = np.concatenate([book.kwh for book in books]) / units[period]
    order = np.argsort(columns["player"], kind="stable")
    whole = operator.clear(replace(books[0], **columns).take(order, kwh[order]))
    if whole.status != "optimal" or not whole.is_even:
        return [operator.clear(book) for book in books]

    def apart(trades: Trades) -> list[Trades]:
        trades = Trades(order[trades.seller], order[trades.buyer], trades.kwh)
        seller, buyer, kwh = trades.only(np.argsort(trades.seller, kind="stable"))
        at, ends = period[seller], np.searchsorted(seller, first[1:-1])
        own = seller - first[at], buyer - first[at], kwh * units[at]
        return list(map(Trades, *(np.split(column, ends) for column in own)))

    levels = zip(apart(whole.level1), apart(whole.level2), strict=True)
    return [replace(whole, level1=level1, level2=level2) for level1, level2 in levels]
