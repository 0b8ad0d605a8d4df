"""The kinds of market, devices and grid formulations, users' designs, and the bundled instances.

A kind is a package with the modules `schema`, `solve`, `plots` and `generate`. Each is imported on
first use: checking a file needs neither Pyomo nor matplotlib.
"""

import os
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from inspect import getdoc
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Literal, NamedTuple

import cloudpickle

from lemopt.errors import InputError, choose_from

KINDS = [
    "welfare",
    "primary",
    "network",
    "secondary",
    "hierarchical",
    "p2p",
    "household",
    "bidding",
    "community",
]
DEVICES = [
    "lemopt.devices.loads:Loads",
    "lemopt.devices.generators:Generators",
    "lemopt.devices.storage:Storage",
    "lemopt.devices.appliances:ShiftableLoads",
]
FORMULATIONS = {
    "distflow": "lemopt.grid.forms.distflow:DistFlow",
    "ac_phases": "lemopt.grid.forms.ac_phases:AcPhases",
}
NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")  # it names folders, and is typed on command lines


class AddedDesign(NamedTuple):
    rule: Callable[[Any], Any]
    description: str


_markets: dict[str, str] = {}  # each kind's package
_designs: dict[str, AddedDesign] = {}
_STARTED = os.urandom(8)  # with the process's number, it tells this process from a worker


def check_name(what: str, name: object, built_in: Any) -> None:
    if not (isinstance(name, str) and NAME.fullmatch(name)):
        raise InputError(
            f"A {what} cannot be named {name!r}. Use up to 40 small letters, digits and "
            "underscores, starting with a letter."
        )
    if name in built_in:
        raise InputError(f"lemopt has a {what} named '{name}' already. Choose another name.")


def add_market(kind: str, package: str) -> None:
    check_name("market", kind, KINDS)
    for name, needed in (("schema", "SCHEMA"), ("solve", "clear")):
        if not hasattr(_import(kind, f"{package}.{name}"), needed):
            raise InputError(f"The market '{kind}' needs `{needed}` in {package}.{name}.")
    _markets[kind] = package


def add_design(name: str, rule: Callable[[Any], Any], description: str | None = None) -> None:
    if not callable(rule):
        raise InputError(f"The design '{name}' needs a function as its rule, not {rule!r}.")
    own_words = (getdoc(rule.func if isinstance(rule, partial) else rule) or name).splitlines()[0]
    _designs[name] = AddedDesign(rule, str(description or own_words).removesuffix("."))


def kinds() -> list[str]:
    return list(dict.fromkeys([*KINDS, *_installed("markets"), *_markets]))


def devices() -> list[Any]:
    return [resolve_name(name) for name in DEVICES]


def formulation(name: str) -> Any:
    return resolve_name(FORMULATIONS[name])


def designs() -> dict[str, AddedDesign]:
    for name, entry in _installed("designs").items():
        if name not in _designs:
            try:
                add_design(name, entry.load())
            except Exception as error:  # another's package must not stop the other designs
                fault = f"The design '{name}' cannot be loaded from {entry.value}: {error!r}."
                add_design(name, partial(_refuse, fault), fault)
    return _designs


def part(kind: str, name: Literal["schema", "solve", "plots", "generate"]) -> Any:
    """The module, or None where an added market has no `plots` or `generate`."""
    if kind in KINDS:
        return import_module(f"lemopt.markets.{kind}.{name}")
    if kind not in kinds():
        raise InputError(f"Unknown kind of market '{kind}'. {choose_from(str(kind), kinds())}")
    if kind not in _markets:
        add_market(kind, _installed("markets")[kind].module)
    return _import(kind, f"{_markets[kind]}.{name}", optional=name in ("plots", "generate"))


def packed() -> Any:
    """What has been added in this process, for `adopt` in a worker."""
    rules = {}
    for name, (rule, description) in _designs.items():
        try:
            rules[name] = cloudpickle.dumps(rule), description
        except Exception as error:
            fault = f"The design '{name}' cannot be sent to a worker: {error}."
            rules[name] = cloudpickle.dumps(partial(_refuse, fault)), description
    return (_STARTED, os.getpid()), dict(_markets), rules


def adopt(sender: Any, markets: dict[str, str], rules: dict[str, tuple[bytes, str]]) -> None:
    if sender != (_STARTED, os.getpid()):
        _markets.update(markets)
        for name, (rule, description) in rules.items():  # opened only by a task that needs it
            _designs[name] = AddedDesign(partial(_call_packed, rule), description)


def bundled() -> dict[str, Path]:
    package = Path(__file__).parent
    in_wheel = package / "_instances"
    root = in_wheel if in_wheel.is_dir() else package.parent / "instances"
    return {path.parent.name: path.parent for path in sorted(root.glob("*/instance.toml"))}


@cache
def _installed(group: str) -> dict[str, EntryPoint]:
    found = {entry.name: entry for entry in entry_points(group=f"lemopt.{group}")}
    for name in [name for name in found if not NAME.fullmatch(name)]:
        warnings.warn(f"The entry point {found.pop(name)} has an unusable name.", stacklevel=1)
    return dict(sorted(found.items()))


def _import(kind: str, module: str, optional: bool = False) -> ModuleType | None:
    try:
        return import_module(module)
    except Exception as error:
        if optional and isinstance(error, ModuleNotFoundError) and error.name == module:
            return None
        raise InputError(f"The market '{kind}' cannot load {module}: {error!r}.") from error


def _call_packed(rule: bytes, positions: Any) -> Any:
    return cloudpickle.loads(rule)(positions)


def _refuse(fault: str, positions: Any) -> None:
    raise InputError(fault)
