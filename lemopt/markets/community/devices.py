"""The devices that members own beside their meter readings and batteries, such as vehicles."""

from collections.abc import Iterator
from dataclasses import replace

from lemopt import registry
from lemopt.data.schema import Table, text
from lemopt.devices.base import Device
from lemopt.devices.generators import Generators
from lemopt.devices.loads import Loads
from lemopt.devices.storage import Storage

OWNER = text("member", "Whose it is. It draws on top of the meter readings")


def device_types() -> list[type[Device]]:
    return [kind for kind in registry.devices() if kind not in (Loads, Generators, Storage)]


def device_tables() -> Iterator[Table]:
    """Each names its member, in place of a bus."""
    for table in (table for kind in device_types() for table in kind.TABLES):
        yield replace(table, columns=tuple(OWNER if c.name == "bus" else c for c in table.columns))
