"""Coordinates in which a density is roughly standard normal, from its draws."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import lambertw, ndtr

from pymc_aims.annealing.path import Normalised
from pymc_aims.base.arrays import Array
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps.margin import Margins, fit_lattice

PER_DIM = 10  # draws for each dimension, with fewer of which their correlations are shrunk away
GRID = np.linspace(-4.5, 4.5, 73)  # scores at which an integer's map is pinned: beyond all draws
NEAR, FAR = 0.7, 2.5  # normal scores whose quantiles measure a tail
HEAVY = 0.08  # a tail's h, from which it is mended. Student's t with 8 degrees has about that.


@dataclass(frozen=True)
class Tails:
    """Tukey's map x = `median` + `scale` u exp(h u² / 2), which gives a normal u power tails."""

    median: Array
    scale: Array
    h: Array

    @classmethod
    def of(cls, x: Array, lattice: Array) -> "Tails":
        """An integer, or a variable with a light tail, is left as it is."""
        median, scores = np.median(x, 0), np.array([[-NEAR, NEAR], [-FAR, FAR]])
        near, far = (np.quantile(x, ndtr(scores), axis=0) - median) / scores[..., None]
        h = np.nan_to_num(2 * np.log(far / near).min(0) / (FAR**2 - NEAR**2), posinf=0, neginf=0)
        heavy = (h > HEAVY) & ~lattice
        return cls(median * heavy, np.where(heavy, near.mean(0), 1), h * heavy)

    def forward(self, x: Array) -> Array:
        u, own = (x - self.median) / self.scale, self.h > 0
        u[:, own] *= np.exp(-lambertw(self.h[own] * u[:, own] ** 2).real / 2)
        return u

    def inverse(self, u: Array) -> tuple[Array, Array]:
        """x, and log |dx/du|."""
        squares = self.h * u**2
        log_det = (np.log(self.scale) + squares / 2 + np.log1p(squares)).sum(1)
        return self.median + self.scale * u * np.exp(squares / 2), log_det


@dataclass(frozen=True)
class Scores:
    """A map from points to their scores, in three steps.

    Heavy tails are drawn in, which gives the *tamed* points. Integers then go to their normal
    scores, and all is whitened.
    """

    tails: Tails
    lattice: Array  # (dim,) marks the integers
    cells: Margins
    centre: Array
    root: Array

    @classmethod
    def of(cls, x: Array, lattice: Array) -> "tuple[Scores, Array]":
        """With them come the scores of the draws `x`."""
        (n, dim), tails = x.shape, Tails.of(x, lattice)
        tamed = tails.forward(x)
        cells = fit_lattice(Sample(tamed, np.full(n, 1 / n), n), np.flatnonzero(lattice), GRID)
        covariance = np.atleast_2d(np.cov((u := cells.forward(tamed)[0]).T))
        own = np.diag(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        shrinkage = 1e-9 + np.clip(PER_DIM * dim / n - 1, 0, 1)
        root = np.linalg.cholesky(covariance + shrinkage * (own - covariance))
        scores = cls(tails, lattice, cells, u.mean(0), root)
        return scores, scores.of_tamed(tamed)

    def of_tamed(self, tamed: Array) -> Array:
        return np.linalg.solve(self.root, (self.cells.forward(tamed)[0] - self.centre).T).T

    def tamed(self, z: Array) -> tuple[Array, Array]:
        """The tamed points that have these scores, and the log Jacobian."""
        tamed = self.cells.inverse(self.centre + z @ self.root.T)
        return tamed, np.log(self.root.diagonal()).sum() - self.cells.forward(tamed)[1]

    def inverse(self, z: Array) -> tuple[Array, Array]:
        """The points that have these scores, and log |dx/dz|."""
        tamed, first = self.tamed(z)
        x, second = self.tails.inverse(tamed)
        return x, first + second


@dataclass(frozen=True)
class InScores:
    """A density of tamed points, as one of their scores."""

    density: Normalised
    scores: Scores

    def draw(self, n: int, rng: Generator) -> Array:
        return self.scores.of_tamed(self.density.draw(n, rng))

    def log_density(self, x: Array) -> Array:
        tamed, log_det = self.scores.tamed(x)
        return self.density.log_density(tamed) + log_det
