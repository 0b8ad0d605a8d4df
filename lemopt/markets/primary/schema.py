"""The primary market's tables, settings and methods."""

from lemopt.data.schema import Schema
from lemopt.devices.wholesale import PRICES
from lemopt.grid.tables import BUSES, LINES
from lemopt.markets.grid.schema import PrimarySettings, Tables, device_tables, validate_market

SCHEMA = Schema(
    summary="A radial feeder cleared at least cost, with a price at every bus",
    tables=Tables(lambda: (BUSES, LINES, PRICES, *device_tables())),
    settings=PrimarySettings,
    methods={
        "central": "The DistFlow cone relaxation, confirmed by an AC power flow",
        "ac": "The same model with the cone as an equality, to a local optimum",
        "pac": "The relaxation by messages between neighbouring buses. A few feeder-wide sums set "
        "its steps, unless variant=local",
    },
    stages=("socp", "ac"),
    validate=validate_market,
)
