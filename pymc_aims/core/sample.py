"""The weighted points that a density is fitted to."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array


class WeightedSample(NamedTuple):
    """Points `x` (n, dim), with `weights` (n,) that sum to one, and their ESS `size`.

    When fits are compared, 1 / `size` is subtracted from the mean log density for each parameter.
    As in Akaike's criterion, this corrects for what a parameter gains by fitting noise.
    """

    x: Array
    weights: Array
    size: float

    def with_points(self, x: Array) -> "WeightedSample":
        """Return a sample with the same weights and ESS at the points `x`."""
        return WeightedSample(x, self.weights, self.size)

    def standardised(self) -> tuple[Array, Array, Array]:
        """Return the points scaled to zero mean and unit variance, the means, and the scales."""
        mean = self.weights @ self.x
        centred = self.x - mean
        scale = np.sqrt(self.weights @ centred**2)
        scale[scale == 0] = 1.0
        return centred / scale, mean, scale


class StandardisedSample(NamedTuple):
    """A standardised sample with its linear correlations, from which bijectors are fitted."""

    # The points (n, dim), with zero mean and unit variance in each column.
    u: Array
    # Each row of `u` times its weight.
    weighted: Array
    # The means (dim,) of the original points.
    mean: Array
    # The standard deviations (dim,) of the original points.
    spread: Array
    # The inverse (dim, dim) of the correlation matrix.
    precision: Array
    # The residuals (n, dim) of each coordinate's regression on all others, with unit variance.
    residuals: Array

    @classmethod
    def of(cls, sample: WeightedSample) -> "StandardisedSample":
        """Standardise the sample, and compute its linear correlations."""
        u, mean, scale = sample.standardised()
        weighted = u * sample.weights[:, None]
        precision = np.linalg.inv(weighted.T @ u + 1e-10 * np.eye(len(mean)))
        residuals = u @ (precision / np.sqrt(np.abs(np.diag(precision))))
        return cls(u, weighted, mean, scale, precision, residuals)
