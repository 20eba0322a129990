"""The explicit state of an annealing run: plain arrays and numbers, and nothing else."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Population
from pymc_aims.arrays import Array

Notes = dict[str, Array]  # what a kernel carries from one level to the next


class Draws(NamedTuple):
    """What the last level adds: the posterior draws (n, dim), strand by strand, and the evidence."""

    x: Array
    log_z: float
    log_z_se: float
    symptoms: tuple[str, ...] = ()


@dataclass(frozen=True)
class Level:
    """What sampling one level gave."""

    population: Population
    statistics: dict[str, float]
    notes: Notes = field(default_factory=dict)
    sample: Array | None = None  # equally weighted points, if the population's are not
    draws: Draws | None = None


@dataclass(frozen=True)
class Chain:
    """A run between two levels. Its future depends on nothing but this and the settings."""

    seed: int
    attempt: int = 0  # how many times the run has been started over with more effort
    spent: int = 0  # evaluations of the earlier attempts
    statistics: tuple[dict[str, float], ...] = ()
    population: Population | None = None
    notes: Notes = field(default_factory=dict)
    kept: tuple[Array, ...] = ()  # every level's sample, if asked for
    draws: Draws | None = None
    witness: Array = field(default_factory=lambda: np.empty(0))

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

    def rng(self) -> Generator:
        """The next level's own generator, so that no generator's state needs saving."""
        key = (self.attempt, len(self.statistics), self.n_draws)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def restarted(self) -> "Chain":
        """The next attempt. It keeps the kernel's notes, which hold the modes found."""
        return replace(Chain(self.seed, self.attempt + 1, self.evaluations), notes=self.notes)
