"""Fit a mixture with given components to weighted points, by expectation-maximisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.mixture import Mixture, lightest_tails, log_t_constant, offsets
from pymc_aims.proposals.whitening import whitening
from pymc_aims.utils.arrays import Array

MIN_POINTS = 6.0  # effective points under which a component's spread means nothing
COMPONENT_COST = 3.0  # parameters charged for a weight, and for the freedom to pick the points
PENALTY = 1.2  # per parameter; a little over Akaike's 1, as effective sizes are estimates
HEAVY_TAILS = (3.0, 5.0, 8.0, 13.0, 22.0, 40.0, 80.0)  # degrees of freedom to choose from
DISTINCT = 0.8  # share of the lightest tails' degrees, under which a choice differs from those
RESCALINGS = 3  # steps towards the scale that suits each choice


class MixtureFit(NamedTuple):
    """A mixture, and how it explains the sample that it was fitted to."""

    mixture: Mixture
    parameters: float
    log_density: Array  # (n,)
    responsibilities: Array  # (components, n)
    distances: Array  # (components, n)
    score: float  # the mean log density to expect on new points


def _maximise(
    sample: WeightedSample, responsibilities: Array, precisions: Array | None, df: float
) -> tuple[Mixture, float]:
    """The M step. The t's latent `precisions` discount outliers."""
    x, weights, size = sample
    held = responsibilities * weights
    mass = held.sum(1)
    sizes = size * (weights @ weights) * mass**2 / (held @ weights + 1e-300)
    keep = (sizes >= MIN_POINTS) | (sizes == sizes.max())
    held = (held if precisions is None else held * precisions)[keep]
    held /= held.sum(1, keepdims=True)
    means, dim = held @ x, x.shape[1]
    covariances = np.zeros((len(means), dim, dim))
    for components, points, centred in offsets(x, means):
        covariances[components] += (centred * held[components, None, points]) @ centred.mT
    parameters = 0.0
    for k, points in enumerate(sizes[keep]):
        covariances[k].flat[:: dim + 1] += (1e-14 * means[k]) ** 2 + 1e-200  # rounding error
        covariances[k], used = whitening(covariances[k], points)
        parameters += (used + COMPONENT_COST) * (1 + MIN_POINTS / points)
    return Mixture(mass[keep] / mass[keep].sum(), means, covariances, df), parameters


def _expect(
    sample: WeightedSample, mixture: Mixture, parameters: float, distances: Array
) -> MixtureFit:
    log_density, responsibilities = mixture.assign(distances)
    score = sample.weights @ log_density - PENALTY * parameters / sample.size
    return MixtureFit(mixture, parameters, log_density, responsibilities, distances, float(score))


def em(sample: WeightedSample, start: Array | MixtureFit, iterations: int) -> MixtureFit:
    """Improve on a fit, or on responsibilities (components, n). Starved components drop out."""
    dim = sample.x.shape[1]
    fit = start
    for _ in range(iterations):
        if isinstance(fit, MixtureFit):
            df = fit.mixture.df
            step = _maximise(sample, fit.responsibilities, (df + dim) / (df + fit.distances), df)
        else:
            step = _maximise(sample, fit, None, lightest_tails(dim))
        fit = _expect(sample, *step, step[0].distances(sample.x))
    assert isinstance(fit, MixtureFit)
    return fit


def with_best_tails(sample: WeightedSample, fit: MixtureFit) -> MixtureFit:
    """Choose the degrees of freedom, with the common scale that suits them."""
    mixture, weights, dim = fit.mixture, sample.weights, fit.mixture.dim
    own = np.take_along_axis(fit.distances, fit.responsibilities.argmax(0)[None], 0)[0]
    best, scale = (-np.inf, mixture.df, 1.0), 1.0
    lightest = lightest_tails(dim)
    for df in (lightest, *(df for df in reversed(HEAVY_TAILS) if df < DISTINCT * lightest)):
        for _ in range(RESCALINGS):
            discounted = weights / (df + own / scale)
            scale = max(discounted @ own / (dim * discounted.sum()), 1e-12)
        score = log_t_constant(df, dim) - dim / 2 * np.log(scale)
        score -= (df + dim) / 2 * (weights @ np.log1p(own / (scale * df)))
        if score < best[0]:
            break
        best = (score, df, scale)
    _, df, scale = best
    scale *= 1 + 2 * fit.parameters / (dim * sample.size)  # new points lie further out
    rescaled = replace(mixture, whitenings=mixture.whitenings / np.sqrt(scale), df=df)
    return _expect(sample, rescaled, fit.parameters, fit.distances / scale)
