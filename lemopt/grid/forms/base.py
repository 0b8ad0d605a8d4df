"""The seam for formulations: a grid's equations in Pyomo, and the way between them and a flow.

The market declares the devices and the import, and a formulation joins them. Prices, the least
breach, checks and tables then follow from its `Roles`.
"""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pyomo.environ as pyo

from lemopt.devices.base import Data, Device, Values
from lemopt.devices.offers import Offer
from lemopt.grid.connected import BalancedGrid, Dispatch, Flow
from lemopt.grid.market import GridMarket
from lemopt.solvers import Program
from lemopt.solvers.periods.split import Split

Model: TypeAlias = pyo.ConcreteModel
ALL = slice(None)
LEAST_SHARE = 1e-5  # of the total: the smallest size of a device


class Roles(NamedTuple):
    """What each of a period's components is for. One that the model lacks is passed over."""

    state: dict[str, Any]  # the variables that follow from the devices' powers, and which members
    equations: tuple[str, ...]  # the constraints that fix them, as many in all
    balance: tuple[str, str]  # among those, the two parts of each node's: supply less demand
    limits: list[tuple[str, np.ndarray]]  # a variable or constraint, and the limits of its members
    voltages: tuple[str, ...]  # the variables and constraints whose multipliers are price_voltage
    implied: tuple[str, ...] = ()  # the variables whose lower bound follows from the equations

    def split(self, program: Program, periods: int) -> Split:
        state, implied = np.zeros((2, len(program.c)), bool)
        equations = np.zeros(len(program.row_lower), bool)
        for name, members in self.state.items():
            state[program.columns.where(name).reshape(periods, -1)[:, members]] = True
        for name in self.implied:
            implied[program.columns.where(name)] = True
        for name in self.equations:
            equations[program.rows.where(name)] = True
        return Split(state, equations, implied)

    def on_voltage(self, program: Program) -> tuple[np.ndarray, np.ndarray]:
        """By row, and by column."""
        rows, columns = (np.zeros(size, bool) for size in program.A.shape)
        for name in self.voltages:
            rows[program.rows.where(name)] = columns[program.columns.where(name)] = True
        return rows, columns


class Scale(NamedTuple):
    """The usual size of things. Models are scaled, and checks judged, by it."""

    total_kva: float
    price: float
    devices: np.ndarray  # each one's kW, and then each one's kvar

    @classmethod
    def of(cls, market: GridMarket, total_kva: float, devices: np.ndarray) -> "Scale":
        wholesale = market.wholesale
        slope = abs(wholesale.price_p) + wholesale.alpha_p * total_kva
        offered = (device.p.price for device in market.fleet.devices)
        prices = (slope, wholesale.price_q, market.loss_price, *offered)
        return cls(
            total_kva, next((float(np.abs(p).mean()) for p in prices if np.any(p)), 0.1), devices
        )

    def noise_kw(self, accuracy: float) -> np.ndarray:
        """What each device may waste within a solver's rounding."""
        return accuracy * np.maximum(self.devices[0], 1e-3 * self.total_kva)


class Formulation:
    """Made from the market of all periods, which settles the model's structure and its scale.

    Its methods are given markets that differ from that one in their periods and their numbers.
    """

    PHASED: ClassVar[bool] = False  # whether it is for a network, and not for a balanced feeder
    CONVEX: ClassVar[bool] = False  # then it may be a relaxation, with a `gap`
    MOST_ROWS: ClassVar[int] = 3_000  # of a model whose other multipliers are searched for

    roles: Roles

    def __init__(self, market: GridMarket) -> None:
        self.limited = market.limits != "ignore"
        self.scale = self.scale_of(market)

    def scale_of(self, market: GridMarket) -> Scale:
        """A range may be a stand-in for no limit, so it is capped by what the grid could carry."""
        ranges, preferred, replies = device_sizes(market)
        firm, sign = preferred.sum(), market.fleet.sign
        carried = 0.3 / np.maximum(market.grid.weakness(), 1e-300)
        cap = np.maximum(np.minimum(replies + (firm or np.inf), firm + carried), preferred)
        usual = np.minimum(np.where(np.isinf(ranges), firm or 1.0, ranges), cap)
        drawn, supplied = (np.hypot(*usual[:, sign == own].sum(axis=1)) for own in (-1, 1))
        total = max(drawn, min(supplied, 30 * firm or np.inf)) + market.grid.shunt_kva.sum() or 1.0
        return Scale.of(market, float(total), np.maximum(usual, LEAST_SHARE * total))

    def parameters(self, market: GridMarket) -> Data:
        """Its mutable Params, with a row for each period. Soft limits must be among them."""
        return {}

    def add(self, m: Model, market: GridMarket, data: Data, p: list[Any], q: list[Any]) -> None:
        """One period's state, equations and limits, for devices that supply `p` and `q`.

        The model has `import_p` and `import_q`, or on a network `source_p` and `source_q`. Where
        there is a `loss_price`, it must get the Expression `losses`, in kW.
        """
        raise NotImplementedError

    def units(self, market: GridMarket) -> dict[str, Any]:
        """The usual size of those of its variables for which that is not 1."""
        return {}

    def values(self, market: GridMarket, dispatch: Dispatch, flow: Any) -> Data:
        """Its variables in this power flow."""
        raise NotImplementedError

    def flow(self, market: GridMarket, values: Values) -> Flow:
        """The grid's state in a solution."""
        raise NotImplementedError

    def controls(self, market: GridMarket, values: Values) -> Dispatch:
        """What a solution chooses beside the devices' powers."""
        return {}

    def source_prices(self, market: GridMarket, duals: Values) -> np.ndarray:
        """Complex, by period and source. This is for a balanced feeder."""
        assert isinstance(market.grid, BalancedGrid)
        p, q = map(duals, self.roles.balance)
        return (p + 1j * q)[:, [market.grid.feeder.slack]]

    # For a relaxation

    def gap(self, market: GridMarket, values: Values) -> np.ndarray:
        """For each period, the losses that a solution invents, as a share of the grid's power."""
        return np.zeros(len(market.periods))

    def tighten(self, m: Model) -> None:
        """Makes one period's Pyomo model exact."""

    def tightened(self, program: Program) -> Program:
        """The same for its Program."""
        return program

    def loss_weights(self) -> Data:
        """Costs on its variables that make invented losses dear, and sum to the grid's share."""
        return {}


def device_sizes(market: GridMarket) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's largest range, preferred power and reply to the wholesale price: kW, then kvar."""
    fleet, price = market.fleet, market.wholesale.mean_price

    def reply(device: Device, offer: Offer, part: int) -> np.ndarray:
        replies = [offer.reply(device.SIGN * price[part] + tie) for tie in (-1e-9, 1e-9)]
        return np.abs(replies).max(axis=(0, 1))

    ranges = fleet.sizes(lambda _, offer, __: offer.size)
    return ranges, fleet.sizes(lambda _, o, __: abs(o.preferred).max(axis=0)), fleet.sizes(reply)
