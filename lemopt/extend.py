"""What a market in another package needs from lemopt. `docs/extending.md` shows its use."""

from lemopt.data.faults import Faults
from lemopt.data.result import Check, Result
from lemopt.data.schema import ANY_PERIOD, PERIOD, Schema, Settings, Table, number, text
from lemopt.markets.community.designs.added import Positions
from lemopt.markets.run import Run

__all__ = [
    "ANY_PERIOD",
    "PERIOD",
    "Check",
    "Faults",
    "Positions",
    "Result",
    "Run",
    "Schema",
    "Settings",
    "Table",
    "number",
    "text",
]
