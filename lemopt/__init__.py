"""Clear local electricity markets on open solvers, with checked prices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lemopt.api import (
        build,
        derive,
        export,
        generate,
        import_feeder,
        load,
        read_meter,
        read_prices,
        register_design,
        register_market,
        solve,
    )
    from lemopt.data.instance import Instance
    from lemopt.data.result import Result, load_result
    from lemopt.errors import InputError
    from lemopt.studies.compare import compare
    from lemopt.studies.sweep import sweep

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "Instance",
    "Result",
    "build",
    "compare",
    "derive",
    "export",
    "generate",
    "import_feeder",
    "load",
    "load_result",
    "read_meter",
    "read_prices",
    "register_design",
    "register_market",
    "solve",
    "sweep",
]
_MODULES = {  # the others are in `api`
    "InputError": "errors",
    "Instance": "data.instance",
    "Result": "data.result",
    "load_result": "data.result",
    "compare": "studies.compare",
    "sweep": "studies.sweep",
}


def __getattr__(name: str) -> Any:
    """Each is imported on first use, so that `lemopt --help` needs no pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'lemopt' has no attribute {name!r}")
    return getattr(import_module(f"lemopt.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
