"""A fitted density: a Student-t mixture composed with a sequence of bijectors."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.bijector import Bijector
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array


def apply_bijectors(bijectors: tuple[Bijector, ...], x: Array) -> tuple[Array, Array]:
    """Apply the bijectors in order to `x` (n, dim). Return z (n, dim) and log |det dz/dx| (n,)."""
    total_log_det = np.zeros(len(x))
    for bijector in bijectors:
        x, log_det = bijector.forward(x)
        total_log_det += log_det
    return x, total_log_det


@dataclass(frozen=True)
class FittedDensity:
    """The density of x, where the `bijectors` map x to a variable z that follows the `mixture`.

    Points in either space are arrays of shape (n, dim).
    """

    mixture: Mixture
    bijectors: tuple[Bijector, ...] = ()

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the points z in the mixture's space, and log |det dz/dx| (n,)."""
        return apply_bijectors(self.bijectors, x)

    def inverse(self, z: Array) -> Array:
        """Return the points x that `forward` maps to `z`."""
        for bijector in reversed(self.bijectors):
            z = bijector.inverse(z)
        return z

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` (n, dim) of any log density of x to the mixture's space.

        The result is the gradient in z of the log density of z, which includes the log Jacobian.
        """
        for bijector in self.bijectors:
            gradient = bijector.pullback(x, gradient)
            if bijector is not self.bijectors[-1]:
                x = bijector.forward(x)[0]
        return gradient

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density (n,) at `x`."""
        z, log_det = self.forward(x)
        return self.mixture.log_density(z) + log_det

    def labels(self, x: Array) -> Array:
        """Return the index (n,) of the component that is most likely to have drawn each point."""
        if len(self.mixture) == 1:
            return np.zeros(len(x), dtype=np.int64)
        return self.mixture.labels(self.forward(x)[0])

    def draw(self, n: int, rng: Generator) -> Array:
        """Return `n` independent draws of x."""
        return self.inverse(self.mixture.draw(n, rng))
