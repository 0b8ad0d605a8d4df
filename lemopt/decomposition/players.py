"""Some areas' players, and their answers to a price: (13) and (14) of the two-step paper."""

from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lemopt.decomposition.exchange import Exchange
from lemopt.solvers import Program, Solution

Solve = Callable[[Program], Solution]
Sums = tuple[float, ...]

SOLVER_NOISE = 1e-9  # relative
LARGEST_PRICE = 1e9  # that a solver is given; the search goes higher to prove infeasibility


class Unanswered(Exception):
    """A solver found no reply for a block of players."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


class Players:
    """Holds only the data of the nodes `inside`, and tells only sums until the trades are settled.

    Works in injections: y = gain * x, at a cost of curvature * y² / 2 + slope * y.
    """

    def __init__(
        self,
        exchange: Exchange,
        program: Program,
        inside: np.ndarray,
        rank: np.ndarray,
        solve: Solve,
    ) -> None:
        diagonal = program.Q.diagonal()
        mine = exchange.alone & inside[exchange.node]
        smooth = np.flatnonzero(mine & (diagonal > 0))
        single = np.concatenate([smooth, np.flatnonzero(mine & (diagonal == 0))])
        gain = exchange.gain[single]
        self.slope, self.curvature = program.c[single] / gain, diagonal[single] / gain**2
        ends = program.lower[single] * gain, program.upper[single] * gain
        self.least, self.most = np.minimum(*ends), np.maximum(*ends)
        self.smooth, self.linear = slice(len(smooth)), slice(len(smooth), None)
        posted = self.slope[self.linear]
        self.floor = float(posted[np.isinf(self.least[self.linear])].max(initial=-np.inf))
        self.ceiling = float(posted[np.isinf(self.most[self.linear])].min(initial=np.inf))

        self.joint, self.part, self.solve = np.empty(0, int), None, solve
        if exchange.block.max(initial=-1) >= 0:
            self.joint, self.part = exchange.joint_part(program, inside)
        self.joint_gain, self.gain = exchange.gain[self.joint], gain
        self.columns = np.concatenate([single, self.joint])
        self.node, self.rank = exchange.node[self.columns], rank[single]
        self.ranks = np.unique(rank)
        self._joint_replies: dict[float, np.ndarray] = {}
        self._largest = 0.0

    def totals(self, price: float) -> tuple[float, float, float]:
        """The least and the most that best replies inject, and twice their volume."""
        curved = self._smooth_reply(price)
        if len(self.joint):
            curved = np.concatenate([curved, self._joint_reply(price) * self.joint_gain])
        total, volume = float(curved.sum()), float(np.abs(curved).sum())
        if self.linear.start == len(self.slope):
            return total, total, volume
        low, high = self._linear_replies(price)
        volume += float(np.abs(np.minimum(np.maximum(low, 0), high)).sum())
        return total + float(low.sum()), total + float(high.sum()), volume

    def begin_allocation(self, below: float, above: float, demand: np.ndarray) -> Sums:
        self._allocation = self._allocate(below, above, demand)
        return next(self._allocation)

    def go_on(self, sums: Sums) -> Sums | None:
        """Takes the last sums over the whole zone, and gives the next. None once it is done."""
        with suppress(StopIteration):
            return self._allocation.send(sums)
        return None

    def allocated(self) -> np.ndarray:
        return self._x

    def _allocate(
        self, below: float, above: float, demand: np.ndarray
    ) -> Generator[Sums, Sums, None]:
        """Those who are indifferent share the margin, pro rata by rank.

        Injections rise from their least: first rank 0, and so on. `demand` is by node.
        """
        low = np.concatenate([self._smooth_reply(below), self._linear_replies(below)[0]])
        high = np.concatenate([self._smooth_reply(above), self._linear_replies(above)[1]])
        sinks, sources = np.isinf(low), np.isinf(high)
        unlimited = sinks | sources
        low[unlimited] = high[unlimited] = np.minimum(np.maximum(low, 0), high)[unlimited]
        joint = self._joint_reply(below)
        move = self._joint_reply(above) - joint
        has_sinks, tied, movable = yield (
            sinks.sum(),
            joint @ self.joint_gain,
            move @ self.joint_gain,
        )
        y, wanted = np.where((self.rank == 0) & bool(has_sinks), high, low), demand.sum() - tied

        def share(short: float, headroom: float) -> float:
            return min(max(short / headroom, 0.0), 1.0) if headroom > 0 else 0.0

        for rank in self.ranks:
            full = np.where(self.rank == rank, high, y)
            headroom, least, most = yield (full - y).sum(), y.sum(), full.sum()
            short, over = wanted - least, most - wanted
            # From the nearer end, as a huge limit at the other would swamp the digits.
            if short < over:
                y = y + (full - y) * share(short, headroom)
            else:
                y = full - (full - y) * share(over, headroom)
            if headroom > 0 and over >= 0:
                break
        short = wanted - (yield (y.sum(),))[0]
        moved = share(short, movable)
        joint, short = joint + moved * move, short - moved * movable

        # A posted price takes what is left, at the nodes where it is left.
        takers = np.flatnonzero(sources if short > 0 else sinks)
        supplied = np.bincount(self.node, np.r_[y, joint * self.joint_gain], len(demand))
        need = np.maximum((demand - supplied) * np.sign(short), 0)[self.node[takers]]
        needed, count = yield need.sum(), len(takers)
        y[takers] += short * (need / needed if needed else 1 / max(count, 1))
        self._x = np.concatenate([y / self.gain, joint])

    def price_range(self, price: float, noise: float, nodes: int) -> np.ndarray:
        """By node, the least and the greatest price at which its response stays as it is."""
        count = len(self.gain)
        y, node = self._x[:count] * self.gain, self.node[:count]
        marginal = self.slope + self.curvature * y
        limits = np.repeat([[-np.inf], [np.inf]], nodes, axis=1)
        np.maximum.at(limits[0], node, np.where(y > self.least + noise, marginal, -np.inf))
        np.minimum.at(limits[1], node, np.where(y < self.most - noise, marginal, np.inf))
        limits[:, self.node[count:][self.joint_gain != 0]] = price
        return limits

    def _smooth_reply(self, price: float) -> np.ndarray:
        k = self.smooth
        wish = (price - self.slope[k]) / self.curvature[k]
        return np.minimum(np.maximum(wish, self.least[k], out=wish), self.most[k], out=wish)

    def _linear_replies(self, price: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that linear players would inject."""
        slope, least, most = (a[self.linear] for a in (self.slope, self.least, self.most))
        low, tied = np.where(price > slope, most, least), price == slope
        return low, np.where(tied, most, low) if tied.any() else low

    def _joint_reply(self, price: float) -> np.ndarray:
        if self.part is None or not len(self.joint):
            return np.empty(0)
        if price not in self._joint_replies:
            c = self.part.c - price * self.joint_gain
            c[np.abs(c) < SOLVER_NOISE * np.abs(self.part.c)] = 0  # it would upset the scaling
            shrink = max(abs(price) / LARGEST_PRICE, 1.0)
            solution = self.solve(replace(self.part, c=c / shrink, Q=self.part.Q / shrink))
            if not solution.usable:
                reason = f"Players tied by a constraint have no reply to the price {price:g}."
                raise Unanswered(solution.status, f"{reason} {solution.message}")
            # An interior-point solver stops just short of a bound, which is not an imbalance.
            self._largest = max(self._largest, float(np.abs(solution.x).max()))
            x = solution.x
            for bound in (self.part.lower, self.part.upper):
                x = np.where(np.abs(x - bound) < SOLVER_NOISE * self._largest, bound, x)
            self._joint_replies[price] = x
        return self._joint_replies[price]
