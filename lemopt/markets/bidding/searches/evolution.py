"""The loop that HyDE-DF and vortex search share: mutate, cross over, repair and select."""

from collections.abc import Callable

import numpy as np

from lemopt.markets.bidding.searches.trials import KWH, PRICE, Trials

# From the population, each member's F₁ to F₃, and the share of the generations still to come.
Mutation = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

REDRAW = 0.1  # the chance that a member tries another F or Cr
LEAST = np.array([0.1, 0.1, 0.1, 0.0])  # of F₁, F₂, F₃ and Cr; the most is 1


def evolve(trials: Trials, rng: np.random.Generator, mutate: Mutation) -> None:
    population = trials.random(rng)
    repair(trials, population, rng)
    fitness, _ = trials.evaluate(population)
    first = [trials.settings.mutation] * 3 + [trials.settings.crossover]
    kept = np.tile(first, (trials.size, 1))
    for generation in range(1, trials.generations):
        chance, draw = rng.random((2, *kept.shape))
        tried = np.where(chance < REDRAW, LEAST + (1 - LEAST) * draw, kept)
        controls = tried.T[:, :, None, None, None]
        mutant = mutate(population, controls[:3], 1 - generation / trials.generations)
        crossed = rng.random(population.shape, dtype=np.float32) < controls[3]
        trial = np.where(crossed, mutant, population)
        bounce(trials, trial, rng)
        repair(trials, trial, rng)
        score, _ = trials.evaluate(trial)
        for member in np.flatnonzero(score < fitness):
            population[member], fitness[member] = trial[member], score[member]
            kept[member] = tried[member]


def bounce(trials: Trials, population: np.ndarray, rng: np.random.Generator) -> None:
    """Redraw each coordinate that is out of bounds between its bound and the best member."""
    inside = np.minimum(np.maximum(population, trials.lower), trials.upper)
    out = np.flatnonzero(inside != population)
    bound, best = inside.take(out), trials.best.take(out % trials.best.size)
    population.put(out, bound + rng.random(len(out)) * (best - bound))


def repair(trials: Trials, population: np.ndarray, rng: np.random.Generator) -> None:
    """Redraw each CHP's price above its average cost. Where no price is, it offers nothing."""
    market = trials.market
    chps = market.chp_columns
    kwh, price = population[:, KWH], population[:, PRICE]
    offered = kwh[..., chps]
    average_cost = market.cost_factor[chps] / np.sqrt(np.maximum(-offered, 1e-300))
    floor = np.clip(average_cost, market.export_price, market.import_price)
    kwh[..., chps] = offered * (average_cost <= market.import_price)
    price[..., chps] = floor + rng.random(floor.shape) * (market.import_price - floor)
