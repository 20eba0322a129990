"""Evaluate points on a path, count the evaluations, and hold them to a budget."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import Normalised, Path
from pymc_aims.core.target import Target
from pymc_aims.utils.arrays import Array


class BudgetSpentError(Exception):
    """The next batch would exceed `max_evaluations`. It never reaches the user."""


@dataclass
class _Counts:
    evaluations: int = 0
    nans: int = 0


class Meter:
    """It follows the path from the target's prior, and refuses a batch that exceeds the `budget`.

    NaN likelihoods are counted where the log prior is above `plausible`; further out, overflow in
    a far candidate says nothing about the model.
    """

    def __init__(self, target: Target, budget: float = np.inf, plausible: float = -np.inf) -> None:
        self.target, self.path = target, Path(target)
        self.budget, self.plausible, self._counts = budget, plausible, _Counts()
        self.prefers_gradient = False  # whether an optimiser should use one in any dimension

    def on(self, target: Target, prefers_gradient: bool = False) -> "Meter":
        """Return a meter for another target, which shares this one's counts and budget."""
        other = copy(self)
        other.target, other.path, other.prefers_gradient = target, Path(target), prefers_gradient
        return other

    def starting_at(self, start: Normalised | None) -> "Meter":
        """One for another path to the same target. The two share their counts."""
        other = copy(self)
        other.path = Path(self.target, start)
        return other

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
    def venturing(self) -> Iterator[None]:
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
        return Points(x, log_prior, log_like, self.path.offsets(x, log_prior))

    def evaluate(self, x: Array, rng: Generator, seeds: Array | None = None) -> Points:
        """A random likelihood gets fresh `seeds` (n,), unless they are given."""
        log_prior, rows = self._admit(x)
        log_like = np.full(len(x), -np.inf)
        if len(rows):
            if self.target.random:
                seeds = rng.integers(2**53, size=len(rows)) if seeds is None else seeds[rows]
            log_like[rows] = self.target.log_likelihood(x.take(rows, 0), seeds)
        return self._points(x, log_prior, log_like)

    def simulate(self, x: Array, seeds: Array) -> tuple[Points, Array]:
        """Points of positive prior density, and the summaries of their simulations."""
        self.charge(len(x))
        log_like, summaries = self.target.summaries(x, seeds)
        return self._points(x, self.target.log_prior(x), log_like), summaries

    def differentiate(self, x: Array) -> tuple[Points, Array, Array]:
        """The points, with the gradients of log prior and log likelihood; zero where undefined."""
        log_prior, rows = self._admit(x)
        log_like, slopes = np.full(len(x), -np.inf), np.zeros((2, *x.shape))
        if len(rows):
            log_like[rows], slopes[0, rows], slopes[1, rows] = self.target.gradients(x[rows])
        log_like[log_like == np.inf] = np.nan
        slopes[:, ~np.isfinite(slopes).all((0, 2))] = 0
        return self._points(x, log_prior, log_like), slopes[0], slopes[1]

    def survey(self, x: Array) -> tuple[Array, Array]:
        """The log posterior and its gradient, at probes."""
        with self.probing():
            points, of_prior, of_likelihood = self.differentiate(x)
        return points.log_target(1.0), of_prior + of_likelihood
