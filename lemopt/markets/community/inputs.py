"""A `community` instance as arrays of periods by members."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lemopt.data import intervals
from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.devices.appliances import ShiftableLoads, read_appliances
from lemopt.devices.base import Device
from lemopt.devices.batteries import Batteries
from lemopt.devices.connections import Connections, Context
from lemopt.devices.levels import Appliances
from lemopt.errors import InputError, listing
from lemopt.markets.community.devices import device_types
from lemopt.markets.community.readings import Readings
from lemopt.markets.community.tariffs import Tariffs
from lemopt.markets.horizon_settings import Horizon

BLOCKS = 3  # equal parts of a deficit or surplus in `p2p`, each bid at its mean value
PLAN_HOURS = 48  # the least length of a plan for the batteries in `nodal`
USUAL_HOURS = 2  # to fill a battery whose power is not given
USUAL_STEP = 60  # minutes of a rolling plan that bind
NO_AREA = "(no area)"
DUST = 1e-12  # of a member's flows: a smaller deficit or surplus is rounding


@dataclass(frozen=True, eq=False)
class Community:
    periods: pd.Index
    hours: float
    names: list[str]
    area: np.ndarray
    bus: np.ndarray
    key: np.ndarray
    metered: np.ndarray  # the load that was read; for a grid meter, its import
    pv: np.ndarray  # and its export
    is_grid: np.ndarray
    is_member: np.ndarray  # whether the period is within its dates
    is_billed: np.ndarray  # that, or whether it has a reading all the same
    tariffs: Tariffs
    batteries: Batteries  # all start empty; `bus` is the owner's place among the members
    appliances: Appliances  # likewise
    appliance_kw: np.ndarray  # as they are run
    settings: Any
    doubtful: np.ndarray  # by member, how many readings are estimated, and how many filled
    # Any further devices, with the kW at which they run in all periods. `metered` includes those.
    others: tuple[tuple[Device, np.ndarray], ...] = ()

    @classmethod
    def of(cls, instance: Instance) -> "Community":
        readings = Readings.of(instance, Faults())
        columns = ["member", "area", "bus", "battery_kwh", "battery_kw", "tariff", "key"]
        members = instance.tables.get("members", pd.DataFrame(columns=columns))
        members = members.set_index("member").reindex(readings.names)
        key, is_billed = members["key"].to_numpy(float), readings.is_member
        if not is_billed.all():
            is_billed = is_billed | ~(np.isnan(readings.load) & np.isnan(readings.pv))
        load, pv = readings.filled(instance)
        filled = 0 * readings.estimated
        if instance.settings.gaps != "refuse":
            filled = np.any(readings.gaps(), axis=0).sum(axis=0)
        positions = pd.Index(readings.names, object).get_indexer
        appliances = read_appliances(instance, positions)
        context = Context(instance.periods, instance.period_hours, positions)
        read = (
            kind.read(instance, context) for kind in device_types() if kind is not ShiftableLoads
        )
        others = [device for device in read if device and device.names]
        return cls(
            periods=instance.periods,
            hours=instance.period_hours,
            names=readings.names,
            area=np.where(members["area"].isna(), NO_AREA, members["area"].to_numpy(object)),
            bus=members["bus"].to_numpy(object),
            key=np.ones(len(key)) if np.isnan(key).all() else np.nan_to_num(key),
            metered=load,
            appliances=appliances,
            appliance_kw=appliances.usual_kw,
            pv=pv,
            is_grid=readings.is_grid,
            is_member=readings.is_member,
            is_billed=is_billed,
            tariffs=Tariffs.of(instance, members["tariff"].astype(object)),
            batteries=_batteries(members, instance.settings.battery_efficiency),
            settings=instance.settings,
            doubtful=np.array([readings.estimated, filled]),
            others=tuple((device, np.zeros(device.p.low.shape)) for device in others),
        ).with_other_kw([device.p.preferred for device in others])

    def during(self, rows: np.ndarray | slice) -> "Community":
        part = self.only(rows)
        return part.running(self.appliances.during(rows)) if self.appliances.names else part

    def only(self, rows: np.ndarray | slice) -> "Community":
        """Those rows of every array, with no thought for how the appliances start and end."""
        timed = ("periods", "metered", "pv", "is_member", "is_billed", "appliance_kw")
        return replace(
            self,
            tariffs=self.tariffs.changed(lambda rates: rates[rows]),
            appliances=self.appliances.take(rows),
            **{name: getattr(self, name)[rows] for name in timed},
        )

    def running(self, appliances: Appliances, kw: np.ndarray | None = None) -> "Community":
        return replace(
            self, appliances=appliances, appliance_kw=appliances.usual_kw if kw is None else kw
        )

    def with_appliance_kw(self, kw: np.ndarray) -> "Community":
        return self.running(self.appliances, kw) if self.appliances.names else self

    def with_other_kw(self, kws: list[np.ndarray]) -> "Community":
        metered, devices = self.metered, [device for device, _ in self.others]
        for (device, before), kw in zip(self.others, kws, strict=True):
            owns = device.at.bus[:, None] == np.arange(len(self.names))
            metered = metered - device.SIGN * self.hours * (kw - before) @ owns
        return replace(self, metered=metered, others=tuple(zip(devices, kws, strict=True)))

    @property
    def devices(self) -> list[tuple[Device, np.ndarray]]:
        """The appliances and the `others`, each with its kW."""
        if not (own := self.appliances).names:
            return [*self.others]
        return [(ShiftableLoads.of(own, Connections.at(own.bus)), self.appliance_kw), *self.others]

    def with_device_kw(self, kws: list[np.ndarray]) -> "Community":
        """In the order of `devices`."""
        if not self.appliances.names:
            return self.with_other_kw(kws)
        return self.with_appliance_kw(kws[0]).with_other_kw(kws[1:])

    def by_member(self, appliance_kw: np.ndarray) -> np.ndarray:
        """In kWh."""
        return (
            self.hours * appliance_kw @ (self.appliances.bus[:, None] == np.arange(len(self.names)))
        )

    @cached_property
    def load(self) -> np.ndarray:
        return (
            self.metered + self.by_member(self.appliance_kw)
            if self.appliances.names
            else self.metered
        )

    @property
    def horizon(self) -> Horizon | None:
        """Of the user's rolling plans. None where one plan knows the whole run."""
        horizon = Horizon.of(self.settings, 60 * self.hours, USUAL_STEP)
        return horizon if horizon and (horizon.day or horizon.length < len(self.periods)) else None

    @cached_property
    def owners(self) -> np.ndarray:
        """The members with a battery or an appliance."""
        return np.union1d(self.batteries.bus, self.appliances.bus)

    @property
    def step_kwh(self) -> np.ndarray:
        """The most that goes into or out of each battery in a period."""
        return self.batteries.power_kw * self.hours

    @cached_property
    def all_belong(self) -> bool:
        return bool(self.is_member.all())

    def mean(self, rates: np.ndarray) -> np.ndarray:
        """Of the members in each period, from periods by tariffs."""
        if rates.shape[1] == 1:
            return rates[:, 0]
        counts = self.is_member @ self.tariffs.holders
        counts[counts.sum(axis=1) == 0] = self.tariffs.holders.sum(axis=0)
        return (counts * rates).sum(axis=1) / counts.sum(axis=1)

    @cached_property
    def import_price(self) -> np.ndarray:
        return self.mean(self.tariffs.import_price)

    @cached_property
    def export_price(self) -> np.ndarray:
        return self.mean(self.tariffs.export_price)

    @cached_property
    def buy_limit(self) -> np.ndarray:
        return self.mean(self.tariffs.buy_limit)

    @cached_property
    def months(self) -> tuple[np.ndarray, list[str]]:
        """The first period of each, and its name. Numbered periods are all in one."""
        if not isinstance(self.periods, pd.DatetimeIndex):
            return np.zeros(1, int), ["all"]
        local = self.periods.tz_localize(None).to_numpy().astype("datetime64[M]")
        names, first = np.unique(local, return_index=True)
        return first, names.astype(str).tolist()

    @cached_property
    def windows(self) -> np.ndarray | None:
        """The first period of each window of sharing, if those are longer than a period."""
        minutes, periods = self.settings.sharing_minutes or 0, self.periods
        if (count := round(minutes / (60 * self.hours))) <= 1:
            return None
        window = np.arange(len(periods)) // count
        if isinstance(periods, pd.DatetimeIndex):
            wall = intervals.seconds(periods.tz_localize(None))
            window = wall // (60 * minutes)
            if minutes <= 60:  # so that the hour that comes twice is two
                window = intervals.seconds(periods) - wall % (60 * minutes)
        return np.flatnonzero(np.r_[True, np.diff(window) != 0])

    def by_window(self, values: np.ndarray) -> np.ndarray:
        return values if self.windows is None else np.add.reduceat(values, self.windows)

    def turnover(self, also_kwh: np.ndarray | float = 0.0) -> float:
        """All energy used and made, at the largest price: the scale of errors in money."""
        rates = self.tariffs.import_price, self.tariffs.export_price, self.tariffs.fee
        dearest, standing = np.abs(rates).max(axis=(0, 2)), abs(self.tariffs.standing).sum()
        return float(dearest @ (self.totals[0] + self.totals[1] + also_kwh) + standing) or 1.0

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The load and the PV of each period."""
        return self.load.sum(axis=1), self.pv.sum(axis=1)

    def owner_first(self) -> "Position":
        """Each battery stores its owner's surplus, and covers its owner's deficit."""
        owner = self.batteries.bus
        net = self.load[:, owner] - self.pv[:, owner]
        return Position(self, self.batteries.serve(net, self.hours))

    def refuse_inverted_tariffs(self, who: str, with_fee: bool = True) -> None:
        tariffs = self.tariffs
        dear = tariffs.export_price > (tariffs.buy_limit if with_fee else tariffs.import_price)
        if dear.any():
            less = " less sharing_fee" * bool(with_fee and tariffs.fee.any())
            raise InputError(
                f"{who} needs export_price to be at most import_price{less}, and it is above in "
                f"period {listing(self.periods[dear.any(axis=1)])}. Correct that, or use another "
                "design."
            )

    def refuse_unlike_tariffs(self, who: str) -> None:
        if not self.tariffs.are_alike:
            raise InputError(
                f"{who} has one retailer for all, and the members' tariffs differ. Use another "
                "design."
            )

    def refuse_windows(self, who: str) -> None:
        if self.windows is not None:
            raise InputError(
                f"{who} balances each period, so it cannot share over sharing_minutes. Use another "
                "design."
            )


@dataclass(frozen=True, eq=False)
class Position:
    """What passes each member's meter, once the batteries have been run."""

    community: Community
    charged: np.ndarray  # kWh into each battery; negative out of it
    curtailed: np.ndarray | None = None

    @cached_property
    def net(self) -> np.ndarray:
        """Positive where a member needs energy."""
        net, owner = self.community.load - self.community.pv, self.community.batteries.bus
        if self.curtailed is not None:
            net += self.curtailed
        left = net[:, owner] + self.charged
        left[np.abs(left) <= DUST * self.community.batteries.capacity_kwh] = 0.0
        net[:, owner] = left
        return net

    @cached_property
    def deficit(self) -> np.ndarray:
        """A grid meter may count both ways within a period. Those kWh are not netted."""
        community, deficit = self.community, np.maximum(self.net, 0.0)
        if community.is_grid.any():
            fed = community.pv if self.curtailed is None else community.pv - self.curtailed
            deficit += np.minimum(community.metered, fed).clip(0) * community.is_grid
        return deficit

    @cached_property
    def surplus(self) -> np.ndarray:
        return np.maximum(self.deficit - self.net, 0.0)

    @cached_property
    def demand(self) -> np.ndarray:
        return self.deficit.sum(axis=1)

    @cached_property
    def supply(self) -> np.ndarray:
        return self.surplus.sum(axis=1)

    @cached_property
    def retail(self) -> np.ndarray:
        """By month and member, with no sharing: the kWh drawn, their cost and its VAT; the kWh fed
        in and their worth; the standing charge and its VAT."""
        tariffs, months = self.community.tariffs, self.community.months[0]
        buy, sell, vat = tariffs.import_price, tariffs.export_price, tariffs.vat
        drawn = tariffs.totals(self.deficit, months, 1.0, buy, vat * buy)
        standing = np.zeros_like(drawn[:2])
        if tariffs.standing.any():
            billed = 1.0 * self.community.is_billed
            standing = tariffs.totals(billed, months, tariffs.standing, vat * tariffs.standing)
        return np.vstack([drawn, tariffs.totals(self.surplus, months, 1.0, sell), standing])

    @property
    def alone(self) -> np.ndarray:
        """By month and member, the bill with no local market."""
        return np.tensordot([0, 1, 1, 0, -1, 1, 1], self.retail, 1)

    @cached_property
    def book(self) -> "Book":
        community, windows = self.community, self.community.windows
        sides = [self.deficit, self.surplus]
        if not community.all_belong:
            sides = [side * community.is_member for side in sides]
        if windows is None:
            return Book(community, *sides)
        counts = np.diff(windows, append=len(self.net))[:, None]
        tariffs = community.tariffs.changed(lambda rates: community.by_window(rates) / counts)
        present = np.logical_or.reduceat(community.is_member, windows)
        whole = replace(
            community.only(windows),
            periods=pd.RangeIndex(1, len(windows) + 1),  # as windows may differ in length
            tariffs=tariffs,
            is_member=present,
            hours=community.settings.sharing_minutes / 60,
        )
        return Book(whole, *map(community.by_window, sides))


@dataclass(frozen=True, eq=False)
class Book:
    """What may be shared in each window: the deficits and surpluses of those who are members."""

    community: Community  # with a row for each window, of which only the tariffs and dates count
    deficit: np.ndarray
    surplus: np.ndarray

    def during(self, rows: np.ndarray) -> "Book":
        return Book(self.community.only(rows), self.deficit[rows], self.surplus[rows])

    @cached_property
    def demand(self) -> np.ndarray:
        """By window and tariff, as is `supply`."""
        return self.deficit @ self.community.tariffs.holders

    @cached_property
    def supply(self) -> np.ndarray:
        return self.surplus @ self.community.tariffs.holders

    @property
    def middle(self) -> np.ndarray:
        return (self.community.buy_limit + self.community.export_price) / 2

    @property
    def agreed_price(self) -> np.ndarray:
        price = self.community.settings.local_price
        return self.middle if price is None else np.full(len(self.deficit), price)


def _batteries(members: pd.DataFrame, efficiency: float) -> Batteries:
    capacity, power = (members[name].to_numpy(float) for name in ("battery_kwh", "battery_kw"))
    power = np.where(np.isnan(power), capacity / USUAL_HOURS, power)
    owner = np.flatnonzero((capacity > 0) & (power > 0))
    names, empty = members.index[owner].tolist(), np.zeros(len(owner))
    return Batteries(names, owner, capacity[owner], power[owner], empty + efficiency, empty, empty)
