"""Coordinates in which a density is roughly standard normal, from its draws."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import lambertw, ndtr

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.marginal import Margins, fit_discrete
from pymc_aims.utils.arrays import Array

# With fewer draws than this for each dimension, correlations are mostly noise, and are shrunk.
DRAWS_PER_DIM = 10
# The normal scores at which the map of an integer is fixed. They reach beyond all draws.
GRID = np.linspace(-4.5, 4.5, 73)
# The normal scores whose quantiles are compared, to measure how heavy a tail is.
NEAR, FAR = 0.7, 2.5
# Tukey's h from which a tail counts as heavy. Student's t with 8 degrees of freedom has about this.
HEAVY = 0.08


@dataclass(frozen=True)
class Tails:
    """Tukey's map x = `median` + `scale` u exp(h u² / 2), which gives a normal u power tails."""

    median: Array
    scale: Array
    h: Array

    @classmethod
    def of(cls, x: Array, discrete: Array) -> "Tails":
        """Fit the map to draws. It leaves integers, and variables with light tails, as they are."""
        median, scores = np.median(x, 0), np.array([[-NEAR, NEAR], [-FAR, FAR]])
        near, far = (np.quantile(x, ndtr(scores), axis=0) - median) / scores[..., None]
        h = np.nan_to_num(2 * np.log(far / near).min(0) / (FAR**2 - NEAR**2), posinf=0, neginf=0)
        heavy = (h > HEAVY) & ~discrete
        return cls(median * heavy, np.where(heavy, near.mean(0), 1), h * heavy)

    def forward(self, x: Array) -> Array:
        u, own = (x - self.median) / self.scale, self.h > 0
        u[:, own] *= np.exp(-lambertw(self.h[own] * u[:, own] ** 2).real / 2)
        return u

    def inverse(self, u: Array) -> tuple[Array, Array]:
        """Return x, and log |dx/du|."""
        squares = self.h * u**2
        log_det = (np.log(self.scale) + squares / 2 + np.log1p(squares)).sum(1)
        return self.median + self.scale * u * np.exp(squares / 2), log_det


@dataclass(frozen=True)
class NormalScores:
    """A map from points x to their scores z, which changes only the marked `columns`.

    It has three steps. Tukey's map removes heavy tails, which gives the *Gaussianised* points.
    Integers then go to their normal scores, and finally all is whitened.
    """

    columns: Array
    tails: Tails
    cells: Margins
    centre: Array
    root: Array

    @classmethod
    def of(cls, x: Array, discrete: Array, standard: Array) -> "NormalScores":
        """Fit the map to the draws `x`. The `standard` columns are their own scores."""
        x, discrete = x[:, ~standard], discrete[~standard]
        (n, dim), tails = x.shape, Tails.of(x, discrete)
        light = tails.forward(x)
        cells = fit_discrete(
            WeightedSample(light, np.full(n, 1 / n), n), np.flatnonzero(discrete), GRID
        )
        u = cells.forward(light)[0]
        covariance = (u - u.mean(0)).T @ (u - u.mean(0)) / n
        own = np.diag(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        distinct = 1 + (np.diff(x, axis=0) != 0).any(1).sum()
        shrinkage = 1e-9 + np.clip(DRAWS_PER_DIM * dim / distinct - 1, 0, 1)
        root = np.linalg.cholesky(covariance + shrinkage * (own - covariance))
        return cls(~standard, tails, cells, u.mean(0), root)

    @classmethod
    def linear(cls, columns: Array, centre: Array, root: Array) -> "NormalScores":
        """Return the map x = `centre` + `root` z of the `columns`. `root` is lower triangular."""
        zeros = np.zeros(len(centre))
        cells = fit_discrete(WeightedSample(centre[None], np.ones(1), 1), np.empty(0, int), GRID)
        return cls(columns, Tails(zeros, zeros + 1, zeros), cells, centre, root)

    def _with(self, points: Array, values: Array) -> Array:
        points = points.copy()
        points[:, self.columns] = values
        return points

    def forward(self, x: Array) -> Array:
        """Return the scores of the points `x`."""
        return self.of_gaussianised(self._with(x, self.tails.forward(x[:, self.columns])))

    def of_gaussianised(self, points: Array) -> Array:
        u = self.cells.forward(points[:, self.columns])[0] - self.centre
        return self._with(
            points, solve_triangular(self.root, u.T, lower=True, check_finite=False).T
        )

    def gaussianised(self, z: Array) -> tuple[Array, Array]:
        """Return the Gaussianised points that have these scores, and the log Jacobian."""
        own = self.cells.inverse(self.centre + z[:, self.columns] @ self.root.T)
        return self._with(z, own), np.log(self.root.diagonal()).sum() - self.cells.forward(own)[1]

    def inverse(self, z: Array) -> tuple[Array, Array]:
        """Return the points that have these scores, and log |dx/dz|."""
        points, first = self.gaussianised(z)
        own, second = self.tails.inverse(points[:, self.columns])
        return self._with(points, own), first + second
