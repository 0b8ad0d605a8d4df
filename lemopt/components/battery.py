"""Batteries: their table, their arrays, and the rule that none charges while it discharges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np

from lemopt.components.offers import AT_BUS, Positions, filled
from lemopt.data.instance import Instance
from lemopt.data.schema import Table, number, text

if TYPE_CHECKING:
    from lemopt.solvers.program import Program, Solution

GENTLE_ROUNDS = 6  # of fixing only the batteries that go both ways, before all are fixed
DIRECTED = (
    "A battery would have charged and discharged at once, so its direction was fixed in "
    "those periods. The prices hold for these directions, which may not be the best."
)

STORAGE = Table(
    "storage",
    "Batteries. Each ends the horizon no emptier than it began",
    (
        text("storage", "Name of the battery"),
        AT_BUS,
        number("capacity_kwh", "kWh", "Most energy that it holds", at_least=0),
        number("power_kw", "kW", "Limit on charging and on discharging, at the bus", at_least=0),
        number("efficiency", "", "Share kept, each way", default=0.95, above=0, at_most=1),
        number(
            "initial_kwh",
            "kWh",
            "Energy at the start; half of the capacity without it",
            required=False,
            at_least=0,
        ),
    ),
    of_traders=True,
    key=("storage",),
    required=False,
    ordered=(("initial_kwh", "capacity_kwh"),),
)


@dataclass(frozen=True, eq=False)
class Storage:
    names: list[str]
    bus: np.ndarray  # each one's place: among the buses, or among a community's members
    capacity_kwh: np.ndarray
    power_kw: np.ndarray
    efficiency: np.ndarray
    initial_kwh: np.ndarray
    final_kwh: np.ndarray  # the least that it may end with

    def most_kw(self, hours: float) -> np.ndarray:
        """Its power limit, or what fills it in one period."""
        return np.minimum(self.power_kw, self.capacity_kwh / (hours * self.efficiency))

    def gained(self, charged: np.ndarray) -> np.ndarray:
        """The change in stored energy for what goes in at the meter, or out if negative."""
        return np.minimum(charged * self.efficiency, charged / self.efficiency)

    def charged(self, gained: np.ndarray) -> np.ndarray:
        return np.maximum(gained / self.efficiency, gained * self.efficiency)

    def stored(self, charged_kwh: np.ndarray) -> np.ndarray:
        """At the end of each period."""
        return self.initial_kwh + self.gained(charged_kwh).cumsum(axis=0)

    def pooled(self) -> tuple["Storage", np.ndarray]:
        """Those that differ only in size as one each, and each battery's share in each pool.

        Without a choice of direction, a pool can do exactly what its batteries can do together.
        """
        sizes = np.c_[self.capacity_kwh, self.power_kw, self.initial_kwh, self.final_kwh]
        size = np.where(self.capacity_kwh > 0, self.capacity_kwh, 1.0)
        shapes = np.c_[sizes / size[:, None], self.efficiency].round(12)
        _, first, pool = np.unique(shapes, return_index=True, return_inverse=True, axis=0)
        belongs = first[pool.ravel()] == (first := np.sort(first))[:, None]
        capacity, power, initial, final = (belongs @ sizes).T
        names, kept = [self.names[at] for at in first], self.efficiency[first]
        pools = Storage(names, self.bus[first], capacity, power, kept, initial, final)
        return pools, belongs * size / (belongs @ size)[:, None]

    def serve(self, net_kwh: np.ndarray, hours: float) -> np.ndarray:
        """The kWh charged by ones that start empty, take in a surplus and cover a deficit."""
        wanted = self.gained(np.clip(-net_kwh, -hours * self.power_kw, hours * self.power_kw))
        return self.charged(np.diff(bounded_sum(wanted, self.capacity_kwh), axis=0, prepend=0.0))

    def netted(self, charge: np.ndarray, discharge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kW that store as much, in one direction at a time."""
        stored = charge * self.efficiency - discharge / self.efficiency
        return stored.clip(0) / self.efficiency, (-stored).clip(0) * self.efficiency

    def directed(
        self, program: "Program", x: np.ndarray, noise_kw: np.ndarray, rounds: int
    ) -> "Program | None":
        """The Program with one direction closed to each battery that goes both ways at `x`.

        `rounds` counts the times that this has been done already.
        """
        if not self.names:
            return None
        columns = [program.columns.where(name) for name in ("charge", "discharge")]
        charge, discharge = (x[at].reshape(-1, len(self.names)) for at in columns)
        both = np.minimum(charge, discharge) * (1 - self.efficiency**2) > noise_kw
        both &= (program.upper[columns] > 0).all(axis=0).reshape(both.shape)
        if not both.any():
            return None
        filling = charge * self.efficiency**2 >= discharge
        closed = np.where(filling.ravel(), columns[1], columns[0])
        return program.fixing(closed if rounds >= GENTLE_ROUNDS else closed[both.ravel()], 0.0)

    def one_way(
        self, solution: "Solution", solve: Callable[["Program"], "Solution"], noise_kw: np.ndarray
    ) -> tuple["Solution", bool]:
        """Solved again until no battery goes both ways; and whether any did."""
        rounds = 0
        while solution.usable and (
            program := self.directed(solution.program, solution.x, noise_kw, rounds)
        ):
            solution, rounds = solve(replace(program, start=solution.x)), rounds + 1
        return solution, rounds > 0


NO_STORAGE = Storage([], np.zeros(0, int), *np.zeros((5, 0)))


def read_storage(instance: Instance, positions: Positions) -> Storage:
    if "storage" not in instance.tables:
        return NO_STORAGE
    table = instance.tables["storage"]
    capacity, power, efficiency, initial = (
        table[name].to_numpy(float)
        for name in ("capacity_kwh", "power_kw", "efficiency", "initial_kwh")
    )
    initial = filled(initial, capacity / 2)
    bus = positions(table["bus"])
    return Storage(table["storage"].tolist(), bus, capacity, power, efficiency, initial, initial)


def bounded_sum(steps: np.ndarray, top: np.ndarray) -> np.ndarray:
    """A running sum down the rows, held between 0 and `top` after each step.

    Within a block of rows, the sum from any start is the free sum, held between the sums from 0
    and from `top`. So all blocks run side by side, and a year takes a few hundred array steps.
    """
    count, width = steps.shape
    length = isqrt(count) or 1
    blocks = np.zeros((-(-count // length), length, width))
    blocks.reshape(len(blocks) * length, width)[:count] = steps
    lowest, highest = np.empty_like(blocks), np.empty_like(blocks)
    low, high = np.zeros(width), top
    for at in range(length):
        low = lowest[:, at] = np.clip(low + blocks[:, at], 0, top)
        high = highest[:, at] = np.clip(high + blocks[:, at], 0, top)
    start = np.zeros(width)
    for block, low, high in zip(blocks, lowest, highest, strict=True):
        start = np.clip(start + block.cumsum(axis=0), low, high, out=block)[-1]
    return blocks.reshape(len(blocks) * length, width)[:count]
