"""The density of the globals, with the locals integrated out by Laplace's method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.meter import Meter
from pymc_aims.laplace.initial_values import Guess
from pymc_aims.laplace.newton import Laplace, Map, Modes
from pymc_aims.laplace.structure import Structure
from pymc_aims.utils.arrays import Array


class Starts(NamedTuple):
    """What a chain has learned of the locals' modes."""

    columns: Array  # (k,): the locals'
    locals: Array | None = None  # (k,): from which Newton's method begins
    guess: Guess | None = None
    smoothing: bool = False  # see `laplace.newton`
    top: float = -np.inf  # the greatest log density of the globals so far


@dataclass(frozen=True)
class Marginal:
    structure: Structure
    starts: Starts
    meter: Meter

    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.structure, self.starts.smoothing, self.starts.top, self.meter.charge)

    @property
    def columns(self) -> Array:
        return self.structure.latent.columns

    @cached_property
    def globals(self) -> Array:
        return np.setdiff1d(np.arange(self.meter.target.dim), self.columns)

    def whole(self, globals: Array, locals: Array) -> Array:
        points = np.empty((max(len(globals), len(np.atleast_2d(locals))), self.meter.target.dim))
        points[:, self.globals], points[:, self.columns] = globals, locals
        return points

    def batches(self, n: int) -> Iterator[slice]:
        """Of `n` values of the globals, as many at a time as the memory allows."""
        count = 1 + (n - 1) // self.structure.batch
        return (slice(k * n // count, (k + 1) * n // count) for k in range(count))

    def at(self, globals: Array) -> tuple[Map, Modes]:
        """For one batch (n, g). With no globals, one approximation serves all of its points."""
        globals, guess = globals if len(self.globals) else globals[:1], self.starts.guess
        locals = self.starts.locals
        locals = self.structure.centre[self.columns] if locals is None else locals
        return self.laplace.at(self.whole(globals, locals), guess and guess(globals))

    def log_density(self, globals: Array) -> Array:
        parts = [self.at(globals[rows])[0].log_masses for rows in self.batches(len(globals))]
        return np.concatenate(parts)

    def visit(self, globals: Array, rng: Generator) -> "Visit":
        """Find the modes at any number of globals, and learn from them where to start."""
        parts, globals = [], globals if len(self.globals) else globals[:1]
        for rows in self.batches(len(globals)):
            map, modes = self.at(globals[rows])
            means = map.points[:, self.columns]
            drawn = self.laplace.locals(map, rng.standard_normal(means.shape))
            parts.append((means, drawn, map.log_masses, *modes[:3]))
        means, drawn, log_masses, u, widths, arrived = (
            np.concatenate(each) for each in zip(*parts, strict=True)
        )
        starts = self.starts
        if (own := arrived & (log_masses > -np.inf)).any():
            top = max(starts.top, float(log_masses[own].max()))
            starts = starts._replace(locals=np.median(means[own], axis=0), top=top)
        if own.any() and not self.structure.quadratic:
            guess = Guess.fitted(globals[own], u[own], widths[own], starts.smoothing)
            starts = starts._replace(guess=guess)
        return Visit(replace(self, starts=starts), self.whole(globals, drawn), float(own.mean()))


class Visit(NamedTuple):
    marginal: Marginal  # that starts near the modes found
    points: Array  # with locals that are drawn from the approximations
    arrived: float  # the share at which a mode was reached
