"""The Program of a model with many members, from the same model with one member of each kind.

That saves building and walking Pyomo objects for all. Members of a kind must differ only in their
Params, each of which multiplies or bounds one of the member's own variables.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lemopt.solvers.compile.template import Polynomials, Template
from lemopt.solvers.names import Names
from lemopt.solvers.program import Program


class Members(NamedTuple):
    keys: list[Any]
    like: np.ndarray  # each one's stand-in, as a position in the small model's Set


def widened(small: Program, sets: dict[str, Members], data: dict[str, np.ndarray]) -> Program:
    """`data` holds all Params of the whole model: those of the `sets` as vectors."""
    template, columns, sources, positions = small.template, Names(), [], []
    assert isinstance(template, Template) and not template.steps
    for part in small.columns.parts:
        keys, like = sets.get(part.index or "", (part.keys, np.arange(len(part.keys))))
        columns.add(part.name, keys, part.local_name, part.index)
        sources.append(part.start + like)
        positions.append(np.arange(len(like)))
    source, position = np.concatenate(sources), np.concatenate(positions)
    order, counts = np.argsort(source, kind="stable"), np.bincount(source, minlength=len(small.c))
    starts = counts.cumsum() - counts

    first, is_own = np.zeros((2, len(template.constants)), int)
    slots, end = {}, 1
    for name, old in template.param_slots.items():
        first[old], is_own[old] = end, np.ndim(data[name])
        slots[name] = slice(end, end := end + np.size(data[name]))

    def terms(old: Polynomials) -> Polynomials:
        row, coefficient, slot, i, j = table = old.terms()
        assert ((j < 0) | (j == i)).all() and not is_own[slot[i < 0]].any()
        copies = np.where(i < 0, 1, counts[i])
        row, coefficient, slot, i, j = (np.repeat(axis, copies) for axis in table)
        number = np.arange(len(i)) - np.repeat(copies.cumsum() - copies, copies)
        i = np.where(i < 0, -1, order[np.where(i < 0, 0, starts[i] + number)])
        slot = first[slot] + is_own[slot] * position[i]
        shape = old.shape[0], len(source)
        return Polynomials((row, coefficient, slot, i, np.where(j < 0, -1, i)), shape)

    bounds, row_limits = copy(template.bounds), copy(template.row_limits)
    bounds.coefficient, slot = bounds.coefficient[:, source], bounds.slot[:, source]
    bounds.slot, row_limits.slot = first[slot] + is_own[slot] * position, first[row_limits.slot]
    by_column = {
        n: v[source] for n, v in template.fixed_fields.items() if isinstance(v, np.ndarray)
    }
    return replace(
        template,
        constants=np.eye(1, end)[0],
        param_slots=slots,
        rows=terms(template.rows),
        row_limits=row_limits,
        bounds=bounds,
        domain=template.domain[:, source],
        goals={name: (terms(p), sense, keys) for name, (p, sense, keys) in template.goals.items()},
        fixed_fields=template.fixed_fields | by_column | {"columns": columns},
    )({name: np.array(data[name], float, ndmin=1) for name in slots})
