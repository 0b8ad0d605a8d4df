"""The way back from a Program's rows and columns to Pyomo's names."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any

import numpy as np

ADDED = "(added)"  # the local name of a user's component, which must not pass for one of ours


@dataclass(frozen=True)
class Part:
    """One Pyomo component, whose members stand side by side from `start`."""

    name: str  # with its blocks, as in period[3].supply
    local_name: str
    start: int
    keys: list[Any]
    index: str | None = None  # the name of its Set


@dataclass
class Names:
    parts: list[Part] = field(default_factory=list)

    def __len__(self) -> int:
        return self.parts[-1].start + len(self.parts[-1].keys) if self.parts else 0

    def __contains__(self, name: str) -> bool:
        return bool(self._named(name))

    def add(
        self, name: str, keys: list[Any], local_name: str | None = None, index: str | None = None
    ) -> None:
        self.parts.append(Part(name, local_name or name, len(self), keys, index))

    def plus(self, name: str, keys: list[Any]) -> "Names":
        """A copy with one more component at the end."""
        longer = Names(list(self.parts))
        longer.add(name, keys)
        return longer

    def where(self, name: str) -> np.ndarray:
        """The positions of a component, over all blocks that have it; none if no block does."""
        spans = [np.arange(p.start, p.start + len(p.keys)) for p in self._named(name)]
        return spans[0] if len(spans) == 1 else np.concatenate([np.empty(0, int), *spans])

    def keys(self, name: str) -> list[Any]:
        """A component's Pyomo indices, in the order of `where`."""
        return [key for part in self._named(name) for key in part.keys]

    def member(self, position: int | np.integer) -> tuple[Part, Any]:
        part = self.parts[bisect_right(self.parts, position, key=lambda p: p.start) - 1]
        return part, part.keys[position - part.start]

    def label(self, position: int | np.integer) -> str:
        part, key = self.member(position)
        if key is None:
            return part.name
        return f"{part.name}[{','.join(map(str, key if isinstance(key, tuple) else [key]))}]"

    def _named(self, name: str) -> list[Part]:
        return [
            part
            for part in self.parts
            if part.local_name != ADDED and name in (part.name, part.local_name)
        ]
