"""A formulation of the tests' own: a balanced feeder in rectangular voltages and currents.

A current is the kVA that it carries at 1 pu. Its ratings are powers, and it has no taps or shunts.
"""

import numpy as np
import pyomo.environ as pyo

from lemopt.grid.forms.base import ALL, Formulation, Roles
from lemopt.grid.powerflow import PowerFlow
from lemopt.solvers.params import add_params

STATE = ("v_re", "v_im", "i_re", "i_im", "import_p", "import_q")


class Currents(Formulation):
    def __init__(self, market):
        super().__init__(market)
        self.feeder = feeder = market.grid.feeder
        count = len(feeder.buses)
        self.fed = np.flatnonzero(np.arange(count) != feeder.slack)
        self.rated = np.flatnonzero(np.isfinite(feeder.s_max_kva))
        self.roles = Roles(
            state=dict.fromkeys(STATE, ALL),
            equations=("slack", "ohm", "node_p", "node_q"),
            balance=("node_p", "node_q"),
            limits=[
                ("band", self.fed),
                ("band", count + self.fed),
                ("rated", 2 * count + self.rated),
            ],
            voltages=("band",),
        )

    def parameters(self, market):
        if not self.limited:
            return {}
        low, high, kva = np.split(market.allowed**2, len(self.feeder.buses) * np.array([1, 2]), 1)
        return {"low": low[:, self.fed], "high": high[:, self.fed], "kva": kva[:, self.rated]}

    def add(self, m, market, data, p, q):
        feeder, z = self.feeder, self.feeder.impedance()
        m.nodes, m.branches = pyo.RangeSet(0, len(feeder.buses) - 1), pyo.RangeSet(0, len(z) - 1)
        m.v_re, m.v_im = pyo.Var(m.nodes, initialize=1), pyo.Var(m.nodes, initialize=0)
        m.i_re, m.i_im = pyo.Var(m.branches), pyo.Var(m.branches)
        m.slack, m.ohm = pyo.ConstraintList(), pyo.ConstraintList()
        m.slack.add(m.v_re[feeder.slack] == feeder.slack_voltage_pu)
        m.slack.add(m.v_im[feeder.slack] == 0)
        net = np.zeros((len(feeder.buses), 2), object)
        for bus, *supply in zip(market.grid.at.bus, p, q, strict=True):
            net[bus] += supply
        net[feeder.slack] += [1 * m.import_p, 1 * m.import_q]
        for k, (i, j) in enumerate(zip(feeder.up.tolist(), feeder.down.tolist(), strict=True)):
            a, b = m.i_re[k], m.i_im[k]
            m.ohm.add(m.v_re[i] - m.v_re[j] == z[k].real * a - z[k].imag * b)
            m.ohm.add(m.v_im[i] - m.v_im[j] == z[k].real * b + z[k].imag * a)
            for bus, sign in ((i, -1), (j, 1)):
                e, f = m.v_re[bus], m.v_im[bus]
                net[bus] += [sign * (e * a + f * b), sign * (f * a - e * b)]
        m.node_p = pyo.Constraint(m.nodes, rule=lambda m, j: net[j, 0] == 0)
        m.node_q = pyo.Constraint(m.nodes, rule=lambda m, j: net[j, 1] == 0)
        m.losses = sum(z[k].real * (m.i_re[k] ** 2 + m.i_im[k] ** 2) for k in m.branches)
        if self.limited:
            self._add_limits(m, data)

    def _add_limits(self, m, data):
        m.fed, m.limited = (pyo.Set(initialize=at.tolist()) for at in (self.fed, self.rated))
        add_params(m, m.fed, data, "low", "high")
        add_params(m, m.limited, data, "kva")
        m.band = pyo.Constraint(
            m.fed, rule=lambda m, j: (m.low[j], m.v_re[j] ** 2 + m.v_im[j] ** 2, m.high[j])
        )
        m.rated = pyo.Constraint(  # exact for a line from a slack bus at 1 pu
            m.limited, rule=lambda m, k: m.i_re[k] ** 2 + m.i_im[k] ** 2 <= m.kva[k]
        )

    def units(self, market):
        return dict.fromkeys(("i_re", "i_im"), self.scale.total_kva)

    def values(self, market, dispatch, flow):
        feeder = self.feeder
        turn = np.angle(
            1 + feeder.impedance() * flow.down_kva.conj() / flow.v_pu[:, feeder.down] ** 2
        )
        v = flow.v_pu * np.exp(-1j * feeder.along(turn))
        i = (flow.up_kva / v[:, feeder.up]).conj()
        return {"v_re": v.real, "v_im": v.imag, "i_re": i.real, "i_im": i.imag}

    def flow(self, market, values):
        v, i = (values(f"{name}_re") + 1j * values(f"{name}_im") for name in "vi")
        ends = (v[:, end] * i.conj() for end in (self.feeder.up, self.feeder.down))
        bought = values("import_p") + 1j * values("import_q")
        return PowerFlow.of(self.feeder, np.hstack([abs(v), *ends, bought]))
