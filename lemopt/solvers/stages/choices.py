"""Copies of a Program's blocks, one for each value of a block's few binaries.

The copies are continuous, so a whole batch of small mixed-integer problems becomes one LP or QP.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lemopt.solvers.infeasibility import elastic
from lemopt.solvers.program import Program, Solution
from lemopt.solvers.stages.blocks import Blocks

FEASIBLE = 1e-9  # a copy that misses its rows by no more than this, in all, is in the running


class Copies:
    """`which` lists blocks in order. The binary digits of a copy's `number` fix its `choices`."""

    def __init__(
        self,
        whole: Program,
        blocks: Blocks,
        which: np.ndarray,
        choices: np.ndarray | None = None,
        number: np.ndarray | None = None,
    ) -> None:
        self.whole, self.blocks, self.which = whole, blocks, which
        self.choices, self.number = choices, number
        is_whole = number is None and len(which) == blocks.count
        self.part = part = blocks.everything(whole) if is_whole else blocks.select(whole, which)
        if choices is not None and number is not None:
            binaries = np.flatnonzero(choices[part.columns.source])
            copy = part.columns.copy[binaries]
            digit = np.arange(len(copy)) - np.searchsorted(copy, copy)
            fixed = part.program.fixing(binaries, (number[copy] >> digit) & 1)
            self.part = replace(part, program=fixed)

    @classmethod
    def of_every_choice(
        cls,
        whole: Program,
        blocks: Blocks,
        which: np.ndarray,
        choices: np.ndarray,
        solve: Callable[[Program], Solution],
    ) -> Copies:
        """The feasible copies of these blocks. A block with none keeps those that come nearest."""
        counts = 2 ** np.bincount(blocks.columns.block[choices], minlength=blocks.count)[which]
        if counts.max() == 1:
            return cls(whole, blocks, which)
        which, contested = np.repeat(which, counts), np.repeat(counts > 1, counts)
        number = np.arange(len(which)) - np.searchsorted(which, which)
        rivals = cls(whole, blocks, which[contested], choices, number[contested])
        breach = rivals._breach(solve)
        least = np.full(blocks.count, np.inf)
        np.fmin.at(least, rivals.which, breach)
        kept = ~contested
        kept[contested] = ~(breach > least[rivals.which] + FEASIBLE)
        return cls(whole, blocks, which[kept], choices, number[kept])

    def take(self, kept: np.ndarray) -> Copies:
        assert self.number is not None
        return Copies(self.whole, self.blocks, self.which[kept], self.choices, self.number[kept])

    @property
    def is_first(self) -> np.ndarray:
        """Whether each copy is the first of its block."""
        return np.r_[True, np.diff(self.which) > 0]

    def named(self) -> Program:
        """One copy of each block, with the whole Program's names."""
        if self.part.program is self.whole:
            return self.whole
        part = (self if self.number is None else self.take(self.is_first)).part
        return replace(part.program, **part.names(self.whole))

    def _breach(self, solve: Callable[[Program], Solution]) -> np.ndarray:
        """How far each copy is from meeting its rows."""
        p = self.part.program
        over, under = (np.flatnonzero(np.isfinite(side)) for side in (p.row_upper, p.row_lower))
        steps = np.repeat([1.0, -1.0], [len(over), len(under)])
        relaxed, row = elastic(replace(p, start=None), np.r_[over, under], steps)
        return np.bincount(self.part.rows.copy[row], solve(relaxed).x[len(p.c) :], len(self.which))
