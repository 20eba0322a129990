"""Draw from a density within a region that its plain draws seldom or never reach.

This is subset simulation (Au and Beck, 2001) on a measure of how far a point is from meeting the
constraints. The draws only start a run of the sampler, so they need not be exact.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array

PARTICLES = 2000  # enough to keep each part of a region that holds 1% of it
KEPT_SHARE = 0.25  # of the particles at each level, which keeps several hundred distinct ones
MAX_LEVELS = 100  # they reach a probability of 1e-60
MAX_STALLS = 3  # levels in a row without progress, after which the violation is taken to be flat
STEPS = (
    30,
    200,
)  # the least and most Metropolis steps of a level, which has one for each dimension
STEP_SIZES = (0.02, 1.5)  # multiples of the difference of two particles, drawn log-uniformly

Function = Callable[[Array], Array]


def _moved(
    x: Array, log_density: Function, violation: Function, level: float, rng: Generator
) -> Array:
    """Return the particles after Metropolis steps that keep the violation at or below `level`.

    Each step moves a particle along the difference of two others (ter Braak, 2006), either in all
    coordinates or in a few.
    """
    (n, dim), x, logp = x.shape, x.copy(), log_density(x)
    smallest, largest = STEP_SIZES
    for _ in range(np.clip(dim, *STEPS)):
        sizes = smallest * (largest / smallest) ** rng.random((n, 1))
        moving = rng.random((n, dim)) < np.where(rng.random((n, 1)) < 0.5, 1, 1.5 / dim)
        proposed = x + sizes * moving * (x[rng.permutation(n)] - x[rng.permutation(n)])
        new = log_density(proposed)
        if len(rows := np.flatnonzero(new + rng.standard_exponential(n) > logp)):
            rows = rows[violation(proposed[rows]) <= level]
            x[rows], logp[rows] = proposed[rows], new[rows]
    return x


def feasible_draws(
    x: Array, log_density: Function, violation: Function, rng: Generator
) -> Array | None:
    """Return draws of the density at which `violation` is zero, or None if none is found.

    `x` (n, dim) are draws of the density without the constraints.
    """
    stalls = 0
    for _ in range(MAX_LEVELS):
        values = violation(x)
        if (values == 0).mean() >= KEPT_SHARE:
            return x[values == 0][:PARTICLES]
        lower = values[values < values.max()]
        stalls = 0 if len(lower) else stalls + 1
        if stalls > MAX_STALLS:
            return None
        rank = int(KEPT_SHARE * min(len(x), PARTICLES))
        level = np.sort(lower)[min(rank, len(lower) - 1)] if len(lower) else values.max()
        kept = x[values <= level]
        x = _moved(np.resize(kept, (PARTICLES, x.shape[1])), log_density, violation, level, rng)
    return None
