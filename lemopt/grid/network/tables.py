"""The tables that describe a network, and how they name its nodes."""

import re
from dataclasses import replace
from functools import cache

from lemopt.data.schema import Column, Table, number, text
from lemopt.devices.connections import THREE_PHASES
from lemopt.grid import tables as balanced

EARTH, NEUTRAL, NODES = 0, 4, 1000  # NODES is one more than the highest number that a node may have

PHASES = text("phases", "The bus's nodes that it joins, such as `1` or `2.3`", default=THREE_PHASES)
CONNECTION = text(
    "connection",
    "`wye`: from each phase to the bus's neutral, or to earth. `delta`: between the nodes",
    default="wye",
    choices=("wye", "delta"),
)


def _optional(name: str, unit: str, doc: str, **rules: float) -> Column:
    return number(name, unit, doc, required=False, **rules)


def _with(table: Table, doc: str, *more: Column, **changes: object) -> Table:
    return replace(table, doc=doc, columns=(*table.columns, *more), **changes)  # type: ignore[arg-type]


BUSES = _with(
    balanced.BUSES,
    "The network's buses. Each has the nodes that its lines and transformers join",
    _optional("earth_ohm", "ohm", "Earths the neutral, node 4; 0 for solidly", at_least=0),
)

_IMPEDANCE = {
    "r_ohm": "Positive-sequence resistance, referred to `to_bus`. Needed without `matrix`",
    "x_ohm": "Positive-sequence reactance, likewise",
}
LINES = replace(
    balanced.LINES,
    doc="Lines, cables and closed switches, in any layout",
    required=False,
    columns=(
        *(
            _optional(c.name, c.unit, _IMPEDANCE[c.name]) if c.name in _IMPEDANCE else c
            for c in balanced.LINES.columns
        ),
        _optional("i_max_a", "A", "Each conductor's rating, in place of `s_max_kva`", above=0),
        text(
            "phases",
            "Each conductor's node at `from_bus`; `1.2.3` without it. 4 is neutral, 0 is earth",
            required=False,
        ),
        text("to_phases", "The same at `to_bus`; `phases` without it", required=False),
        _optional("r0_ohm", "ohm", "Zero-sequence resistance; `r_ohm` without it", at_least=0),
        _optional("x0_ohm", "ohm", "Zero-sequence reactance; `x_ohm` without it"),
        _optional("rn_ohm", "ohm", "Resistance of a neutral wire; `r_ohm` without it", at_least=0),
        _optional("xn_ohm", "ohm", "Reactance of a neutral wire; `x_ohm` without it"),
        _optional("b_us", "µS", "Charging susceptance of each phase, half at each end"),
        _optional("b0_us", "µS", "The same in the zero sequence; `b_us` without it"),
        _optional("g_us", "µS", "Leakage conductance of each phase, half at each end"),
        _optional("shift_deg", "degrees", "By which a phase shifter makes `to_bus` lag"),
        text(
            "matrix", "In place of the impedances above", required=False, refers="matrices.matrix"
        ),
        _optional("matrix_length", "", "Needed with a matrix, which it multiplies", at_least=0),
    ),
)

MATRICES = Table(
    "matrices",
    "Lines' impedances per unit of length. An entry that is left out mirrors its opposite, or is 0",
    (
        text("matrix", "Its name"),
        number(
            "row", "", "A conductor's place in the line's `phases`, from 1", at_least=1, at_most=64
        ),
        number("column", "", "Likewise", at_least=1, at_most=64),
        number("r_ohm", "ohm", "Series resistance"),
        number("x_ohm", "ohm", "Series reactance"),
        number("b_us", "µS", "Charging susceptance, half at each end", default=0.0),
        number("g_us", "µS", "Leakage conductance, likewise", default=0.0),
    ),
    required=False,
)

TRANSFORMERS = Table(
    "transformers",
    "Two-winding transformers, as their data sheets give them",
    (
        text("transformer", "Its name"),
        text("from_bus", "The side that the capitals of the group describe", refers="buses.bus"),
        text("to_bus", "The other side", refers="buses.bus"),
        text(
            "vector_group",
            "Such as `Dyn11` or `YNd5`; or, with one phase, `single` or `centre_tap`",
        ),
        number("s_kva", "kVA", "Rated power", above=0),
        number("r_pct", "%", "Short-circuit resistance", at_least=0),
        number("x_pct", "%", "Short-circuit reactance", above=0),
        _optional("r0_pct", "%", "Zero-sequence resistance; `r_pct` without it", at_least=0),
        _optional(
            "x0_pct", "%", "The same reactance; `x_pct` without it, but `Yyn` needs it", above=0
        ),
        _optional(
            "from_kv", "kV", "Rated voltage between its terminals; the bus's without it", above=0
        ),
        _optional(
            "to_kv", "kV", "Likewise. A `centre_tap` needs it, across its whole winding", above=0
        ),
        number("tap", "", "Off-nominal ratio; above 1 lowers `to_bus`", default=1.0, above=0),
        number("no_load_kw", "kW", "Iron loss", default=0.0, at_least=0),
        number("no_load_kvar", "kvar", "Magnetising power", default=0.0),
        _optional(
            "s_max_kva", "kVA", "Limit, as a current at rated voltage; `s_kva` without it", above=0
        ),
        replace(
            PHASES,
            doc="Its nodes at `from_bus`. A star point, or a winding's other end, is at earth "
            "unless one more node is listed, as in `1.2.3.4`",
        ),
        text("to_phases", "At `to_bus`; `1.2` for `centre_tap`, or else `phases`", required=False),
    ),
    key=("transformer",),
    required=False,
)

ADMITTANCES = Table(
    "admittances",
    "Any other fixed element, as the entries of its admittance matrix",
    (
        text("element", "Its name"),
        text("bus", "Where the current enters it", refers="buses.bus"),
        number("node", "", "And at which node", at_least=1, at_most=NODES - 1),
        text("other_bus", "Where the voltage that drives the current is", refers="buses.bus"),
        number("other_node", "", "And at which node", at_least=1, at_most=NODES - 1),
        number("g_s", "S", "Conductance"),
        number("b_s", "S", "Susceptance"),
        _optional("i_max_a", "A", "Rating of the current that enters at `node`", above=0),
    ),
    required=False,
)

SOURCES = Table(
    "sources",
    "In place of the setting `slack_bus`: where upstream grids join. Power is bought at the bus",
    (
        text("source", "Its name"),
        text("bus", "Where it joins", refers="buses.bus"),
        replace(PHASES, doc="Its nodes. Each lags the one before by an equal share of the cycle"),
        number(
            "star_point",
            "",
            "The node that its phases return to: 0 is earth, 4 the neutral",
            default=0.0,
            at_least=0,
            at_most=NODES - 1,
        ),
        number("v_pu", "pu", "Voltage behind its impedance", default=1.0, above=0, at_most=2),
        number("angle_deg", "degrees", "Angle of its first phase", default=0.0),
        number("r_ohm", "ohm", "Positive-sequence resistance", default=0.0),
        number("x_ohm", "ohm", "Positive-sequence reactance", default=0.0),
        *(
            _optional(
                f"{part}{digit}_ohm", "ohm", f"{word}-sequence {what}; `{part}_ohm` without it"
            )
            for digit, word in ((0, "Zero"), (2, "Negative"))
            for part, what in (("r", "resistance"), ("x", "reactance"))
        ),
        _optional("v_min_pu", "pu", "With `v_max_pu`, lets the market choose `v_pu`", at_least=0),
        _optional("v_max_pu", "pu", "The most that it may choose", above=0),
    ),
    key=("source",),
    required=False,
    ordered=(("v_min_pu", "v_max_pu"),),
)

TABLES = (BUSES, LINES, MATRICES, TRANSFORMERS, ADMITTANCES, SOURCES)


@cache
def parse_phases(cell: str) -> tuple[int, ...]:
    """The node numbers in a cell such as 1.2.3 or abcn. Empty if it is no such thing."""
    word = cell.strip().lower()
    if re.fullmatch(r"[abcn]([., ]*[abcn])*", word):
        return tuple("abcn".index(letter) + 1 for letter in re.findall("[abcn]", word))
    if not re.fullmatch(r"l?\d{1,3}([., ]+l?\d{1,3}){0,63}", word, re.ASCII):
        return ()
    return tuple(map(int, re.findall(r"\d+", word)))


def write_phases(nodes: object) -> str:
    return ".".join(map(str, nodes))  # type: ignore[call-overload]
