"""DistFlow, eqs. (13) and (17) of Nair, Venkataramanan, Haider and Annaswamy, with a cone.

Line k runs from bus i, nearer the slack, to bus j. Its P, Q, r, x and l are per unit of its own
`base_kva`; devices and balances are in kW and kvar. Voltages and currents are squares.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from lemopt.devices.base import Data, Values
from lemopt.grid.connected import BalancedGrid, Dispatch
from lemopt.grid.forms.base import ALL, Formulation, Model, Roles, Scale, device_sizes
from lemopt.grid.market import GridMarket
from lemopt.grid.powerflow import PowerFlow
from lemopt.solvers import Program
from lemopt.solvers.params import add_params, keyed

HIGHEST_PU = 3.0  # stands for no upper limit on a voltage, which the cone needs
LEAST_SHARE = 1e-3  # of the largest line's base: the smallest base
SWITCH = 1e-8  # per unit on what it may carry: a line with less impedance is taken as lossless
OUT_OF_REACH = 20  # a thermal limit this many times what the devices can move is left out


class Line(NamedTuple):
    i: str
    j: str
    r: float
    x: float
    tap: float
    base_kva: float
    has_current: bool  # a switch has none
    rated: str  # "power" or "current", if it has a limit that could bind


class DistFlow(Formulation):
    CONVEX, MOST_ROWS = True, 30_000

    def __init__(self, market: GridMarket) -> None:
        assert isinstance(market.grid, BalancedGrid)
        self.feeder = feeder = market.grid.feeder
        self.is_soft, self.has_ceilings = market.limits == "soft", market.rewards_losses.any()
        super().__init__(market)
        count = len(feeder.buses)
        buses = np.where(np.arange(count) == feeder.slack, -1, np.arange(count))
        by_power, lines = self.rated & ~feeder.by_current, 2 * count + np.arange(len(feeder.lines))
        follow = ("flow_p", "flow_q", "current", "arriving_p", "arriving_q", "import_p", "import_q")
        self.roles = Roles(
            state={"voltage": buses >= 0} | dict.fromkeys(follow, ALL),
            equations=("voltage_drop", "cone", "arrival_p", "arrival_q", "balance_p", "balance_q"),
            balance=("balance_p", "balance_q"),
            limits=[
                ("voltage", buses),
                ("voltage", np.where(buses < 0, -1, count + buses)),
                ("thermal_sending", lines[by_power]),
                ("thermal_receiving", lines[self.two_ends]),
                ("thermal_current", lines[self.rated & feeder.by_current]),
            ],
            voltages=("voltage",),
            implied=("current",),
        )

    def scale_of(self, market: GridMarket) -> Scale:
        """It also gives each line its base, and so its impedance, and notes what it needs."""
        feeder, (ranges, preferred, replies) = self.feeder, device_sizes(market)
        s_max_kva = feeder.s_max_kva if self.limited else np.inf

        def at_buses(sizes: np.ndarray) -> np.ndarray:
            return np.hypot(*feeder.at_buses(sizes, market.grid.at.bus)) + market.grid.shunt_kva

        # A range may be a stand-in for no limit, so cap it by what the feeder could take, and by
        # what the device would choose at the wholesale price, or to serve all the others.
        firm, carried = at_buses(preferred), 0.2 / np.maximum(market.grid.weakness(), 1e-300)
        usual = np.minimum(
            ranges, np.minimum(replies + (firm.sum() or np.inf), firm.sum() + carried)
        )
        by_bus = at_buses(usual)
        base = np.minimum(feeder.downstream(by_bus), np.maximum(s_max_kva, feeder.downstream(firm)))
        total = float(by_bus[feeder.slack] + base[feeder.up == feeder.slack].sum()) or 1.0
        least = LEAST_SHARE * (base.max(initial=0.0) or total)
        self.base_kva = base = np.maximum(base, least)

        reach = np.maximum(feeder.downstream(at_buses(ranges)), base)
        is_switch = abs(feeder.impedance(np.minimum(reach, 100 * base))) < SWITCH
        self.impedance = np.where(is_switch, 0, feeder.impedance(base))
        self.rated = s_max_kva < OUT_OF_REACH * reach  # whether its thermal limit could bind
        self.lossy = ~is_switch | (self.rated & feeder.by_current)  # whether it has a current
        self.two_ends = self.rated & ~feeder.by_current & ~is_switch  # whose powers are limited
        return Scale.of(market, total, np.maximum(usual, least))

    def parameters(self, market: GridMarket) -> Data:
        data = self._squared_limits(market) if self.is_soft else {}
        return data | ({"most_current": self._most_current(market)} if self.has_ceilings else {})

    def _squared_limits(self, market: GridMarket) -> Data:
        feeder, count = self.feeder, len(self.feeder.buses)
        low, high, kva = np.split(market.allowed**2, [count, 2 * count], axis=1)
        high = np.where(np.isinf(high), np.maximum(feeder.v_max_pu, HIGHEST_PU) ** 2, high)
        low[:, feeder.slack] = high[:, feeder.slack] = feeder.slack_voltage_pu**2
        tapped = np.where(feeder.by_current, np.minimum(feeder.ratio**2, 1), 1)
        return {"lowest": low, "highest": high, "rating": kva * tapped / self.base_kva**2}

    def _most_current(self, market: GridMarket) -> np.ndarray:
        """A ceiling that no physical state reaches, where losses earn. It is not in the paper.

        Without it the relaxation burns power up to the voltage limits, and converges slowly.
        """
        feeder, lowest = self.feeder, market.allowed[:, : len(self.feeder.buses)]
        most = market.fleet.stacked(
            lambda device: sum(np.maximum(-o.low, o.high) for o in (device.p, device.q))  # type: ignore[arg-type,return-value]
        )
        highest = np.minimum(feeder.v_max_pu, 2) if self.limited else 2
        kva = feeder.at_buses(most, market.grid.at.bus) + market.grid.shunt_kva * highest**2
        current = feeder.downstream(kva / np.maximum(lowest, 0.01), 1 / feeder.ratio)
        ceiling = (1.1 * current / self.base_kva + 0.1) ** 2
        return np.where(market.rewards_losses[:, None], ceiling, np.inf)[:, self.lossy]

    def add(self, m: Model, market: GridMarket, data: Data, p: list[Any], q: list[Any]) -> None:
        feeder, z, buses = self.feeder, self.impedance, np.array(self.feeder.buses, object)
        rated = np.where(self.rated, np.where(feeder.by_current, "current", "power"), "")
        ends = buses[feeder.up], buses[feeder.down]
        columns = *ends, z.real, z.imag, feeder.ratio, self.base_kva, self.lossy, rated
        lines = dict(zip(feeder.lines, map(Line, *(c.tolist() for c in columns)), strict=True))
        if not self.is_soft:
            data = data | {n: v[0] for n, v in self._squared_limits(market.only([0])).items()}
        m.buses, m.lines = pyo.Set(initialize=feeder.buses), pyo.Set(initialize=feeder.lines)
        add_state(m, lines, data, self.is_soft)
        flat = np.clip(feeder.slack_voltage_pu**2, data["lowest"], data["highest"])
        m.voltage.set_values(keyed(feeder.buses, flat), skip_validation=True)
        add_distflow(m, lines)
        add_thermal_limits(m, lines)
        add_balances(m, market.grid, lines, p, q)  # type: ignore[arg-type]
        lost = (lines[k].base_kva * lines[k].r * ell for k, ell in m.current.items())
        m.losses = pyo.Expression(expr=sum(lost))  # (17): r l

    def values(self, market: GridMarket, dispatch: Dispatch, flow: PowerFlow) -> Data:
        sent, arriving = flow.up_kva / self.base_kva, flow.down_kva / self.base_kva
        return {
            "voltage": flow.v_pu**2,
            "flow_p": sent.real,
            "flow_q": sent.imag,
            "current": (abs(arriving) / flow.v_pu[:, self.feeder.down])[:, self.lossy] ** 2,
            "arriving_p": arriving.real[:, self.two_ends],
            "arriving_q": arriving.imag[:, self.two_ends],
        }

    def flow(self, market: GridMarket, values: Values) -> PowerFlow:
        sent = (values("flow_p") + 1j * values("flow_q")) * self.base_kva
        arriving, v_pu = sent.copy(), np.sqrt(np.maximum(values("voltage"), 1e-12))
        arriving[:, self.lossy] -= values("current") * (self.impedance * self.base_kva)[self.lossy]
        bought = values("import_p") + 1j * values("import_q")
        return PowerFlow.of(self.feeder, np.hstack([v_pu, sent, arriving, bought]))

    def gap(self, market: GridMarket, values: Values) -> np.ndarray:
        sending = (values("voltage")[:, self.feeder.up] / self.feeder.ratio**2)[:, self.lossy]
        apparent = (values("flow_p") ** 2 + values("flow_q") ** 2)[:, self.lossy]
        excess = abs(values("current") - apparent / np.maximum(sending, 1e-12))
        return excess @ self.loss_weights()["current"]

    def loss_weights(self) -> Data:
        return {"current": abs(self.impedance * self.base_kva)[self.lossy] / self.scale.total_kva}

    def tighten(self, m: Model) -> None:
        """The equality implies the floor of each current, which would be degenerate."""
        for k, cone in m.cone.items():
            cone.set_value(cone.body == 0)
            m.current[k].setlb(None)

    def tightened(self, program: Program) -> Program:
        row_lower, lower = program.row_lower.copy(), program.lower.copy()
        cones, currents = program.rows.where("cone"), program.columns.where("current")
        row_lower[cones] = program.row_upper[cones]
        lower[currents[lower[currents] == 0]] = -np.inf
        return replace(program, row_lower=row_lower, lower=lower)


def add_state(m: Model, lines: dict[str, Line], data: Data, soft: bool) -> None:
    """(13): v within its limits, P, Q and l."""
    for name, index in (("lowest", m.buses), ("highest", m.buses), ("rating", m.lines)):
        m.add_component(name, pyo.Param(index, initialize=keyed(index, data[name]), mutable=soft))
    m.base_kva = pyo.Param(m.lines, initialize={k: line.base_kva for k, line in lines.items()})
    m.lossy_lines = pyo.Set(initialize=[k for k, line in lines.items() if line.has_current])
    m.voltage = pyo.Var(m.buses, bounds=lambda m, j: (m.lowest[j], m.highest[j]))
    m.flow_p, m.flow_q = pyo.Var(m.lines), pyo.Var(m.lines)
    m.current = pyo.Var(m.lossy_lines, bounds=(0, None))
    if "most_current" in data:
        add_params(m, m.lossy_lines, data, "most_current")
        for k, current in m.current.items():
            current.setub(m.most_current[k])


def add_distflow(m: Model, lines: dict[str, Line]) -> None:
    v, P, Q, ell = m.voltage, m.flow_p, m.flow_q, m.current

    @m.Constraint(m.lines)
    def voltage_drop(m: Model, k: str) -> Any:
        """(13): v_j = v_i − 2(rP + xQ) + (r² + x²)l, with v_i behind the tap."""
        i, j, r, x, tap, *_ = lines[k]
        drop = 2 * r * P[k] + 2 * x * Q[k] - (r**2 + x**2) * ell[k] if r or x else 0
        return v[j] - tap**-2 * v[i] + drop == 0

    @m.Constraint(m.lossy_lines)
    def cone(m: Model, k: str) -> Any:
        """(13): P² + Q² ≤ v_i l. The AC model has the equality."""
        return P[k] ** 2 + Q[k] ** 2 - lines[k].tap ** -2 * v[lines[k].i] * ell[k] <= 0


def add_thermal_limits(m: Model, lines: dict[str, Line]) -> None:
    P, Q, ell = m.flow_p, m.flow_q, m.current
    m.limited_lines = pyo.Set(initialize=[k for k in lines if lines[k].rated == "power"])
    m.limited_ends = pyo.Set(initialize=[k for k in m.limited_lines if lines[k].has_current])
    m.limited_currents = pyo.Set(initialize=[k for k in lines if lines[k].rated == "current"])
    m.arriving_p = pyo.Var(m.limited_ends)
    m.arriving_q = pyo.Var(m.limited_ends)

    @m.Constraint(m.limited_ends)
    def arrival_p(m: Model, k: str) -> Any:
        return m.arriving_p[k] - P[k] + lines[k].r * ell[k] == 0

    @m.Constraint(m.limited_ends)
    def arrival_q(m: Model, k: str) -> Any:
        return m.arriving_q[k] - Q[k] + lines[k].x * ell[k] == 0

    @m.Constraint(m.limited_lines)
    def thermal_sending(m: Model, k: str) -> Any:
        """(13): P² + Q² ≤ S². The other two limits are not in the paper."""
        return P[k] ** 2 + Q[k] ** 2 <= m.rating[k]

    @m.Constraint(m.limited_ends)
    def thermal_receiving(m: Model, k: str) -> Any:
        return m.arriving_p[k] ** 2 + m.arriving_q[k] ** 2 <= m.rating[k]

    @m.Constraint(m.limited_currents)
    def thermal_current(m: Model, k: str) -> Any:
        return ell[k] <= m.rating[k]


def add_balances(
    m: Model, grid: BalancedGrid, lines: dict[str, Line], *supplies: list[Any]
) -> None:
    """(13): P_ij − r l_ij − Σ P_jk + p_j = 0, and so for Q with x. The duals are the prices."""
    feeder = grid.feeder
    parts = ("p", "r", feeder.shunt_kw), ("q", "x", feeder.shunt_kvar)
    for (part, impedance, shunts), supplied in zip(parts, supplies, strict=True):
        terms: dict[str, list[Any]] = {j: [] for j in feeder.buses}
        for bus, power in zip(grid.at.bus.tolist(), supplied, strict=True):
            terms[feeder.buses[bus]].append(power)
        terms[feeder.buses[feeder.slack]].append(m.component(f"import_{part}"))
        for (k, line), flow in zip(
            lines.items(), m.component(f"flow_{part}").values(), strict=True
        ):
            base, z = line.base_kva, getattr(line, impedance)
            terms[line.i].append(-base * flow)
            terms[line.j] += [base * flow, -base * z * m.current[k]] if z else [base * flow]
        for j, shunt in keyed(m.buses, shunts).items():
            terms[j] += [-shunt * m.voltage[j]] if shunt else []
        rows = {j: sum(own) == 0 for j, own in terms.items()}
        m.add_component(f"balance_{part}", pyo.Constraint(m.buses, rule=rows))
