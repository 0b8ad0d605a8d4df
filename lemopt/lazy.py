"""Lets a package offer names without importing them: `check` then needs no Pyomo or matplotlib."""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any


def on_first_use(file: str) -> Callable[[str], Any]:
    """The `__getattr__` that makes the imports under the file's `if TYPE_CHECKING:` when asked."""
    homes = {
        alias.asname or alias.name: (str(line.module), alias.name)
        for block in ast.parse(Path(file).read_bytes()).body
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {Path(file).parent.name!r} has no attribute {name!r}")
        return getattr(import_module(homes[name][0]), homes[name][1])

    return find


def import_pyomo_lightly() -> None:
    """On meeting SciPy, Pyomo imports parts of it that lemopt never uses, which takes a second.

    Empty modules stand in for them meanwhile. SciPy itself loads them for whoever asks later.
    """
    parts = ("scipy.stats", "scipy.spatial", "scipy.integrate")
    unused = [name for name in parts if name not in sys.modules]
    sys.modules.update({name: ModuleType(name) for name in unused})
    try:
        import_module("pyomo.common.dependencies")
        import_module("scipy.sparse")
    finally:
        for name in unused:
            del sys.modules[name]
