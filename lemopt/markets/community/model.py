"""The least bill that the community can reach with its equipment, ignoring the feeder."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from lemopt.devices.levels import add_level_balance
from lemopt.markets.community.inputs import Book, Community, Position
from lemopt.markets.community.settlement import Trades, ratio
from lemopt.markets.horizon import period_label
from lemopt.solvers.params import add_params, keyed

MOST_SIDES = 2_000  # binaries for the sides of meters; beyond that, the model is a relaxation


def build(community: Community) -> pyo.ConcreteModel:
    community = community.with_appliance_kw(0 * community.appliance_kw)  # the model adds theirs
    model = pyo.ConcreteModel("community")
    model.periods = pyo.Set(initialize=[period_label(period) for period in community.periods])
    model.batteries = pyo.Set(initialize=community.batteries.names)
    add_batteries(model, community)
    keep_one_direction(model, community)
    add_appliances(model, community)
    if is_one_meter(community):
        add_retailer(model, community)
        add_balance(model, community)
        minimise_bill(model, community)
    else:
        parties = Parties(community)
        add_meters(model, parties)
        add_sharing(model, parties)
        minimise_bills(model, parties)
    return model


def is_one_meter(community: Community) -> bool:
    """Whether sharing is free for all, so that only the community's net energy is billed."""
    tariffs = community.tariffs
    extras = tariffs.fee.any() or tariffs.vat.any() or tariffs.standing.any()
    return community.all_belong and tariffs.fee.shape[1] == 1 and not extras


def add_batteries(m: pyo.ConcreteModel, community: Community) -> None:
    """stored_t = stored_t−1 + η charge_t − discharge_t / η, in kWh at the meter."""
    step = keyed(m.batteries, community.step_kwh)
    capacity = keyed(m.batteries, community.batteries.capacity_kwh)
    m.charge = pyo.Var(m.periods, m.batteries, bounds=lambda m, t, b: (0, step[b]))
    m.discharge = pyo.Var(m.periods, m.batteries, bounds=lambda m, t, b: (0, step[b]))
    m.stored = pyo.Var(m.periods, m.batteries, bounds=lambda m, t, b: (0, capacity[b]))
    initial = keyed(m.batteries, community.batteries.initial_kwh)
    before = {later: earlier for earlier, later in pairwise(m.periods)}

    def opening(t: Any, b: str) -> Any:
        return m.stored[before[t], b] if t in before else initial[b]

    community.batteries.add_balance(m, 1.0, [m.periods, m.batteries], opening, m.stored)


def add_appliances(m: pyo.ConcreteModel, community: Community) -> None:
    """Vehicles and heat pumps. `appliance_kw` is their power."""
    if not (own := community.appliances).names:
        return
    m.appliances = pyo.Set(initialize=own.labels)
    data = {f"level_{n}": getattr(own, n).ravel() for n in ("keep", "gain", "drift", "low", "high")}
    add_params(m, m.periods * m.appliances, data, *data)
    most, initial = _by_pair(m, m.appliances, own.most_kw), keyed(m.appliances, own.initial)
    m.appliance_kw = pyo.Var(m.periods, m.appliances, bounds=lambda m, *key: (0, most[key]))
    earlier = {later: earlier for earlier, later in pairwise(m.periods)}

    def before(t: Any, a: str) -> Any:
        return m.level[earlier[t], a] if t in earlier else initial[a]

    add_level_balance(m, [m.periods, m.appliances], before, lambda *key: m.appliance_kw[key])


def keep_one_direction(m: pyo.ConcreteModel, community: Community) -> None:
    """Wasting energy pays only at a negative price, so only those periods need binaries."""
    is_lossy = (community.batteries.efficiency < 1).any()
    wasteful = (community.tariffs.export_price.min(axis=1) < 0) & is_lossy
    m.negative_periods = pyo.Set(
        initialize=[t for t, yes in keyed(m.periods, wasteful).items() if yes]
    )
    m.charging = pyo.Var(m.negative_periods, m.batteries, domain=pyo.Binary)
    step = keyed(m.batteries, community.step_kwh)

    @m.Constraint(m.negative_periods, m.batteries)
    def charge_only(m: pyo.ConcreteModel, t: Any, b: str) -> Any:
        return m.charge[t, b] - step[b] * m.charging[t, b] <= 0

    @m.Constraint(m.negative_periods, m.batteries)
    def discharge_only(m: pyo.ConcreteModel, t: Any, b: str) -> Any:
        return m.discharge[t, b] + step[b] * m.charging[t, b] <= step[b]


def add_retailer(m: pyo.ConcreteModel, community: Community) -> None:
    """No more can be bought or sold than the members' meters could pass."""
    net, batteries = community.load - community.pv, community.step_kwh.sum()
    most_in, most_out = (
        keyed(m.periods, np.maximum(side, 0).sum(axis=1) + batteries)
        for side in (net + community.by_member(community.appliances.most_kw), -net)
    )
    m.imported = pyo.Var(m.periods, bounds=lambda m, t: (0, most_in[t]))
    m.exported = pyo.Var(m.periods, bounds=lambda m, t: (0, most_out[t]))


def add_balance(m: pyo.ConcreteModel, community: Community) -> None:
    net_load = keyed(m.periods, (community.load - community.pv).sum(axis=1))

    @m.Constraint(m.periods)
    def balance(m: pyo.ConcreteModel, t: Any) -> Any:
        """imported − exported + Σ (discharge − charge) − h Σ appliance_kw = load − pv."""
        released = pyo.quicksum(m.discharge[t, b] - m.charge[t, b] for b in m.batteries)
        used = community.hours * sum(m.appliance_kw[t, a] for a in getattr(m, "appliances", ()))
        return m.imported[t] - m.exported[t] + released - used == net_load[t]


def minimise_bill(m: pyo.ConcreteModel, community: Community) -> None:
    """Σ_t (import_price · imported − export_price · exported)."""
    buy, sell = keyed(m.periods, community.import_price), keyed(m.periods, community.export_price)
    terms = (buy[t] * m.imported[t] - sell[t] * m.exported[t] for t in m.periods)
    m.bill = pyo.Objective(expr=pyo.quicksum(terms))


class Parties:
    """Each owner of equipment, then all others on each tariff as one. Arrays are by period."""

    def __init__(self, community: Community) -> None:
        self.community, tariffs, owner = community, community.tariffs, community.owners
        self.idle = Position(
            community, np.zeros((len(community.periods), len(community.batteries.bus)))
        )
        self.tariff = np.r_[tariffs.of_member[owner], np.arange(tariffs.fee.shape[1])]
        self.names = [
            *(community.names[at] for at in owner),
            *(f"others, tariff {k + 1}" for k in range(tariffs.fee.shape[1])),
        ]
        self.of_member = len(owner) + tariffs.of_member
        self.of_member[owner] = np.arange(len(owner))
        self.holders = np.eye(len(self.names))[self.of_member]
        self.gains, self.forgone = (r[:, self.tariff] for r in tariffs.gains(self.idle.book.middle))
        self.buy = ((1 + tariffs.vat) * tariffs.import_price)[:, self.tariff]
        self.sell = tariffs.export_price[:, self.tariff]

    def tempted(self) -> np.ndarray:
        """Where an owner would gain by drawing and feeding in at once, which no meter allows."""
        count, price = len(self.community.owners), self.idle.book.middle[:, None]
        passed_on = self.buy - self.gains - price  # the fee and tax on a kWh that it shares on
        resold = self.buy < price + self.gains.max(axis=1, keepdims=True)
        exported = self.forgone > self.forgone.min(axis=1, keepdims=True) + passed_on
        return (resold | exported | (passed_on < 0))[:, :count] & (
            self.gains.max(axis=1) > self.forgone.min(axis=1)
        )[:, None]


def _by_pair(m: pyo.ConcreteModel, index: Any, values: np.ndarray) -> dict[Any, float]:
    return keyed([(t, name) for t in m.periods for name in index], values[:, : len(index)].ravel())


def add_meters(m: pyo.ConcreteModel, parties: Parties) -> None:
    """For each owner's meter: draws − feeds = load − pv + charge − discharge + h appliance_kw."""
    idle, community, owner = parties.idle, parties.community, parties.community.owners
    m.owners = pyo.Set(initialize=parties.names[: len(owner)])
    step = np.bincount(community.batteries.bus, community.step_kwh, len(community.names))[owner]
    both, own = np.minimum(idle.deficit, idle.surplus)[:, owner], community.appliances
    most_in = (idle.net[:, owner] + step + community.by_member(own.most_kw)[:, owner]).clip(0)
    most_out = (step - idle.net[:, owner]).clip(0)
    has = {
        name: [a for a, place in zip(own.labels, own.places, strict=True) if place == name]
        for name in m.owners
    }

    def taken(t: Any, name: str) -> Any:
        used = community.hours * sum(m.appliance_kw[t, a] for a in has[name])
        return used + m.charge[t, name] if name in m.batteries else used

    def given(t: Any, name: str) -> Any:
        return m.discharge[t, name] if name in m.batteries else 0

    net, drawn, least, more_in, more_out = (
        _by_pair(m, m.owners, values)
        for values in (idle.net[:, owner], idle.deficit[:, owner], both, most_in, most_out)
    )
    m.draws = pyo.Var(m.periods, m.owners, bounds=lambda m, *k: (least[k], least[k] + more_in[k]))
    m.feeds = pyo.Var(m.periods, m.owners, bounds=lambda m, *k: (least[k], least[k] + more_out[k]))
    m.meter = pyo.Constraint(
        m.periods,
        m.owners,
        rule=lambda m, *k: m.draws[k] - m.feeds[k] - taken(*k) + given(*k) == net[k],
    )
    tempted = [
        k
        for k, yes in _by_pair(m, m.owners, parties.tempted() & (most_in * most_out > 0)).items()
        if yes
    ]
    # Where doing both would pay, a binary `drawing` lets the meter only draw or only feed in.
    m.draw_limit = pyo.Constraint(tempted, rule=lambda m, *k: m.draws[k] - taken(*k) <= drawn[k])
    sided = tempted if len(tempted) <= MOST_SIDES else []
    m.drawing = pyo.Var(sided, domain=pyo.Binary)
    m.draw_only = pyo.Constraint(
        sided, rule=lambda m, *k: m.draws[k] - more_in[k] * m.drawing[k] <= least[k]
    )
    m.feed_only = pyo.Constraint(
        sided, rule=lambda m, *k: m.feeds[k] + more_out[k] * m.drawing[k] <= least[k] + more_out[k]
    )


def add_sharing(m: pyo.ConcreteModel, parties: Parties) -> None:
    """Σ bought = Σ sold in each period, with bought ≤ draws and sold ≤ feeds."""
    book, count = parties.idle.book, len(m.owners)
    m.parties = pyo.Set(initialize=parties.names)
    belongs = parties.community.is_member[:, parties.community.owners]
    for name, kwh in (("bought", book.deficit), ("sold", book.surplus)):
        most = kwh @ parties.holders
        most[:, :count] = np.where(belongs, np.inf, 0)
        bounds = {key: (0, limit) for key, limit in _by_pair(m, m.parties, most).items()}
        m.add_component(name, pyo.Var(m.periods, m.parties, bounds=bounds))
    m.buy_limit = pyo.Constraint(m.periods, m.owners, rule=lambda m, *k: m.bought[k] <= m.draws[k])
    m.sell_limit = pyo.Constraint(m.periods, m.owners, rule=lambda m, *k: m.sold[k] <= m.feeds[k])
    m.balance = pyo.Constraint(
        m.periods,
        rule=lambda m, t: pyo.quicksum(m.bought[t, p] - m.sold[t, p] for p in m.parties) == 0,
    )


def minimise_bills(m: pyo.ConcreteModel, parties: Parties) -> None:
    """Σ (buy · draws − sell · feeds), the bills with no sharing, less what the shared kWh save."""
    idle, owner, count = parties.idle, parties.community.owners, len(m.owners)
    buy, sell = parties.buy[:, :count], parties.sell[:, :count]
    fixed = idle.alone.sum() - (buy * idle.deficit[:, owner] - sell * idle.surplus[:, owner]).sum()
    rates = (m.draws, buy), (m.feeds, -sell), (m.bought, -parties.gains), (m.sold, parties.forgone)
    terms = (
        rate * kwh
        for each, own in rates
        for kwh, rate in zip(each.values(), own.ravel().tolist(), strict=True)
    )
    m.bill = pyo.Objective(expr=pyo.quicksum(terms) + float(fixed))


def trades(book: Book, bought: np.ndarray, sold: np.ndarray) -> Trades:
    """The members' own, from those of the parties."""
    parties = Parties(book.community)
    sides = [
        kwh
        * ratio(total.reshape(len(kwh), -1), kwh @ parties.holders).clip(0, 1)[:, parties.of_member]
        for total, kwh in ((bought, book.deficit), (sold, book.surplus))
    ]
    return Trades(sides[0], sides[1], book.middle)
