"""The network market's tables, settings and methods."""

from lemopt.data.schema import Schema
from lemopt.devices.wholesale import PRICES_BY_SOURCE
from lemopt.grid.network.tables import CONNECTION, PHASES, TABLES
from lemopt.markets.grid.schema import GridSettings, Tables, device_tables, validate_market

SCHEMA = Schema(
    summary="Any AC network cleared at least cost, with a price at every phase of every bus",
    tables=Tables(lambda: (*TABLES, PRICES_BY_SOURCE, *device_tables(PHASES, CONNECTION))),
    settings=GridSettings,
    methods={"ac": "The exact AC equations, to a local optimum, confirmed by a power flow"},
    validate=validate_market,
)
