"""AC power flow over many periods, by power-grid-model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lemopt.grid.feeder import Feeder
from lemopt.grid.limits import ROUNDING

# A switch's admittance must be finite, and a huge one would drown its neighbours' in rounding. So
# it gets this share of the largest impedance, or less if that would drop more than LEAST_DROP pu.
LEAST_SHARE, LEAST_DROP = 1e-7, 2e-8
# Below this voltage or beyond this angle, Newton-Raphson may have found an unstable root.
DOUBTFUL_PU, DOUBTFUL_RADIANS = 0.7, 0.3
BATCH_CELLS = 500_000  # periods times buses in one call, which bounds the memory


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """Arrays of periods by buses or by lines. A period that did not converge is all NaN."""

    feeder: Feeder
    converged: np.ndarray
    v_pu: np.ndarray
    up_kva: np.ndarray  # complex power into each line at its upstream end
    down_kva: np.ndarray  # and out of it at its downstream end
    import_kva: np.ndarray  # complex power from the upstream grid, by period

    @classmethod
    def of(cls, feeder: Feeder, state: np.ndarray) -> "PowerFlow":
        ends = np.cumsum([len(feeder.buses), len(feeder.lines), len(feeder.lines)])
        v_pu, up, down, bought = np.split(state, ends, axis=1)
        return cls(feeder, np.isfinite(v_pu).all(axis=1), v_pu.real, up, down, bought[:, 0])

    @property
    def state(self) -> np.ndarray:
        """All of it in one array, as `of` takes it."""
        return np.hstack([self.v_pu, self.up_kva, self.down_kva, self.source_kva])

    @property
    def source_kva(self) -> np.ndarray:
        return self.import_kva[:, None]

    @property
    def shunt_kva(self) -> np.ndarray:
        return (self.feeder.shunt_kw + 1j * self.feeder.shunt_kvar) * self.v_pu**2

    @property
    def injected_kva(self) -> np.ndarray:
        """What each bus's devices must supply for these flows."""
        feeder = self.feeder
        sent = feeder.at_buses(self.up_kva, feeder.up) - feeder.at_buses(self.down_kva, feeder.down)
        sent[:, feeder.slack] -= self.import_kva
        return sent + self.shunt_kva

    @property
    def from_kva(self) -> np.ndarray:
        """Complex power into each line at its from_bus."""
        return np.where(self.feeder.forward, self.up_kva, -self.down_kva)

    @property
    def loss_kw(self) -> np.ndarray:
        return (self.up_kva - self.down_kva).real

    @property
    def apparent_kva(self) -> np.ndarray:
        """At each line's fuller end. Where a rating is a current, at nominal voltage."""
        return self.feeder.loading_kva(self.up_kva, self.down_kva, self.v_pu)

    @property
    def loading_pct(self) -> np.ndarray:
        """NaN for a line with no limit."""
        limit = self.feeder.s_max_kva
        return 100 * self.apparent_kva / np.where(np.isfinite(limit), limit, np.nan)

    @property
    def measured(self) -> np.ndarray:
        """Against the feeder's `limits`."""
        return np.hstack([self.v_pu, self.v_pu, self.apparent_kva])

    def violations(self, periods: pd.Index, tolerance: float = ROUNDING) -> pd.DataFrame:
        """The limits broken by more than the relative `tolerance`. See also `converged`."""
        return self.feeder.limits.violations(periods, self.measured, tolerance)


def power_flow(feeder: Feeder, p_kw: np.ndarray, q_kvar: np.ndarray | float = 0.0) -> PowerFlow:
    """Solve for the net injections (generation less load) given as periods by buses.

    Leave out the shunts, which the feeder has, and the upstream grid's supply, which is found.
    """
    injected = np.atleast_2d(p_kw + 1j * np.asarray(q_kvar))
    voltage = np.full(injected.shape, np.nan, dtype=complex)
    known = np.flatnonzero(np.isfinite(injected).all(axis=1))
    shunts = np.hypot(feeder.shunt_kw, feeder.shunt_kvar)
    grid = _grid_model(
        feeder, feeder.downstream(abs(injected[known]).max(axis=0, initial=0) + shunts)
    )
    step = max(1, BATCH_CELLS // len(feeder.buses))
    for first in range(0, len(known), step):
        batch = known[first : first + step]
        voltage[batch] = _voltages(grid, injected[batch])

    # Flows come from the currents that buses draw, as the voltage across a switch is all rounding.
    drawn = (feeder.shunt_kw + 1j * feeder.shunt_kvar) * abs(voltage) ** 2 - injected
    with np.errstate(invalid="ignore"):
        current = feeder.downstream(drawn / voltage, 1 / feeder.ratio)
    down = voltage[:, feeder.down] * current
    up = down + feeder.impedance() * abs(current) ** 2
    supply = drawn[:, feeder.slack] + up[:, feeder.up == feeder.slack].sum(axis=1)
    return PowerFlow(feeder, np.isfinite(voltage).all(axis=1), abs(voltage), up, down, supply)


def _grid_model(feeder: Feeder, most_kva: np.ndarray) -> Any:
    """The network as its tables give it, with one load at each bus."""
    from power_grid_model import PowerGridModel, initialize_array

    buses = np.arange(len(feeder.buses))
    ohm_base = feeder.vn_kv[feeder.to_bus] ** 2  # on 1 MVA
    z = (feeder.r_ohm + 1j * feeder.x_ohm) / ohm_base
    least = np.minimum(
        LEAST_SHARE * (abs(z).max(initial=0.0) or 1e-6),
        LEAST_DROP * 1000 / np.maximum(most_kva, 1e-9),
    )
    z = np.where(abs(z) < least, least, z) * ohm_base
    siemens = (feeder.shunt_kw - 1j * feeder.shunt_kvar) / (1000 * feeder.vn_kv**2)
    components: dict[Any, dict[str, Any]] = {
        "node": {"u_rated": 1000 * feeder.vn_kv},
        "sym_load": {"node": buses, "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        "shunt": {"node": buses, "status": 1, "g1": siemens.real, "b1": siemens.imag},
        "source": {
            "node": [feeder.slack],
            "status": 1,
            "u_ref": feeder.slack_voltage_pu,
            "sk": 1e40,
        },
        "generic_branch": {
            "from_node": feeder.from_bus,
            "to_node": feeder.to_bus,
            "r1": z.real,
            "x1": z.imag,
            "k": feeder.tap,
            **dict.fromkeys(("from_status", "to_status"), 1),
            **dict.fromkeys(("g1", "b1", "theta", "sn"), 0),
        },
    }
    data, used = {}, 0
    for kind, columns in components.items():
        count = len(next(iter(columns.values())))
        data[kind] = initialize_array("input", kind, count)
        for name, values in {"id": used + np.arange(count), **columns}.items():
            data[kind][name] = values
        used += count
    return PowerGridModel(data)


def _voltages(grid: Any, injected: np.ndarray) -> np.ndarray:
    """Complex voltages by Newton-Raphson, and by the iterative current method where in doubt."""
    voltage = np.full(injected.shape, np.nan, dtype=complex)
    pending = np.arange(len(injected))
    for method, iterations in (("newton_raphson", 30), ("iterative_current", 300)):
        watts = -1000 * injected[pending]
        loads = {"p_specified": watts.real.copy(), "q_specified": watts.imag.copy()}
        nodes = grid.calculate_power_flow(
            update_data={"sym_load": loads},
            calculation_method=method,
            error_tolerance=1e-9,
            max_iterations=iterations,
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
        )["node"]
        solved = np.ones(len(pending), dtype=bool)
        if grid.batch_error is not None:
            solved[grid.batch_error.failed_scenarios] = False
        voltage[pending[solved]] = nodes["u_pu"][solved] * np.exp(1j * nodes["u_angle"][solved])
        usual = (nodes["u_pu"] > DOUBTFUL_PU) & (abs(nodes["u_angle"]) < DOUBTFUL_RADIANS)
        pending = pending[~(solved & usual.all(axis=1))]
        if not len(pending):
            break
    return voltage
