"""A path of densities, start^(1−β) × target^β, from a normalised one to an unnormalised one.

The paper's path starts at the prior, where this is prior × likelihood^β. Any other density that can
be drawn from will do as well. The levels' mean weights then multiply to the same evidence.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Population
from pymc_aims.core.target import Target
from pymc_aims.utils.arrays import Array, or_impossible


class Normalised(Protocol):
    """A density of mass one, that can be drawn from."""

    def draw(self, n: int, rng: Generator) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Path:
    target: Target
    start: Normalised | None = None  # None for the target's prior

    @property
    def exact_start(self) -> bool:
        """Whether the start's draws follow its density everywhere."""
        return self.start is not None or self.target.exact_prior

    def has_gradient(self) -> bool:
        """Whether all coordinates are continuous, and the path's densities have a gradient."""
        return self.start is None and not self.target.lattice.any() and self.target.has_gradient()

    def draw_start(self, n: int, rng: Generator) -> Array:
        return (self.target.draw_prior if self.start is None else self.start.draw)(n, rng)

    def log_start(self, x: Array) -> Array:
        if self.start is None:
            return self.target.log_prior(x)
        return or_impossible(self.start.log_density(x))

    def offsets(self, x: Array, log_prior: Array) -> Array:
        """See `Points.log_offset`. It is zero where either density is."""
        if self.start is None:
            return np.zeros(len(x))
        return np.nan_to_num(self.log_start(x) - log_prior, posinf=0, neginf=0)

    def adopt(self, population: Population) -> Population:
        """The same weighted points, which were evaluated on another path to this target."""
        points = population.points
        offsets = self.offsets(points.x, points.log_prior)
        return replace(population, points=replace(points, log_offset=offsets))
