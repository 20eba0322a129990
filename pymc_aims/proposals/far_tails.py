"""Give a proposal of its own to a far tail that holds much of a coordinate's variance.

A region with 1% of the mass, five standard deviations out, holds a quarter of the variance. A fit
that maximises the likelihood of the posterior's points hardly notices it, so it gets too few draws
and the standard deviation comes out too low. The points there are therefore fitted separately,
weighted by their part in the variance.
"""

import numpy as np

from pymc_aims.core.particles import Particles
from pymc_aims.proposals.em import MIN_POINTS
from pymc_aims.utils.arrays import Array

FAR = 3.0  # A point is far if it lies so many standard deviations from the mean.
# A coordinate's tail is heavy if its far points hold this share of its variance. That share is 3%
# for a normal, and 13% for the logarithm of a half-normal scale that the data say nothing about.
HEAVY_SHARE = 0.25


def far_points(posterior: Particles) -> Particles | None:
    """Return the far points of all heavy tails, weighted by their part in the variance.

    Return None if no tail is heavy, or if there are too few such points for a fit.
    """
    squares: Array = posterior.sample.standardised()[0] ** 2
    squares[squares < FAR**2] = 0
    heavy = posterior.weights @ squares > HEAVY_SHARE
    factors = squares[:, heavy].max(1, initial=0)
    if (far := factors > 0).sum() < MIN_POINTS:
        return None
    # The square root evens out the weights, so that one lucky point does not take the whole fit.
    log_weights = posterior.log_weights[far] + np.log(factors[far])
    return Particles.of(posterior.points[far], log_weights / 2)
