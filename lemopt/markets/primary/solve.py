"""It is the one grid market."""

from lemopt.markets.grid.solve import build, clear

__all__ = ["build", "clear"]
