"""Test whether draws follow a density, by whether Metropolis steps leave them as they are.

The prior is a part of every proposal, so a generator that departs from its density would bias the
result. Backends do have such faults, and nothing else in a run need show them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array, rank_features, robust_spread

STEPS = 12  # enough to show a scale that is off by half, in a model of a few variables
ROUNDINGS = 100  # units in the last place by which a point is moved, to see if rounding matters
RESOLVED = 0.1  # change of the log density under that move, up to which it does not
SIGMAS = 6.0  # sound draws fail once in a million models of the largest size


def where_resolved(
    log_density: Callable[[Array], Array], resolution: float
) -> Callable[[Array], Array]:
    """Return the log density, restricted to the points at which rounding does not change it.

    In the neck of a funnel a child rounds to its parent's value, and neither its draws nor its
    density mean anything there.
    """

    def restricted(x: Array) -> Array:
        shifts = ROUNDINGS * resolution * np.sin(1 + np.arange(x.shape[1]))
        with np.errstate(all="ignore"):
            logp, nearby = log_density(x), log_density(x * (1 + shifts))
            return np.where(np.abs(nearby - logp) < RESOLVED, logp, -np.inf)

    return restricted


def drifts(
    x: Array, log_density: Callable[[Array], Array], blocks: Sequence[Array], rng: Generator
) -> bool:
    """Whether `x` (n, dim) drifts under steps that each move one of `blocks`, which are masks."""
    logps = log_density(x)
    x, logps = x[logps > -np.inf], logps[logps > -np.inf]
    masks, moved = np.array(blocks), x
    scales = 2 * masks * robust_spread(x) / np.sqrt(masks.sum(1, keepdims=True))
    for _ in range(STEPS):
        proposed = moved + scales[rng.integers(len(masks), size=len(x))] * rng.normal(size=x.shape)
        new = log_density(proposed)
        taken = new + rng.standard_exponential(len(x)) > logps
        moved, logps = np.where(taken[:, None], proposed, moved), np.where(taken, new, logps)
    before, after = rank_features(np.array([x, moved]))
    changes = after - before
    return bool((np.abs(changes.sum(0)) > SIGMAS * np.sqrt((changes**2).sum(0))).any())
