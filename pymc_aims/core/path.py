"""A path of densities, start^(1−β) × target^β, from a normalised one to an unnormalised one.

The paper's path starts at the prior, where this is prior × likelihood^β. Any other density that can
be drawn from will do as well. The levels' mean weights then multiply to the same evidence.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.target import Target
from pymc_aims.utils.arrays import Array, or_impossible


class NormalisedDensity(Protocol):
    """A density of mass one, that can be drawn from."""

    def draw(self, n: int, rng: Generator) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


class BudgetSpentError(Exception):
    """The next batch would exceed `max_evaluations`. It never reaches the user."""


@dataclass
class _Counts:
    evaluations: int = 0
    nans: int = 0


class CountedPath:
    """It follows the path from the target's prior, and refuses a batch that exceeds the `budget`.

    NaN likelihoods are counted where the log prior is above `plausible`; further out, overflow in
    a far candidate says nothing about the model.
    """

    def __init__(self, target: Target, budget: float = np.inf, plausible: float = -np.inf) -> None:
        self.target = target
        self.start: NormalisedDensity | None = None  # None for the target's prior
        self.budget, self.plausible, self._counts = budget, plausible, _Counts()
        self.prefers_gradient = False  # whether an optimiser should use one in any dimension

    def on(self, target: Target, prefers_gradient: bool = False) -> "CountedPath":
        """Return a meter for another target, which shares this one's counts and budget."""
        other = copy(self)
        other.target, other.start, other.prefers_gradient = target, None, prefers_gradient
        return other

    def starting_at(self, start: NormalisedDensity | None) -> "CountedPath":
        """One for another path to the same target. The two share their counts."""
        other = copy(self)
        other.start = start
        return other

    @property
    def exact_start(self) -> bool:
        """Whether the start's draws follow its density everywhere."""
        return self.start is not None or self.target.exact_prior

    def has_gradient(self) -> bool:
        """Whether all coordinates are continuous, and the path's densities have a gradient."""
        return self.start is None and not self.target.discrete.any() and self.target.has_gradient()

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

    def adopt(self, particles: Particles) -> Particles:
        """The same weighted points, which were evaluated on another path to this target."""
        points = particles.points
        offsets = self.offsets(points.x, points.log_prior)
        return replace(particles, points=replace(points, log_offset=offsets))

    @property
    def evaluations(self) -> int:
        return self._counts.evaluations

    @property
    def nans(self) -> int:
        return self._counts.nans

    def charge(self, count: int) -> None:
        if count and self.evaluations + count > self.budget:
            raise BudgetSpentError
        self._counts.evaluations += count

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Climbs and scans go where no draw would, so their NaNs are not counted."""
        nans = self.nans
        yield
        self._counts.nans = nans

    @contextmanager
    def ignoring_errors(self) -> Iterator[None]:
        """Probe so far out that the model need not be defined. If it raises, nothing is found."""
        with self.probing(), suppress(RuntimeError):
            yield

    def _admit(self, x: Array) -> tuple[Array, Array]:
        """The log prior, and the rows on which the likelihood is now paid for."""
        log_prior = self.target.log_prior(x)
        rows = (log_prior > -np.inf).nonzero()[0]
        self.charge(len(rows))
        return log_prior, rows

    def _points(self, x: Array, log_prior: Array, log_like: Array) -> Points:
        if (undefined := np.isnan(log_like)).any():
            self._counts.nans += int((log_prior[undefined] > self.plausible).sum())
            log_like[undefined] = -np.inf
        return Points(x, log_prior, log_like, self.offsets(x, log_prior))

    def evaluate(self, x: Array, rng: Generator, seeds: Array | None = None) -> Points:
        """A random likelihood gets fresh `seeds` (n,), unless they are given."""
        log_prior, rows = self._admit(x)
        log_like = np.full(len(x), -np.inf)
        if len(rows):
            if self.target.random:
                seeds = rng.integers(2**53, size=len(rows)) if seeds is None else seeds[rows]
            log_like[rows] = self.target.log_likelihood(x.take(rows, 0), seeds)
        return self._points(x, log_prior, log_like)

    def differentiate(self, x: Array) -> tuple[Points, Array, Array]:
        """The points, with the gradients of log prior and log likelihood; zero where undefined."""
        log_prior, rows = self._admit(x)
        log_like, grads = np.full(len(x), -np.inf), np.zeros((2, *x.shape))
        if len(rows):
            log_like[rows], grads[0, rows], grads[1, rows] = self.target.gradients(x[rows])
        log_like[log_like == np.inf] = np.nan
        grads[:, ~np.isfinite(grads).all((0, 2))] = 0
        return self._points(x, log_prior, log_like), grads[0], grads[1]

    def survey(self, x: Array) -> tuple[Array, Array]:
        """The log posterior and its gradient, at probes."""
        with self.probing():
            points, of_prior, of_likelihood = self.differentiate(x)
        return points.log_target(1.0), of_prior + of_likelihood
