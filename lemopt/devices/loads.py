"""Loads, which may leave the power that they want at a disutility."""

from typing import Self

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import ANY_PERIOD, Table, number, text
from lemopt.devices.base import Device
from lemopt.devices.connections import AT_BUS, Context
from lemopt.devices.offers import Offer, filled, weight

LOADS = Table(
    "loads",
    "Demand. A load with no range is fixed; one with no row in a period draws nothing then",
    (
        ANY_PERIOD,
        text("load", "Name of the load"),
        AT_BUS,
        number("p_kw", "kW", "Active power that it wants to draw"),
        number("q_kvar", "kvar", "Reactive power that it wants to draw", default=0.0),
        number("p_min_kw", "kW", "Least it may draw; `p_kw` without it", required=False),
        number("p_max_kw", "kW", "Most it may draw; `p_kw` without it", required=False),
        number("q_min_kvar", "kvar", "Least it may draw; `q_kvar` without it", required=False),
        number("q_max_kvar", "kvar", "Most it may draw; `q_kvar` without it", required=False),
        weight("beta_p", "kW", "Disutility of the squared distance from `p_kw`"),
        weight("beta_q", "kvar", "Disutility of the squared distance from `q_kvar`"),
    ),
    of_traders=True,
    key=("period", "load"),
    may_be_empty=True,
    ordered=(("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")),
)


class Loads(Device):
    """(15) of the hierarchical paper: β(P − P⁰)² + β(Q − Q⁰)²."""

    TABLES, KEY, SIGN = (LOADS,), "load", -1
    TERMS = ("low", "high", "weight", "wanted")

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Self:
        panel, at = cls.panel(instance, context)

        def offer(power: str, unit: str) -> Offer:
            wanted = panel.values(f"{power}_{unit}")
            low, high = (
                filled(panel.values(f"{power}_{end}_{unit}"), wanted) for end in ("min", "max")
            )
            return Offer.of(low, high, wanted, weight=panel.values(f"beta_{power}"))

        return cls(panel.names, at, offer("p", "kw"), offer("q", "kvar"))

    @classmethod
    def validate(cls, instance: Instance, faults: Faults, step: int) -> None:
        super().validate(instance, faults, step)
        loads = instance.tables["loads"]
        for power, unit in (("p", "kw"), ("q", "kvar")):
            wanted, low, high = f"{power}_{unit}", f"{power}_min_{unit}", f"{power}_max_{unit}"
            above = (loads[low] > loads[wanted]) & loads[high].isna()
            below = (loads[high] < loads[wanted]) & loads[low].isna()
            faults.rows("loads", above, low, f"is above {wanted}", f"Lower it, or give {high}.")
            faults.rows("loads", below, high, f"is below {wanted}", f"Raise it, or give {low}.")
