"""A market's tables and settings, checked."""

from __future__ import annotations

import copy
import html
import zoneinfo
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from lemopt import registry
from lemopt.data.faults import Faults, Origins
from lemopt.data.held import on_periods
from lemopt.data.periods import align_periods, find_period, without_holes
from lemopt.data.plausible import check_price, check_table
from lemopt.data.reader import read_table
from lemopt.data.schema import Schema, Settings, Table
from lemopt.data.sheets import Sheet, frame_sheet
from lemopt.data.writer import write_instance
from lemopt.errors import InputError, choose_from, listing

Source = Callable[[Table, Settings], Sheet]  # opens one table of a file


class Instance:
    """A market of one kind. Give its tables as DataFrames, and its settings, by keyword.

    `tables` holds the tables with defaults filled in, in a canonical order of rows. Treat them as
    read-only: `replace` returns a changed and checked copy.
    """

    kind: str
    tables: dict[str, pd.DataFrame]
    settings: Any  # the kind's subclass of Settings
    periods: pd.Index
    period_minutes: float
    warnings: list[str]

    def __init__(self, kind: str, /, **tables_and_settings: Any) -> None:
        self.kind = kind
        sources, settings = self._split(tables_and_settings)
        self._read(sources, settings, Faults())

    @classmethod
    def _from_sources(
        cls, kind: str, sources: dict[str, Source], settings: dict[str, Any], faults: Faults
    ) -> Instance:
        instance = cls.__new__(cls)
        instance.kind = kind
        instance._read(sources, settings, faults)
        return instance

    @property
    def _schema(self) -> Schema:
        return registry.part(self.kind, "schema").SCHEMA

    @property
    def period_hours(self) -> float:
        return self.period_minutes / 60

    def replace(self, **tables_and_settings: Any) -> Instance:
        """A copy with other tables or settings. A table given as None is removed."""
        sources, changes = self._split(tables_and_settings)
        settings = self.settings.model_dump(exclude_unset=True) | changes
        if len(changes) < len(tables_and_settings) or changes.keys() & self._decide_periods():
            kept = {k: v for k, v in self.tables.items() if k not in tables_and_settings}
            return self._from_sources(self.kind, self._split(kept)[0] | sources, settings, Faults())
        origins = copy.copy(self._origins)
        origins.settings = origins.settings | dict.fromkeys(changes, "settings")
        faults = Faults(origins)
        faults.frames = dict(self.tables)
        other = copy.copy(self)
        other.tables = dict(self.tables)
        other.settings = _read_settings(self._schema, settings, faults)
        other._check(faults)
        return other

    def save(self, path: str | PathLike[str]) -> None:
        """Write a new folder of CSV files, or a workbook if `path` ends in .xlsx."""
        settings = self.settings.model_dump(exclude_unset=True, exclude_none=True)
        for name in ("decimal", "encoding"):  # these described the old files
            settings.pop(name, None)
        if not self.tables.keys() & {"members", "vehicles"}:  # whose dates stay as they were typed
            settings.pop("date_order", None)
        write_instance(Path(path), self.kind, self._schema, settings, self.tables)

    def _decide_periods(self) -> set[str]:
        """The settings on which the periods depend."""
        has_past = any(t.leads_to and t.name in self.tables for t in self._schema.tables)
        return {"timezone", "gaps"} | ({"period_minutes"} if has_past else set())

    def _position(self, period: object) -> int:
        """Where a period that the user named stands in `periods`."""
        position = find_period(self.periods, period)
        if position is None:
            raise InputError(f"There is no period '{period}'. Use one of: {listing(self.periods)}.")
        return position

    def _split(self, given: Mapping[str, Any]) -> tuple[dict[str, Source], dict[str, Any]]:
        names = [table.name for table in self._schema.tables]
        sources: dict[str, Source] = {}
        settings: dict[str, Any] = {}
        for name, value in given.items():
            if name not in names and isinstance(value, pd.DataFrame):
                raise InputError(f"A {self.kind} has no table '{name}'. {choose_from(name, names)}")
            if name not in names:
                settings[name] = value
            elif value is not None:
                sources[name] = _frame_source(name, value)
        return sources, settings

    def _read(self, sources: dict[str, Source], settings: dict[str, Any], faults: Faults) -> None:
        self.settings = _read_settings(self._schema, settings, faults)
        self.tables = {}
        for table in self._schema.tables:
            if table.name not in sources:
                if table.required:
                    columns = listing([c.name for c in table.columns if c.required], 20)
                    faults.table(table.name, "it is missing", f"Add it, with columns {columns}.")
                continue
            try:
                sheet = sources[table.name](table, self.settings)
                frame = read_table(sheet, table, self.settings, faults)
            except InputError as error:
                faults.errors += error.faults
                continue
            if len(frame) or table.required:
                self.tables[table.name] = frame
            else:
                faults.warn(table.name, "it has no rows, so it counts as absent.")
            if not len(frame) and table.required and not table.may_be_empty:
                faults.table(table.name, "it has no rows", "Add at least one.")
        self._check_references(faults)
        past = {}
        for table in self._schema.tables:
            if table.leads_to and "period" in self.tables.get(table.name, ()) and not faults.errors:
                past[table.name] = rows = self.tables[table.name]
                self.tables[table.name] = pd.DataFrame(
                    {"period": table.leads_to(rows, self.settings)}
                )
        self.periods = align_periods(self.tables, faults)
        self._hold_prices(faults)
        self._check_coverage(faults)
        self.tables |= past
        self._reading_warnings = list(faults.warnings)
        self._check(faults)

    def _check(self, faults: Faults) -> None:
        """The rules that depend on the settings."""
        self._origins: Origins = faults.origins
        faults.warnings = list(self._reading_warnings)
        self.period_minutes = _period_minutes(self.periods, self.settings.period_minutes, faults)
        faults.raise_if_any()
        self._check_sense(faults)
        faults.raise_if_any()
        self._schema.validate(self, faults)
        faults.raise_if_any()
        self.warnings = faults.warnings

    def _hold_prices(self, faults: Faults) -> None:
        """Where the traders' tables have periods, those are the market's."""
        present = [table for table in self._schema.tables if table.name in self.tables]
        prices = [t for t in present if t.of_prices and "period" in self.tables[t.name]]
        traders = [self.tables[table.name] for table in present if table.of_traders]
        are_dated = ["period" in rows for rows in traders if len(rows)]
        if not any(are_dated):
            return
        own = self.periods
        if not isinstance(own, pd.DatetimeIndex):  # a numbered row is for its own period only
            prices = []
        if prices:
            others = {t.name: self.tables[t.name] for t in present if t not in prices}
            own = align_periods(others, faults)
            # A trader without periods is there in each that has a price.
            if not all(are_dated) and all(
                own.isin(self.tables[t.name]["period"]).all() for t in prices
            ):
                return
        if getattr(self.settings, "gaps", "refuse") != "refuse":
            own = without_holes(own)
        for table in prices:
            frame = self.tables[table.name]
            if not own.equals(pd.Index(frame["period"].unique())):
                self.tables[table.name] = on_periods(
                    table, frame, own, self.settings.period_minutes, faults
                )
        self.periods = own

    def _check_sense(self, faults: Faults) -> None:
        for table in self._schema.tables:
            if len(frame := self.tables.get(table.name, ())) and table.of_traders:
                own = pd.Index(frame["period"].unique()) if table.leads_to else self.periods
                check_table(table, frame, own, self.period_minutes, faults)
            elif len(frame) and table.name in ("tariffs", "prices"):
                check_price(
                    table.name, frame, self.settings.currency, self.kind == "community", faults
                )

    def _check_references(self, faults: Faults) -> None:
        for table in self._schema.tables:
            for column in table.columns:
                target, _, key = (column.refers or "").partition(".")
                if table.name not in self.tables or target not in self.tables:
                    continue
                values, known = self.tables[table.name][column.name], self.tables[target][key]
                if known.notna().any():
                    faults.rows(
                        table.name,
                        values.notna() & ~values.isin(known.unique()),
                        column.name,
                        f"is not a {key} in {faults.place(target)}",
                        "Correct the name, or add it there.",
                    )

    def _check_coverage(self, faults: Faults) -> None:
        for table in self._schema.tables:
            frame = self.tables.get(table.name)
            if table.every_period and frame is not None and "period" in frame and len(frame):
                missing = self.periods[~self.periods.isin(frame["period"])]
                if len(missing):
                    problem = f"it has no row for period {listing(missing)}"
                    faults.table(table.name, problem, "Add a row for every period.")

    def _facts(self) -> dict[str, str]:
        facts = {
            "kind": self.kind,
            "periods": f"{len(self.periods)} of {self.period_minutes:g} min",
        }
        return facts | {name: f"{len(frame):,} rows" for name, frame in self.tables.items()}

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}: {fact}" for name, fact in self._facts().items())
        return f"<Instance {self.settings.name or ''!r} {facts}>"

    def _repr_html_(self) -> str:
        title = html.escape(self.settings.name or "Instance")
        facts = pd.Series(self._facts()).to_frame().to_html(header=False)
        return f"<b>{title}</b><p>{html.escape(self.settings.description or '')}</p>{facts}"


def _frame_source(name: str, value: Any) -> Source:
    try:
        frame = value if isinstance(value, pd.DataFrame) else pd.DataFrame(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"Table '{name}' must be a DataFrame: {error}") from error
    return lambda table, settings: frame_sheet(name, frame, table)


def _read_settings(schema: Schema, given: dict[str, Any], faults: Faults) -> Settings:
    """The settings, with defaults in place of any that has a fault, so that reading can go on."""
    given = {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
    if zone := given.get("timezone"):
        try:
            zoneinfo.ZoneInfo(str(zone))
        except (KeyError, ValueError, OSError):
            faults.setting("timezone", f"timezone '{zone}' is unknown", "Use, say, Europe/Berlin.")
            del given["timezone"]
    try:
        return schema.settings(**given)
    except ValidationError as error:
        problems = {str(problem["loc"][0]): problem for problem in error.errors()}
    for name, problem in problems.items():
        value = given.pop(name)
        if problem["type"] == "extra_forbidden":
            remedy = choose_from(name, schema.settings.model_fields)
            faults.setting(name, f"setting '{name}' is unknown", remedy)
        elif problem["type"] == "literal_error" and str(value) != str(value).strip().lower():
            given[name] = str(value).strip().lower()
        else:
            faults.setting(name, f"setting '{name}' cannot be {value!r}", f"{problem['msg']}.")
    return _read_settings(schema, given, faults)


def _period_minutes(periods: pd.Index, stated: float | None, faults: Faults) -> float:
    if not isinstance(periods, pd.DatetimeIndex) or len(periods) < 2:
        return stated or 60.0
    gaps = (periods[1:] - periods[:-1]).total_seconds().to_numpy() / 60
    days = 1440 * np.round(gaps / 1440)
    if periods.tz and days.min() > 0 and np.isin(gaps - days, (-60, 0, 60)).all():
        gaps = days  # whole days, of which some have 23 or 25 hours
    spacing = float(gaps.min())
    if not stated and not np.allclose(gaps / spacing, np.round(gaps / spacing)):
        faults.warnings.append(
            f"The timestamps are unevenly spaced. Each period is taken to last {spacing:g} "
            "minutes, the shortest gap; `period_minutes` sets another length."
        )
    if stated and stated > spacing * (1 + 1e-9):
        faults.setting(
            "period_minutes",
            f"period_minutes is {stated:g}, but timestamps are {spacing:g} minutes apart",
            "Remove the setting, or correct it.",
        )
    elif stated and stated < spacing * (1 - 1e-9):
        faults.warnings.append(
            f"Periods last {stated:g} minutes, as set, though they are {spacing:g} minutes apart."
        )
    return stated or spacing
