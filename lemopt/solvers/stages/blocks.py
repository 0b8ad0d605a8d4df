"""Finds the independent blocks of a Program, and makes Programs of some of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lemopt.solvers.names import Names
from lemopt.solvers.program import Goal, Products, Program, with_entries
from lemopt.solvers.scaling import power_of_two

COMFORTABLE = (1.0, 16.0, 256.0)  # least, ideal and most: the sizes that suit solvers' tolerances


class Pattern:
    """Tells whether a Program's structure is that of the one before."""

    def __init__(self) -> None:
        self._arrays: tuple[np.ndarray, ...] = ()

    def changed(self, *arrays: np.ndarray) -> bool:
        old, self._arrays = self._arrays, arrays
        return len(old) != len(arrays) or not all(map(np.array_equal, old, arrays))


class Groups:
    """Positions, grouped by their block."""

    def __init__(self, block: np.ndarray, count: int) -> None:
        self.block = block
        self.order = np.argsort(block, kind="stable")
        self.sizes = np.bincount(block, minlength=count)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.rank = np.empty_like(self.order)  # each position's place within its block
        self.rank[self.order] = np.arange(len(block)) - self.starts[block[self.order]]

    def in_place(self) -> Taken:
        return Taken(np.arange(len(self.block)), self.block, self.starts)

    def take(self, blocks: np.ndarray) -> Taken:
        sizes = self.sizes[blocks]
        starts = np.cumsum(sizes) - sizes
        copy = np.repeat(np.arange(len(blocks)), sizes)
        source = self.order[np.arange(len(copy)) + (self.starts[blocks] - starts)[copy]]
        return Taken(source, copy, starts)


@dataclass(frozen=True)
class Taken:
    """The positions of some copies of blocks, side by side."""

    source: np.ndarray  # where each stood in the whole Program
    copy: np.ndarray  # which copy it is part of
    starts: np.ndarray  # where each copy begins


@dataclass(frozen=True)
class Part:
    program: Program
    columns: Taken
    rows: Taken
    members: dict[str, Taken]

    def names(self, whole: Program) -> dict[str, Any]:
        """The whole Program's names for these, which are slow to gather and only messages need."""
        return {
            "columns": _names(whole.columns, self.columns),
            "rows": _names(whole.rows, self.rows),
        }


class Blocks:
    """Sets of variables that no row, and no member of the named goals, joins to one another."""

    def __init__(self, program: Program, goals: list[str]) -> None:
        layers: list[Program | Goal] = [program, *(program.goal(name) for name in goals)]
        columns = len(program.c)
        ends = columns + np.cumsum([0, *(layer.A.shape[0] for layer in layers)])
        heads, tails = [], []
        for layer, first in zip(layers, ends, strict=False):
            row, i, j, _ = layer.products
            heads.append(first + np.r_[row_of(layer.A), row, row])
            tails.append(np.r_[layer.A.indices, i, j])
        edges = np.concatenate(heads), np.concatenate(tails)
        graph = sp.csr_array((np.ones(len(edges[0])), edges), (ends[-1], ends[-1]))
        self.count, labels = connected_components(graph, directed=False)
        groups = [Groups(block, self.count) for block in np.split(labels, ends[:-1])]
        self.columns, self.rows = groups[:2]
        self.members = dict(zip(goals, groups[2:], strict=True))

    def units(self, sizes: np.ndarray) -> np.ndarray:
        """For each variable, the power of two that makes its block's largest size comfortable."""
        least, ideal, most = COMFORTABLE
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.columns.block, sizes)
        is_fine = (largest == 0) | ((least <= largest) & (largest <= most))
        return power_of_two(np.where(is_fine, 1.0, largest / ideal))[self.columns.block]

    def everything(self, program: Program) -> Part:
        members = {name: groups.in_place() for name, groups in self.members.items()}
        return Part(program, self.columns.in_place(), self.rows.in_place(), members)

    def select(self, program: Program, blocks: np.ndarray) -> Part:
        """A Program with a copy of each block listed. Its objective is yet to be set."""
        columns, rows = self.columns.take(blocks), self.rows.take(blocks)
        members = {name: groups.take(blocks) for name, groups in self.members.items()}
        at, size = columns.source, len(columns.source)
        goals = {}
        for name, taken in members.items():
            goal = program.goal(name)
            terms = self._terms(goal, taken, columns)
            keys = [goal.keys[member] for member in taken.source.tolist()]
            goals[name] = Goal(*terms, goal.offset[taken.source], goal.sense, keys)
        A, products = self._terms(program, rows, columns)
        part = Program(
            c=np.zeros(size),
            Q=sp.csr_array((size, size)),
            offset=0.0,
            A=A,
            row_lower=program.row_lower[rows.source],
            row_upper=program.row_upper[rows.source],
            lower=program.lower[at],
            upper=program.upper[at],
            integer=program.integer[at],
            products=products,
            goals=goals,
            start=None if program.start is None else program.start[at],
            units=None if program.units is None else program.units[at],
        )
        return Part(part, columns, rows, members)

    def _terms(
        self, layer: Program | Goal, rows: Taken, columns: Taken
    ) -> tuple[sp.csr_array, Products]:
        def moved(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return columns.starts[rows.copy[row]] + self.columns.rank[column]

        A = layer.A[rows.source]
        shape = (A.shape[0], len(columns.source))
        A = sp.csr_array((A.data, moved(row_of(A), A.indices), A.indptr), shape)
        if not len(layer.products.row):
            return A, layer.products
        terms = Groups(layer.products.row, layer.A.shape[0]).take(rows.source)
        _, i, j, coefficient = layer.products.take(terms.source)
        return A, Products(terms.copy, moved(terms.copy, i), moved(terms.copy, j), coefficient)


def rescaled(p: Program, units: np.ndarray) -> tuple[Program, np.ndarray]:
    """With its variables in about these units, and the units used. Goals keep their values."""
    column, row = np.where(p.integer, 1.0, power_of_two(units)), np.zeros(p.A.shape[0])
    continuous = np.where(p.integer, 0.0, column)
    np.maximum.at(row, row_of(p.A), np.abs(p.A.data) * continuous[p.A.indices])
    row = power_of_two(np.where(row > 0, row, 1.0))

    def terms(layer: Program | Goal, divisor: np.ndarray) -> dict[str, Any]:
        A, (at, i, j, coefficient) = layer.A, layer.products
        entries = A.data * column[A.indices] / divisor[row_of(A)]
        return {
            "A": with_entries(A, entries),
            "products": Products(at, i, j, coefficient * column[i] * column[j] / divisor[at]),
        }

    scaled = replace(
        p,
        **terms(p, row),
        row_lower=p.row_lower / row,
        row_upper=p.row_upper / row,
        lower=p.lower / column,
        upper=p.upper / column,
        goals={n: replace(g, **terms(g, np.ones(len(g.keys)))) for n, g in p.goals.items()},
        start=None if p.start is None else p.start / column,
        units=None if p.units is None else p.units / column,
    )
    return scaled, column


def row_of(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _names(whole: Names, taken: Taken) -> Names:
    names = Names()
    for position in taken.source.tolist():
        part, key = whole.member(position)
        if names.parts and names.parts[-1].name == part.name:
            names.parts[-1].keys.append(key)
        else:
            names.add(part.name, [key], part.local_name)
    return names
