"""Turns the values of a model's Params into a Program, by array arithmetic alone."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.compile.terms import Step, Term
from lemopt.solvers.program import Goal, Products, Program


class Sums:
    """Adds up terms that share a place, such as an entry of a matrix."""

    def __init__(self, coefficient: np.ndarray, slot: np.ndarray, *place: np.ndarray) -> None:
        order = np.lexsort(place[::-1])
        is_new = np.ones(len(order), bool)
        is_new[1:] = np.any([np.diff(axis[order]) != 0 for axis in place], axis=0)
        self.places = [axis[order][is_new] for axis in place]
        self.coefficient, self.slot = coefficient[order], slot[order]
        self.starts = np.flatnonzero(is_new)
        self.fixed = None if slot.any() else self._add(self.coefficient)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return self._add(self.coefficient * data[self.slot]) if self.fixed is None else self.fixed

    @property
    def moving(self) -> np.ndarray:
        """The places whose sums depend on Params."""
        return np.flatnonzero(self._add(self.slot))

    def each(self, data: np.ndarray, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For `data` with a column for each period."""
        pointers = np.r_[self.starts, len(self.slot)]
        terms = sp.csr_array((self.coefficient, self.slot, pointers), (len(self.starts), len(data)))
        return terms[places] @ data

    def _add(self, values: np.ndarray) -> np.ndarray:
        return values if len(values) == len(self.starts) else np.add.reduceat(values, self.starts)


class Polynomials:
    """Rows of terms, given as arrays of each one's row, coefficient, slot, i and j."""

    def __init__(self, terms: tuple[np.ndarray, ...], shape: tuple[int, int]) -> None:
        row, coefficient, slot, i, j = terms

        def sums(kind: np.ndarray, *place: np.ndarray) -> Sums:
            return Sums(coefficient[kind], slot[kind], *(axis[kind] for axis in place))

        self.constant = sums(i < 0, row)
        self.linear = sums((i >= 0) & (j < 0), row, i)
        self.quadratic = sums(j >= 0, row, i, j)
        self.shape = shape
        self.pointers = np.searchsorted(self.linear.places[0], np.arange(shape[0] + 1))
        self.fixed = None if self.linear.fixed is None else self._matrix(self.linear.fixed)

    @classmethod
    def of(cls, terms: list[Term], ends: list[int], columns: int) -> "Polynomials":
        """`ends` says where each row's terms stop."""
        table = np.fromiter(chain.from_iterable(terms), float, 4 * len(terms)).reshape(-1, 4)
        row = np.repeat(np.arange(len(ends)), np.diff(np.array([0, *ends])))
        return cls((row, table[:, 0], *table[:, 1:].T.astype(np.int64)), (len(ends), columns))

    def terms(self) -> tuple[np.ndarray, ...]:
        parts = []
        for own in (self.constant, self.linear, self.quadratic):
            places = np.full((3, len(own.slot)), -1)
            places[: len(own.places)] = np.repeat(
                own.places, np.diff(np.r_[own.starts, len(own.slot)]), 1
            )
            parts.append((places[0], own.coefficient, own.slot, *places[1:]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def __call__(self, data: np.ndarray) -> tuple[sp.csr_array, Products, np.ndarray]:
        constant = np.zeros(self.shape[0])
        constant[self.constant.places[0]] = self.constant(data)
        matrix = self._matrix(self.linear(data)) if self.fixed is None else self.fixed
        row, i, j = self.quadratic.places
        return matrix, Products(row, i, j, self.quadratic(data)), constant

    def _matrix(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, self.linear.places[1], self.pointers), self.shape)


class Bounds:
    """Pairs of bounds, each given as a coefficient and a slot."""

    def __init__(self, flat: list[float]) -> None:
        table = np.array(flat, float).reshape(-1, 4).T
        self.coefficient, self.slot = table[::2].copy(), table[1::2].astype(np.int64, order="C")

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return self.coefficient * data.take(self.slot)

    def each(self, data: np.ndarray) -> np.ndarray:
        return self.coefficient[..., None] * data[self.slot]


@dataclass
class Template:
    constants: np.ndarray  # the data vector, before the Params and what derives from them
    param_slots: dict[str, slice]
    steps: list[Step]
    rows: Polynomials
    row_limits: Bounds
    bounds: Bounds
    domain: np.ndarray  # the bounds of each variable's set, such as Binary
    goals: dict[str, tuple[Polynomials, int, list[Any]]]
    objective: str
    fixed_fields: dict[str, Any]

    def filled(self, params: dict[str, np.ndarray]) -> np.ndarray:
        data = self.constants.copy()
        for name, values in params.items():
            data[self.param_slots[name]] = values
        return data

    def derive(self, data: np.ndarray) -> None:
        for function, slots, arguments in self.steps:
            data[slots] = getattr(np, function)(*data[arguments])

    def __call__(self, params: dict[str, np.ndarray]) -> Program:
        self.derive(data := self.filled(params))
        A, products, constant = self.rows(data)
        row_lower, row_upper = self.row_limits(data) - constant
        lower, upper = self.bounds(data)
        goals = {
            name: Goal(*members(data), sense, keys)
            for name, (members, sense, keys) in self.goals.items()
        }
        return Program(
            **goals[self.objective].total(A.shape[1]),
            A=A,
            products=products,
            row_lower=row_lower,
            row_upper=row_upper,
            lower=np.maximum(lower, self.domain[0]),
            upper=np.minimum(upper, self.domain[1]),
            goals=goals,
            data=params,
            template=self,
            **self.fixed_fields,
        )
