"""A mixture seen through a stack of warps."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.bijector import Bijector
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array


def transformed(bijectors: tuple[Bijector, ...], x: Array) -> tuple[Array, Array]:
    """z, and log |dz/dx|, through the whole stack."""
    log_det = np.zeros(len(x))
    for bijector in bijectors:
        x, step = bijector.forward(x)
        log_det += step
    return x, log_det


@dataclass(frozen=True)
class FittedDensity:
    """The density of x, where z = warps(x) follows `mixture`."""

    mixture: Mixture
    bijectors: tuple[Bijector, ...] = ()

    def forward(self, x: Array) -> tuple[Array, Array]:
        return transformed(self.bijectors, x)

    def inverse(self, z: Array) -> Array:
        for bijector in reversed(self.bijectors):
            z = bijector.inverse(z)
        return z

    def pullback(self, x: Array, gradient: Array) -> Array:
        """From the gradient of any log density of x, that of the matching log density of z."""
        for bijector in self.bijectors:
            gradient = bijector.pullback(x, gradient)
            if bijector is not self.bijectors[-1]:
                x = bijector.forward(x)[0]
        return gradient

    def log_density(self, x: Array) -> Array:
        z, log_det = self.forward(x)
        return self.mixture.log_density(z) + log_det

    def labels(self, x: Array) -> Array:
        """Each point's most responsible component."""
        if len(self.mixture) == 1:
            return np.zeros(len(x), dtype=np.int64)
        return self.mixture.labels(self.forward(x)[0])

    def draw(self, n: int, rng: Generator) -> Array:
        return self.inverse(self.mixture.draw(n, rng))
