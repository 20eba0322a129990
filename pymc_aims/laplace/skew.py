"""An elementwise map that adds the shift, scale and skewness that Laplace's method misses."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array

# The map adds a multiple of the hyperbola h(z) = √(z² + KNEE²) to z. Beyond |z| = KNEE, h is
# nearly straight, so the tails stay normal.
KNEE = 3.0
# Under a standard normal, h(z) is close to HYPERBOLA_MEAN + HYPERBOLA_QUADRATIC (z² − 1).
HYPERBOLA_MEAN = 3.155
HYPERBOLA_QUADRATIC = 0.145
# The limit on the skewness parameter. It must be below one for the map to be increasing.
MAX_SKEWNESS = 0.8
# The limit on each fitted coefficient in one update, which keeps the iteration stable.
MAX_UPDATE = 0.5


class Skew(NamedTuple):
    """The map z ↦ shifts + scales (z + skewness (h(z) − HYPERBOLA_MEAN)). Each field is (k,)."""

    shifts: Array
    scales: Array
    skewness: Array

    @classmethod
    def identity(cls, k: int) -> "Skew":
        return cls(np.zeros(k), np.ones(k), np.zeros(k))

    def __call__(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the map's value, its derivative, and the derivative of its log derivative."""
        squares = z * z + KNEE**2
        hyperbola = np.sqrt(squares)
        ratios = self.skewness / hyperbola
        unscaled_derivatives = 1 + ratios * z
        values = self.shifts + self.scales * (z + self.skewness * (hyperbola - HYPERBOLA_MEAN))
        log_derivative_grads = KNEE**2 * ratios / (squares * unscaled_derivatives)
        return values, self.scales * unscaled_derivatives, log_derivative_grads

    def updated(self, z: Array, grads: Array) -> "Skew":
        """Return a map that brings the approximation closer to the posterior.

        `z` (n, k) are standard normal draws, and `grads` (n, k) are the gradients there of the log
        ratio of the posterior to the current approximation. To first order, adding a Hermite
        polynomial of degree j to z changes that gradient by j + 1 times the polynomial. So each
        gradient is regressed on 1, z and z² − 1, and the coefficients are divided by 1, 2 and 3.
        """
        hermite = np.stack([np.ones_like(z.T), z.T, z.T**2 - 1], axis=1)
        fitted = np.linalg.solve(hermite @ hermite.mT, hermite @ grads.T[..., None])[..., 0]
        updates = np.nan_to_num(fitted / [1, 2, 3]).clip(-MAX_UPDATE, MAX_UPDATE)
        shift, log_scale, quadratic = updates.T
        skewness = (self.skewness + quadratic / HYPERBOLA_QUADRATIC).clip(
            -MAX_SKEWNESS, MAX_SKEWNESS
        )
        return Skew(self.shifts + self.scales * shift, self.scales * np.exp(log_scale), skewness)
