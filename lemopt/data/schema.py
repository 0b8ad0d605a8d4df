"""How a kind of market declares its tables and settings. It drives validation and the docs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

if TYPE_CHECKING:
    import pandas as pd

    from lemopt.data.faults import Faults
    from lemopt.data.instance import Instance

FORMAT = 1


@dataclass(frozen=True)
class Column:
    """One column. An optional one that is absent or blank takes `default`, or stays missing."""

    name: str
    type: Literal["text", "number", "period"]
    doc: str
    unit: str = ""
    required: bool = True
    default: float | str | None = None
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    choices: tuple[str, ...] = ()
    refers: str | None = None  # "table.column", which must hold each of this column's values
    gapless: bool = False  # optional as a whole, but no cell may be blank once it is there
    is_reading: bool = False  # a meter's kWh in each period
    aliases: tuple[str, ...] = ()  # other names for it, without the unit


def text(name: str, doc: str, **rules: Any) -> Column:
    rules.setdefault("required", "default" not in rules)
    return Column(name, "text", doc, **rules)


def number(name: str, unit: str, doc: str, **rules: Any) -> Column:
    rules.setdefault("required", "default" not in rules)
    return Column(name, "number", doc, unit, **rules)


GENERATION = ("generation", "production", "solar", "generated", "produced", "yield")  # for pv
PERIOD = Column("period", "period", "Whole number, or the timestamp of its start", gapless=True)
ANY_PERIOD = replace(PERIOD, required=False, doc="Without it, each row holds for every period")


@dataclass(frozen=True)
class Table:
    name: str
    doc: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()  # no two rows share these; rows that leave one blank are exempt
    required: bool = True
    may_be_empty: bool = False  # for a required table; an empty optional one counts as absent
    may_repeat: bool = False  # rows may share a key, and a rule of its own tells them apart
    ordered: tuple[tuple[str, str], ...] = ()  # pairs of columns (low, high)
    every_period: bool = False  # with a period column, it must cover the instance's periods
    of_prices: bool = False  # its rows hold through intervals of their own
    of_traders: bool = False  # its periods are the market's, whatever those of the prices
    # For a table of the past: the periods of the market that follow from its rows.
    leads_to: Callable[[pd.DataFrame, Any], pd.Index] | None = None
    others: Column | None = None  # in a wide table, the rules for every column not named

    def optional(self) -> Table:
        return replace(self, required=False)

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With every column and default, as the reader gives it, for rows that need no checks."""
        frame = frame.reindex(columns=[column.name for column in self.columns])
        for column in self.columns:
            cells = frame[column.name].astype(float if column.type == "number" else object)
            frame[column.name] = (
                cells if column.default is None else cells.mask(cells.isna(), column.default)
            )
        return frame


class Settings(BaseModel):
    """The settings that every kind has. A kind adds its own in a subclass."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    name: str | None = Field(None, description="A title for reports")
    description: str | None = Field(None, description="What the instance is")
    source: str | None = Field(None, description="Where its data comes from, and its licence")
    currency: str | None = Field(None, description="The label for money in reports")
    period_minutes: float | None = Field(
        None, gt=0, description="Length of a period: from the timestamps if any, else 60"
    )
    time_limit: float | None = Field(None, gt=0, description="Seconds allowed for each solver call")
    timezone: str | None = Field(
        None, description="Zone of timestamps without an offset, such as `Europe/Berlin`"
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, where the files leave it open"
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Day or month first, where the files leave it open"
    )
    encoding: str | None = Field(
        None, description="Code page of files that are not Unicode; Windows-1252 without it"
    )


@dataclass(frozen=True)
class Schema:
    """A kind of market as its users see it."""

    summary: str
    tables: Iterable[Table]
    settings: type[Settings]
    methods: Mapping[str, str]  # name to description; the first is the default
    stages: tuple[str, ...] = ()  # the models that `build` offers, if there is more than one
    # Rules across rows and tables. It runs once every cell has been read without fault.
    validate: Callable[[Instance, Faults], object] = field(default=lambda instance, faults: None)


TARIFFS = Table(
    "tariffs",
    "The retailer's prices",
    (
        ANY_PERIOD,
        number("import_price", "per kWh", "Paid for energy from the retailer"),
        number("export_price", "per kWh", "Earned for energy sold to the retailer"),
    ),
    key=("period",),
    every_period=True,
    of_prices=True,
)
