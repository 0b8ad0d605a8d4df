"""The three methods, each on one period's compiled model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lemopt.decomposition.exchange import Exchange, NotSeparable
from lemopt.decomposition.players import Solve
from lemopt.decomposition.price_iteration import Equilibrium, iterate_prices
from lemopt.decomposition.price_search import Rule
from lemopt.markets.run import Run
from lemopt.markets.welfare.inputs import WelfareMarket
from lemopt.markets.welfare.schema import WelfareSettings
from lemopt.solvers import Program, Solution
from lemopt.solvers.program import TIME_LIMIT
from lemopt.solvers.scaling import FAR, without_far_bounds

POLISH = Rule(tolerance=1e-13, max_rounds=500)

# Between equal bids, demand without value yields first, then sellers sell, then buyers yield, and
# the retailer comes last. So the most energy trades locally.
_RANKS = {"spare": 0, "exported": 0, "supply": 1, "valued": 2, "imported": 3}


@dataclass
class ClearedPeriod:
    """One period. A step's `x` holds that step's own energy if `printed`, else the total so far."""

    steps: list[Equilibrium]
    solver: str | None = None
    residual: float | None = None  # of the balance, where `customize` has changed it

    @property
    def status(self) -> str:
        return self.steps[-1].status


class Methods:
    """Holds what all periods with one model structure share."""

    def __init__(self, program: Program, run: Run, settings: WelfareSettings, periods: int) -> None:
        self.by_area = run.method == "two_step" and periods == 1  # else workers take periods
        self.run, self.printed = run, settings.second_step == "printed"
        eta = settings.eta if settings.step_rule == "fixed" else None
        self.rule = Rule(settings.tolerance, settings.max_rounds, eta)
        self.nodes = np.r_[program.rows.where("balance"), program.rows.where("pool")]
        self.rank = np.ones(len(program.c), int)
        for name, rank in _RANKS.items():
            self.rank[program.columns.where(name)] = rank
        self.exchange: Exchange | None = None
        try:
            self.exchange = Exchange.of(program, self.nodes)
        except NotSeparable:
            if run.method != "central":
                raise

    def central(self, program: Program, market: WelfareMarket, period: int) -> ClearedPeriod:
        """The solver's optimum, polished so that equal bids and price ranges follow the rules."""
        kwh = market.usual_kwh[period, 0]
        solution = _solve_sized(self.run.solve, kwh, program)
        is_separable = self.exchange is not None and (self.exchange.block < 0).all()
        if is_separable and not solution.usable and solution.cause != TIME_LIMIT:
            exact = self._iterate(program, kwh, POLISH)
            if exact.status == "converged":  # so the scale was at fault, and is now known
                units = np.full(len(program.c), max(kwh, np.abs(exact.x).max()))
                solution = without_far_bounds(replace(program, units=units), self.run.solve)
        prices = solution.duals[self.nodes]
        step = Equilibrium(solution.status, solution.x, prices, message=solution.message)
        if solution.usable and is_separable:
            exact = self._iterate(program, kwh, POLISH, prices)
            size = np.abs(program.c) @ np.where(np.isinf(program.upper), solution.x, program.upper)
            gain = program.cost(solution.x) - program.cost(exact.x)
            if exact.status == "converged" and gain >= -1e-6 * abs(size):
                step = replace(step, x=exact.x, prices=exact.prices)
        return ClearedPeriod([step], solution.solver)

    def one_step(self, program: Program, market: WelfareMarket, period: int) -> ClearedPeriod:
        return ClearedPeriod([self._explained(program, market.usual_kwh[period, 0])])

    def two_step(self, program: Program, market: WelfareMarket, period: int) -> ClearedPeriod:
        """Algorithm 1. In the second step no player gives back what it traded in the first."""
        assert self.exchange
        clear = partial(self._explained, kwh=market.usual_kwh[period, 0])
        first = clear(self.exchange.closed(program))
        if first.status != "converged":
            first.message = f"In the first step each area must balance alone. {first.message}"
            return ClearedPeriod([first])
        players = np.concatenate([program.columns.where(n) for n in ("supply", "valued", "spare")])
        lower = program.lower.copy()
        lower[players] = np.minimum(first.x, program.upper)[players]
        second = clear(replace(program, lower=lower))
        if self.printed and second.status == "converged":
            second = clear(_restarted(program, market, period, first, second))
        return ClearedPeriod([first, second])

    def _iterate(
        self, program: Program, kwh: float, rule: Rule, start: np.ndarray | None = None
    ) -> Equilibrium:
        assert self.exchange
        alone = replace(self.run.serial(), customize=None)  # which may hold anyone's data
        quietly = partial(alone.solve, duals=False, explain=False)
        solve = partial(_solve_sized, quietly, kwh)
        where = self.by_area, self.run.executor
        return iterate_prices(self.exchange, program, rule, self.rank, solve, start, *where)

    def _explained(self, program: Program, kwh: float) -> Equilibrium:
        """With the limits that conflict, or the remedy, where there is no equilibrium."""
        step = self._iterate(program, kwh, self.rule)
        if step.status == "infeasible":
            step.message += f" {_solve_sized(self.run.solve, kwh, program).message}"
        elif step.status == "not_converged":
            other = (
                "Change eta, or use step_rule=adaptive." if self.rule.eta else "Raise max_rounds."
            )
            step.message += f" {other}"
        return step


def _solve_sized(solve: Solve, kwh: float, program: Program) -> Solution:
    """Solvers take their scale from the limits. Where some are far from the usual `kwh`, such as
    stand-ins for no limit, state the scale, and first try without the farthest."""
    limits = np.abs(np.r_[program.lower, program.upper])
    limits = limits[np.isfinite(limits) & (limits > 0)]
    if program.units is not None or ((limits < FAR * kwh) & (limits > kwh / FAR)).all():
        return solve(program)
    forced = float(np.maximum(program.lower, -program.upper).max())
    sized = replace(program, units=np.full(len(program.c), max(kwh, forced / 100)))
    whole = program if limits.max() > FAR * kwh else sized  # then the far limits do bind
    return without_far_bounds(sized, lambda tried: solve(whole if tried is sized else tried))


def quantities(program: Program, market: WelfareMarket, x: np.ndarray) -> dict[str, np.ndarray]:
    """One period's energy, by the model's names."""
    names = ("supply", "valued", "imported", "exported", "net_export", "flow")
    kwh = {name: x[program.columns.where(name)] for name in names}
    kwh["demand"] = kwh.pop("valued")
    kwh["demand"][market.satiable] += x[program.columns.where("spare")]
    return kwh


def _restarted(
    program: Program, market: WelfareMarket, period: int, first: Equilibrium, second: Equilibrium
) -> Program:
    """Eqs. (16) and (17) as printed: the capacity that is left, priced from zero on each curve."""
    kwh, rise = quantities(program, market, first.x), second.prices - first.prices
    limits = []
    for side, traded in ((market.sellers, kwh["supply"]), (market.buyers, kwh["demand"])):
        joins = (side.sign * rise > 1e-8 * np.abs(first.prices))[side.area]
        capacity = np.maximum(side.most[period] - traded, 0)
        limits += [np.zeros(len(traded)), np.where(joins, capacity, 0.0)]
    program = program.with_data(**market.limits(period, *limits))
    retailer = np.r_[program.columns.where("imported"), program.columns.where("exported")]
    return program.fixing(retailer, 0.0)
