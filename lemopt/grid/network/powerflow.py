"""A network's AC power flow at constant power, in complex numbers and with no optimiser.

All periods iterate together on one factorisation, which can find only the stable solution. Newton's
method takes what is left, raising the load in steps where it must.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lemopt.grid.network.circuit import Circuit
from lemopt.grid.network.flow import Flow
from lemopt.grid.network.legs import Legs
from lemopt.grid.network.linear import Factors, Undetermined

ACCURACY, ROUNDING = 1e-11, 1e-7  # pu: the last step, and one that no longer shrinks
BATCH_CELLS = 400_000  # periods times unknowns
USUAL_PU = 0.75  # above this, a solution is taken to be the stable one


class PowerFlow:
    """`holds` gives, by device, a voltage that it keeps with its reactive power; or NaN."""

    def __init__(self, circuit: Circuit, legs: Legs, holds: np.ndarray | None = None) -> None:
        self.circuit, self.legs, self.holds, self.matrix = circuit, legs, holds, circuit.matrix()
        wider = (len(legs.device), self.matrix.shape[0])
        self.across = sp.csr_array(
            (legs.across.data, legs.across.indices, legs.across.indptr), wider
        )
        self.holders = np.zeros(0, int) if holds is None else np.flatnonzero(np.isfinite(holds))
        self.targets = np.zeros(0) if holds is None else holds[self.holders] ** 2
        self.held = legs.share[:, self.holders]
        self.mean_square = self.held.T @ sp.diags_array(legs.rated(circuit) ** -2.0)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.matrix)

    def with_probe(self, across: sp.csr_array, weights: np.ndarray) -> "PowerFlow":
        """With one more device, whose legs are these nodes to earth, and share it by `weights`."""
        legs, count = self.legs, len(weights)
        more = Legs(
            np.r_[legs.device, np.full(count, legs.share.shape[1])],
            np.r_[legs.first, across.indices],
            np.r_[legs.second, np.full(count, -1)],
            sp.vstack([legs.across, across], format="csr"),
            sp.csr_array(
                sp.block_diag([legs.share, sp.csr_array(weights[:, None] / weights.sum())])
            ),
        )
        return self.with_legs(more, self.holds)

    def with_legs(self, legs: Legs, holds: np.ndarray | None) -> "PowerFlow":
        """For other devices, on the same factorisation."""
        other = PowerFlow(self.circuit, legs, holds)
        vars(other)["_factors"] = self._factors
        return other

    def weakness(self, devices: slice = slice(None)) -> np.ndarray:
        """How far each of these devices' voltage falls, per kW that they share equally."""
        share, voltage = self.legs.share[:, devices], self.across @ self.circuit.nominal
        current = (share.sum(axis=1) / max(share.shape[1], 1) / voltage).conj()
        fall = abs(self.across @ self._factors.solve(current @ self.across) / voltage)
        return (
            (sp.diags_array(fall) @ (share > 0)).max(axis=0).toarray().ravel()
            if len(fall)
            else fall
        )

    def solve(
        self,
        drawn: np.ndarray,
        source_v_pu: np.ndarray | None = None,
        start: np.ndarray | None = None,
        accuracy: float = ACCURACY,
    ) -> Flow:
        """`drawn` is complex kVA, periods by devices. `start` is a state near the one wanted."""
        count, size = len(drawn), self.matrix.shape[0]
        emf = np.broadcast_to(self.circuit.driving(source_v_pu), (count, size))
        kva, state = drawn @ self.legs.share.T, np.full((count, size), np.nan, complex)
        known, batch = np.flatnonzero(np.isfinite(kva).all(axis=1)), max(BATCH_CELLS // size, 1)
        near = np.broadcast_to(self.circuit.nominal if start is None else start, state.shape)
        with np.errstate(all="ignore"):
            for first in range(0, 0 if len(self.holders) else len(known), batch):
                rows = known[first : first + batch]
                state[rows] = self._iterate(kva[rows], emf[rows], near[rows], accuracy)
            for at in known[np.isnan(state[known, 0])]:
                if start is not None:
                    state[at] = self._newton(kva[at], emf[at], start[at])
                    continue
                found = self._newton(kva[at], emf[at], self.circuit.nominal)
                if not abs(self.circuit.service @ found[: len(self.circuit.keys)]).min() > USUAL_PU:
                    share, found = self._ramp(kva[at], emf[at])
                    found = found if share == 1 else np.nan * found
                state[at] = found
        return Flow(self.circuit, state)

    def collapse(self, drawn: np.ndarray) -> tuple[float, Flow]:
        """The share of one period's powers that the network can carry, and its state there."""
        with np.errstate(all="ignore"):
            share, state = self._ramp(self.legs.share @ drawn, self.circuit.driving(), 1e-4)
        return share, Flow(self.circuit, state[None])

    def supplied_kvar(self, drawn: np.ndarray, flow: Flow) -> np.ndarray:
        """By period, what each of the `holders` supplies beyond its entry in `drawn`."""
        found = np.full((len(drawn), len(self.holders)), np.nan)
        for at in np.flatnonzero(flow.converged) if len(self.holders) else ():
            found[at] = self._best_kvar(flow.state[at], self.legs.share @ drawn[at])
        return found

    def _best_kvar(self, state: np.ndarray, kva: np.ndarray) -> np.ndarray:
        """The holders' reactive power that leaves the least mismatch in this state."""
        each = self.across.T @ sp.diags_array(1j / (self.across @ state).conj()) @ self.held
        normal = sp.csc_array((each.conj().T @ each).real)
        return Factors(normal).solve(-(each.conj().T @ self._mismatch(state, kva, 0.0)).real)

    def _mismatch(self, state: np.ndarray, kva: np.ndarray, emf: np.ndarray | float) -> np.ndarray:
        drawn = (kva / (state @ self.across.T)).conj()
        return state @ self.matrix.T + drawn @ self.across + emf

    def _size(self, step: np.ndarray) -> np.ndarray:
        """In service voltages, as rounding moves all the nodes of an unearthed zone together."""
        return abs(step[..., : len(self.circuit.keys)] @ self.circuit.service.T).max(axis=-1)

    def _iterate(
        self, kva: np.ndarray, emf: np.ndarray, state: np.ndarray, accuracy: float
    ) -> np.ndarray:
        rows, before = np.arange(len(kva)), np.full(len(kva), np.inf)
        for _ in range(80):
            step = self._factors.solve(self._mismatch(state[rows], kva[rows], emf[rows]))
            state[rows] -= step
            size = self._size(step)
            done = (size < accuracy) | ((size < ROUNDING) & (size > before))
            lost = ~done & ~(size < np.maximum(2 * before, 1e-6))
            state[rows[lost]] = np.nan
            rows, before = rows[~done & ~lost], size[~done & ~lost]
            if not len(rows):
                break
        state[rows] = np.nan
        return state

    def _newton(
        self, kva: np.ndarray, emf: np.ndarray, state: np.ndarray, steps: int = 15
    ) -> np.ndarray:
        """NaN if it does not converge."""
        M, C, size, before = self.matrix, self.across, len(state), np.inf
        if len(self.holders):
            kva = kva - 1j * (self.held @ self._best_kvar(state, kva))
        for _ in range(steps):
            u = C @ state
            mirrored = C.T @ sp.diags_array(-(kva / u**2).conj()) @ C  # acts on the conjugate
            by_kvar = C.T @ sp.diags_array(1j / u.conj()) @ self.held
            by_voltage = 2 * self.mean_square @ sp.diags_array(u) @ C
            jacobian = sp.block_array(
                [
                    [(M + mirrored).real, (mirrored - M).imag, by_kvar.real],
                    [(M + mirrored).imag, (M - mirrored).real, by_kvar.imag],
                    [by_voltage.real, by_voltage.imag, None],
                ],
                format="csc",
            )
            jacobian.eliminate_zeros()
            left = self._mismatch(state, kva, emf)
            off = self.mean_square @ abs(u) ** 2 - self.targets
            try:
                step = Factors(jacobian).solve(-np.r_[left.real, left.imag, off])
            except Undetermined:
                break
            move = step[:size] + 1j * step[size : 2 * size]
            state, kva = state + move, kva - 1j * (self.held @ step[2 * size :])
            length = float(self._size(move))
            if length < 1e-10 or before / 10 < length < ROUNDING:
                return state
            if not length < 10:
                break
            before = length
        return np.nan * state

    def _ramp(
        self, kva: np.ndarray, emf: np.ndarray, finest: float = 2e-3
    ) -> tuple[float, np.ndarray]:
        """The greatest share of the powers that can be reached from no load."""
        share, step = 0.0, 0.25
        state = self._newton(0 * kva, emf, self.circuit.nominal)
        while share < 1 and step > finest and np.isfinite(state[0]):
            aim = min(share + step, 1.0)
            found = self._newton(aim * kva, emf, state, 8)
            if self._size(found - state) < 0.3:
                share, state = aim, found
            else:
                step /= 2
        return share, state
