"""The one rolling planner. Its callers say how a plan is solved, and what reserve it keeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lemopt.devices.fleet import Fleet
from lemopt.markets.horizon_settings import Horizon
from lemopt.markets.outcome import Outcome
from lemopt.markets.run import Run


class Window(NamedTuple):
    """The periods of one plan, and the devices as they are expected to be in those."""

    rows: np.ndarray
    known: np.ndarray | None  # under a forecast, the periods whose readings stand for them
    fleet: Fleet


class Step(NamedTuple):
    window: Window
    outcome: Outcome  # its values have the devices' `power` and `state`
    binding: int  # how many of its periods stand


@dataclass(frozen=True)
class Planner:
    fleet: Fleet
    count: int  # of periods
    horizon: Horizon
    solve: Callable[[Window], Outcome]
    # For a plan that ends early, whether it leaves a reserve for later. They are tried in turn.
    reserves: tuple[bool, ...] = (True, False)
    binding: Callable[[Outcome], int] | None = None  # of such a plan, in place of the horizon's
    follow: Callable[[Window], Outcome] | None = None  # in place of `solve`, with nothing to choose

    def plan(self, now: int, state: np.ndarray) -> Step:
        rows = self.horizon.rows(now, self.count)
        known, ends_early = self.horizon.known(now, rows), rows[-1] + 1 < self.count
        for reserve in self.reserves[: None if ends_early else 1]:
            window = Window(rows, known, self.fleet.window(rows, known, state, reserve))
            if (outcome := self.solve(window)).usable:
                break
        if self.binding and ends_early and outcome.usable:
            return Step(window, outcome, self.binding(outcome))
        return Step(window, outcome, self.horizon.binding(now, self.count))

    def roll(self, run: Run) -> Iterator[Step]:
        """It stops after one that cannot clear.

        Under a forecast, each later period of a plan is a step of its own: the linked devices run
        as planned, on the true readings. If that fails, a new plan is made at once.
        """
        state, done, due, made, planned = self.fleet.initial, 0, 0, 0, np.zeros(0)
        for now in run.track(range(self.count), "Planning periods", self.count):
            if now < done:
                continue
            step = None
            if now < due:
                window = Window(
                    np.array([now]), None, self.fleet.pinned(now, state, planned[now - made])
                )
                step = Step(window, (self.follow or self.solve)(window), 1)
            if step is None or not step.outcome.usable:
                if not (step := self.plan(now, state)).outcome.usable:
                    yield step
                    return
                made, due, planned = now, now + step.binding, step.outcome.values["power"]
                step = step._replace(binding=1) if self.horizon.day else step
            yield step
            done, state = now + step.binding, step.outcome.values["state"][step.binding - 1]
