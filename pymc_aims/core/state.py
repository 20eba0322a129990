"""The explicit state of an annealing run: records of plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.diagnostics import Diagnostics
from pymc_aims.core.domain import Symmetry
from pymc_aims.core.particles import Particles
from pymc_aims.utils.arrays import Array


@dataclass(frozen=True)
class KernelState:
    """What a kernel carries from one level to the next. Each kernel adds fields of its own."""

    symmetries: tuple[Symmetry, ...] = ()  # the chain holds its points in any one copy


class RouteState:
    """The same for a route to the posterior that is not the paper's."""


class Draws(NamedTuple):
    """The posterior draws (n, dim), strand by strand, with the evidence and any symptoms."""

    x: Array
    log_z: float
    log_z_se: float
    diagnostics: Diagnostics = ()


@dataclass(frozen=True)
class Level:
    """What sampling one level gave."""

    particles: Particles
    statistics: dict[str, float]
    kernel_state: KernelState = field(default_factory=KernelState)
    route_state: RouteState | None = None
    sample: Array | None = None  # equally weighted points, if the population's are not
    draws: Draws | None = None


@dataclass(frozen=True)
class Chain:
    """A run between two levels. Its future depends on nothing but this and the settings."""

    seed: int
    attempt: int = 0  # how many times the run has been started over with more effort
    spent: int = 0  # evaluations of the earlier attempts
    floor: float = -np.inf  # log evidence that the earlier attempts, of any chain, vouch for
    statistics: tuple[dict[str, float], ...] = ()
    particles: Particles | None = None
    kernel_state: KernelState = field(default_factory=KernelState)
    route_state: RouteState | None = None
    kept: tuple[Array, ...] = ()  # every level's sample, if asked for
    draws: Draws | None = None

    @property
    def beta(self) -> float:
        return self.statistics[-1]["beta"] if self.statistics else 0.0

    def total(self, name: str) -> float:
        """A statistic, summed over the levels that have it."""
        return sum(level.get(name, 0.0) for level in self.statistics)

    @property
    def evaluations(self) -> int:
        return self.spent + int(self.total("n_evaluations"))

    @property
    def n_draws(self) -> int:
        return 0 if self.draws is None else len(self.draws.x)

    @property
    def log_z(self) -> float:
        return np.nan if self.draws is None else self.draws.log_z

    @property
    def diagnostics(self) -> Diagnostics:
        return () if self.draws is None else self.draws.diagnostics

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.kernel_state.symmetries

    def points(self) -> Array:
        """Every point (n, dim) that a result may show. There must be a level."""
        assert self.particles is not None
        return np.vstack([self.particles.points.x, *self.kept, *(self.draws or ())[:1]])

    def product(self, anchors: Particles) -> tuple[float, float]:
        """The log evidence as the product of the levels' mean weights, and a rough error.

        `anchors` are those of the next level, at β = 1. It is NaN if the run did not start from
        the prior.
        """
        assert self.particles is not None
        log_z = self.total("log_mean_weight") + self.particles.log_mean_weight(1 - self.beta)
        sizes = [level["weights_ess"] for level in self.statistics[1:]] + [anchors.size]
        return log_z, float(np.sqrt(sum(0.5 / size for size in sizes)))

    def rng(self) -> Generator:
        """The next level's own generator, so that no generator's state needs saving."""
        key = (self.attempt, len(self.statistics), self.n_draws)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def restarted(self, kernel_state: KernelState, floor: float) -> "Chain":
        """The next attempt, with what the kernel has learned from this one."""
        return Chain(
            self.seed, self.attempt + 1, self.evaluations, floor, kernel_state=kernel_state
        )
