"""Find the angles: uniform variables at whose two ends the likelihood is the same.

They are stored as logits, so a mode on the seam is cut in two parts that lie far apart. Points of
the larger part give a fit no hint of the smaller one.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.rays import along
from pymc_aims.utils.arrays import Array

END = 14.0  # a logit that is a millionth from its end
SEAMLESS = 1e-3  # the gap between the ends, over their distance from a point within


def find_angles(prior: Points, path: CountedPath, rng: Generator) -> Array:
    """Their columns. Each uniform one costs two evaluations, and the others none."""
    best, target = prior[prior.log_like.argmax()[None]], path.target
    if target.random:
        return np.empty(0, int)
    columns, logits = np.flatnonzero(~target.discrete), [-END, 0.0, END]
    logps = path.log_start(along(best.x[0], columns, np.tile(logits, (len(columns), 1))))
    falls = logps[1::3, None] - logps.reshape(-1, 3)[:, [0, 2]]
    if not len(columns := columns[np.isclose(falls, END - np.log(4), atol=0.01).all(1)]):
        return columns
    with path.probing():
        ends = along(best.x[0], columns, np.tile([-END, END], (len(columns), 1)))
        low, high = path.evaluate(ends, rng).log_like.reshape(-1, 2).T
    return columns[np.abs(high - low) < SEAMLESS * np.abs(high - best.log_like)]
