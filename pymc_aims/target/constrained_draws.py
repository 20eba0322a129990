"""Draw from a density within a region that its plain draws seldom or never reach.

This is subset simulation (Au and Beck, 2001) on the *violation*, which measures how far a point is
from meeting the constraints. Each *level* keeps the particles whose violation is smallest, and
spreads them out by Metropolis steps. The draws only start a run of the sampler, so they need not
be exact.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array

# The number of particles. With this many, a separate piece of the region is not lost even if it
# holds only 1% of the region's mass.
N_PARTICLES = 2000
# Each level lowers the threshold on the violation so that this share of the particles is kept,
# which leaves several hundred distinct points.
KEPT_SHARE = 0.25
# This many levels reach a region with a probability of about 1e-60.
MAX_LEVELS = 100
# After more than this many consecutive levels without progress, the violation counts as constant.
MAX_STALLS = 3
# A level takes one Metropolis step for each dimension, within these limits.
MIN_STEPS = 30
MAX_STEPS = 200
# A step is the difference of two particles, times a factor that is log-uniform in this range.
STEP_SIZE_RANGE = (0.02, 1.5)

Function = Callable[[Array], Array]


def _metropolis_steps(
    x: Array, log_density: Function, violation: Function, threshold: float, rng: Generator
) -> Array:
    """Return the particles after Metropolis steps that keep the violation at or below `threshold`.

    Each step moves a particle along the difference of two others (ter Braak, 2006), either in all
    coordinates or in a few.
    """
    n, dim = x.shape
    logp = log_density(x)
    x = x.copy()
    smallest, largest = STEP_SIZE_RANGE
    for _ in range(np.clip(dim, MIN_STEPS, MAX_STEPS)):
        sizes = smallest * (largest / smallest) ** rng.random((n, 1))
        # Half of the particles move in all coordinates, and the others in 1.5 on average.
        moving = rng.random((n, dim)) < np.where(rng.random((n, 1)) < 0.5, 1, 1.5 / dim)
        proposed = x + sizes * moving * (x[rng.permutation(n)] - x[rng.permutation(n)])
        proposed_logp = log_density(proposed)
        rows = np.flatnonzero(proposed_logp + rng.standard_exponential(n) > logp)
        if len(rows):
            rows = rows[violation(proposed[rows]) <= threshold]
            x[rows], logp[rows] = proposed[rows], proposed_logp[rows]
    return x


def feasible_draws(
    x: Array, log_density: Function, violation: Function, rng: Generator
) -> Array | None:
    """Return draws of the density at which `violation` is zero, or None if none is found.

    `x` (n, dim) are draws of the density without the constraints.
    """
    stalls = 0
    for _ in range(MAX_LEVELS):
        violations = violation(x)
        if (violations == 0).mean() >= KEPT_SHARE:
            return x[violations == 0][:N_PARTICLES]
        below_worst = violations[violations < violations.max()]
        stalls = 0 if len(below_worst) else stalls + 1
        if stalls > MAX_STALLS:
            return None
        rank = int(KEPT_SHARE * min(len(x), N_PARTICLES))
        threshold = (
            np.sort(below_worst)[min(rank, len(below_worst) - 1)]
            if len(below_worst)
            else violations.max()
        )
        kept = x[violations <= threshold]
        x = _metropolis_steps(
            np.resize(kept, (N_PARTICLES, x.shape[1])), log_density, violation, threshold, rng
        )
    return None
