"""Optimises a Program's goals in order of rank, holding each within a share of its best.

Each member of an indexed Objective is held on its own. So independent models that stand side by
side in one Program are solved together, and each gets the answer that it would get alone.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lemopt.errors import InputError
from lemopt.solvers.backends import clarabel, highs
from lemopt.solvers.dispatch import ABILITIES, able, joined, model_class, solve, split
from lemopt.solvers.optimality import confirmed
from lemopt.solvers.program import Goal, Products, Program, Solution, with_entries
from lemopt.solvers.stages import outer
from lemopt.solvers.stages.blocks import Blocks, Pattern, rescaled, row_of
from lemopt.solvers.stages.choices import Copies

SLACKS = (0.0, 1e-9, 1e-7)  # a later goal uses up any slack, so give it only where it is needed
LARGEST_COST = 1e4  # solvers' tolerances are absolute, so a whole market's costs get this size
MOST_BINARIES = 6  # a block with no more is solved as one copy for each of their values
TIE = 1e-9  # relative to the size of a goal's terms
# From a good basis, HiGHS's scaling and its steepest-edge weights cost more than they save.
FEW_PIVOTS = {"simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 0}


@dataclass
class Ranking:
    """The last stage's answer. `best` and `limits` are by goal and member; less is better."""

    x: np.ndarray
    best: dict[str, np.ndarray] = field(default_factory=dict)
    limits: dict[str, np.ndarray] = field(default_factory=dict)
    status: str = "optimal"
    stage: str = ""  # the one that set the status
    reason: str = ""
    solvers: set[str] = field(default_factory=set)

    @classmethod
    def unknown(cls, program: Program, goals: Iterable[str]) -> "Ranking":
        best = {name: np.full(len(program.goal(name).keys), np.nan) for name in goals}
        return cls(np.full(len(program.c), np.nan), best)

    @property
    def message(self) -> str:
        return self.reason and f"In the stage '{self.stage}': {self.reason}"

    @property
    def usable(self) -> bool:
        return self.status in ("optimal", "converged", "feasible")

    def note(self, solution: Solution, stage: str) -> None:
        self.solvers.add(solution.solver)
        if solution.status != "optimal":
            self.status, self.stage, self.reason = solution.status, stage, solution.message


def hold(program: Program, name: str, limits: np.ndarray) -> Program:
    """With each member of a goal at or below its limit."""
    goal = program.goal(name)
    weight = _weights(goal)
    rows = _weighted(goal, weight)
    upper = (limits - goal.offset) * weight
    return program.with_rows(f"hold_{name}", rows.A, -np.inf, upper, rows.products, goal.keys)


class Lexicographic:
    """Solves Programs in turn. Each stage starts from where it ended in the Program before."""

    def __init__(
        self,
        solver: str | None = None,
        time_limit: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.solver, self.time_limit, self.options = solver, time_limit, options
        self._largest_cost = 1.0
        self._linear: dict[str, highs.Session] = {}
        # An interior-point method's rounding could not tell the feasible copies from the others.
        self._screening = highs.Session(time_limit, **FEW_PIVOTS)
        self._pattern = Pattern()
        self._known: dict[tuple[str, ...], Blocks] = {}

    def solve(
        self,
        program: Program,
        goals: Mapping[str, float],
        sizes: np.ndarray | None = None,
        factors: np.ndarray | float = 1.0,
    ) -> Ranking:
        """`goals` gives the Objectives in order, each with its ε: it is held at best + ε·|best|.

        With the variables' `sizes`, or 0 where unknown, each block is solved in a unit to suit.
        `factors` gives each variable's unit as a multiple of its block's.
        """
        blocks = self._blocks(program, tuple(goals))
        if sizes is not None and ((units := blocks.units(sizes) * factors) != 1).any():
            scaled, unit = rescaled(program, units)
            ranking = self._rank(scaled, blocks, goals)
            if ranking.status not in ("infeasible", "failed"):  # a reason needs the true numbers
                return replace(ranking, x=ranking.x * unit)
        return self._rank(program, blocks, goals)

    def solve_whole(self, program: Program, costs: Mapping[str, np.ndarray]) -> Solution:
        """Minimise each vector of costs over the optima of those before it, with no blocks.

        Where a later stage has no answer, that of the stage before stands, as `feasible`.
        """
        used = {name: c for name, c in costs.items() if c.any()} or {"none": 0 * program.c}
        goals = {
            name: Goal(sp.csr_array(c[None]), Products.none(), np.zeros(1), 1, [None])
            for name, c in used.items()
        }
        ranked, self._largest_cost = replace(program, goals=goals), LARGEST_COST
        blocks = Blocks(ranked, list(goals))
        ranking = Ranking.unknown(ranked, goals)
        whole = Copies(ranked, blocks, np.arange(blocks.count))
        self._in_order(whole, dict.fromkeys(goals, 0.0), ranking, warm=False)
        status, message = ranking.status, ranking.reason
        if not ranking.usable and np.isfinite(ranking.x).all():
            status, message = "feasible", f"Ties between optima are not settled: {message}"
        none = Solution.none(program, status, str(joined(ranking.solvers)), message)
        return replace(none, x=ranking.x)

    def _rank(self, program: Program, blocks: Blocks, goals: Mapping[str, float]) -> Ranking:
        ranking = Ranking.unknown(program, goals)
        choices = program.integer & (program.lower < program.upper)
        alone = self._alone(program, blocks, choices)
        if not alone.all():
            continuous = replace(program, integer=np.zeros_like(choices))
            batch = Copies.of_every_choice(
                continuous, blocks, np.flatnonzero(~alone), choices, self._screening.solve
            )
            self._in_order(batch, goals, ranking, warm=True)
        for block in np.flatnonzero(alone):
            if ranking.usable:
                single = Copies(replace(program, integer=choices), blocks, np.array([block]))
                self._in_order(single, goals, ranking, warm=False)
        ranking.limits = {n: _limit(ranking.best[n], epsilon) for n, epsilon in goals.items()}
        return ranking

    def _blocks(self, program: Program, goals: tuple[str, ...]) -> Blocks:
        layers: list[Program | Goal] = [program, *program.goals.values()]
        terms = [a for p in layers for a in (p.A.indptr, p.A.indices, *p.products[:3])]
        if self._pattern.changed(np.array(program.A.shape), np.array(list(program.goals)), *terms):
            self._known = {}
        if goals not in self._known:
            self._known[goals] = Blocks(program, list(goals))
        return self._known[goals]

    def _alone(self, program: Program, blocks: Blocks, choices: np.ndarray) -> np.ndarray:
        """The blocks that need a search, which in company would multiply the others' searches."""
        block = blocks.columns.block
        binaries = np.bincount(block[choices], minlength=blocks.count)
        alone = binaries > (MOST_BINARIES if {*split(self.solver)} <= {*ABILITIES} else 0)
        alone[block[choices & ((program.lower != 0) | (program.upper != 1))]] = True
        alone[block[program.products.i]] = True
        for name, members in blocks.members.items():
            _, i, j, coefficient = program.goal(name).products
            alone[block[i[(i != j) | (coefficient < 0)]]] = True
            alone |= (binaries > 0) & (members.sizes > 1)
        return alone

    def _in_order(
        self, copies: Copies, goals: Mapping[str, float], ranking: Ranking, warm: bool
    ) -> None:
        held: dict[str, np.ndarray] = {}
        program, x = copies.part.program, None
        for name, epsilon in goals.items():
            solution = confirmed(self._stage(program, name, x, copies, warm))
            ranking.note(solution, name)
            if not solution.usable:
                break
            x, goal, members = solution.x, program.goal(name), copies.part.members[name]
            values, best = goal.values(x), ranking.best[name]
            np.fmin.at(best, members.source, values)
            is_last = len(held) == len(goals) - 1
            held[name] = _limit(best[members.source], 0.0 if is_last else epsilon)
            if copies.number is not None:
                # Only a copy whose own best is within the limit has a solution from here on.
                beaten = values > held[name] + TIE * (1 / _weights(goal) + abs(goal.A) @ abs(x))
                held[name] = np.maximum(held[name], values)
                if beaten.any():
                    kept = np.bincount(members.copy, beaten, len(copies.which)) == 0
                    x = x[kept[copies.part.columns.copy]]
                    held = {n: v[kept[copies.part.members[n].copy]] for n, v in held.items()}
                    copies = copies.take(kept)
                    program = copies.part.program
                    for earlier in list(held)[:-1]:
                        program = hold(program, earlier, held[earlier])
            if not is_last:
                program = hold(program, name, held[name])
        if x is not None:
            columns = copies.part.columns
            first = copies.is_first[columns.copy]  # settles ties between copies
            ranking.x[columns.source[first]] = x[first]

    def _stage(
        self, program: Program, name: str, start: np.ndarray | None, copies: Copies, warm: bool
    ) -> Solution:
        goal = program.goal(name)
        # A small block is then solved as accurately as a large one.
        if copies.blocks.members[name].sizes.max() == 1:
            goal = _weighted(goal, self._largest_cost * _weights(goal))
        stage = replace(program, **goal.total(len(program.c)))
        stage = stage if start is None else replace(stage, start=start)
        solution = self._again(stage, name) if warm else self._afresh(stage)
        if solution.usable or (solution.status == "not_converged" and self.time_limit):
            return solution
        if start is None:
            again = self._afresh(stage)
            if again.status != "infeasible":
                return again
            conflict = self._afresh(copies.named().minimising(name), explain=True)
            return again if conflict.usable else conflict
        is_hold = np.arange(len(stage.row_upper)) >= len(copies.part.rows.source)
        size = np.where(is_hold, 1 + np.abs(stage.row_upper), 0.0)
        for slack in SLACKS:
            solution = self._afresh(replace(stage, row_upper=stage.row_upper + slack * size))
            if solution.usable:
                break
        if solution.status == "infeasible":  # the stage before has shown that it is not
            reason = "The solver lost the answer of the stage before. Try another solver."
            return replace(solution, status="failed", message=reason)
        return solution

    def _again(self, program: Program, stage: str) -> Solution:
        """A continuous and convex Program, much like this stage's last one."""
        is_linear = not program.Q.data.any()
        usual = "highs" if is_linear else "clarabel"
        is_usual = usual in split(self.solver or usual)
        if self.options or len(program.products.row) or not is_usual:
            return self._afresh(program)
        if not is_linear:
            precise = clarabel.solve_precisely(program, self.time_limit)
            return precise if precise.usable else self._afresh(program)
        if stage not in self._linear:
            self._linear[stage] = highs.Session(self.time_limit, **FEW_PIVOTS)
        return self._linear[stage].solve(program)

    def _afresh(self, program: Program, explain: bool = False) -> Solution:
        kind = model_class(program)
        if kind == "mixed-integer quadratic" and able(self.solver or "highs", "MILP") == "highs":
            relaxed = replace(program, integer=np.zeros_like(program.integer))
            if model_class(relaxed) == "QP":
                return outer.solve(program, self._afresh)
        asked = self.solver, self.time_limit
        return solve(program, *asked, duals=False, explain=explain, options=self.options)


def linear_goal(program: Program, name: str) -> np.ndarray:
    """The coefficients of one of the model's linear Objectives, to be minimised."""
    if name not in program.goals:
        raise InputError(f"`customize` must keep the objective `{name}`. Deactivate it instead.")
    if program.goal(name).products.coefficient.any():
        raise InputError(f"`customize` must keep the objective `{name}` linear.")
    return program.minimising(name).c


def _limit(best: np.ndarray, epsilon: float) -> np.ndarray:
    return best + epsilon * np.abs(best)


def _weights(goal: Goal) -> np.ndarray:
    """For each member, what brings its largest coefficient to 1."""
    largest = np.zeros(len(goal.keys))
    np.maximum.at(largest, row_of(goal.A), np.abs(goal.A.data))
    np.maximum.at(largest, goal.products.row, np.abs(goal.products.coefficient))
    return 1 / np.where(largest > 0, largest, 1.0)


def _weighted(goal: Goal, weight: np.ndarray) -> Goal:
    A, products = goal.A, goal.products
    return replace(
        goal,
        A=with_entries(A, A.data * weight[row_of(A)]),
        products=products._replace(coefficient=products.coefficient * weight[products.row]),
        offset=goal.offset * weight,
    )
