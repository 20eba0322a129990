"""Fit a Student-t mixture to weighted points by expectation-maximisation (EM).

The *responsibility* of a component for a point is the probability that the component drew it. The
E step computes the responsibilities, and the M step fits each component to the points that it is
responsible for. EM can drop a component but never adds one; `components.py` does that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.mixture import (
    Mixture,
    centred_batches,
    log_t_normalising_constant,
    max_degrees_of_freedom,
)
from pymc_aims.proposals.whitening import estimate_whitening
from pymc_aims.utils.arrays import Array

# A component needs this effective number of points. With fewer, its covariance is mostly noise.
MIN_COMPONENT_SIZE = 6.0
# Each component is charged this many extra parameters, for its weight and for its freedom to choose
# which points it covers.
EXTRA_PARAMETERS_PER_COMPONENT = 3.0
# Each parameter lowers a fit's score by this number divided by the effective sample size. Akaike's
# criterion has 1. The value is a little larger because effective sizes are only estimates.
PARAMETER_PENALTY = 1.2
# EM starts with `max_degrees_of_freedom(dim)` degrees of freedom. These are tried afterwards.
DF_CHOICES = (3.0, 5.0, 8.0, 13.0, 22.0, 40.0, 80.0)
# A choice is tried only if it is below this fraction of that maximum, so that it clearly differs.
MAX_DF_FRACTION = 0.8
# The scale that suits each choice of degrees of freedom is found by this many fixed-point steps.
SCALE_ITERATIONS = 3


class MixtureFit(NamedTuple):
    """A mixture, with its values at the n points that it was fitted to."""

    mixture: Mixture
    parameters: float  # The effective number of parameters, which the score is penalised for.
    log_density: Array  # (n,)
    responsibilities: Array  # (components, n)
    distances: Array  # (components, n): squared Mahalanobis distances.
    score: float  # The mean log density to expect on new points.


def _m_step(
    sample: WeightedSample, responsibilities: Array, precisions: Array | None, df: float
) -> tuple[Mixture, float]:
    """Return the mixture fitted to these responsibilities, and its effective number of parameters.

    A Student-t variable is a normal variable with a random precision. `precisions` (components, n)
    holds the expected precision of each point, which gives outliers less weight. If it is None, the
    components are fitted as normals would be. Components with too few points are dropped, but the
    largest is always kept.
    """
    x, weights, size = sample
    dim = x.shape[1]
    point_weights = responsibilities * weights
    masses = point_weights.sum(1)
    # A component's effective size is (Σ γᵢwᵢ)² / Σ γᵢwᵢ², for responsibilities γ and weights w.
    # The factor size × Σ wᵢ² discounts it for correlation between points, as in the whole sample.
    effective_sizes = size * (weights @ weights) * masses**2 / (point_weights @ weights + 1e-300)
    keep = (effective_sizes >= MIN_COMPONENT_SIZE) | (effective_sizes == effective_sizes.max())

    if precisions is not None:
        point_weights = point_weights * precisions
    point_weights = point_weights[keep]
    point_weights /= point_weights.sum(1, keepdims=True)
    means = point_weights @ x
    covariances = np.zeros((len(means), dim, dim))
    for components, points, centred in centred_batches(x, means):
        covariances[components] += (centred * point_weights[components, None, points]) @ centred.mT

    whitenings = np.empty_like(covariances)
    parameters = 0.0
    for k, component_size in enumerate(effective_sizes[keep]):
        # Keep each variance positive, and above the rounding error of the mean.
        covariances[k].flat[:: dim + 1] += (1e-14 * means[k]) ** 2 + 1e-200
        whitenings[k], component_parameters = estimate_whitening(covariances[k], component_size)
        # A component with few points overfits more, so it is charged more for each parameter.
        small_sample_factor = 1 + MIN_COMPONENT_SIZE / component_size
        parameters += (component_parameters + EXTRA_PARAMETERS_PER_COMPONENT) * small_sample_factor
    return Mixture(masses[keep] / masses[keep].sum(), means, whitenings, df), parameters


def _e_step(
    sample: WeightedSample, mixture: Mixture, parameters: float, distances: Array
) -> MixtureFit:
    """Return the mixture with its responsibilities and score, given the points' `distances`."""
    log_density, responsibilities = mixture.log_density_and_responsibilities(distances)
    score = sample.weights @ log_density - PARAMETER_PENALTY * parameters / sample.size
    return MixtureFit(mixture, parameters, log_density, responsibilities, distances, float(score))


def run_em(sample: WeightedSample, initial: Array | MixtureFit, iterations: int) -> MixtureFit:
    """Return the fit after one or more iterations of EM, with the degrees of freedom held fixed.

    `initial` is either an earlier fit to the same sample, or responsibilities (components, n). The
    result has fewer components than `initial` if some had too few points.
    """
    dim = sample.x.shape[1]
    fit = initial
    for _ in range(iterations):
        if isinstance(fit, MixtureFit):
            df = fit.mixture.df
            precisions = (df + dim) / (df + fit.distances)
            mixture, parameters = _m_step(sample, fit.responsibilities, precisions, df)
        else:
            mixture, parameters = _m_step(sample, fit, None, max_degrees_of_freedom(dim))
        fit = _e_step(sample, mixture, parameters, mixture.squared_distances(sample.x))
    assert isinstance(fit, MixtureFit)
    return fit


def fit_degrees_of_freedom(sample: WeightedSample, fit: MixtureFit) -> MixtureFit:
    """Return the fit with the degrees of freedom that give the sample the highest likelihood.

    For each choice, one factor that multiplies all the components' scale matrices is fitted too.
    Each point counts towards its most responsible component only. The choices are tried from light
    tails to heavy ones, until the likelihood falls.
    """
    mixture, weights = fit.mixture, sample.weights
    dim = mixture.dim
    distances = np.take_along_axis(fit.distances, fit.responsibilities.argmax(0)[None], 0)[0]
    max_df = max_degrees_of_freedom(dim)
    choices = [max_df, *(df for df in reversed(DF_CHOICES) if df < MAX_DF_FRACTION * max_df)]

    best_log_like, best_df, best_scale = -np.inf, mixture.df, 1.0
    scale = 1.0
    for df in choices:
        for _ in range(SCALE_ITERATIONS):
            robust_weights = weights / (df + distances / scale)
            scale = max(robust_weights @ distances / (dim * robust_weights.sum()), 1e-12)
        log_like = log_t_normalising_constant(df, dim) - dim / 2 * np.log(scale)
        log_like -= (df + dim) / 2 * (weights @ np.log1p(distances / (scale * df)))
        if log_like < best_log_like:
            break
        best_log_like, best_df, best_scale = log_like, df, scale

    # New points lie further from the components than the points that they were fitted to.
    best_scale *= 1 + 2 * fit.parameters / (dim * sample.size)
    rescaled = replace(mixture, whitenings=mixture.whitenings / np.sqrt(best_scale), df=best_df)
    return _e_step(sample, rescaled, fit.parameters, fit.distances / best_scale)
