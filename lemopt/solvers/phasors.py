"""Vectors of complex Pyomo expressions, so that a model can state its equations with matrices."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression, MonomialTermExpression

Product = tuple[sp.sparray, "Phasors"]  # a complex matrix, and the variables that it multiplies


class Phasors(NamedTuple):
    re: list[Any]
    im: list[Any]

    @classmethod
    def real(cls, variable: pyo.Var) -> "Phasors":
        return cls(list(variable.values()), [])

    @classmethod
    def sum(cls, *products: Product) -> "Phasors":
        """Of matrices times variables. Pyomo's own operators take several times as long."""
        variables = [x for _, vector in products for part in vector for x in part]
        parts = []
        for turn in (1, -1j):
            turned = [
                (sp.csr_array(matrix * turn + 0j * matrix), vector) for matrix, vector in products
            ]
            blocks = [b for m, vector in turned for b in (m.real, -m.imag)[: 1 + bool(vector.im)]]
            whole = sp.hstack(blocks, format="csr")
            whole.eliminate_zeros()
            terms = [
                variables[at] if value == 1 else MonomialTermExpression((value, variables[at]))
                for value, at in zip(whole.data.tolist(), whole.indices.tolist(), strict=True)
            ]
            spans = pairwise(whole.indptr.tolist())
            parts.append(
                [terms[a] if b == a + 1 else LinearExpression(terms[a:b]) for a, b in spans]
            )
        return cls(*parts)

    def times(self, matrix: sp.sparray) -> "Phasors":
        return self.sum((matrix, self))

    def take(self, positions: np.ndarray) -> "Phasors":
        return Phasors(*([part[at] for at in positions.tolist()] for part in self))

    def squares(self) -> list[Any]:
        return [a * a + b * b for a, b in zip(*self, strict=True)]

    def power(self, current: "Phasors") -> "Phasors":
        """Each of these voltages times the conjugate of its current."""
        rows = list(zip(*self, *current, strict=True))
        return Phasors(
            [a * c + b * d for a, b, c, d in rows], [b * c - a * d for a, b, c, d in rows]
        )


def add_phasors(model: pyo.ConcreteModel, name: str, index: pyo.Set) -> Phasors:
    """The variables `name_re` and `name_im`."""
    parts = pyo.Var(index), pyo.Var(index)
    for suffix, variable in zip(("re", "im"), parts, strict=True):
        model.add_component(f"{name}_{suffix}", variable)
    return Phasors(*(list(variable.values()) for variable in parts))


def add_rows(model: pyo.ConcreteModel, name: str, index: pyo.Set, rows: Iterable[Any]) -> None:
    model.add_component(name, pyo.Constraint(index, rule=dict(zip(index, rows, strict=True))))


def add_equations(
    model: pyo.ConcreteModel,
    name: str,
    index: pyo.Set,
    *products: Product,
    constant: np.ndarray | complex = 0j,
) -> None:
    """The rows `name_re` and `name_im`: the products and the constant add up to 0."""
    right = -np.broadcast_to(constant, len(index)) + 0j
    for suffix, sums, sides in zip(
        ("re", "im"), Phasors.sum(*products), (right.real, right.imag), strict=True
    ):
        rows = (a == b for a, b in zip(sums, sides.tolist(), strict=True))
        add_rows(model, f"{name}_{suffix}", index, rows)
