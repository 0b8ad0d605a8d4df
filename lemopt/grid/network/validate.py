"""The rules that a network's tables must obey, each reported with its place."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lemopt.data.faults import SHOWN, Faults
from lemopt.data.instance import Instance
from lemopt.devices.connections import Connections
from lemopt.errors import listing
from lemopt.grid.network import elements
from lemopt.grid.network.circuit import DEFAULT_SOURCE, Circuit, components
from lemopt.grid.network.legs import Legs
from lemopt.grid.network.linear import Factors, Undetermined
from lemopt.grid.network.tables import EARTH, NEUTRAL, parse_phases, write_phases
from lemopt.grid.tables import check_slack, join, line_names, report_islands

MAX_NODES = 1_000_000
_BY_SEQUENCE = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm", "rn_ohm", "xn_ohm", "b_us", "b0_us", "g_us")
_ONE_PHASE: dict[str, list[tuple[int, ...]]] = {
    "single": [(1, 2), (1, 2)],
    "centre_tap": [(1, 2), (2, 3)],
}
_PHASES = "Write node numbers with dots between them, such as 1, 2.3 or 1.2.3."


def validate_network(instance: Instance, faults: Faults) -> Circuit | None:
    """The circuit, if it has no fault."""
    tables, before = instance.tables, len(faults.errors)
    if instance.settings.import_warning:
        faults.warnings.append(instance.settings.import_warning)
    for name in ("lines", "transformers", "sources"):
        for column in {"phases", "to_phases"} & {*tables.get(name, ())}:
            wrong = _each(tables[name][column], lambda nodes: not nodes)
            faults.rows(name, wrong, column, "is no list of nodes", _PHASES)
    _check_entries(tables, faults, "matrices", ["matrix"], ["row", "column"])
    _check_entries(
        tables, faults, "admittances", ["element", "bus", "other_bus"], ["node", "other_node"]
    )
    if len(faults.errors) > before:
        return None
    _check_sources(instance, faults)
    _check_names(tables, faults)
    if len(tables.get("lines", ())):
        _check_lines(tables["lines"], tables.get("matrices"), faults)
    if "transformers" in tables:
        _check_transformers(tables["transformers"], faults)
    if len(faults.errors) > before:
        return None
    circuit = Circuit.of(instance)
    if len(circuit.keys) > MAX_NODES:
        faults.table("buses", f"they have over {MAX_NODES:,} nodes", "Take a part of the network.")
    if "transformers" in tables:
        _check_clocks(tables["transformers"], circuit, faults)
    for check in (_check_islands, _check_floating, _check_ideal_loops, _check_determined):
        if len(faults.errors) == before:
            check(circuit, faults)
    return circuit if len(faults.errors) == before else None


def validate_connections(
    circuit: Circuit, table: str, frame: pd.DataFrame, faults: Faults, quoted: str = "phases"
) -> None:
    """`frame` has each row's `bus`, `phases` and `connection`. Its phases are from `quoted`."""
    wiring = ["bus", "phases", "connection"]
    codes = frame.groupby(wiring, sort=False, dropna=False).ngroup().to_numpy()
    rows = frame[wiring].drop_duplicates()
    codes = np.where(frame["bus"].notna(), rows["bus"].notna().cumsum().to_numpy()[codes] - 1, -1)
    distinct = Connections.of(rows.dropna(subset="bus"), circuit.positions)
    bus, connection = distinct.bus, distinct.connection
    nodes = [parse_phases(cell) for cell in distinct.phases]

    def report(mask: np.ndarray, column: str, problem: str, remedy: str) -> bool:
        marked = np.append(mask, False)[codes]  # a row with no bus is left to other rules
        faults.rows(table, marked, quoted if column == "phases" else column, problem, remedy)
        return bool(mask.any())

    unread = np.array([not its or len({*its}) < len(its) for its in nodes], bool)
    lone = (connection == "delta") & np.array([len(its) == 1 for its in nodes], bool)
    if report(unread, "phases", "is no list of different nodes", _PHASES) | report(
        lone, "phases", "is one node, and a delta needs two", "List two or three, or write wye."
    ):
        return
    legs = Legs.of(circuit, distinct)
    is_phase = np.append(circuit.is_phase, False)
    lacking = ~is_phase[legs.first] & ((legs.first < 0) | ~is_phase[legs.second])
    wrong = np.bincount(legs.device, lacking, len(bus)) > 0
    for place in pd.unique(bus[wrong])[:SHOWN]:
        has = write_phases(circuit.number[(circuit.bus == place) & circuit.is_phase]) or "none"
        problem = f"has a phase that bus {circuit.buses[place]} lacks"
        report(wrong & (bus == place), "phases", problem, f"Its phases are: {has}.")
    if len(others := pd.unique(bus[wrong])[SHOWN:]):
        faults.errors[-1] += f" Likewise at buses {listing(circuit.buses[others])}."
    to_earth = np.bincount(legs.device, legs.second < 0, len(bus)) > 0
    problem = "needs a neutral or an earthed system, and its bus has neither"
    unearthed = to_earth & ~circuit.earthed[bus] & ~wrong
    report(unearthed, "connection", problem, "Connect it in delta, between two or three phases.")


def _each(cells: pd.Series, test: Callable[[tuple[int, ...]], object]) -> np.ndarray:
    """A test of the nodes in each cell that is not blank."""
    codes, distinct = pd.factorize(cells)
    return np.array([*(test(parse_phases(cell)) for cell in distinct), 0])[codes]


def _check_entries(
    tables: dict[str, pd.DataFrame], faults: Faults, name: str, names: list[str], numbers: list[str]
) -> None:
    if (table := tables.get(name)) is None:
        return
    for column in numbers:
        faults.rows(name, table[column] % 1 != 0, column, "is not a whole number", "Correct it.")
    again = table.duplicated([*names, *numbers])
    faults.rows(name, again, numbers[-1], "repeats an entry of this matrix", "Keep one of the two.")


def _check_sources(instance: Instance, faults: Faults) -> None:
    settings = instance.settings
    if (sources := instance.tables.get("sources")) is None:
        check_slack(instance, faults)
        return
    for name, unused in (("slack_bus", None), ("slack_voltage_pu", 1.0)):
        if getattr(settings, name) != unused:
            problem = f"{name} is set, but {faults.place('sources')} gives the sources"
            faults.setting(name, problem, "Remove the setting, and change that table.")
    wrong = _each(sources["phases"], lambda nodes: EARTH in nodes or len({*nodes}) < len(nodes))
    faults.rows("sources", wrong, "phases", "has earth in it, or a node twice", "List its phases.")
    stars = zip(sources["star_point"], sources["phases"], strict=True)
    wrong = np.array([star % 1 != 0 or star in parse_phases(cell) for star, cell in stars])
    faults.rows("sources", wrong, "star_point", "is no node beside its phases", "Write 0 or 4.")
    half = sources["v_min_pu"].isna() != sources["v_max_pu"].isna()
    faults.rows("sources", half, "v_min_pu", "needs v_max_pu with it", "Give both, or neither.")
    odd = sources[["r2_ohm", "x2_ohm"]].notna().any(axis=1) & (_each(sources["phases"], len) != 3)
    faults.rows("sources", odd, "phases", "has no negative sequence", "Clear r2_ohm and x2_ohm.")


def _check_names(tables: dict[str, pd.DataFrame], faults: Faults) -> None:
    buses = tables["buses"]
    sources = tables["sources"]["source"] if "sources" in tables else [DEFAULT_SOURCE]
    taken = {
        *("earth " + buses["bus"][buses["earth_ohm"].notna()]),
        *(f"source {s}" for s in sources),
    }
    for table, column in (
        ("admittances", "element"),
        ("transformers", "transformer"),
        ("lines", "line"),
    ):
        if table in tables:
            names = (
                pd.Series(line_names(tables[table])) if table == "lines" else tables[table][column]
            )
            clash = names.isin(taken) | (names.duplicated() & (table == "lines"))
            faults.rows(table, clash, column, "gives it another element's name", "Give it its own.")
            taken |= {*names}


def _check_lines(lines: pd.DataFrame, matrices: pd.DataFrame | None, faults: Faults) -> None:
    def report(mask: object, column: str, problem: str, remedy: str) -> None:
        faults.rows("lines", np.asarray(mask, bool), column, problem, remedy)

    near, far = elements.line_phases(lines)
    listed, size = lines["matrix"].notna(), _each(near, len)
    report(
        _each(far, len) != size, "to_phases", "is not as long as phases", "List a node for each."
    )
    looped = (lines["from_bus"] == lines["to_bus"]) & (far == near)
    report(looped, "to_bus", "is also its from_bus", "Join two buses.")
    for column in _BY_SEQUENCE:
        given = lines[column].notna()
        report(listed & given, column, "stands beside a matrix", "Keep one of the two.")
        if column in ("r_ohm", "x_ohm"):
            report(~listed & ~given, column, "is missing a number", "Enter it, or name a matrix.")
    problem = "multiplies only a matrix, and this line has none"
    report(
        ~listed & lines["matrix_length"].notna(),
        "matrix_length",
        problem,
        "Give the whole line's ohms.",
    )
    unmeasured = listed & lines["matrix_length"].isna()
    report(
        unmeasured,
        "matrix_length",
        "is needed with a matrix",
        "Enter it, or 1 for the whole line's.",
    )
    both = lines["i_max_a"].notna() & lines["s_max_kva"].notna()
    report(both, "i_max_a", "stands beside s_max_kva", "Keep one of the two.")
    wired = (_each(near, _has_neutral) | _each(far, _has_neutral)) & (size > 1)
    for column in ("r0_ohm", "x0_ohm"):
        problem = "already includes the return path, and this line also lists a neutral wire"
        report(
            lines[column].notna() & (wired > 0),
            column,
            problem,
            "Give rn_ohm and xn_ohm, or a matrix.",
        )
    for column in ("rn_ohm", "xn_ohm"):
        problem = "is for a neutral wire, and this line has none"
        report(lines[column].notna() & (wired == 0), column, problem, "Add node 4 to its phases.")
    report(
        (lines["shift_deg"].fillna(0) != 0) & (size != 3),
        "shift_deg",
        "needs three phases",
        "Clear it.",
    )
    if (negative := lines["r_ohm"] < 0).any():
        rows = listing(faults.row_numbers("lines", negative).tolist())
        faults.warn("lines", f"r_ohm is negative in row {rows}, so those lines make energy.")
    if matrices is None:
        report(listed, "matrix", "is not defined", "Add a table matrices.")
    else:
        sizes = matrices[["row", "column"]].max(axis=1).groupby(matrices["matrix"]).max()
        wrong = listed & (lines["matrix"].map(sizes) != size)
        report(wrong, "matrix", "has not as many rows as the line has phases", "Correct either.")


def _has_neutral(nodes: tuple[int, ...]) -> bool:
    return EARTH in nodes or NEUTRAL in nodes


def _check_transformers(table: pd.DataFrame, faults: Faults) -> None:
    for at, row in enumerate(table.itertuples()):
        if fault := _transformer_fault(row, elements.transformer_nodes(row)):
            faults.rows("transformers", np.arange(len(table)) == at, *fault)


def _transformer_fault(row: pd.Series, nodes: elements.Nodes) -> tuple[str, str, str] | None:
    word = row.vector_group.lower()
    counts: list[tuple[int, ...]] | None
    counts = _ONE_PHASE.get(word)
    if group := elements.GROUP.fullmatch(word):
        *sides, clock = group.groups()
        if int(clock) % 2 != sum(side[0] == "y" for side in sides) % 2:
            return (
                "vector_group",
                "has a clock number that these windings cannot give",
                "Correct it.",
            )
        if sorted(sides) in (["y", "yn"], ["yn", "z"], ["yn", "zn"]) and np.isnan(row.x0_pct):
            return (
                "x0_pct",
                "is needed where no delta holds the star point",
                "Enter the tested value.",
            )
        counts = [(3, 4) if side.endswith("n") else (3,) for side in sides]
    if counts is None:
        return "vector_group", "is unknown", "Write, say, Dyn11, YNyn0, Yd5, single or centre_tap."
    if word == "centre_tap" and np.isnan(row.to_kv):
        return "to_kv", "is needed for a centre tap", "Enter the whole winding's, such as 0.24."
    if row.from_bus == row.to_bus:
        return "to_bus", "is also its from_bus", "Join two buses."
    for column, its, allowed in zip(("phases", "to_phases"), nodes, counts, strict=True):
        if len(its) not in allowed or len({*its}) < len(its) or its[0] == EARTH:
            return (
                column,
                "does not fit this winding",
                f"List {' or '.join(map(str, allowed))} nodes.",
            )
    return None


def _check_clocks(table: pd.DataFrame, circuit: Circuit, faults: Faults) -> None:
    """Units in parallel that shift the phase differently short-circuit each other."""
    clock = table["vector_group"].str.extract(r"(\d+)$")[0].astype(float)
    near, far = (circuit.positions(table[end]) for end in ("from_bus", "to_bus"))
    wiring = [table[name].fillna("").to_numpy() for name in ("phases", "to_phases")]
    parallel = clock.groupby([near, far, *wiring])
    problem = "has another clock number than a transformer in parallel with it"
    faults.rows(
        "transformers",
        clock > parallel.transform("min"),
        "vector_group",
        problem,
        "Correct either.",
    )


def _parts(circuit: Circuit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A number for each node that connected ones share; the fed parts; the earthed ones."""
    wires = abs(circuit.A)
    links = sp.coo_array(wires.T @ wires + abs(circuit.element_Y) * _in_series(circuit))
    links.eliminate_zeros()
    part = components(len(circuit.keys), links.row, links.col)
    fed = circuit.A[circuit.conductor_source >= 0].indices
    to_earth = circuit.A[(np.diff(circuit.A.indptr) == 1) & (circuit.conductor_source < 0)].indices
    conducting = np.flatnonzero(circuit.element_Y.sum(axis=1).real > 0)
    return part, part[fed], part[np.r_[to_earth, conducting[circuit.number[conducting] > 3]]]


def _in_series(circuit: Circuit) -> sp.csr_array:
    """The pairs of nodes that an element other than a line joins: charging feeds nothing."""
    t = circuit.terminals
    other = ~np.isin(t.element, circuit.conductor_element)
    places = (t.element[other], t.node[other])
    touches = sp.csr_array((np.ones(other.sum()), places), (len(circuit.names), len(circuit.keys)))
    return touches.T @ touches


def dead_nodes(circuit: Circuit) -> np.ndarray:
    """Whether each has no path to a source, and is no earthed neutral either."""
    part, fed, earthed = _parts(circuit)
    return ~np.isin(part, np.r_[fed, earthed])


def cut_off(circuit: Circuit) -> tuple[np.ndarray, int]:
    """A number for each bus that connected ones share, and that of those which a source feeds."""
    t, count = circuit.terminals, len(circuit.buses)
    hub = np.where(t.element < 0, len(circuit.names), t.element)  # all sources count as one
    part = components(count + len(circuit.names) + 1, circuit.bus[t.node], count + hub)
    return part[:count], int(part[-1])


def _check_islands(circuit: Circuit, faults: Faults) -> None:
    report_islands(circuit.bus_table, *cut_off(circuit), faults)


def _check_floating(circuit: Circuit, faults: Faults) -> None:
    part, dead = _parts(circuit)[0], dead_nodes(circuit)
    groups = pd.unique(part[dead])
    for group in groups[:SHOWN]:
        nodes = np.flatnonzero(part == group)
        touching = np.unique(circuit.terminals.element[np.isin(circuit.terminals.node, nodes)])
        places = listing(
            f"node {circuit.number[n]} of bus {circuit.buses[circuit.bus[n]]}" for n in nodes
        )
        remedy = "Correct the phases there, or add the missing line."
        if (circuit.number[nodes] == NEUTRAL).all():
            remedy = "Earth the neutral: give one of these buses an earth_ohm."
        problem = f"{places} {'are' if len(nodes) > 1 else 'is'} floating: no source feeds "
        faults.table(
            "buses",
            problem + f"that phase of {listing(circuit.names[e] for e in touching)}",
            remedy,
        )
    if len(groups) > SHOWN:
        faults.errors[-1] += f" {len(groups) - SHOWN:,} more groups of nodes float."


def _check_ideal_loops(circuit: Circuit, faults: Faults) -> None:
    A, earth = circuit.A, len(circuit.keys)
    entries = np.diff(A.indptr)
    ideal = np.flatnonzero((np.diff(circuit.Z.indptr) == 0) & (entries <= 2))
    ends = np.append(A.indices, earth)
    start, end = (
        np.where(entries[ideal] > k, ends[A.indptr[ideal] + k * (entries[ideal] > k)], earth)
        for k in (0, 1)
    )
    closing = ideal[np.r_[join(earth + 1, start, end)[1], np.flatnonzero(start == end)].astype(int)]
    if len(closing):
        sources = circuit.sources["source"].to_numpy()
        pairs = zip(
            circuit.conductor_element[closing], circuit.conductor_source[closing], strict=True
        )
        names = dict.fromkeys(
            circuit.names[e] if s < 0 else f"source {sources[s]}" for e, s in pairs
        )
        faults.table(
            "lines" if (circuit.conductor_source[closing] < 0).any() else "sources",
            f"a loop with no impedance in it is closed by {listing(names)}",
            "Its current could be anything: give one of its elements an impedance, or remove one.",
        )


def _check_determined(circuit: Circuit, faults: Faults) -> None:
    """Nudged at random, an undetermined state moves far more than the rest."""
    matrix, nodes = circuit.matrix(), len(circuit.keys)
    try:
        if abs(circuit.nominal[:nodes]).max() < 1e3 and not _loose_zones(circuit).any():
            return
    except Undetermined:
        pass
    size = abs(matrix).max(axis=1).toarray().ravel()
    nudge = np.random.default_rng(0).standard_normal(len(size)) * size
    try:
        moved = abs(
            Factors(sp.csc_array(matrix + sp.diags_array(1e-13 * size + 1e-30))).solve(nudge)
        )
        loose = moved[:nodes] > 0.1 * moved[:nodes].max()
    except Undetermined:
        loose = np.ones(nodes, bool)
    places = listing(circuit.buses[np.unique(circuit.bus[loose])])
    faults.table(
        "buses",
        f"nothing settles the voltage at buses {places}, so they are floating",
        "Check the elements there; an unearthed winding needs some capacitance to earth.",
    )


def _loose_zones(circuit: Circuit) -> np.ndarray:
    """By zone: it is unearthed, and all its voltages could rise together at no current."""
    zone, count = circuit.zone[circuit.bus], len(circuit.buses)
    held = np.bincount(zone, abs(circuit.Y @ ~circuit.earthed[circuit.bus]), count)
    size = np.bincount(zone, abs(circuit.Y).sum(axis=1), count)
    return (np.bincount(zone, ~circuit.earthed[circuit.bus], count) > 0) & (held <= 1e-14 * size)
