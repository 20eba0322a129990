"""Detect angles, which are uniform variables with the same likelihood at both of their bounds.

A bounded variable is sampled as a logit. If a mode of an angle straddles the point where the two
bounds meet, the logit cuts it into two parts that lie far apart. A proposal that is fitted to
points of the larger part then misses the smaller part, unless it knows that the variable is
periodic.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.rays import vary_coordinates
from pymc_aims.utils.arrays import Array

# This logit stands for a bound. It is about a millionth of the interval away from the bound.
BOUND_LOGIT = 14.0
# The log likelihoods at the two bounds count as equal if their difference is under this
# fraction of the difference in log likelihood between the upper bound and the best prior draw.
MAX_RELATIVE_GAP = 1e-3


def _uniform_columns(point: Array, path: CountedPath) -> Array:
    """Return the columns whose prior, at `point` (dim,), looks like a uniform variable's logit.

    Such a logit has a logistic density, whose logarithm is −log 4 at zero and about −|x| far out.
    """
    columns = np.flatnonzero(~path.target.discrete)
    logits = np.tile([-BOUND_LOGIT, 0.0, BOUND_LOGIT], (len(columns), 1))
    log_priors = path.log_start(vary_coordinates(point, columns, logits)).reshape(-1, 3)
    drops = log_priors[:, [1]] - log_priors[:, [0, 2]]
    return columns[np.isclose(drops, BOUND_LOGIT - np.log(4), atol=0.01).all(1)]


def find_angles(prior: Points, path: CountedPath, rng: Generator) -> Array:
    """Return the columns that are angles, as judged at the best of the `prior` draws.

    Each uniform variable costs two evaluations of the likelihood, and other variables cost none.
    A random likelihood is not tested.
    """
    if path.target.random:
        return np.empty(0, int)
    best = prior[prior.log_like.argmax()[None]]
    columns = _uniform_columns(best.x[0], path)
    if not len(columns):
        return columns
    bounds = vary_coordinates(
        best.x[0], columns, np.tile([-BOUND_LOGIT, BOUND_LOGIT], (len(columns), 1))
    )
    with path.probing():
        at_lower, at_upper = path.evaluate(bounds, rng).log_like.reshape(-1, 2).T
    gaps = np.abs(at_upper - at_lower)
    return columns[gaps < MAX_RELATIVE_GAP * np.abs(at_upper - best.log_like)]
