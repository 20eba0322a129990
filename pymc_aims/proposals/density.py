"""A mixture seen through a stack of warps."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.proposals.bijectors import Warp
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array


def warped(warps: tuple[Warp, ...], x: Array) -> tuple[Array, Array]:
    """z, and log |dz/dx|, through the whole stack."""
    log_det = np.zeros(len(x))
    for warp in warps:
        x, step = warp.forward(x)
        log_det += step
    return x, log_det


@dataclass(frozen=True)
class Density:
    """The density of x, where z = warps(x) follows `mixture`."""

    mixture: Mixture
    warps: tuple[Warp, ...] = ()

    def forward(self, x: Array) -> tuple[Array, Array]:
        return warped(self.warps, x)

    def inverse(self, z: Array) -> Array:
        for warp in reversed(self.warps):
            z = warp.inverse(z)
        return z

    def pullback(self, x: Array, gradient: Array) -> Array:
        """From the gradient of any log density of x, that of the matching log density of z."""
        for warp in self.warps:
            gradient = warp.pullback(x, gradient)
            if warp is not self.warps[-1]:
                x = warp.forward(x)[0]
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
