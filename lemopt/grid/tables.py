"""The tables and settings that describe a feeder, and the rule that it is one tree."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from lemopt.data.faults import SHOWN, Faults
from lemopt.data.instance import Instance
from lemopt.data.schema import Settings, Table, number, text
from lemopt.errors import listing

BUSES = Table(
    "buses",
    "The feeder's buses",
    (
        text("bus", "Name of the bus"),
        number("vn_kv", "kV", "Nominal voltage, line to line", above=0),
        number("v_min_pu", "pu", "Lowest voltage allowed", default=0.9, at_least=0),
        number("v_max_pu", "pu", "Highest voltage allowed", default=1.1, above=0),
        number("shunt_kw", "kW", "Drawn by a fixed impedance at 1 pu", default=0.0),
        number("shunt_kvar", "kvar", "Drawn at 1 pu; negative for a capacitor", default=0.0),
        number("x", "", "Position in plots, used if every bus has one", required=False),
        number("y", "", "Position in plots, used if every bus has one", required=False),
    ),
    key=("bus",),
    ordered=(("v_min_pu", "v_max_pu"),),
)

LINES = Table(
    "lines",
    "Lines, closed switches and transformers, listed in either direction. They form one tree",
    (
        text("line", "Name of the line; `from_bus-to_bus` without it", required=False),
        text("from_bus", "One end, where the tap is and flows are reported", refers="buses.bus"),
        text("to_bus", "The other end", refers="buses.bus"),
        number("r_ohm", "ohm", "Series resistance, referred to `to_bus`", at_least=0),
        number("x_ohm", "ohm", "Series reactance, referred to `to_bus`"),
        number("s_max_kva", "kVA", "Thermal limit, at both ends", required=False, above=0),
        number("tap", "", "Off-nominal ratio; above 1 lowers `to_bus`", default=1.0, above=0),
        text(
            "rating",
            "With `current`, the limit is the current of `s_max_kva` at nominal voltage",
            default="power",
            choices=("power", "current"),
        ),
    ),
    key=("line",),
    may_be_empty=True,
)


class FeederSettings(Settings):
    """The settings of a kind of market that has a feeder."""

    slack_bus: str | None = Field(None, description="The bus that joins the upstream grid")
    slack_voltage_pu: float = Field(
        1.0, gt=0, le=2, description="Voltage held at the slack bus, whatever that bus's limits"
    )
    import_warning: str | None = Field(
        None, description="How an imported feeder differs from its source. Every run repeats it"
    )


class LimitSettings(FeederSettings):
    """The settings of a kind of market that enforces its feeder's limits."""

    limits: Literal["hard", "soft", "ignore"] = Field(
        "hard",
        description="`hard`: the market is infeasible if a grid limit cannot be met. `soft`: such "
        "a limit is relaxed just enough. `ignore`: no limit binds",
    )
    grid_formulation: str | None = Field(
        None,
        description="The model of the grid. Without it, `distflow` on a balanced feeder and "
        "`ac_phases` on a network",
    )


def line_names(lines: pd.DataFrame) -> list[str]:
    names = lines["line"].tolist()
    ends = zip(names, lines["from_bus"].tolist(), lines["to_bus"].tolist(), strict=True)
    return [name if isinstance(name, str) else f"{start}-{end}" for name, start, end in ends]


def line_ends(buses: pd.DataFrame, lines: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `buses` of each line's from_bus and to_bus."""
    names = pd.Index(buses["bus"])
    return names.get_indexer(lines["from_bus"]), names.get_indexer(lines["to_bus"])


def slack_bus(instance: Instance) -> str | None:
    """The setting, or else the only bus that no line runs to."""
    if instance.settings.slack_bus is not None:
        return instance.settings.slack_bus
    names = instance.tables["buses"]["bus"]
    fed = [instance.tables[t]["to_bus"] for t in ("lines", "transformers") if t in instance.tables]
    sources = names[~names.isin(pd.concat(fed))] if fed else names
    return sources.iloc[0] if len(sources) == 1 else None


def validate_feeder(instance: Instance, faults: Faults) -> None:
    """Report meshes, islands and a missing slack bus. An instance with no feeder passes."""
    missing = [name for name in ("buses", "lines") if name not in instance.tables]
    if len(missing) == 1:
        faults.table(missing[0], "it is missing", "A feeder needs both buses and lines.")
    if missing:
        return
    buses, lines = instance.tables["buses"], instance.tables["lines"]
    if instance.settings.import_warning:
        faults.warnings.append(instance.settings.import_warning)
    slack = check_slack(instance, faults)
    start, end = line_ends(buses, lines)
    faults.rows("lines", start == end, "to_bus", "is also its from_bus", "Join two buses.")
    part, closing = join(len(buses), start, end)
    _report_meshes(buses, lines, closing, faults)
    main = int(np.bincount(part).argmax()) if slack is None else part[slack]
    report_islands(buses, part, main, faults)
    if not len(closing):
        names = pd.Series(line_names(lines), dtype=object)
        clash = names.duplicated(keep=False) & lines["line"].isna()
        problem = "gives it the name from_bus-to_bus, which another line has"
        faults.rows("lines", clash, "line", problem, "Name this line.")


def check_slack(instance: Instance, faults: Faults) -> int | None:
    names = instance.tables["buses"]["bus"].tolist()
    slack = slack_bus(instance)
    remedy = f"Name the bus that joins the upstream grid, one of: {listing(names)}."
    if slack is None:
        faults.setting("slack_bus", "setting 'slack_bus' is missing", remedy)
    elif slack not in names:
        problem = f"slack_bus '{slack}' is not a bus in {faults.place('buses')}"
        faults.setting("slack_bus", problem, remedy)
    else:
        if instance.settings.slack_bus is None and len(names) > 1:
            faults.warnings.append(f"slack_bus is not set. Using '{slack}': no line runs to it.")
        return names.index(slack)
    return None


def join(count: int, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each bus's connected part, and the lines that close a loop with those listed before them."""
    ends = np.sort([start, end], axis=0)
    first = np.unique(ends, axis=1, return_index=True)[1]
    tree = minimum_spanning_tree(
        csr_array((first + 1.0, ends[:, first].astype(np.int32)), (count, count))
    )
    closing = np.setdiff1d(np.flatnonzero(start != end), tree.data.astype(int) - 1)
    return connected_components(tree, directed=False)[1], closing.tolist()


def _report_meshes(
    buses: pd.DataFrame, lines: pd.DataFrame, closing: list[int], faults: Faults
) -> None:
    if not closing:
        return
    import networkx as nx

    names = line_names(lines)
    ends = list(zip(lines["from_bus"], lines["to_bus"], strict=True))
    tree = nx.Graph()
    skipped = set(closing)
    tree.add_edges_from((*pair, {"at": at}) for at, pair in enumerate(ends) if at not in skipped)
    for line in closing[:SHOWN]:
        path = nx.shortest_path(tree, *ends[line])
        loop = [line, *(tree.edges[pair]["at"] for pair in nx.utils.pairwise(path))]
        faults.table(
            "lines",
            f"lines {listing((names[at] for at in loop), 40)} "
            f"(rows {listing(faults.row_numbers('lines', loop).tolist(), 40)}) form a mesh: "
            f"a loop through buses {listing(path, 40)}",
            "The feeder must be radial: "
            + ("merge these parallel lines." if len(loop) == 2 else "remove one of these lines.")
            + " The kind 'network' takes meshes.",
        )
    if len(closing) > SHOWN:
        rest = listing(names[at] for at in closing[SHOWN:])
        faults.errors[-1] += f" More loops are closed by lines {rest}."


def report_islands(buses: pd.DataFrame, part: np.ndarray, main: int, faults: Faults) -> None:
    islands = pd.unique(part[part != main])
    for island in islands[:SHOWN]:
        members = np.flatnonzero(part == island)
        names = listing(buses["bus"].iloc[members], 20)
        rows = listing(faults.row_numbers("buses", members).tolist(), 20)
        who = f"buses {names} (rows {rows}) form" if len(members) > 1 else ""
        faults.table(
            "buses",
            f"{who or f'bus {names} (row {rows}) is'} an island, with no path to the slack bus",
            f"Add the missing line to {faults.place('lines')}, or remove the island.",
        )
    if len(islands) > SHOWN:
        rest = listing(buses["bus"][np.isin(part, islands[SHOWN:])])
        faults.errors[-1] += f" Also cut off: buses {rest}."
