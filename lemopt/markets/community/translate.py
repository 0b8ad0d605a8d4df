"""A community as an instance of another kind. Meter data has no bids, so they are assumed here."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import long_table
from lemopt.errors import InputError, choose_from, listing
from lemopt.grid.choice import grid_tables, on_network
from lemopt.markets.community.devices import device_tables
from lemopt.markets.community.grid import connections
from lemopt.markets.community.inputs import BLOCKS, Book, Community

FEED_IN = " (feed-in)"
PV_COST = 1e-4  # of the mean tariff: so that spare PV is curtailed, not wasted in lines


class Context(NamedTuple):
    """What a translation takes from the instance itself: little enough to send to a worker."""

    settings: dict[str, Any]
    preferences: pd.DataFrame | None

    @classmethod
    def of(cls, instance: Instance) -> "Context":
        kept = {"name", "source", "currency", "time_limit", "timezone"}
        settings = instance.settings.model_dump(include=kept, exclude_none=True)
        settings["period_minutes"] = instance.settings.sharing_minutes or instance.period_minutes
        return cls(settings, instance.tables.get("preferences"))


def derive(instance: Instance, kind: str) -> Instance:
    if instance.kind != "community":
        raise InputError(
            f"Only a community can be translated into '{kind}', and this is a {instance.kind}. A "
            "primary or a network can become 'hierarchical'."
        )
    kinds = [*TRADING, "primary", "network"]
    if kind not in kinds:
        remedy = choose_from(str(kind), kinds)
        raise InputError(f"A community has no translation into '{kind}'. {remedy}")
    community = Community.of(instance)
    if kind == "primary" and on_network(instance):
        raise InputError("This community's feeder is a network. Derive the kind 'network'.")
    if kind in ("primary", "network"):
        return on_grid(instance, community, kind)
    return TRADING[kind](Context.of(instance), community.owner_first().book)


def players(book: Book) -> tuple[np.ndarray, np.ndarray]:
    """Their names, and each one's member. One that is on both sides at once sells as a second."""
    names = np.array(book.community.names, object)
    both = np.flatnonzero((np.minimum(book.deficit, book.surplus) > 0).any(axis=0))
    return np.r_[names, names[both] + FEED_IN], np.r_[np.arange(len(names)), both]


def _bids(book: Book) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By window and player: its kWh, positive to buy; its limit; and how far its bids move."""
    community, member = book.community, players(book)[1]
    tariffs, count = community.tariffs, len(community.names)
    has_second = np.isin(np.arange(count), member[count:])
    kwh = np.c_[book.deficit - book.surplus * ~has_second, -book.surplus[:, has_second]]
    high, low = (
        rates[:, tariffs.of_member[member]] for rates in (tariffs.buy_limit, tariffs.export_price)
    )
    gap = np.where(kwh > 0, high - low.min(axis=1)[:, None], high.max(axis=1)[:, None] - low)
    return kwh * (gap >= 0), np.where(kwh > 0, high, low), community.settings.spread * gap.clip(0)


def welfare(context: Context, book: Book) -> Instance:
    """Value falls from a buyer's limit across its deficit; cost rises from a seller's."""
    community, (names, member), (net, limit, span) = book.community, players(book), _bids(book)
    shift = price_shift(community)

    def side(role: str, kwh: np.ndarray, first: str, curve: str) -> Any:
        keep = kwh > 0
        keep[:, 0] |= ~keep.any(axis=1)  # a row of no energy keeps the period in the table
        columns = {
            "area": community.area[member],
            first: limit + shift[:, None],
            curve: np.divide(span / 2, kwh, out=np.zeros(kwh.shape), where=kwh > 0),
            "max_kwh": kwh,
        }
        return long_table(community.periods, role, names, keep, **columns)

    derived = Instance(
        "welfare",
        sellers=side("seller", np.maximum(-net, 0), "b", "a"),
        buyers=side("buyer", np.maximum(net, 0), "omega", "mu"),
        **context.settings,
    )
    if shift.any():
        derived.warnings.append(
            f"A buyer's value cannot be negative here, so in period "
            f"{listing(community.periods[shift > 0])} prices are measured from the lower tariff."
        )
    return derived


def price_shift(community: Community) -> np.ndarray:
    """What `welfare` adds to every price of a period. That changes no trade."""
    tariffs = community.tariffs
    return np.maximum(-np.minimum(tariffs.export_price, tariffs.buy_limit).min(axis=1), 0.0)


def p2p(context: Context, book: Book) -> Instance:
    community, (names, member), (net, limit, span) = book.community, players(book), _bids(book)
    keep = net != 0
    keep[0, 0] |= not keep.any()
    when, who = (index.repeat(BLOCKS) for index in np.nonzero(keep))
    block, sign = np.arange(len(when)) % BLOCKS, np.where(net[when, who] > 0, 1, -1)
    blocks = {
        "period": community.periods[when],
        "player": names[who],
        "block": block + 1,
        "side": np.array(["sell", "buy"], object)[(sign > 0).astype(int)],
        "price": limit[when, who] - sign * span[when, who] * (block + 0.5) / BLOCKS,
        "kwh": np.abs(net[when, who]) / BLOCKS,
    }
    if (chosen := context.preferences) is not None:
        seconds = dict(zip(names[member], names, strict=True))
        copies = [chosen.assign(**{name: chosen[name].map(seconds)}) for name in chosen]
        chosen = pd.concat([chosen, *copies]).drop_duplicates()
    return Instance(
        "p2p",
        blocks=pd.DataFrame(blocks),
        tariffs=_tariffs(community),
        players=pd.DataFrame({"player": names}),
        preferences=chosen,
        **context.settings,
    )


def bidding(context: Context, book: Book) -> Instance:
    """The profiles are what passes the meter: a deficit as load, and a surplus as PV."""
    community, names, net = book.community, players(book)[0], _bids(book)[0]
    community.refuse_unlike_tariffs("The bidding market")
    community.refuse_inverted_tariffs("The bidding market")
    types = np.where((net < 0).any(axis=0), "prosumer", "consumer")
    energy = {"load_kwh": np.maximum(net, 0), "pv_kwh": np.maximum(-net, 0)}
    return Instance(
        "bidding",
        agents=pd.DataFrame({"agent": names, "type": types}),
        profiles=long_table(community.periods, "agent", names, None, **energy),
        tariffs=_tariffs(community),
        **context.settings,
    )


def on_grid(instance: Instance, community: Community, kind: str) -> Instance:
    """Loads are fixed, PV may be curtailed, and nothing draws or supplies reactive power."""
    if "buses" not in instance.tables:
        raise InputError(
            "The design 'nodal' needs a feeder. Add the tables 'buses' and 'lines', and each "
            "member's bus in 'members'."
        )
    for refuse in (
        community.refuse_unlike_tariffs,
        community.refuse_inverted_tariffs,
        community.refuse_windows,
    ):
        refuse("The design 'nodal'")
    if (
        (community.load + community.pv > 0) & ~community.is_member
    ).any() or not community.is_member[:, community.owners].all():
        raise InputError(
            "The design 'nodal' prices all energy on the feeder, and some is of members outside "
            "their dates. Use another design."
        )
    periods, hours = community.periods, community.hours
    community = community.with_other_kw([0 * kw for _, kw in community.others])
    names, batteries = np.array(community.names, object), community.batteries
    sunny = community.pv.any(axis=0)
    members = instance.tables["members"].set_index("member").loc[names]
    wiring = ["bus", "phases", "connection"] if kind == "network" else ["bus"]
    homes, roofs = (
        {name: frame[name].to_numpy() for name in wiring} for frame in connections(members)
    )
    token = PV_COST * np.abs(community.import_price).mean()
    generators = long_table(
        periods,
        "generator",
        names[sunny],
        None,
        **{name: cells[sunny] for name, cells in roofs.items()},
        p_max_kw=community.pv[:, sunny] / hours,
        price=np.where(np.abs(community.export_price) > 2 * token, token, 0.0)[:, None],
    )
    storage = pd.DataFrame(
        {
            "storage": batteries.names,
            **{name: cells[batteries.bus] for name, cells in roofs.items()},
            "capacity_kwh": batteries.capacity_kwh,
            "power_kw": batteries.power_kw,
            "efficiency": batteries.efficiency,
            "initial_kwh": 0.0,
        }
    )
    devices = {table.name: instance.tables.get(table.name) for table in device_tables()}
    for table, rows in devices.items():
        if rows is not None and "member" in rows:
            at = pd.Index(names).get_indexer(rows["member"])
            devices[table] = rows.drop(columns="member").assign(
                **{n: v[at] for n, v in homes.items()}
            )
    return Instance(
        kind,
        **devices,
        date_order=instance.settings.date_order,
        loads=long_table(periods, "load", names, None, **homes, p_kw=community.metered / hours),
        generators=generators if len(generators) else None,
        storage=storage if len(storage) else None,
        prices=_tariffs(community).rename(columns={"import_price": "price_p"}).assign(price_q=0.0),
        **grid_tables(instance),
        **Context.of(instance).settings,
    )


TRADING = {"welfare": welfare, "p2p": p2p, "bidding": bidding}


def _tariffs(community: Community) -> pd.DataFrame:
    """The widest limits, less the fee, which the community's bills add again."""
    buy, sell = community.tariffs.buy_limit, community.tariffs.export_price
    prices = {"import_price": buy.max(axis=1), "export_price": sell.min(axis=1)}
    return pd.DataFrame({"period": community.periods, **prices})
