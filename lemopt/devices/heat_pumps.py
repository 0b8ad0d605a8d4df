"""Heat pumps, whose level is their home's temperature."""

import numpy as np
import pandas as pd

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import ANY_PERIOD, Table, number, text
from lemopt.devices.connections import AT_BUS
from lemopt.devices.levels import Appliances
from lemopt.devices.offers import filled

ROUNDING = 1e-9

HEAT_PUMPS = Table(
    "heat_pumps",
    "Each keeps a home within its band, and leaves it no colder than it began",
    (
        text("heat_pump", "Its name"),
        AT_BUS,
        number("power_kw", "kW", "The most electricity that it draws", at_least=0),
        number("cop", "", "Heat for each unit of electricity", above=0),
        number("loss_kw_per_k", "kW per K", "Heat lost for each degree above outdoors", at_least=0),
        number("capacity_kwh_per_k", "kWh per K", "Heat that warms the home by a degree", above=0),
        number("min_c", "°C", "The coldest that it may be"),
        number("max_c", "°C", "And the warmest"),
        number("initial_c", "°C", "At the start; midway without it", required=False),
    ),
    key=("heat_pump",),
    required=False,
    ordered=(("min_c", "max_c"), ("min_c", "initial_c"), ("initial_c", "max_c")),
)
WEATHER = Table(
    "weather",
    "Needed with `heat_pumps`",
    (ANY_PERIOD, number("outdoor_c", "°C", "Outdoor temperature", at_least=-90, at_most=60)),
    key=("period",),
    required=False,
    every_period=True,
    of_prices=True,
)


def read(instance: Instance, edges: np.ndarray, hours: np.ndarray) -> dict[str, np.ndarray]:
    """T' = T + h (cop p − loss (T − outdoor)) / capacity."""
    rows, weather = instance.tables["heat_pumps"], instance.tables["weather"]
    outdoor = weather["outdoor_c"].to_numpy()[:, None]
    if "period" in weather:
        outdoor = outdoor[
            pd.Index(weather["period"]).get_indexer(instance.periods[edges[:-1]], "ffill")
        ]
    power, cop, loss, capacity, least, most, initial = (
        rows[name].to_numpy() for name in rows.select_dtypes("number")
    )
    leak, middle = hours * loss / capacity, (least + most) / 2
    initial, low = filled(initial, middle), least + 0 * leak
    low[-1] = initial
    timed = {"most_kw": power + 0 * leak, "keep": 1 - leak, "gain": hours * cop / capacity}
    timed |= {"drift": leak * outdoor, "low": low, "high": most + 0 * leak}
    return timed | {"initial": initial, "aim": middle, "home": initial}


def validate(instance: Instance, faults: Faults, step: int) -> None:
    rows, weather = instance.tables["heat_pumps"], instance.tables.get("weather")
    if weather is None:
        faults.table("weather", "it is missing", "Heat pumps need it, with period and outdoor_c.")
    elif "period" in weather and weather["period"].min() > instance.periods[0]:
        faults.table("weather", f"it has no row for period {instance.periods[0]}", "Add one.")
    hours = step * instance.period_hours
    problem = f"is too small for periods of {hours:g} h: the thermal step would not be stable"
    remedy = "Use periods no longer than capacity_kwh_per_k / loss_kw_per_k hours."
    unstable = hours * rows["loss_kw_per_k"] > rows["capacity_kwh_per_k"]
    faults.rows("heat_pumps", unstable, "capacity_kwh_per_k", problem, remedy)


def validate_bands(instance: Instance, faults: Faults, step: int, both: Appliances) -> None:
    rows = instance.tables["heat_pumps"]
    least, most, low, high = (
        cells[:, ~both.is_vehicle] for cells in (*both.reach(), both.low, both.high)
    )
    is_cold, is_warm = most < low - ROUNDING, least > high + ROUNDING
    for own in np.flatnonzero((is_cold | is_warm).any(axis=0))[:20]:
        at = int((is_cold | is_warm)[:, own].argmax())
        when, name = instance.periods[at * step], rows["heat_pump"][own]
        column, remedy = "power_kw", "Raise it, or lower min_c or initial_c."
        problem = (
            f"cannot keep '{name}' in its band: by the end of period {when} the home is at most "
            f"{most[at, own]:.4g} °C, and must be {low[at, own]:g}"
        )
        if is_warm[at, own]:
            column, remedy = "max_c", "Raise it: a heat pump here does not cool."
            problem = f"is passed in period {when}: '{name}' is {least[at, own]:.4g} °C unheated"
        faults.rows("heat_pumps", rows.index == own, column, problem, remedy)
