"""Retail tariffs by member and by time of use, and the bill that every design settles through."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import TARIFFS as PLAIN
from lemopt.data.schema import number, text
from lemopt.errors import listing

TARIFFS = replace(
    PLAIN,
    doc="The retailers' prices. Exactly one row of each tariff must cover each period",
    columns=(
        *PLAIN.columns,
        text("tariff", "Its name, where there are several", required=False),
        number(
            "sharing_fee",
            "per kWh",
            "Paid by the buyer on shared energy; negative for a subsidy",
            default=0.0,
        ),
        number("standing_charge", "per day", "Paid whatever the energy", default=0.0),
        number(
            "vat_pct",
            "%",
            "On all that a member buys, fees included",
            default=0.0,
            at_least=0,
            at_most=100,
        ),
        text("days", "In place of `period`: such as `mon-fri` or `sat,sun`", required=False),
        text("from_time", "From this local time, such as `06:00`", required=False),
        text("to_time", "Up to this one, which may be past midnight", required=False),
        text("months", "Such as `4-9` or `oct-mar`", required=False),
    ),
    key=("period", "tariff"),
    may_repeat=True,
)
BY_TIME = ("days", "from_time", "to_time", "months")
_NAMES = {
    "days": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
    "months": ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"],
}


@dataclass(frozen=True, eq=False)
class Tariffs:
    """Arrays of periods by tariffs."""

    import_price: np.ndarray
    export_price: np.ndarray
    fee: np.ndarray
    standing: np.ndarray  # for the period
    vat: np.ndarray  # a share
    of_member: np.ndarray

    @classmethod
    def of(cls, instance: Instance, chosen: pd.Series) -> "Tariffs":
        """`chosen` is each member's tariff, or missing. Tariffs that say the same count as one."""
        table = instance.tables["tariffs"]
        named = table["tariff"].fillna("")
        of_member, names = pd.factorize(chosen.fillna("" if named.nunique() > 1 else named.iloc[0]))
        rows = np.column_stack(
            [_row_by_period(instance, np.flatnonzero(named == n)) for n in names]
        )
        columns = ["import_price", "export_price", "sharing_fee", "standing_charge", "vat_pct"]
        values = table[columns].to_numpy(float)[rows] * [1, 1, 1, 1, 0.01]
        values[..., 3] *= _days(instance)[:, None]
        alike = pd.factorize(np.array([own.tobytes() for own in values.swapaxes(0, 1)], object))[0]
        values = values[:, np.unique(alike, return_index=True)[1]]
        buy, sell, fee, standing, vat = np.ascontiguousarray(np.moveaxis(values, -1, 0))
        return cls(buy, sell, fee, standing, vat, alike[of_member])

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Tariffs":
        """With a function applied to each array of periods."""
        timed = ("import_price", "export_price", "fee", "standing", "vat")
        return replace(self, **{name: change(getattr(self, name)) for name in timed})

    @cached_property
    def holders(self) -> np.ndarray:
        """Members by tariffs, with a 1 for the one that each has."""
        return np.eye(self.fee.shape[1])[self.of_member]

    @property
    def buy_limit(self) -> np.ndarray:
        """The local price above which a buyer does better with its retailer."""
        return self.import_price - self.fee

    @property
    def are_alike(self) -> bool:
        """Whether all have the same limits, so that one price suits all or none."""
        return not np.ptp(np.stack([self.buy_limit, self.export_price]), axis=2).any()

    def each(self, rates: np.ndarray) -> np.ndarray:
        """From periods by tariffs to what broadcasts to periods by members."""
        return rates if rates.shape[1] == 1 else rates[:, self.of_member]

    def gains(self, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these local prices, what a shared kWh saves its buyer, and what its seller forgoes."""
        return (1 + self.vat) * (self.buy_limit - price[:, None]), self.export_price - price[
            :, None
        ]

    def totals(
        self, amounts: np.ndarray, months: np.ndarray, *rates: np.ndarray | float
    ) -> np.ndarray:
        """For each of the `rates`, by month and member, the sum of the amounts at the member's own.

        `months` holds each one's first period.
        """
        stacked = np.stack([np.broadcast_to(rate, self.fee.shape) for rate in rates])
        found = np.empty((len(rates), len(months), amounts.shape[1]))
        for month, rows in enumerate(map(slice, months, [*months[1:], None])):
            by_tariff = stacked[:, rows].swapaxes(1, 2) @ amounts[rows]
            found[:, month] = by_tariff[:, self.of_member, np.arange(amounts.shape[1])]
        return found


def _days(instance: Instance) -> np.ndarray:
    """Each period's length in days, of which one of 23 or 25 hours is still one."""
    periods, share = instance.periods, instance.period_hours / 24
    if not isinstance(periods, pd.DatetimeIndex) or periods.tz is None or share >= 1:
        return np.full(len(periods), share)
    day, dates = pd.factorize(periods.tz_localize(None).normalize())
    start, end = (
        (dates + pd.Timedelta(days=n)).tz_localize(
            periods.tz, ambiguous=True, nonexistent="shift_forward"
        )
        for n in (0, 1)
    )
    return share / ((end - start) / pd.Timedelta(days=1)).to_numpy()[day]


def _row_by_period(instance: Instance, rows: np.ndarray) -> np.ndarray:
    table = instance.tables["tariffs"].iloc[rows]
    if "period" in table:
        return rows[pd.Index(table["period"]).get_indexer(instance.periods)]
    return rows[_covers(instance, table).argmax(axis=0)]


def _covers(instance: Instance, table: pd.DataFrame, late: bool = False) -> np.ndarray:
    """Rows by periods: whether the row holds at the period's start, or if `late` at its end."""
    periods, found = instance.periods, np.ones((len(table), len(instance.periods)), bool)
    if table[list(BY_TIME)].isna().all(axis=None):
        return found
    shift = pd.Timedelta(minutes=instance.period_minutes - 0.5 if late else 0)
    local = (periods + shift).tz_localize(None)
    if instance.period_hours >= 23:
        local = periods.tz_localize(None) + shift
    minute, day, month = (
        (60 * local.hour + local.minute).to_numpy(),
        local.day_of_week + 1,
        local.month,
    )
    for covered, row in zip(found, table.itertuples(), strict=True):
        start, end = _minutes(row.from_time, 0), _minutes(row.to_time, 1440)
        covered &= (minute - start) % 1440 <= (end - start - 1) % 1440
        covered &= np.isin(day, _listed(row.days, "days")) & np.isin(
            month, _listed(row.months, "months")
        )
    return found


def _minutes(cell: object, otherwise: int) -> int:
    """−1 for what is no time of day."""
    if pd.isna(cell):
        return otherwise
    found = re.fullmatch(r"(\d\d?)(?::([0-5]\d)(?::00)?)?", str(cell))
    minutes = 60 * int(found[1]) + int(found[2] or 0) if found else -1
    return minutes if minutes <= 1440 else -1


def _listed(cell: object, what: str) -> list[int]:
    """The days or months, from 1; none if the cell cannot be read."""
    names, words = _NAMES[what], "all" if pd.isna(cell) else str(cell).lower()
    words = re.sub("weekdays?", "mon-fri", re.sub("weekends?", "sat-sun", words))
    words, found = re.sub(r"\s*(-|–|\bto\b)\s*", "-", words.replace("all", f"1-{len(names)}")), []
    for part in re.split(r"[\s,;/]+", words.strip()):
        ends = [
            int(e) if e.isdecimal() else names.index(e[:3]) + 1 if e[:3] in names else 0
            for e in part.split("-")
        ]
        if len(ends) > 2 or not all(1 <= end <= len(names) for end in ends):
            return []
        found += [
            (ends[0] - 1 + n) % len(names) + 1 for n in range((ends[-1] - ends[0]) % len(names) + 1)
        ]
    return found


def validate_tariffs(instance: Instance, faults: Faults) -> None:
    table, before = instance.tables["tariffs"], len(faults.errors)
    if (is_timed := table[list(BY_TIME)].notna().any(axis=1)).any():
        _check_times(instance, is_timed, faults)
    if len(faults.errors) > before:
        return
    for name, rows in table.groupby(table["tariff"].fillna("")).indices.items():
        its, own = f"tariff '{name}'" if name else "it", table.iloc[rows]
        if "period" in table:
            again = np.isin(np.arange(len(table)), rows[own["period"].duplicated()])
            faults.rows(
                "tariffs",
                again,
                "period",
                "is a duplicate",
                "Keep one row for each period and tariff.",
            )
            hole = ~instance.periods.isin(own["period"])
        elif len(rows) > 1 and not is_timed.iloc[rows].any():
            remedy = "Add a 'period' column, or give each row a `tariff` or its time of use."
            faults.table(
                "tariffs",
                f"{its} has several rows but no periods: "
                f"{listing(sorted(faults.row_numbers('tariffs', rows)))}",
                remedy,
            )
            continue
        else:
            first, last = _covers(instance, own), _covers(instance, own, late=True)
            hole, either = ~(first.any(axis=0) & last.any(axis=0)), first | last
            if (twice := either.sum(axis=0) > 1).any():
                numbers = sorted(faults.row_numbers("tariffs", rows[either[:, twice.argmax()]]))
                when = listing(instance.periods[twice], 3)
                problem = f"row {numbers[0]} and row {numbers[1]} overlap: both cover period {when}"
                faults.table(
                    "tariffs", problem, "Let one end where the next begins, between two periods."
                )
        if hole.any():
            numbers = sorted(faults.row_numbers("tariffs", rows))
            problem = f"{its} has no row for period {listing(instance.periods[hole], 3)}"
            faults.table(
                "tariffs",
                f"{problem}, which leaves a gap beside row {listing(numbers, 4)}",
                "Add a row, or widen one.",
            )


def _check_times(instance: Instance, is_timed: pd.Series, faults: Faults) -> None:
    table, periods = instance.tables["tariffs"], instance.periods
    for column in BY_TIME:
        given = table[column].notna()
        if column in _NAMES:
            wrong = [not _listed(cell, column) for cell in table[column]]
            remedy = (
                "Write such as mon-fri, or sat,sun."
                if column == "days"
                else "Write such as apr-sep, or 1,2,12."
            )
        else:
            wrong, remedy = (
                [_minutes(cell, 0) < 0 for cell in table[column]],
                "Write such as 06:00.",
            )
        faults.rows("tariffs", wrong, column, "cannot be read", remedy)
        if "period" in table:
            faults.rows("tariffs", given, column, "stands beside a period", "Keep one of the two.")
        elif not isinstance(periods, pd.DatetimeIndex):
            faults.rows(
                "tariffs", given, column, "needs readings with timestamps", "Give them those."
            )
    if str(getattr(periods, "tz", None)) == "UTC" and not instance.settings.timezone:
        remedy = "Set `timezone`, such as Europe/Vienna, or UTC if that is meant."
        faults.table(
            "tariffs", "its times of use are local, but the readings' zone is not known", remedy
        )
