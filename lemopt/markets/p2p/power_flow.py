"""The paper's third level: an AC power flow of the outcome."""

import numpy as np
import pandas as pd

from lemopt.data.instance import Instance
from lemopt.data.panel import long_table
from lemopt.data.result import Result
from lemopt.devices.connections import Connections
from lemopt.grid.audit import Findings, audit
from lemopt.grid.choice import grid_of, positions_in
from lemopt.grid.connected import PhasedGrid
from lemopt.grid.limits import breach_warnings
from lemopt.markets.p2p.inputs import P2pMarket


def add_power_flow(result: Result, instance: Instance, market: P2pMarket) -> None:
    """All that each player expects to need is delivered, at unity power factor.

    The market ignores the grid, so a broken limit is a finding and not a failed check.
    """
    players = instance.tables.get("players", pd.DataFrame(columns=["player", "bus"]))
    at = Connections.of(players.set_index("player").reindex(market.players), positions_in(instance))
    grid, needs, periods = grid_of(instance, at.take(at.bus >= 0)), market.needs, market.periods
    kw, expected = -needs.kwh / instance.period_hours, np.zeros((len(periods), len(market.players)))
    np.add.at(expected, (needs.period, needs.player), needs.probability * kw)

    def examined(power: np.ndarray) -> Findings:
        return audit(grid, periods, {"power": power[:, at.bus >= 0]}, 1)

    found, tables = examined(expected), result.tables
    v_pu, injected = found.lowest_v_pu, grid.injection({"power": expected[:, at.bus >= 0]})
    if isinstance(grid, PhasedGrid):
        circuit = grid.circuit
        bus, phase = circuit.buses[grid.voltage_bus], circuit.number[circuit.is_phase]
        tables["nodes"] = long_table(periods, "bus", bus, None, phase=phase, service_v_pu=v_pu)
        v_pu = grid.bus_means(v_pu)
    tables["periods"] = tables["periods"].assign(**found.extremes)
    tables["buses"] = long_table(periods, "bus", grid.buses, v_pu=v_pu, p_kw=injected)
    tables["violations"] = found.violations
    result.metrics |= found.metrics
    result.warnings += found.warnings
    for word, extreme in (("most", np.minimum), ("least", np.maximum)):
        if market.schedule is not None:
            own, possible = expected.copy(), needs.probability > 0
            extreme.at(own, (needs.period[possible], needs.player[possible]), kw[possible])
            worst = examined(own)
            is_worse = len(worst.violations) > len(found.violations)
            if is_worse or len(worst.unsolved.difference(found.unsolved)):
                lead = f"If each household draws the {word} that its scenarios allow: "
                more = breach_warnings(worst.violations, worst.unsolved, listed=False)
                result.warnings += [lead + words for words in more]
