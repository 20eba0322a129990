"""Test whether draws follow a density, by checking that Metropolis steps do not shift them.

Metropolis steps leave their density invariant, so they change the distribution of the draws only if
that distribution is a different one. The prior is a part of every proposal, so a generator that
departs from its density would bias the result. Backends do have such faults, and nothing else in a
run is sure to reveal them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.utils.arrays import Array, rank_features, robust_scale

# This many steps reveal a scale that is wrong by half, in a model of a few variables.
N_STEPS = 12
# To see whether rounding matters, a point is moved by up to this many units in the last place.
PERTURBATION_ULPS = 100
# Rounding does not matter if that move changes the log density by less than this.
MAX_ROUNDING_CHANGE = 0.1
# The test's threshold in standard errors. Even in the largest models, correct draws fail about once
# in a million tests.
SIGMAS = 6.0


def where_resolved(
    log_density: Callable[[Array], Array], resolution: float
) -> Callable[[Array], Array]:
    """Return the log density, restricted to the points at which rounding does not change it.

    In the neck of a funnel a child rounds to its parent's value, and neither its draws nor its
    density mean anything there. `resolution` is the relative rounding error of a coordinate.
    """

    def restricted(x: Array) -> Array:
        shifts = PERTURBATION_ULPS * resolution * np.sin(1 + np.arange(x.shape[1]))
        with np.errstate(all="ignore"):
            logp, nearby = log_density(x), log_density(x * (1 + shifts))
            return np.where(np.abs(nearby - logp) < MAX_ROUNDING_CHANGE, logp, -np.inf)

    return restricted


def drifts(
    x: Array, log_density: Callable[[Array], Array], column_masks: Sequence[Array], rng: Generator
) -> bool:
    """Return whether Metropolis steps on `log_density` change the distribution of `x` (n, dim).

    Each step moves the columns in one of the `column_masks`, each of shape (dim,).
    """
    logps = log_density(x)
    x, logps = x[logps > -np.inf], logps[logps > -np.inf]
    masks = np.array(column_masks)
    moved = x
    scales = 2 * masks * robust_scale(x) / np.sqrt(masks.sum(1, keepdims=True))
    for _ in range(N_STEPS):
        proposed = moved + scales[rng.integers(len(masks), size=len(x))] * rng.normal(size=x.shape)
        proposed_logps = log_density(proposed)
        accepted = proposed_logps + rng.standard_exponential(len(x)) > logps
        moved = np.where(accepted[:, None], proposed, moved)
        logps = np.where(accepted, proposed_logps, logps)
    # Each draw is paired with its own end point, and the mean change is compared with its error.
    before, after = rank_features(np.array([x, moved]))
    changes = after - before
    return bool((np.abs(changes.sum(0)) > SIGMAS * np.sqrt((changes**2).sum(0))).any())
