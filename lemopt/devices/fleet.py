"""All of a market's devices. Its arrays have a column for each, and count supply as positive."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from lemopt import registry
from lemopt.data.instance import Instance
from lemopt.devices.base import Data, Device, LinkedDevice, Tables, Values
from lemopt.devices.connections import Connections, Context
from lemopt.devices.offers import Offer

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from lemopt.solvers import Program

D = TypeVar("D", bound=Device)


@dataclass(frozen=True, eq=False)
class Fleet:
    devices: tuple[Device, ...]  # one for each type

    @classmethod
    def read(cls, instance: Instance, context: Context) -> Fleet:
        found = (kind.read(instance, context) for kind in registry.devices())
        return cls(tuple(device for device in found if device is not None))

    def __iter__(self) -> Iterator[tuple[Device, slice]]:
        """Each type, and its columns."""
        first = 0
        for device in self.devices:
            yield device, slice(first, first := first + len(device.names))

    def first(self, kind: type[D]) -> tuple[D, slice]:
        return next((device, at) for device, at in self if isinstance(device, kind))

    def map(self, change: Callable[[Device], Device]) -> Fleet:
        return Fleet(tuple(map(change, self.devices)))

    def stacked(self, array: Callable[[Device], np.ndarray]) -> np.ndarray:
        return np.concatenate([array(device) for device in self.devices], axis=-1)

    @cached_property
    def at(self) -> Connections:
        return Connections.joined(device.at for device in self.devices)

    @cached_property
    def sign(self) -> np.ndarray:
        return self.stacked(lambda device: np.full(len(device.names), device.SIGN))

    @property
    def keys(self) -> list[tuple[str, str]]:
        return [(device.KEY, name) for device in self.devices for name in device.names]

    @property
    def linked(self) -> list[tuple[LinkedDevice, slice]]:
        return [(d, at) for d, at in self if isinstance(d, LinkedDevice) and d.names]

    @property
    def has_choice(self) -> bool:
        """A generator that holds a voltage has none over its reactive power."""
        offers = (offer for device in self.devices for offer in (device.p, device.q))
        return bool(self.linked) or any(
            (np.isfinite(o.low) & (o.low < o.high)).any() for o in offers
        )

    @property
    def preferred(self) -> np.ndarray:
        return self.stacked(lambda device: device.SIGN * device.preferred)

    def sizes(self, size: Callable[[Device, Offer, int], np.ndarray]) -> np.ndarray:
        """Two rows, from each device's offer of kW and then of kvar."""
        return self.stacked(lambda d: np.stack([size(d, d.p, 0), size(d, d.q, 1)]))

    def cost(self, power: np.ndarray) -> np.ndarray:
        """Of an hour, in each period."""
        return np.sum([device.cost(device.SIGN * power[:, at]) for device, at in self], axis=0)

    def stated_power(self, tables: Tables) -> np.ndarray:
        return self.stacked(lambda device: device.SIGN * device.stated_power(tables))

    def findings(self, power: np.ndarray, forecast: bool) -> list[str]:
        return [w for d, at in self for w in d.findings(d.SIGN * power[:, at].real, forecast)]

    # States, with NaN for a device that has none

    @property
    def initial(self) -> np.ndarray:
        return self.stacked(lambda d: getattr(d, "initial", np.full(len(d.names), np.nan)))

    def states(self, power: np.ndarray, values: Values | None = None) -> np.ndarray:
        """At the end of each period; in a solution, if its `values` are given."""
        found = np.full(power.shape, np.nan)
        for device, at in self.linked:
            kw = device.SIGN * power[:, at].real
            found[:, at] = device.solved_states(values, kw) if values else device.states(kw)
        return found

    def window(
        self, rows: np.ndarray, known: np.ndarray | None, state: np.ndarray, reserve: bool
    ) -> Fleet:
        """For a plan of these periods. The readings of the `known` ones stand for theirs."""
        return Fleet(
            tuple(
                d.window(rows, known, state[at], reserve)
                if isinstance(d, LinkedDevice)
                else d.forecast(rows, known)
                for d, at in self
            )
        )

    def pinned(self, row: int, state: np.ndarray, power: np.ndarray) -> Fleet:
        """One period on its true readings, with the linked devices as they were planned."""
        return Fleet(
            tuple(
                d.pinned(row, state[at], d.SIGN * power[at].real)
                if isinstance(d, LinkedDevice)
                else d.take([row])
                for d, at in self
            )
        )

    # The model

    @cached_property
    def _offered(self) -> dict[str, tuple[list[Device], np.ndarray]]:
        """By the name of their variables: the types that share them, and their columns."""
        keys = self.stacked(lambda d: np.full(len(d.names), d.KEY if d.TERMS else "", object))
        return {
            key: ([d for d in self.devices if key == d.KEY], np.flatnonzero(keys == key))
            for key in dict.fromkeys(d.KEY for d in self.devices if d.TERMS)
        }

    def parameters(self) -> Data:
        """The value of each mutable Param, with a row for each period."""
        data = {
            f"{key}_{part}_{term}": np.hstack([getattr(getattr(d, part), term) for d in types])
            for key, (types, _) in self._offered.items()
            for part in "pq"
            for term in types[0].TERMS
        }
        return data | {name: v for d in self.devices for name, v in d.parameters().items()}

    def add(self, m: ConcreteModel, data: Data) -> dict[int, Any]:
        """Gives the hourly costs of the devices that draw, at −1, and of those that supply."""
        import pyomo.environ as pyo

        from lemopt.solvers.params import add_params, bound, members

        costs: dict[int, Any] = {-1: 0, 1: 0}
        for key, (types, _) in self._offered.items():
            index, terms = pyo.Set(initialize=[n for d in types for n in d.names]), types[0].TERMS
            m.add_component(f"{key}s", index)
            for name in (f"{key}_p", f"{key}_q"):
                add_params(m, index, data, *(f"{name}_{term}" for term in terms))
                m.add_component(name, power := pyo.Var(index))
                params = [m.component(f"{name}_{term}") for term in terms]
                bound(power, *params[:2])
                costs[types[0].SIGN] += sum(
                    _cost(x, dict(zip(terms, own, strict=True)))
                    for x, *own in members(power, *params)
                )
        for device in self.devices:
            costs[device.SIGN] += device.add(m, data)
        return costs

    def supply(self, m: ConcreteModel) -> tuple[list[Any], list[Any]]:
        """Each device's kW and kvar in the model."""
        powers = [(device.SIGN, device.power(m)) for device in self.devices]
        p, q = ([sign * x for sign, own in powers for x in own[part]] for part in (0, 1))
        return p, q

    def power(self, values: Values) -> np.ndarray:
        """The same in a solution."""
        found = np.zeros((len(self.devices[0].p.low), len(self.sign)), complex)
        for key, (_, columns) in self._offered.items():
            found[:, columns] = values(f"{key}_p") + 1j * values(f"{key}_q")
        for device, at in self:
            if not device.TERMS:
                found[:, at] = device.own_power(values)
        return found * self.sign

    def _by_offer(self, p: np.ndarray, q: np.ndarray) -> Data:
        return {
            f"{key}_{part}": cells[..., columns]
            for key, (_, columns) in self._offered.items()
            for part, cells in (("p", p), ("q", q))
        }

    def values(self, power: np.ndarray) -> Data:
        """All of its variables at these powers."""
        own = power * self.sign
        more = {n: v for d, at in self for n, v in d.values(own[:, at].real).items()}
        return self._by_offer(own.real, own.imag) | more

    def units(self, sizes: np.ndarray) -> Data:
        more = {n: v for d, at in self for n, v in d.units(sizes[0, at]).items()}
        return self._by_offer(*sizes) | more

    def members(self, columns: np.ndarray, key: str) -> np.ndarray:
        """Which members of the variables of `key` belong to these devices, given as a mask."""
        return columns[self._offered[key][1]]

    def restricted(
        self, program: Program, x: np.ndarray, noise_kw: np.ndarray, rounds: int
    ) -> Program | None:
        """Narrower, if `x` breaks a relaxed rule. `rounds` counts the times that it already is."""
        narrower = program
        for device, at in self:
            narrower = device.restricted(narrower, x, noise_kw[at], rounds) or narrower
        return None if narrower is program else narrower


def _cost(x: Any, term: dict[str, Any]) -> Any:
    """price·x + weight·(x − wanted)², of the terms that the device has."""
    square = term["weight"] * (x - term["wanted"] if "wanted" in term else x) ** 2
    return term["price"] * x + square if "price" in term else square
