"""One period's market as the paper's MILP. Equation numbers are those of models/p2p.md."""

from collections import defaultdict
from itertools import product

import numpy as np
import pyomo.environ as pyo

from lemopt.markets.p2p.inputs import Design, OrderBook

Key = tuple[str, str]  # a player and one of its blocks; or a seller and a buyer


def block_pairs(book: OrderBook) -> tuple[np.ndarray, np.ndarray]:
    """Every offer and bid in one lane, whatever their prices, in the order of `trade`."""
    offers, bids = np.flatnonzero(~book.buying), np.flatnonzero(book.buying)
    offer, bid = np.nonzero(book.lane[offers, None] == book.lane[bids])
    return offers[offer], bids[bid]


def add_milp(model: pyo.Block, book: OrderBook, mutual: set[Key], design: Design) -> None:
    """The levels that the design has. The active objective is that of the last."""
    model.blocks = pyo.Set(initialize=book.keys(), dimen=2)
    model.sellers = pyo.Set(initialize=list(dict.fromkeys(book.player_name[~book.buying])))
    model.buyers = pyo.Set(initialize=list(dict.fromkeys(book.player_name[book.buying])))
    model.players = pyo.Set(initialize=[*model.sellers, *model.buyers])
    capacity = dict(zip(model.blocks, book.kwh.tolist(), strict=True))
    position: dict = defaultdict(float)
    for (player, _), kwh in capacity.items():
        position[player] += kwh

    levels = []
    if design.level1:
        model.level1 = pyo.Block()
        capacity = add_level(model.level1, model, book, capacity, position)
        add_preferences(model.level1, mutual, position)
        position = model.level1.rest
        levels.append(model.level1)
    if design.level2:
        model.level2 = pyo.Block()
        add_level(model.level2, model, book, capacity, position)
        levels.append(model.level2)
    add_goals(model, book, levels, design)


def add_level(
    level: pyo.Block, model: pyo.Block, book: OrderBook, capacity: dict, position: dict
) -> dict:
    """What (12)-(25) and (33)-(44) share. Gives each block's remaining capacity, (28)-(29)."""
    keys = book.keys()
    offers, bids = block_pairs(book)
    level.matches = pyo.Set(
        initialize=[keys[o] + keys[b] for o, b in zip(offers.tolist(), bids.tolist(), strict=True)],
        dimen=4,
    )
    level.pairs = pyo.Set(initialize=list(product(model.sellers, model.buyers)), dimen=2)
    level.trade = pyo.Var(level.matches, bounds=(0, None))
    of_block, of_pair = defaultdict(list), defaultdict(list)
    for (seller, offer, buyer, bid), energy in level.trade.items():
        of_block[seller, offer].append(energy)
        of_block[buyer, bid].append(energy)
        of_pair[seller, buyer].append(energy)
    level.block_limit = pyo.Constraint(
        list(of_block), rule=lambda _, *key: pyo.quicksum(of_block[key]) <= capacity[key]
    )
    add_player_totals(level, model, of_pair, position)
    add_price_order(level, book)
    return {key: capacity[key] - pyo.quicksum(of_block[key]) for key in keys}


def add_player_totals(level: pyo.Block, model: pyo.Block, of_pair: dict, position: dict) -> None:
    """What each pair trades, and the `rest` that passes to the next level or the retailer."""
    level.sold = pyo.Var(level.pairs, bounds=(0, None))
    level.bought = pyo.Var(level.pairs, bounds=(0, None))
    level.rest = pyo.Var(model.players, bounds=(0, None))
    level.sum_of_blocks = pyo.Constraint(
        level.pairs, rule=lambda m, *pair: m.sold[pair] == pyo.quicksum(of_pair[pair])
    )
    level.lossless = pyo.Constraint(
        level.pairs, rule=lambda m, *pair: m.sold[pair] == m.bought[pair]
    )
    local = {s: pyo.quicksum(level.sold[s, b] for b in model.buyers) for s in model.sellers}
    local |= {b: pyo.quicksum(level.bought[s, b] for s in model.sellers) for b in model.buyers}
    level.balance = pyo.Constraint(
        model.players, rule=lambda m, player: local[player] + m.rest[player] == position[player]
    )


def add_price_order(level: pyo.Block, book: OrderBook) -> None:
    """Eqs. (23)-(24), on the prices' ranks: as printed, a negative bid makes them infeasible."""
    ranks = np.unique(book.price, return_inverse=True)[1] + 1
    rank = dict(zip(book.keys(), ranks.tolist(), strict=True))
    size = dict(zip(book.keys(), book.kwh.tolist(), strict=True))
    level.matched = pyo.Var(level.matches, within=pyo.Binary)
    level.price_order = pyo.Constraint(
        level.matches, rule=lambda m, *at: rank[at[:2]] * m.matched[at] <= rank[at[2:]]
    )
    level.match_limit = pyo.Constraint(
        level.matches, rule=lambda m, *at: m.trade[at] <= size[at[:2]] * m.matched[at]
    )


def add_preferences(level: pyo.Block, mutual: set[Key], position: dict) -> None:
    """Eqs. (18)-(19)."""
    level.seller_choice = pyo.Constraint(
        level.pairs, rule=lambda m, s, b: m.sold[s, b] <= ((s, b) in mutual) * position[s]
    )
    level.buyer_choice = pyo.Constraint(
        level.pairs, rule=lambda m, s, b: m.bought[s, b] <= ((s, b) in mutual) * position[b]
    )


def add_goals(model: pyo.Block, book: OrderBook, levels: list[pyo.Block], design: Design) -> None:
    """Eqs. (11) and (31), in which local payments cancel, and the goals that break their ties."""
    price = dict(zip(book.keys(), book.price.tolist(), strict=True))
    volumes = [pyo.quicksum(level.sold.values()) for level in levels]
    grid = levels[-1].rest
    goals = {
        "level1_volume": volumes[0] if design.level1 else 0,
        "volume": sum(volumes),
        "welfare": book.export_price * pyo.quicksum(grid[seller] for seller in model.sellers)
        - book.import_price * pyo.quicksum(grid[buyer] for buyer in model.buyers),
        "surplus": pyo.quicksum(
            (price[at[2:]] - price[at[:2]]) * energy
            for level in levels
            for at, energy in level.trade.items()
        ),
    }
    for name, expression in goals.items():
        model.add_component(name, pyo.Objective(expr=expression, sense=pyo.maximize))
        model.component(name).deactivate()
    if not design.level2:
        model.level1_volume.activate()
    else:
        (model.welfare if design.heeds_tariffs else model.volume).activate()


def hold_level1(model: pyo.Block, volume: float) -> None:
    """Level 2 may choose among the optima of level 1."""
    if len(model.level1.pairs):
        model.level1_optimum = pyo.Constraint(expr=model.level1_volume.expr >= volume)
