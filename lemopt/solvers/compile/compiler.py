"""Walks a Pyomo model once, and gives its Program."""

import gc
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct

from lemopt.errors import InputError, listing
from lemopt.solvers.compile.template import Bounds, Polynomials, Template
from lemopt.solvers.compile.terms import Term, Walker
from lemopt.solvers.names import ADDED, Names
from lemopt.solvers.program import Program

MAX_VARIABLES = 3_000_000  # Pyomo needs about a kilobyte for each, with its terms

Found = tuple[Any, list[Any], list[Any]]  # a component, and the keys and members that count

_FAULTS = (ValueError, TypeError, ArithmeticError, RecursionError)
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_DATA_ONLY = (pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression)


def check_size(variables: int, remedy: str) -> None:
    """Refuse a model that is too large before it is built."""
    if variables > MAX_VARIABLES:
        raise InputError(
            f"The model would have {variables:,} variables, over the limit of "
            f"{MAX_VARIABLES:,}. {remedy}"
        )


@contextmanager
def paused_gc() -> Iterator[None]:
    """Models are many small objects that all survive, so collecting meanwhile only costs time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@paused_gc()
def compile_model(model: pyo.ConcreteModel, own: set[str] | None = None) -> Program:
    """The active constraints and objective. A fixed variable counts as a constant.

    For a model that a user has changed, `own` names the components that it had before.
    """
    _refuse_unknown_components(model)
    columns, variables = _named(_variables(model), own)
    slot_of, param_slots, params = _params(model)
    free = {id(v): at for at, v in enumerate(variables) if not v.fixed}
    walker = Walker(free, slot_of, 1 + len(slot_of))

    bounds, domain, integer = _bounds(variables, walker)
    constraints = list(_active_rows(model))
    rows = _named(constraints, own)[0]
    polynomials, row_limits = _constraints(constraints, walker, len(variables))
    goals, objective = _objectives(model, walker, len(variables), own is not None)
    constants = np.zeros(walker.slots)
    constants[list(walker.constants.values())] = list(walker.constants)
    fields = {
        "columns": columns,
        "rows": rows,
        "integer": integer,
        "start": np.array([v._value for v in variables], float),
        "units": _units(model, variables),
    }
    steps = walker.steps()
    return Template(
        constants,
        param_slots,
        steps,
        polynomials,
        row_limits,
        bounds,
        domain,
        goals,
        objective,
        fields,
    )(params)


def members_in_order(model: pyo.ConcreteModel) -> tuple[list[Any], list[Any]]:
    """The Pyomo variables and constraints behind its Program's columns and rows."""
    return _named(_variables(model), None)[1], _named(_active_rows(model), None)[1]


def _named(found: Iterable[Found], own: set[str] | None) -> tuple[Names, list[Any]]:
    names, flat = Names(), []
    for component, keys, members in found:
        if own is None or component.name in own:
            index = component.index_set().local_name if component.is_indexed() else None
            names.add(component.name, keys, component.local_name, index)
        else:
            names.add(component.name, keys, ADDED)
        flat += members
    return names, flat


def _variables(model: pyo.ConcreteModel) -> list[Found]:
    """Those of active blocks, and those in use of other blocks, as after a GDP transformation."""
    found = [
        (c, *_members(c))
        for c in model.component_objects(pyo.Var, active=True)
        if not c.is_reference()
    ]
    if all(c.active for c in model.component_data_objects((pyo.Block, Disjunct))):
        return found
    known = {id(variable) for _, _, members in found for variable in members}
    for row in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        for variable in identify_variables(row.expr, include_fixed=False):
            if id(variable) not in known and variable.model() is model.model():
                known.add(id(variable))
                found.append((variable.parent_component(), [variable.index()], [variable]))
    return found


def _active_rows(model: pyo.ConcreteModel) -> Iterator[Found]:
    for component in model.component_objects(pyo.Constraint, active=True):
        active = [(k, row) for k, row in zip(*_members(component), strict=True) if row.active]
        yield component, [key for key, _ in active], [row for _, row in active]


def _refuse_unknown_components(model: pyo.ConcreteModel) -> None:
    known = (*_UNDERSTOOD, *_DATA_ONLY, pyo.BuildAction, pyo.BuildCheck, pyo.BooleanVar)
    if strange := [c.name for c in model.component_objects(active=True) if c.ctype not in known]:
        raise InputError(
            f"lemopt cannot solve the component {listing(strange)}. "
            "Write it as linear or quadratic constraints, or transform it, say with gdp.bigm."
        )


def _members(component: Any) -> tuple[list[Any], list[Any]]:
    if not component.is_indexed():
        return ([None], [component]) if len(component) else ([], [])
    keys = list(component.keys())
    stored = component._data  # quicker than indexing, but a Param's default is not in it
    if len(stored) < len(keys):
        return keys, [component[key] for key in keys]
    return keys, [stored[key] for key in keys]


def _params(
    model: pyo.ConcreteModel,
) -> tuple[dict[int, int], dict[str, slice], dict[str, np.ndarray]]:
    slot_of: dict[int, int] = {}
    by_name: dict[str, list[Any]] = defaultdict(list)
    for component in model.component_objects(pyo.Param, active=True):
        if component.mutable and not component.is_reference():
            by_name[component.local_name] += _members(component)[1]
    slots, values = {}, {}
    for name, members in by_name.items():
        first = 1 + len(slot_of)
        slots[name] = slice(first, first + len(members))
        slot_of.update(zip(map(id, members), range(first, first + len(members)), strict=True))
        try:
            values[name] = np.array([member._value for member in members], float)
        except (TypeError, ValueError):  # one that is unset, or that is only a label
            known = [member(exception=False) for member in members]
            values[name] = np.array([v if isinstance(v, Real) else np.nan for v in known], float)
        for at in np.flatnonzero(np.isnan(values[name])).tolist():  # to use one is then an error
            slot_of[-first - at] = slot_of.pop(id(members[at]))
    return slot_of, slots, values


def _limit(walker: Walker, bound: Any, default: float) -> tuple[float, int]:
    if (slot := walker.params.get(id(bound))) is not None:
        return 1.0, slot
    if bound is None:
        return default, 0
    return (bound, 0) if bound.__class__ in native_numeric_types else walker.number(bound)


def _bounds(variables: list[Any], walker: Walker) -> tuple[Bounds, np.ndarray, np.ndarray]:
    flat: list[float] = []
    kinds: dict[int, int] = {}
    table = [(-inf, inf, False)]  # for fixed variables, then one row for each domain
    kind_of = []
    for variable in variables:
        if variable.fixed:
            if variable.value is None:
                raise InputError(f"'{variable.name}' is fixed, but has no value. Give fix() one.")
            flat += (variable.value, 0, variable.value, 0)
            kind_of.append(0)
            continue
        try:
            flat += _limit(walker, variable._lb, -inf)
            flat += _limit(walker, variable._ub, inf)
        except _FAULTS as error:
            raise _cannot_compile(variable, error) from None
        if id(variable._domain) not in kinds:
            low, high, step = variable.domain.get_interval()
            if step not in (0, 1) or (step and (low or high or 0) % 1):
                raise InputError(f"'{variable.name}' must be real or integer, over an interval.")
            kinds[id(variable._domain)] = len(table)
            table.append((-inf if low is None else low, inf if high is None else high, step == 1))
        kind_of.append(kinds[id(variable._domain)])
    domains = np.array(table, float)[kind_of].T
    return Bounds(flat), domains[:2].copy(), domains[2] > 0


def _cannot_compile(component: Any, error: Exception) -> InputError:
    reason = {
        RecursionError: "it is nested too deeply. Build long sums with sum() or quicksum()",
        ZeroDivisionError: "it divides by 0",
    }.get(type(error)) or " ".join(str(error).split())[:200].rstrip(".")
    rule = " Constraints and objectives must be linear or quadratic." * isinstance(
        error, InputError
    )
    return InputError(f"'{component.name}' cannot be compiled: {reason}.{rule}")


def _constraints(found: list[Found], walker: Walker, columns: int) -> tuple[Polynomials, Bounds]:
    terms: list[Term] = []
    ends: list[int] = []
    limits: list[float] = []
    for component, _, rows in found:
        try:
            for row in rows:
                low, body, high = row.to_bounded_expression()
                walker.add(body, 1.0, terms)
                ends.append(len(terms))
                limits += _limit(walker, low, -inf)
                limits += _limit(walker, high, inf)
        except _FAULTS as error:
            raise _cannot_compile(component, error) from None
    return Polynomials.of(terms, ends, columns), Bounds(limits)


def _objectives(
    model: pyo.ConcreteModel, walker: Walker, columns: int, parts: bool
) -> tuple[dict[str, tuple[Polynomials, int, list[Any]]], str]:
    """Every Objective, and the name of the active one. Blocks' Objectives merge by name.

    Inactive ones in blocks, such as the `parts` of a horizon's total, are compiled only if asked.
    """
    groups: dict[str, list[tuple[Any, Any]]] = defaultdict(list)
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(pyo.Objective, descend_into=False):
            name = component.local_name if block is model else f"*.{component.local_name}"
            groups[name] += zip(*_members(component), strict=True)
    active = [(name, m.name) for name, members in groups.items() for _, m in members if m.active]
    if len(active) > 1:
        names = listing(full for _, full in active)
        raise InputError(f"The model has several objectives: {names}. Keep one active.")
    objective = active[0][0] if active else ""
    groups[objective] = [(key, member) for key, member in groups[objective] if member.active]
    goals = {}
    for name, members in groups.items():
        if name.startswith("*.") and name != objective and not parts:
            continue
        terms: list[Term] = []
        ends = []
        for _, member in members:
            try:
                walker.add(member.expr, float(member.sense), terms)
            except _FAULTS as error:
                raise _cannot_compile(member, error) from None
            ends.append(len(terms))
        sense = int(members[0][1].sense) if members else 1
        goals[name] = (Polynomials.of(terms, ends, columns), sense, [key for key, _ in members])
    return goals, objective


def _units(model: pyo.ConcreteModel, variables: list[Any]) -> np.ndarray | None:
    factors = {
        id(component): factor
        for suffix in model.component_data_objects(pyo.Suffix, active=True)
        if suffix.local_name == "scaling_factor"
        for component, factor in suffix.items()
    }
    if not factors:
        return None
    found = [factors.get(id(v)) or factors.get(id(v.parent_component()), 1) for v in variables]
    return 1 / np.abs(np.array(found, float))
