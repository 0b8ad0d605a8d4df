"""One period's compiled model with the numbers of many: as arrays, or as one large Program."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from lemopt.solvers.compile.template import Template
from lemopt.solvers.names import Names
from lemopt.solvers.program import Products, Program


@dataclass
class Repeated(Names):
    """One period's names, for each period in turn. Positions with no name may follow."""

    once: Names = field(default_factory=Names)
    count: int = 0

    def where(self, name: str) -> np.ndarray:
        return (len(self.once) * np.arange(self.count)[:, None] + self.once.where(name)).ravel()


@dataclass(frozen=True, eq=False)
class Stack:
    """Arrays have a column for each period. The cost's squares and the rows' products are simple:
    the first have no cross terms, and the second no Params."""

    one: Program
    c: np.ndarray
    squares: np.ndarray  # the diagonal of Q
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    moving: np.ndarray  # the places in A's data that depend on Params
    entries: np.ndarray  # and their values

    @staticmethod
    def fits(one: Program) -> bool:
        template = one.template
        assert isinstance(template, Template)
        squares = template.goals[template.objective][0].quadratic.places
        return template.rows.quadratic.fixed is not None and (squares[1] == squares[2]).all()

    @classmethod
    def of(cls, one: Program, params: dict[str, np.ndarray]) -> "Stack":
        """`params` have a row for each period."""
        template, count = one.template, len(next(iter(params.values())))
        assert isinstance(template, Template)
        data = np.repeat(template.filled(one.data)[:, None], count, axis=1)
        for name, values in params.items():
            data[template.param_slots[name]] = values.reshape(count, -1).T
        template.derive(data)

        rows, cost = template.rows, template.goals[template.objective][0]
        shape = len(one.c), count
        c, squares, constant = np.zeros(shape), np.zeros(shape), np.zeros((one.A.shape[0], count))
        c[cost.linear.places[1]] = cost.linear.each(data)
        squares[cost.quadratic.places[1]] = 2 * cost.quadratic.each(data)
        constant[rows.constant.places[0]] = rows.constant.each(data)
        (lower, upper), limits = (
            template.bounds.each(data),
            template.row_limits.each(data) - constant,
        )
        moving = rows.linear.moving
        return cls(
            one,
            c,
            squares,
            cost.constant.each(data).sum(axis=0),
            np.maximum(lower, template.domain[0][:, None]),
            np.minimum(upper, template.domain[1][:, None]),
            limits[0],
            limits[1],
            moving,
            rows.linear.each(data, moving),
        )

    @property
    def count(self) -> int:
        return len(self.offset)

    def take(self, periods: np.ndarray) -> "Stack":
        timed = {n: v[..., periods] for n, v in vars(self).items() if n not in ("one", "moving")}
        return Stack(self.one, moving=self.moving, **timed)

    @property
    def row_of(self) -> np.ndarray:
        """Of each entry of A."""
        return np.repeat(np.arange(self.one.A.shape[0]), np.diff(self.one.A.indptr))

    def costs(self, x: np.ndarray) -> np.ndarray:
        return ((self.c + self.squares * x / 2) * x).sum(axis=0) + self.offset

    def program(self, links: sp.csr_array | None = None) -> Program:
        """Period after period. Each row of `links` is 0 on the columns of any two in a row."""
        one, count, (rows, columns) = self.one, self.count, self.one.A.shape
        period = np.arange(count)[:, None]
        data = np.tile(one.A.data, (count, 1))
        data[:, self.moving] = self.entries.T
        pointers = np.r_[(one.A.nnz * period + one.A.indptr[:-1]).ravel(), data.size]
        places = (columns * period + one.A.indices).ravel()
        A = sp.csr_array((data.ravel(), places, pointers), (count * rows, count * columns))
        if links is not None:
            first, second = (sp.eye_array(count - 1, count, k=k) for k in (0, 1))
            joins = sp.kron(first, links[:, :columns]) + sp.kron(second, links[:, columns:])
            A = sp.vstack([A, joins], format="csr")
            A.eliminate_zeros()
        zeros, (row, i, j, coefficient) = np.zeros(A.shape[0] - count * rows), one.products
        shifted = (rows * period + row, columns * period + i, columns * period + j)
        return Program(
            self.c.T.ravel(),
            sp.diags_array(self.squares.T.ravel(), format="csr"),
            float(self.offset.sum()),
            A,
            np.r_[self.row_lower.T.ravel(), zeros],
            np.r_[self.row_upper.T.ravel(), zeros],
            self.lower.T.ravel(),
            self.upper.T.ravel(),
            np.tile(one.integer, count),
            products=Products(*map(np.ravel, (*shifted, np.tile(coefficient, count)))),
            columns=Repeated(once=one.columns, count=count),
            rows=Repeated(once=one.rows, count=count),
            start=None if one.start is None else np.tile(one.start, count),
            units=None if one.units is None else np.tile(one.units, count),
        )
