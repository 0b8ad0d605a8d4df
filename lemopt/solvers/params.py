"""Declares mutable Params from arrays, in the order that `Program.with_data` expects."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo


def keyed(index: Iterable[Any], values: np.ndarray) -> dict[Any, Any]:
    """An array as Pyomo takes it: plain numbers, by index."""
    return dict(zip(index, values.tolist(), strict=True))


def add_params(
    model: pyo.ConcreteModel, index: pyo.Set, data: Mapping[str, np.ndarray], *names: str
) -> None:
    keys = list(index)
    for name in names:
        param = pyo.Param(index, mutable=True, within=pyo.Reals)
        model.add_component(name, param)
        # The reader has checked these numbers, and Pyomo's own checks take most of a build.
        param.store_values(keyed(keys, data[name]), check=False)


def members(*components: Any) -> Iterator[tuple[Any, ...]]:
    """Side by side, for new components over one Set. That is far quicker than indexing."""
    return zip(*(component._data.values() for component in components), strict=True)


def bound(variable: pyo.Var, low: pyo.Param, high: pyo.Param) -> None:
    """As `bounds=`, without Pyomo's checks of each."""
    for own, least, most in members(variable, low, high):
        own._lb, own._ub = least, most


def set_units(model: pyo.ConcreteModel, units: Mapping[str, Any]) -> pyo.ConcreteModel:
    """State the usual size of those of the named variables that it has, as a `scaling_factor`."""
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    for name, size in units.items():
        if (variable := model.component(name)) is not None and variable.ctype is pyo.Var:
            factors = 1 / np.broadcast_to(size, len(variable))
            model.scaling_factor.update(zip(variable.values(), factors.tolist(), strict=True))
    return model
