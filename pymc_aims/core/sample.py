"""The weighted points that a density is fitted to."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array


class WeightedSample(NamedTuple):
    """Points `x` (n, dim), with `weights` (n,) that sum to one, and their effective `size`.

    Every choice between fits charges each parameter 1 / `size` of mean log density, which is
    what a parameter gains by fitting noise.
    """

    x: Array
    weights: Array
    size: float

    def moved(self, x: Array) -> "WeightedSample":
        """The same weights on other points."""
        return WeightedSample(x, self.weights, self.size)

    def standardised(self) -> tuple[Array, Array, Array]:
        """The points with zero mean and unit variance, the means, and the standard deviations."""
        mean = self.weights @ self.x
        centred = self.x - mean
        spread = np.sqrt(self.weights @ centred**2)
        spread[spread == 0] = 1.0
        return centred / spread, mean, spread


class Standardised(NamedTuple):
    """A sample in standard units, with the linear structure that a warp must improve on."""

    u: Array  # (n, dim)
    weighted: Array  # u times the weights
    mean: Array
    spread: Array
    precision: Array  # inverse of the correlation matrix
    residuals: Array  # of each coordinate regressed on all others, with unit variance

    @classmethod
    def of(cls, sample: WeightedSample) -> "Standardised":
        u, mean, spread = sample.standardised()
        weighted = u * sample.weights[:, None]
        precision = np.linalg.inv(weighted.T @ u + 1e-10 * np.eye(len(mean)))
        residuals = u @ (precision / np.sqrt(np.abs(np.diag(precision))))
        return cls(u, weighted, mean, spread, precision, residuals)
