"""Fit a density to weighted points, with no more work than the target calls for.

The target's own log density is known at the points, so a fit's error can be read off: it is the
variance of their difference. The fit grows richer only while that error is large.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.arrays import Array
from pymc_aims.reference.components import one_hot, restructured
from pymc_aims.reference.density import Density, warped
from pymc_aims.reference.em import PENALTY, Fit, em, with_best_tails
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps import Structure, Warp, fit_warps

GOOD_ENOUGH = 0.15  # error at which about 85% of the draws are effective
EVEN_SHARE = 0.1  # of the weight is spread evenly, so that a small mode is not forgotten


class Fitted(NamedTuple):
    """The best density found, and where the next fit should start."""

    density: Density
    parameters: float
    plain: Density  # the best without warps


def misfit(sample: Sample, log_target: Array, log_density: Array) -> float:
    """The variance of log(target / density) under the target."""
    errors = log_target - log_density
    return float(sample.weights @ np.minimum((errors - sample.weights @ errors) ** 2, 1e100))


def _floored(fit: Fit, warps: tuple[Warp, ...] = ()) -> Density:
    weights = (1 - EVEN_SHARE) * fit.mixture.weights + EVEN_SHARE / len(fit.mixture)
    return Density(replace(fit.mixture, weights=weights), warps)


def _fit_mixture(
    sample: Sample, log_target: Array, starts: list[Array], thorough: bool, rng: Generator
) -> Fit:
    fit = max((em(sample, one_hot(labels), 2) for labels in starts), key=lambda fit: fit.score)
    noise = fit.parameters / sample.size
    crude = misfit(sample, log_target, fit.log_density) > GOOD_ENOUGH + noise
    lavish = len(fit.mixture) > 1 and noise > GOOD_ENOUGH
    if thorough and (crude or lavish):
        fit = restructured(sample, fit, rng)
    return with_best_tails(sample, fit)


def fit_density(
    sample: Sample,
    log_target: Array,
    structure: Structure,
    plain_starts: list[Array],
    warped_start: Array,
    rng: Generator,
) -> Fitted:
    """Fit a mixture with and without warps, and keep the better.

    `log_target` (n,) may be unnormalised. The starts are labels (n,) that group the points.
    """
    # In a funnel, components are a slow and poor substitute for the warp that is sure to come.
    funnel = structure.hierarchy is not None
    fit = _fit_mixture(sample, log_target, plain_starts, not funnel, rng)
    plain = _floored(fit)
    unwarped = Fitted(plain, fit.parameters, plain)
    if not funnel and misfit(sample, log_target, fit.log_density) < GOOD_ENOUGH:
        return unwarped
    warps = fit_warps(sample, structure)
    if not warps:
        return unwarped
    z, log_det = warped(warps, sample.x)
    starts = [warped_start, *([np.zeros(len(z))] if warped_start.any() else [])]
    bent = _fit_mixture(sample.moved(z), log_target - log_det, starts, True, rng)
    extra = sum(warp.parameters for warp in warps)
    if bent.score + sample.weights @ log_det - PENALTY * extra / sample.size > fit.score:
        return Fitted(_floored(bent, warps), bent.parameters + extra, plain)
    return unwarped
