"""Multiply the Jacobian J by vectors, using only evaluations of the linear predictors.

The predictors u = J x + b are affine in the latent variables, so a finite difference has no
truncation error, however long its step is.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.laplace.latent import LatentDensity, Precomputed
from pymc_aims.utils.arrays import Array

# A step so long that the offset b is lost in rounding. Scaling by a power of two is exact.
HUGE_STEP = 2.0**80
# A relative difference below this multiple of the rounding error counts as zero.
ROUNDING_MULTIPLE = 1e6
# The upper limit on that tolerance, which applies in single precision.
MAX_TOLERANCE = 1e-4


def relative_tolerance(density: LatentDensity) -> float:
    """Return the relative size below which a difference is put down to rounding."""
    return min(ROUNDING_MULTIPLE * density.resolution, MAX_TOLERANCE)


def jacobian_products(density: LatentDensity, precomputed: Precomputed, vectors: Array) -> Array:
    """Return J v + b / HUGE_STEP, of shape (n, r), for each row v of `vectors` (n, k).

    The second term only shows where J v is zero. Subtract the result for v = 0 to remove it.
    """
    return density.predictors(precomputed, HUGE_STEP * vectors) / HUGE_STEP


class JacobianProbe(NamedTuple):
    """Computes products with J at one value of the hyperparameters, with exact zeros."""

    precomputed: Precomputed
    offsets: Array  # (1, r): what `jacobian_products` returns for a vector of zeros
    row_sizes: Array  # (r,): the typical magnitude of each row's product with a random vector

    @classmethod
    def at(
        cls, density: LatentDensity, precomputed: Precomputed, random_vectors: Array
    ) -> "JacobianProbe":
        """Return a probe whose row sizes are estimated from the `random_vectors` (m, k)."""
        offsets = jacobian_products(density, precomputed, 0 * random_vectors[:1])
        products = jacobian_products(density, precomputed, random_vectors) - offsets
        return cls(precomputed, offsets, np.abs(products).max(0))

    def __call__(self, density: LatentDensity, vectors: Array) -> Array:
        """Return J v (m, r) for the `vectors` (m, k), with zeros in place of rounding errors."""
        products = jacobian_products(density, self.precomputed, vectors) - self.offsets
        significant = np.abs(products) > relative_tolerance(density) * self.row_sizes
        return np.where(significant, products, 0.0)
