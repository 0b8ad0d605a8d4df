"""How devices join a network: each by one leg or more, between two nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from lemopt.devices.connections import Connections
from lemopt.grid.network.circuit import Circuit, across
from lemopt.grid.network.tables import EARTH, NODES, parse_phases, write_phases

TO_NEUTRAL = -1


@cache
def pairs(phases: str, connection: str) -> list[tuple[int, int]]:
    """The node numbers at the ends of each leg."""
    nodes = parse_phases(phases)
    if connection == "wye":
        return [(node, TO_NEUTRAL) for node in nodes]
    ring = list(zip(nodes, (*nodes[1:], *nodes[:1]), strict=True))
    return [(b, a) if a == EARTH else (a, b) for a, b in ring[: 1 if len(nodes) == 2 else None]]


def in_order(phases: str, connection: str) -> str:
    """One spelling for all that give the same legs, such as `ca` and `1.3`."""
    nodes = parse_phases(phases)
    return write_phases(sorted(nodes) if connection == "wye" or len(nodes) <= 3 else nodes)


@dataclass(frozen=True, eq=False)
class Legs:
    device: np.ndarray
    first: np.ndarray  # the node that a drawn current leaves; −1 if the bus has no such node
    second: np.ndarray  # and returns to; −1 for earth
    across: sp.csr_array  # legs by nodes
    share: sp.csr_array  # legs by devices

    @classmethod
    def of(cls, circuit: Circuit, connections: Connections) -> "Legs":
        each = list(map(pairs, connections.phases, connections.connection))
        counts = np.array(list(map(len, each)), int)
        device = np.repeat(np.arange(len(each)), counts)
        numbers = np.array([pair for legs in each for pair in legs], int).reshape(-1, 2).T
        bus = connections.bus[device]
        first, second = circuit.nodes(bus * NODES + numbers)
        first[(second < 0) & (numbers[1] > EARTH)] = -1
        second = np.where(numbers[1] == TO_NEUTRAL, circuit.neutral[bus], second)
        places = (np.arange(len(device)), device)
        share = sp.csr_array((1 / counts[device], places), (len(device), len(each)))
        return cls(device, first, second, across(first, second, len(circuit.keys)), share)

    def rated(self, circuit: Circuit) -> np.ndarray:
        """Each leg's voltage when its phases are at 1 pu."""
        v = circuit.nominal[: len(circuit.keys)]
        between = (self.second >= 0) & circuit.is_phase[self.second] & circuit.is_phase[self.first]
        opposite = abs(v[self.first] + v[self.second]) < 0.2 * abs(v[self.first])
        opposite &= ~circuit.line_to_line[circuit.bus[self.first]]
        return np.where(between, np.where(opposite, 2.0, 3**0.5), 1.0)
