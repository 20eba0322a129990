"""Subset simulation (Au and Beck, 2001), with Crank–Nicolson moves (Papaioannou et al., 2015)."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.rare.event import Event, Trials

KEPT = 0.1  # share of a level that starts the next one's chains
MAX_LEVELS = 16
PATIENCE = 3  # levels in a row that do not raise the threshold, after which it is on a plateau
BEST_RATE = 0.44  # of acceptance


class Subsets(NamedTuple):
    probability: float
    last: Trials  # the last level's points


def _level(
    event: Event, seeds: Trials, threshold: float, steps: int, step: float, rng: Generator
) -> tuple[Trials, float]:
    """The states of a chain from each seed, step by step; and the adapted size of a step."""
    states = [seeds]
    for _ in range(steps - 1):
        old = states[-1]
        # A short step of every integer would change none, so some take whole steps instead.
        sizes = np.where(event.lattice, rng.random(old.z.shape) < step**2, step)
        new = event.at(np.sqrt(1 - sizes**2) * old.z + sizes * rng.standard_normal(old.z.shape))
        gains = new.heights - old.heights + (new.z**2 - old.z**2).sum(1) / 2
        taken = (new.least >= threshold) & (gains + rng.standard_exponential(len(gains)) > 0)
        states.append(Trials(*(np.where(taken, a.T, b.T).T for a, b in zip(new, old, strict=True))))
        step = min(step * np.exp((taken.mean() - BEST_RATE) / np.sqrt(len(states))), 1.0)
    return Trials.join(states), step


def subset_simulation(event: Event, first: Trials, rng: Generator) -> Subsets:
    """`first` are draws of the density. The probability is zero if the levels stall."""
    level, n, probability, step, stalls = first, len(first.z), 1.0, 0.6, 0
    count, last = max(round(KEPT * n), 1), -np.inf
    for _ in range(MAX_LEVELS):
        least = level.least
        if (threshold := np.sort(least)[-count]) > 0:
            break
        if threshold == last and least.max() > last:  # a plateau
            threshold = least[least > last].min()
        stalls = 0 if threshold > last else stalls + 1
        if stalls == PATIENCE or threshold > 0:
            break
        probability *= (least >= threshold).mean()
        rows = np.resize(rng.permutation(np.flatnonzero(least >= threshold)), count)
        level, step = _level(event, level.take(rows), threshold, n // count, step, rng)
        last = threshold
    return Subsets(probability * (level.least > 0).mean(), level)
