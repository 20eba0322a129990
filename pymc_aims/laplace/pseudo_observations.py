"""Stand in for the likelihood of each local coordinate with one noisy observation of it.

With no information, the conditional is then the prior's, which is the non-centred form. With much,
it is the centred one. Neither fit costs an evaluation.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array

MAX_FALL = 0.75  # of a precision in one step, so that it stays positive
NEWTON_STEPS = 12
RIDGE = 1e-6  # keeps a regression on fewer points than terms solvable


class Observations(NamedTuple):
    """A column's likelihood is taken as exp(`tilts` u − `precisions` u²/2), u = x − `centres`."""

    centres: Array
    tilts: Array
    precisions: Array


def from_points(
    sample: WeightedSample, columns: Array, pulls: Array, tightness: Array
) -> Observations:
    """Those under which each column, given all others, is most likely. The problem is concave.

    The prior has the gradients `pulls` and the precisions `tightness` at the points, each (n, k).
    """
    weights, values = sample.weights, sample.x[:, columns]
    tightness = np.nan_to_num(np.abs(tightness), nan=1.0).clip(1e-200, 1e200)
    pulls, centres = np.nan_to_num(pulls), weights @ values
    u = values - centres
    precisions = 1 / (weights @ u**2 + 1e-200)
    tilts = np.zeros_like(precisions)
    for _ in range(NEWTON_STEPS):
        variances = 1 / (tightness + precisions)
        means = u + (pulls + tilts - precisions * u) * variances
        by_tilt = weights @ (u - means)
        by_precision = weights @ (variances - (u - means) * (u + means)) / 2
        a, b = weights @ variances, -weights @ (means * variances)
        c = weights @ (variances * (means**2 + variances / 2))
        step = np.nan_to_num((a * by_precision - b * by_tilt) / (a * c - b * b))
        step = np.maximum(step, -MAX_FALL * precisions)
        precisions, tilts = precisions + step, tilts + (by_tilt - b * step) / a
    return Observations(centres, tilts, precisions)


def from_values(sample: WeightedSample, columns: Array, log_like: Array) -> Observations:
    """By regressing the log likelihood on every coordinate and its square.

    Where the prior ties neighbours closely, the points say little of each one's own observation.
    """
    u, mean, spread = sample.standardised()
    terms = np.column_stack([u, (1 - u**2) / 2])
    weighted = terms.T * sample.weights
    gram = weighted @ terms + RIDGE * np.eye(terms.shape[1])
    linear, square = np.split(
        np.linalg.solve(gram, weighted @ (log_like - sample.weights @ log_like)), 2
    )
    return Observations(
        mean[columns], (linear / spread)[columns], (square.clip(0) / spread**2)[columns]
    )
