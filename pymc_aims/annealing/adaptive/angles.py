"""Find the angles: uniform variables at whose two ends the likelihood is the same.

They are stored as logits, so a mode on the seam is cut in two parts that lie far apart. Points of
the larger part give a fit no hint of the smaller one.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points
from pymc_aims.base.arrays import Array

END = 14.0  # a logit that is a millionth from its end
SEAMLESS = 1e-3  # the gap between the ends, over their distance from a point within


def _at(point: Array, columns: Array, values: list[float]) -> Array:
    """(columns × values, dim): the point with each of the columns at each of the values."""
    x = np.tile(point, (len(columns), len(values), 1))
    x[np.arange(len(columns)), :, columns] = values
    return x.reshape(-1, len(point))


def find_angles(prior: Points, meter: Meter, rng: Generator) -> Array:
    """Their columns. Each uniform one costs two evaluations, and the others none."""
    best, target = prior[prior.log_like.argmax()[None]], meter.target
    if target.random:
        return np.empty(0, int)
    columns, logits = np.flatnonzero(~target.lattice), [-END, 0.0, END]
    heights = meter.path.log_start(_at(best.x[0], columns, logits)).reshape(-1, len(logits))
    falls = heights[:, [1]] - heights[:, [0, 2]]
    if not len(columns := columns[np.isclose(falls, END - np.log(4), atol=0.01).all(1)]):
        return columns
    with meter.probing():
        low, high = (
            meter.evaluate(_at(best.x[0], columns, [-END, END]), rng).log_like.reshape(-1, 2).T
        )
    return columns[np.abs(high - low) < SEAMLESS * np.abs(high - best.log_like)]
