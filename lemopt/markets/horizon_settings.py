"""How far a rolling plan looks, how much of it binds, and what it may know."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from lemopt.data.faults import Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import Settings

PLANNED = "each plan is the best only over its own horizon"


class HorizonSettings(Settings):
    horizon_hours: float | None = Field(
        None,
        gt=0,
        description="How far each rolling plan looks. Without it, one plan knows the whole run",
    )
    replan_minutes: float | None = Field(
        None,
        gt=0,
        description="How much of each plan binds. Without it, one primary period, "
        "or an hour in a community",
    )
    forecast: Literal["perfect", "yesterday"] = Field(
        "perfect",
        description="What plans expect of loads, PV and weather: the truth, or the day before",
    )


@dataclass(frozen=True)
class Horizon:
    """In periods."""

    length: int
    step: int
    day: int  # 0 for perfect forecasts

    @classmethod
    def of(
        cls, settings: HorizonSettings, minutes: float, usual_step: float = 0
    ) -> "Horizon | None":
        if settings.horizon_hours is None:
            return None
        length = max(round(60 * settings.horizon_hours / minutes), 1)
        step = round((settings.replan_minutes or usual_step) / minutes)
        day = round(1440 / minutes) * (settings.forecast == "yesterday")
        return cls(length, min(max(step, 1), length), day)

    def rows(self, now: int, count: int) -> np.ndarray:
        return np.arange(now, min(now + self.length, count))

    def known(self, now: int, rows: np.ndarray) -> np.ndarray | None:
        """For each of these periods, the one whose readings stand for it as seen from `now`."""
        if not self.day:
            return None
        before = rows + self.day * ((now - rows) // self.day)
        return np.where(before >= 0, before, now)

    def binding(self, now: int, count: int) -> int:
        """How many periods of the plan made `now` bind. One that knows all the rest binds whole."""
        return (
            count - now
            if not self.day and now + self.length >= count
            else min(self.step, count - now)
        )


def validate_horizon(instance: Instance, faults: Faults, step: int = 1) -> None:
    settings, minutes = instance.settings, step * instance.period_minutes
    if settings.horizon_hours is None:
        if settings.replan_minutes or settings.forecast != "perfect":
            name = "replan_minutes" if settings.replan_minutes else "forecast"
            faults.setting(name, f"{name} is for rolling plans", "Set horizon_hours too.")
        return
    spans = {
        "horizon_hours": 60 * settings.horizon_hours,
        "replan_minutes": settings.replan_minutes,
    }
    for name, span in (spans | {"forecast": 1440 * (settings.forecast == "yesterday")}).items():
        if span and abs(span / minutes - round(span / minutes)) > 1e-3 * min(span / minutes, 1):
            problem = f"{name} needs {span:g} minutes to be whole periods of {minutes:g}"
            faults.setting(name, problem, "Change either.")
    if (settings.replan_minutes or 0) > spans["horizon_hours"]:
        faults.setting("replan_minutes", "replan_minutes is longer than the horizon", "Shorten it.")
