"""Subset simulation (Au and Beck, 2001), with Crank–Nicolson moves (Papaioannou et al., 2015)."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.rare.event import Event, Trials

# The share of a level that starts the next level's chains, as Au and Beck recommend.
KEPT = 0.1
# The most levels, counting extensions. Fifteen reach the probability at which the search ends.
MAX_LEVELS = 60
NEGLIGIBLE = 1e-15
# How often a level is extended to find points above a plateau of the margin.
MAX_EXTENSIONS = 3
# The first size of a move in standard deviations, and the acceptance rate to which it is tuned.
FIRST_STEP, BEST_RATE = 0.6, 0.44


class Subsets(NamedTuple):
    probability: float
    last: Trials  # the last level's points


def _level(
    event: Event, seeds: Trials, threshold: float, steps: int, step: float, rng: Generator
) -> tuple[Trials, float]:
    """Run a chain from each seed above the `threshold`. Return all states, and the tuned step."""
    states = [seeds]
    for _ in range(steps - 1):
        old = states[-1]
        new = event.at(np.sqrt(1 - step**2) * old.z + step * rng.standard_normal(old.z.shape))
        gains = new.logp - old.logp + (new.z**2 - old.z**2).sum(1) / 2
        taken = (new.least >= threshold) & (gains + rng.standard_exponential(len(gains)) > 0)
        states.append(Trials(*(np.where(taken, a.T, b.T).T for a, b in zip(new, old, strict=True))))
        step = min(step * np.exp((taken.mean() - BEST_RATE) / np.sqrt(len(states))), 1.0)
    return Trials.join(states), step


def _seeds(level: Trials, threshold: float, count: int, rng: Generator) -> Trials:
    return level.take(np.resize(rng.permutation(np.flatnonzero(level.least >= threshold)), count))


def run_mcmc(event: Event, points: Trials, chains: int, steps: int, rng: Generator) -> Trials:
    """Return the states of chains inside the event, started at the `points` that are in it."""
    inside = float(np.finfo(float).tiny)
    return _level(event, _seeds(points, inside, chains, rng), inside, steps, FIRST_STEP, rng)[0]


def subset_simulation(event: Event, first: Trials, rng: Generator) -> Subsets:
    """Run the levels from `first`, which are draws of the density. If they stall, it gives zero."""
    level, n, probability, step, stalls = first, len(first.z), 1.0, FIRST_STEP, 0
    count, last = max(round(KEPT * n), 1), -np.inf
    for _ in range(MAX_LEVELS):
        least = level.least
        threshold = np.sort(least)[-count]
        if threshold == last and stalls < MAX_EXTENSIONS:  # too few points are above a plateau
            more, step = _level(event, _seeds(level, last, count, rng), last, n // count, step, rng)
            level, stalls = Trials.join([level, more]), stalls + 1
            continue
        if threshold == last:
            threshold = least[least > last].min(initial=np.inf)
        if threshold > 0 or probability < NEGLIGIBLE:
            break
        probability *= (least >= threshold).mean()
        seeds, last, stalls = _seeds(level, threshold, count, rng), threshold, 0
        level, step = _level(event, seeds, threshold, n // count, step, rng)
    return Subsets(probability * (level.least > 0).mean(), level)
