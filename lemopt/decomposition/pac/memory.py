"""Warm starts: the last few answers, mixed as their data must be mixed to give the new data."""

from collections import deque

import numpy as np

from lemopt.decomposition.pac.atoms import Atoms
from lemopt.decomposition.pac.form import Form
from lemopt.decomposition.pac.region import Start

KEPT = 6
RIDGE = 1e-2  # how strongly older answers, whose data are further away, are left out
TRUST = 0.7  # the power of the last penalty factors that is kept, as other limits may now bind
FAR = 10.0  # in a variable's own unit: a bound beyond this says nothing about the answer


class Memory:
    def __init__(self, is_local: bool = False) -> None:
        """Weights for a mix need everyone's data. Without them, the last answer stands alone."""
        self._past: deque[tuple[np.ndarray, Start]] = deque(maxlen=1 if is_local else KEPT)
        self._shape = b""

    def remember(self, form: Form, atoms: Atoms, reached: Start) -> None:
        if self._shape != _shape(form):
            self._past.clear()
            self._shape = _shape(form)
        point = reached.point / _units(form, atoms)
        self._past.append((_data(form, atoms), reached._replace(point=point)))

    def recall(self, form: Form, atoms: Atoms) -> Start | None:
        if self._shape != _shape(form):
            return None
        apart = np.array([data for data, _ in self._past]) - _data(form, atoms)
        gram = np.einsum("ik,jk->ij", apart, apart)  # not BLAS, whose sums depend on its threads
        distance = np.diag(gram) + 1e-18
        # A mix errs by what it misses of the data, and by the curvature over the distance.
        error = gram + np.diag(RIDGE * distance**2 / len(form.c) + 1e-8 * distance)
        weights = np.linalg.solve(error, np.ones(len(gram)))
        points = np.array([start.point for _, start in self._past])
        point = np.einsum("i,ik->k", weights / weights.sum(), points) * _units(form, atoms)
        point[: len(form.c)] = np.clip(point[: len(form.c)], form.lower, form.upper)
        last = self._past[-1][1]
        return Start(point, last.own**TRUST, last.family**TRUST)


def _shape(form: Form) -> bytes:
    return np.r_[len(form.c), form.first_head, form.origin, form.cone_of].tobytes()


def _units(form: Form, atoms: Atoms) -> np.ndarray:
    """Multipliers are kept relative to the level of prices."""
    return np.r_[np.ones(len(form.c)), np.full(len(form.b), atoms.worth.max())]


def _data(form: Form, atoms: Atoms) -> np.ndarray:
    costs = np.arcsinh(np.r_[form.c / atoms.worth, form.q / atoms.worth] / FAR) * FAR
    return np.r_[costs, np.clip(np.r_[form.lower, form.upper, form.b], -FAR, FAR)]
