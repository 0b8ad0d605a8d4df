"""The functions that users call."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd

from lemopt import registry
from lemopt.data.instance import Instance
from lemopt.data.loader import load_instance
from lemopt.data.result import Result
from lemopt.errors import InputError, choose_from, listing

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from lemopt.decomposition.executors import Progress

InstanceLike = Instance | str | PathLike[str]
MAX_GENERATED = 50_000_000  # size times periods


def load(name: str | PathLike[str], /, **settings: Any) -> Instance:
    """Read a folder, a workbook or a bundled instance. Settings and tables override its own."""
    tables = {k: settings.pop(k) for k, v in list(settings.items()) if isinstance(v, pd.DataFrame)}
    instance = load_instance(name if isinstance(name, str) else Path(name), settings)
    return instance.replace(**tables) if tables else instance


def generate(kind: str, size: int, periods: int | None = None, seed: int = 0) -> Instance:
    """A synthetic instance. `size` counts players, or buses where the kind is a feeder."""
    if size < 1 or seed < 0 or (periods is not None and periods < 1):
        raise InputError("The size and periods must be 1 or more, and the seed 0 or more.")
    if size * (periods or 1) > MAX_GENERATED:
        raise InputError(f"Size times periods is over the limit of {MAX_GENERATED:,}. Lower one.")
    if (module := registry.part(kind, "generate")) is None:
        raise InputError(f"The {kind} market has no generator of instances.")
    return module.generate(size, periods, seed)


def import_feeder(
    source: Any, kind: str | None = None, *, offers: bool = False, periods: int | None = None
) -> Instance:
    """An instance from a pandapower network, or from a pandapower, MATPOWER or OpenDSS file.

    `kind` is `primary` or `network`; without it, `primary` if that can hold the feeder. `offers`
    brings in the source's ranges and costs, and `periods` so many steps of its time series. The
    instance's `warnings` list what was merged, approximated or left out.
    """
    from lemopt.grid import importers

    return importers.import_feeder(source, kind, offers, periods)


def read_meter(
    path: str | PathLike[str],
    timezone: str | None = None,
    unit: str | None = None,
    stamps: str | None = None,
    cumulative: bool | None = None,
    date_order: str | None = None,
    columns: Mapping[str, Any] | None = None,
    *,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A meter file's kWh, with a row for each member and each interval that has a reading.

    The options say what the file does not. `attrs["summary"]` says what it was taken to be.
    """
    from lemopt.meters.community import read_members
    from lemopt.meters.options import Options

    given = {"timezone": timezone, "unit": unit, "stamps": stamps, "date_order": date_order}
    options = Options.checked(**given, cumulative=cumulative, columns=columns, decimal=decimal)
    members = read_members([(None, Path(path))], options)
    table = members.table()
    table.attrs["summary"] = members.summary()
    return table


def read_prices(
    path: str | PathLike[str],
    timezone: str | None = None,
    unit: str | None = None,
    stamps: str | None = None,
    date_order: str | None = None,
    column: str | None = None,
    *,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A price file as `period` and `price`, per kWh in whole currency."""
    from lemopt.meters import prices
    from lemopt.meters.options import Options

    given = {"timezone": timezone, "unit": unit, "stamps": stamps, "date_order": date_order}
    columns = {"price": column} if column else None
    return prices.read(Path(path), Options.checked(True, **given, columns=columns, decimal=decimal))


def derive(instance: InstanceLike, kind: str, **settings: Any) -> Instance:
    """A `community` as a kind that its designs clear, or a feeder as a `hierarchical` market.

    For a feeder, settings are those of the new market, and tables those of the feeder.
    """
    from lemopt.markets.community import translate
    from lemopt.markets.hierarchical import derive as two_tier

    if kind != "hierarchical":
        return translate.derive(as_instance(instance, settings), kind)
    feeder = as_instance(instance, {})
    if feeder.kind not in ("primary", "network"):
        raise InputError(
            f"Only a primary or a network can become a hierarchical market, and this is a "
            f"{feeder.kind}."
        )
    tables = {t.name: settings.pop(t.name) for t in feeder._schema.tables if t.name in settings}
    return two_tier.derive(as_instance(feeder, tables), settings)


def build(
    instance: InstanceLike, stage: str | None = None, period: object = None, **settings: Any
) -> ConcreteModel:
    """The unsolved Pyomo model of one period, or without `period` of all of them."""
    from lemopt.solvers.compile.compiler import paused_gc

    instance = as_instance(instance, settings)
    stages = instance._schema.stages
    if stage is not None and stage not in stages:
        remedy = choose_from(str(stage), stages) if stages else "It has one model: give no stage."
        raise InputError(f"The {instance.kind} market has no stage '{stage}'. {remedy}")
    position = None if period is None else instance._position(period)
    if not hasattr(module := registry.part(instance.kind, "solve"), "build"):
        raise InputError(f"The {instance.kind} market has no model to build.")
    with paused_gc():
        return module.build(instance, stage, position)


def export(
    model: ConcreteModel | InstanceLike,
    path: str | PathLike[str],
    stage: str | None = None,
    period: object = None,
    **settings: Any,
) -> None:
    """Write a model, or an instance's model, as .lp, .nl or .mps."""
    from lemopt.solvers.export import check_format, write_model

    check_format(Path(path))
    if isinstance(model, Instance | str | PathLike):
        model = build(model, stage, period, **settings)
    elif stage is not None or period is not None or settings:
        raise InputError("A built model takes no stage, period or setting. Give them to `build`.")
    write_model(model, Path(path))


def solve(
    instance: InstanceLike,
    method: str | None = None,
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    customize: Callable[[ConcreteModel], Any] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Clear a market, and check the outcome.

    `solver_options` go to the solver in use.
    `customize` is called with each Pyomo model before it is compiled. `executor` takes independent
    work, such as periods. `progress` is called with a label, the number done and the total.
    """
    from lemopt.markets.run import Run
    from lemopt.solvers.dispatch import check_solver

    instance = as_instance(instance, settings)
    method = check_method(instance, method)
    solver = check_solver(solver) if solver else None
    executor = as_executor(executor)
    if not isinstance(solver_options or {}, Mapping):
        raise InputError("`solver_options` must be a dict of the solver's own options.")
    run = Run(
        method, solver, instance.settings.time_limit, customize, executor, progress, solver_options
    )
    clear = registry.part(instance.kind, "solve").clear
    started = time.perf_counter()
    result: Result = clear(instance, run)
    if solver_options and not result.solver:
        raise InputError(
            f"The method '{method}' used no solver here. Leave out the solver's options."
        )
    result.seconds = time.perf_counter() - started
    result.kind, result.method = instance.kind, method
    result.settings = instance.settings.model_dump(mode="json", exclude_none=True)
    result.settings["period_minutes"] = instance.period_minutes
    result.warnings = list(dict.fromkeys([*instance.warnings, *result.warnings]))
    result.metrics = {k: v.item() if hasattr(v, "item") else v for k, v in result.metrics.items()}
    failed = [f"{c.name} ({c.value:.3g} > {c.tolerance:g})" for c in result.checks if not c.passed]
    if failed and result.usable:
        result.status, result.message = "failed", f"These checks failed: {listing(failed)}."
    return result


def register_design(name: str, rule: Callable[[Any], Any], description: str | None = None) -> None:
    """Add a community design. `rule(positions)` returns bought_kwh, sold_kwh and price.

    `description` is a line for reports; without it, the first of the rule's docstring.
    """
    from lemopt.markets.community.designs.records import BUILT_IN

    registry.check_name("design", name, BUILT_IN)
    registry.add_design(name, rule, description)


def register_market(kind: str, module: str | ModuleType) -> None:
    """Add a kind of market from a package with the modules `schema` and `solve`."""
    registry.add_market(kind, getattr(module, "__name__", str(module)))


def as_instance(instance: InstanceLike, settings: dict[str, Any]) -> Instance:
    if isinstance(instance, Instance):
        return instance.replace(**settings) if settings else instance
    if not isinstance(instance, str | PathLike):
        raise InputError(f"Give an Instance, a path or a name, not a {type(instance).__name__}.")
    return load(instance, **settings)


def as_executor(executor: Any) -> Executor | None:
    """A Dask client stands for its executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("`executor` must be a concurrent.futures.Executor or a Dask client.")
    return executor


def check_method(instance: Instance, method: str | None) -> str:
    methods = instance._schema.methods
    name = next(iter(methods)) if method is None else str(method).strip().lower()
    if name not in methods:
        raise InputError(
            f"The {instance.kind} market has no method '{method}'. {choose_from(name, methods)}"
        )
    return name
