"""Proposal densities for the scores of an event's points, and estimates from their draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp
from scipy.stats import norm

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath, NormalisedDensity
from pymc_aims.core.target import FunctionTarget
from pymc_aims.rare.event import Trials
from pymc_aims.rare.scores import NormalScores
from pymc_aims.samplers.proposal_fitting import proposal_for
from pymc_aims.utils.arrays import Array, normalised, or_impossible


@dataclass(frozen=True)
class Blend:
    """A mixture of densities."""

    parts: Sequence[NormalisedDensity]
    shares: Array

    def draw(self, n: int, rng: Generator) -> Array:
        pairs = zip(self.parts, rng.multinomial(n, self.shares), strict=True)
        return np.vstack([part.draw(count, rng) for part, count in pairs if count])

    def log_density(self, x: Array) -> Array:
        terms = [or_impossible(part.log_density(x)) for part in self.parts]
        return logsumexp(terms, 0, self.shares[:, None])


@dataclass(frozen=True)
class OfGaussianised:
    """The density of the scores of Gaussianised points that follow `density`."""

    density: NormalisedDensity
    scores: NormalScores

    def draw(self, n: int, rng: Generator) -> Array:
        return self.scores.of_gaussianised(self.density.draw(n, rng))

    def log_density(self, x: Array) -> Array:
        points, log_det = self.scores.gaussianised(x)
        return self.density.log_density(points) + log_det


@dataclass(frozen=True)
class OfPoints:
    """The density of the scores of points that follow `density`."""

    density: NormalisedDensity
    scores: NormalScores

    def draw(self, n: int, rng: Generator) -> Array:
        return self.scores.forward(self.density.draw(n, rng))

    def log_density(self, x: Array) -> Array:
        points, log_det = self.scores.inverse(x)
        return self.density.log_density(points) + log_det


@dataclass(frozen=True)
class Padded:
    """A `density` of the marked `columns`, times standard normals for the other columns."""

    density: NormalisedDensity
    columns: Array

    def draw(self, n: int, rng: Generator) -> Array:
        x = rng.standard_normal((n, len(self.columns)))
        x[:, self.columns] = self.density.draw(n, rng)
        return x

    def log_density(self, x: Array) -> Array:
        others = norm.logpdf(x[:, ~self.columns]).sum(1)
        return self.density.log_density(x[:, self.columns]) + others


def particles(x: Array, log_weights: Array, size: float) -> Particles:
    """Return weighted points, worth `size` independent ones, in the form that is fitted."""
    return Particles.of(Points.of(x, np.zeros(len(x)), np.zeros(len(x))), log_weights, size)


def fitted(
    pool: Particles, scores: NormalScores, discrete: Array, rng: Generator
) -> NormalisedDensity:
    """Fit the sampler's own independence proposal to the weighted scores in `pool`."""
    target = FunctionTarget.of_density(len(discrete), lambda x: np.zeros(len(x)))
    path = CountedPath(replace(target, discrete=discrete))
    points = particles(scores.gaussianised(pool.sample.x)[0], pool.log_weights, pool.size)
    return OfGaussianised(proposal_for(points, path, rng).without_start(), scores)


def log_mean(log_weights: Array) -> tuple[float, float]:
    """Return the log of the mean weight, and its standard error."""
    if log_weights.max() == -np.inf:
        return -np.inf, np.inf
    n = len(log_weights)
    se = np.linalg.norm(normalised(log_weights) - 1 / n)
    return float(logsumexp(log_weights) - np.log(n)), float(se)


def ratio(
    samples: Sequence[tuple[NormalisedDensity, Trials]], inside: Array
) -> tuple[float, float]:
    """Estimate the share of an unnormalised density's mass that is in a set, with its error.

    `samples` pairs each proposal with its draws, and `inside` marks those in the set, over all
    samples in turn. Each draw is weighted by the mixture of the proposals (Veach and Guibas, 1995).
    The set and the whole are then measured by the same draws, so the share is at most one.
    """
    sizes = np.array([len(trials.z) for _, trials in samples])
    mixture = Blend([proposal for proposal, _ in samples], sizes / sizes.sum())
    pooled = Trials.join([trials for _, trials in samples])
    weights = normalised(or_impossible(pooled.logp - mixture.log_density(pooled.z)))
    share = min(float(weights @ inside), 1.0)
    residuals = np.split(weights * (inside - share), sizes.cumsum()[:-1])
    return share, float(np.sqrt(sum(len(each) * each.var() for each in residuals)))
