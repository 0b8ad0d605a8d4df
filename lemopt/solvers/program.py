"""A Pyomo model as sparse arrays, and what a solver makes of it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lemopt.solvers.names import Names

TIME_LIMIT, UNBOUNDED = "time_limit", "unbounded"


def with_entries(matrix: sp.csr_array, entries: np.ndarray) -> sp.csr_array:
    """The same pattern, which SciPy's constructor would take far longer to check again."""
    other = copy(matrix)
    other.data = entries
    return other


class Products(NamedTuple):
    """Quadratic terms: each adds coefficient * x[i] * x[j] to its row. Sorted by row; i <= j."""

    row: np.ndarray
    i: np.ndarray
    j: np.ndarray
    coefficient: np.ndarray

    @classmethod
    def none(cls) -> Products:
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0, int), np.empty(0))

    def take(self, which: np.ndarray) -> Products:
        return Products(*(array[which] for array in self))

    def values(self, x: np.ndarray, rows: int) -> np.ndarray:
        return np.bincount(self.row, self.coefficient * x[self.i] * x[self.j], rows)

    def gradients(self, x: np.ndarray, rows: int) -> sp.csr_array:
        slopes = np.tile(self.coefficient, 2) * x[np.r_[self.j, self.i]]
        return sp.csr_array((slopes, (np.tile(self.row, 2), np.r_[self.i, self.j])), (rows, len(x)))

    def hessian(self, columns: int) -> sp.csr_array:
        """The second derivatives of the sum of all terms."""
        if (self.i == self.j).all() and (np.diff(self.i) > 0).all():  # the usual case, and quicker
            pointers = np.zeros(columns + 1, np.int64)
            pointers[self.i + 1] = 1
            return sp.csr_array(
                (2 * self.coefficient, self.i, pointers.cumsum()), (columns, columns)
            )
        places = (np.r_[self.i, self.j], np.r_[self.j, self.i])
        return sp.csr_array((np.tile(self.coefficient, 2), places), (columns, columns))


@dataclass(frozen=True)
class Goal:
    """A Pyomo Objective, with a row for each member, turned so that less is better."""

    A: sp.csr_array
    products: Products
    offset: np.ndarray
    sense: int  # -1 if the model maximises it
    keys: list[Any]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.A @ x[: self.A.shape[1]] + self.products.values(x, len(self.keys)) + self.offset

    def total(self, columns: int) -> dict[str, Any]:
        """The sum of the members, as a Program's objective."""
        return {
            "c": np.bincount(self.A.indices, self.A.data, columns).astype(float),
            "Q": self.products.hessian(columns),
            "offset": float(self.offset.sum()),
            "sense": self.sense,
        }


@dataclass(frozen=True, repr=False, eq=False)
class Program:
    """Minimise c'x + x'Qx/2 + offset, with row_lower <= Ax + products(x) <= row_upper.

    Programs share their arrays, so never write into one: use `dataclasses.replace`.
    """

    c: np.ndarray
    Q: sp.csr_array
    offset: float
    A: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    sense: int = 1  # -1 if the model maximises: then its objective is minus this one
    products: Products = field(default_factory=Products.none)
    columns: Names = field(default_factory=Names)
    rows: Names = field(default_factory=Names)
    goals: dict[str, Goal] = field(default_factory=dict)
    start: np.ndarray | None = None  # a first guess for a local solver; NaN where there is none
    units: np.ndarray | None = None  # each variable's usual size: 1 / scaling_factor
    data: dict[str, np.ndarray] = field(default_factory=dict)  # the mutable Params' values
    template: Callable[[dict[str, np.ndarray]], Program] | None = None

    def with_data(self, **params: ArrayLike) -> Program:
        """The compiled model with new values of mutable Params, each in its index order.

        Values from earlier calls stay. Changes made with `replace` do not.
        """
        if self.template is None or params.keys() - self.data.keys():
            raise KeyError(f"No mutable Param named {sorted(params.keys() - self.data.keys())}")
        new = {name: np.empty(len(self.data[name])) for name in params}
        for name, values in params.items():
            new[name][:] = np.ravel(values)
        return self.template(self.data | new)

    def goal(self, name: str) -> Goal:
        return self.goals[name]

    def minimising(self, name: str) -> Program:
        """With another of the model's Objectives, summed over its members."""
        return replace(self, **self.goals[name].total(len(self.c)))

    def with_rows(
        self,
        name: str,
        A: Any,
        lower: ArrayLike,
        upper: ArrayLike,
        products: Products | None = None,
        keys: list[Any] | None = None,
    ) -> Program:
        """With more rows at the end. `products` counts its rows from the first new one."""
        count, old = A.shape[0], self.A.shape[0]
        more = products._replace(row=products.row + old) if products else Products.none()
        top, A = self.A, A if isinstance(A, sp.csr_array) else sp.csr_array(A)
        if A.shape[1] != top.shape[1]:
            raise ValueError(f"The rows have {A.shape[1]} columns, not {top.shape[1]}")
        ends = top.nnz + A.indptr[1:]
        pairs = (top.data, A.data), (top.indices, A.indices), (top.indptr, ends)
        return replace(
            self,
            A=sp.csr_array(tuple(map(np.concatenate, pairs)), (old + count, A.shape[1])),
            row_lower=np.r_[self.row_lower, np.broadcast_to(lower, count)],
            row_upper=np.r_[self.row_upper, np.broadcast_to(upper, count)],
            products=Products(*map(np.concatenate, zip(self.products, more, strict=True))),
            rows=self.rows.plus(name, list(range(count)) if keys is None else keys),
        )

    def fixing(self, columns: np.ndarray, values: ArrayLike) -> Program:
        """With these variables held at these values, and no longer integer."""
        lower, upper, integer = self.lower.copy(), self.upper.copy(), self.integer.copy()
        lower[columns] = upper[columns] = values
        integer[columns] = False
        return replace(self, lower=lower, upper=upper, integer=integer)

    def cost(self, x: np.ndarray) -> float:
        """The minimised objective."""
        return float(self.c @ x + x @ (self.Q @ x) / 2 + self.offset)

    def activity(self, x: np.ndarray) -> np.ndarray:
        return self.A @ x + self.products.values(x, self.A.shape[0])

    def reduced_costs(self, x: np.ndarray, duals: np.ndarray) -> np.ndarray:
        row, i, j, coefficient = self.products
        weights = coefficient * duals[row]
        curved = np.bincount(i, weights * x[j], len(x)) + np.bincount(j, weights * x[i], len(x))
        return self.c + self.Q @ x - self.A.T @ duals - curved

    def __repr__(self) -> str:
        return f"<Program with {self.A.shape[1]:,} variables and {self.A.shape[0]:,} rows>"


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A dual is the change in the minimised objective for one more unit on the right-hand side.

    Whatever is not known is NaN.
    """

    program: Program
    status: str
    x: np.ndarray
    duals: np.ndarray
    solver: str
    message: str = ""
    bound: float = np.nan  # no solution beats this; in the model's sense, as `objective` is
    cause: str = ""  # TIME_LIMIT or UNBOUNDED, where that is why there is no answer

    @classmethod
    def none(
        cls, program: Program, status: str, solver: str, message: str, cause: str = ""
    ) -> Solution:
        duals, x = (np.full(size, np.nan) for size in program.A.shape)
        return cls(program, status, x, duals, solver, message, cause=cause)

    @property
    def usable(self) -> bool:
        return self.status in ("optimal", "converged", "feasible")

    @property
    def objective(self) -> float:
        """The model's own objective, maximised or minimised."""
        return self.program.sense * self.program.cost(self.x)

    def value(self, name: str) -> np.ndarray:
        return self.x[self.program.columns.where(name)]

    def dual(self, name: str) -> np.ndarray:
        return self.duals[self.program.rows.where(name)]

    def __repr__(self) -> str:
        return f"<Solution by {self.solver}: {self.status}, {self.objective:.9g} {self.message}>"
