"""The density of the globals, with the locals integrated out by Laplace's method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.laplace.initial_values import Guess
from pymc_aims.laplace.newton import Laplace, Map, NewtonResult
from pymc_aims.laplace.structure import Structure
from pymc_aims.utils.arrays import Array


class Starts(NamedTuple):
    """What a chain has learned of the locals' modes."""

    columns: Array  # (k,): the locals'
    latents: Array | None = None  # (k,): from which Newton's method begins
    guess: Guess | None = None
    smoothing: bool = False  # see `laplace.newton`
    top: float = -np.inf  # the greatest log density of the globals so far


@dataclass(frozen=True)
class Marginal:
    structure: Structure
    starts: Starts
    path: CountedPath

    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.structure, self.starts.smoothing, self.starts.top, self.path.charge)

    @property
    def columns(self) -> Array:
        return self.structure.latent.columns

    @cached_property
    def hyperparameters(self) -> Array:
        return np.setdiff1d(np.arange(self.path.target.dim), self.columns)

    def whole(self, hyperparameters: Array, latents: Array) -> Array:
        points = np.empty(
            (max(len(hyperparameters), len(np.atleast_2d(latents))), self.path.target.dim)
        )
        points[:, self.hyperparameters], points[:, self.columns] = hyperparameters, latents
        return points

    def batches(self, n: int) -> Iterator[slice]:
        """Of `n` values of the globals, as many at a time as the memory allows."""
        count = 1 + (n - 1) // self.structure.batch
        return (slice(k * n // count, (k + 1) * n // count) for k in range(count))

    def at(self, hyperparameters: Array) -> tuple[Map, NewtonResult]:
        """For one batch (n, g). With no globals, one approximation serves all of its points."""
        hyperparameters, guess = (
            hyperparameters if len(self.hyperparameters) else hyperparameters[:1],
            self.starts.guess,
        )
        latents = self.starts.latents
        latents = self.structure.centre[self.columns] if latents is None else latents
        return self.laplace.at(
            self.whole(hyperparameters, latents), guess and guess(hyperparameters)
        )

    def log_density(self, hyperparameters: Array) -> Array:
        parts = [
            self.at(hyperparameters[rows])[0].log_masses
            for rows in self.batches(len(hyperparameters))
        ]
        return np.concatenate(parts)

    def visit(self, hyperparameters: Array, rng: Generator) -> "Visit":
        """Find the modes at any number of globals, and learn from them where to start."""
        parts, hyperparameters = (
            [],
            hyperparameters if len(self.hyperparameters) else hyperparameters[:1],
        )
        for rows in self.batches(len(hyperparameters)):
            map, modes = self.at(hyperparameters[rows])
            means = map.points[:, self.columns]
            drawn = self.laplace.latents(map, rng.standard_normal(means.shape))
            parts.append((means, drawn, map.log_masses, *modes[:3]))
        means, drawn, log_masses, u, widths, arrived = (
            np.concatenate(each) for each in zip(*parts, strict=True)
        )
        starts = self.starts
        if (own := arrived & (log_masses > -np.inf)).any():
            top = max(starts.top, float(log_masses[own].max()))
            starts = starts._replace(latents=np.median(means[own], axis=0), top=top)
        if own.any() and not self.structure.quadratic:
            guess = Guess.fitted(hyperparameters[own], u[own], widths[own], starts.smoothing)
            starts = starts._replace(guess=guess)
        return Visit(
            replace(self, starts=starts), self.whole(hyperparameters, drawn), float(own.mean())
        )


class Visit(NamedTuple):
    marginal: Marginal  # that starts near the modes found
    points: Array  # with locals that are drawn from the approximations
    arrived: float  # the share at which a mode was reached
