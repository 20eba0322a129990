"""Select the points of a far tail that holds much of a coordinate's variance.

A region with 1% of the mass, five standard deviations out, holds a quarter of the variance. A
maximum-likelihood fit to the posterior's points hardly notices that region, so it gets too few
draws and the standard deviation is underestimated. The sampler therefore fits a separate density
to the points there, with more weight on those that contribute more to the variance.
"""

import numpy as np

from pymc_aims.core.particles import Particles
from pymc_aims.proposals.em import MIN_COMPONENT_SIZE
from pymc_aims.utils.arrays import Array

# A point is far if it lies at least this many standard deviations from the mean.
MIN_FAR_DISTANCE = 3.0
# A coordinate's tail is heavy if its far points hold this share of its variance. That share is 3%
# for a normal, and 13% for the logarithm of a half-normal scale that the data say nothing about.
HEAVY_TAIL_VARIANCE_SHARE = 0.25


def far_points(posterior: Particles) -> Particles | None:
    """Return the far points of all heavy tails, or None if there are too few for a fit.

    A point's contribution to a coordinate's variance is its weight times its squared distance from
    the mean, in standard units. Its new weight is the square root of its largest contribution among
    the coordinates with heavy tails.
    """
    squared_distances: Array = posterior.sample.standardised()[0] ** 2
    squared_distances[squared_distances < MIN_FAR_DISTANCE**2] = 0
    has_heavy_tail = posterior.weights @ squared_distances > HEAVY_TAIL_VARIANCE_SHARE
    largest_squares = squared_distances[:, has_heavy_tail].max(1, initial=0)
    is_far = largest_squares > 0
    if is_far.sum() < MIN_COMPONENT_SIZE:
        return None
    log_weights = posterior.log_weights[is_far] + np.log(largest_squares[is_far])
    # Taking the square root evens out the weights, so that no single point dominates the fit.
    return Particles.of(posterior.points[is_far], log_weights / 2)
