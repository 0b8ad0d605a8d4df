"""Carries the regions' messages to each other, and adds up their sums."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

from lemopt.decomposition.pac.atoms import Atoms
from lemopt.decomposition.pac.form import Form
from lemopt.decomposition.pac.parts import Place, cut
from lemopt.decomposition.pac.region import Protocol, Region, Start, Totals
from lemopt.decomposition.workers.residents import Residents, open_residents


@contextmanager
def open_iteration(
    form: Form, atoms: Atoms, start: Start, protocol: Protocol, executor: Executor | None = None
) -> Iterator["Iteration"]:
    parts, places = cut(form, atoms)
    regions = []
    for part, place in zip(parts, places, strict=True):
        point = start.point[np.r_[place.columns, len(form.c) + place.rows]]
        regions.append(Region(part, Start(point, start.own[place.columns], start.family), protocol))
    with open_residents(regions, executor) as residents:
        yield Iteration(residents, places, protocol)


class Iteration:
    age: int  # rounds since the last restart
    _prices: list[np.ndarray]  # each region's, for its guests

    def __init__(self, regions: Residents, places: list[Place], protocol: Protocol) -> None:
        self.regions, self.places, self.protocol, self.done = regions, places, protocol, 0
        self._boundary = sum(len(place.lent) for place in places)
        self.restart(adapt=False)

    @property
    def bytes_per_round(self) -> int:
        """A value goes to each guest, and a price comes back."""
        return 2 * 8 * sum(len(place.guests) for place in self.places)

    def advance(self, count: int) -> None:
        if not self._boundary:
            self.regions.ask_all("run_alone", count)
        for _ in range(count if self._boundary else 0):
            values = self._to_owners("step_values", self._prices)
            self._prices = self._to_holders("step_prices", values)
        self.age += count
        self.done += count
        self.regions.shorten_journals()

    def totals(self) -> Totals:
        each = np.array(self._to_owners("totals", self.regions.ask_all("answer_prices")))
        extremes = *each[:, :2].max(axis=0).tolist(), float(each[:, 2].min())
        return Totals(*extremes, *each[:, 3:].sum(axis=0).tolist())

    def squared_length(self) -> float:
        return float(sum(self.regions.ask_all("squared_length")))

    def proves_infeasible(self, tolerance: float) -> bool:
        each = np.array(self._to_owners("drift_totals", self.regions.ask_all("drift_prices")))
        return bool((each[:, 0].sum(axis=0) > tolerance * each[:, 1].max(axis=0)).any())

    def restart(self, adapt: bool) -> None:
        if adapt:
            sums = self._to_owners("adapt", self.regions.ask_all("price_movement"))
            if not self.protocol.is_local:
                prices, values = np.sum(sums, axis=0) + 1e-300
                self.regions.ask_all("adapt_families", np.sqrt(prices / values))
        self._prices, self.age = self._to_holders("begin", self.regions.ask_all("opening")), 0

    def reached(self) -> Start:
        own = self.regions.ask_all("reached")
        columns = np.concatenate([place.columns for place in self.places])
        where = [np.r_[place.columns, len(columns) + place.rows] for place in self.places]
        point = np.concatenate([each.point for each in own])[np.argsort(np.concatenate(where))]
        factors = np.concatenate([each.own for each in own])[np.argsort(columns)]
        return Start(point, factors, own[0].family)

    def _to_owners(self, method: str, of_guests: list[np.ndarray]) -> list[Any]:
        """Each region hears the sum of what the others say of the columns that it has lent."""
        heard = np.zeros((*of_guests[0].shape[:-1], self._boundary))
        for place, said in zip(self.places, of_guests, strict=True):
            heard[..., place.guests] += said
        calls = {at: (heard[..., place.lent],) for at, place in enumerate(self.places)}
        return self.regions.ask(method, calls)

    def _to_holders(self, method: str, of_lent: list[np.ndarray]) -> list[Any]:
        """Each region hears what the owners say of its guests."""
        heard = np.zeros((*of_lent[0].shape[:-1], self._boundary))
        for place, said in zip(self.places, of_lent, strict=True):
            heard[..., place.lent] = said
        calls = {at: (heard[..., place.guests],) for at, place in enumerate(self.places)}
        return self.regions.ask(method, calls)
