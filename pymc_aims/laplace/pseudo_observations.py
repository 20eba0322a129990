"""Approximate the likelihood of a layer by one normal observation of each of its coordinates.

If these pseudo-observations are uninformative, the funnel's bijector whitens the prior, which is
the non-centred parametrisation. If they are precise, it hardly depends on the parents, which is the
centred one. Both ways of fitting them use existing points, and evaluate no likelihood.
"""

from typing import NamedTuple

import numpy as np

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array

# A precision may fall by at most this share in one Newton step, so that it stays positive.
MAX_PRECISION_DECREASE = 0.75
# The fixed number of Newton steps that maximise the pseudolikelihood.
N_NEWTON_STEPS = 12
# The ridge penalty, which keeps the regression solvable with fewer points than terms.
RIDGE = 1e-6


class PseudoObservations(NamedTuple):
    """The log likelihood `linear_terms` d − `precisions` d² / 2, where d = x − `centres`.

    Each field has the shape (k,).
    """

    centres: Array
    linear_terms: Array
    precisions: Array


def fit_by_pseudolikelihood(
    sample: WeightedSample, columns: Array, prior_grads: Array, prior_precisions: Array
) -> PseudoObservations:
    """Return the observations that make each of the `columns` most likely, given all the others.

    `prior_grads` and `prior_precisions`, each (n, k), are the log prior's gradient and its
    precision's diagonal at the sample's points. Each column has its own concave problem in two
    parameters, which Newton's method solves.
    """
    weights, values = sample.weights, sample.x[:, columns]
    prior_precisions = np.nan_to_num(np.abs(prior_precisions), nan=1.0).clip(1e-200, 1e200)
    prior_grads = np.nan_to_num(prior_grads)
    centres = weights @ values
    d = values - centres
    precisions = 1 / (weights @ d**2 + 1e-200)
    linear_terms = np.zeros_like(precisions)
    for _ in range(N_NEWTON_STEPS):
        # The normal distribution of each coordinate given the others, at each point.
        variances = 1 / (prior_precisions + precisions)
        means = d + (prior_grads + linear_terms - precisions * d) * variances
        # The objective's gradient, and its negative Hessian [[a, b], [b, c]].
        grad_linear = weights @ (d - means)
        grad_precision = weights @ (variances - (d - means) * (d + means)) / 2
        a = weights @ variances
        b = -weights @ (means * variances)
        c = weights @ (variances * (means**2 + variances / 2))
        step = np.nan_to_num((a * grad_precision - b * grad_linear) / (a * c - b * b))
        step = np.maximum(step, -MAX_PRECISION_DECREASE * precisions)
        precisions = precisions + step
        linear_terms = linear_terms + (grad_linear - b * step) / a
    return PseudoObservations(centres, linear_terms, precisions)


def fit_by_regression(
    sample: WeightedSample, columns: Array, log_like: Array
) -> PseudoObservations:
    """Return the observations from a regression of `log_like` on every coordinate and its square.

    This suits a prior that couples neighbours tightly, because the positions of the points then say
    little about each coordinate's own observation.
    """
    standardised, mean, scale = sample.standardised()
    design = np.column_stack([standardised, (1 - standardised**2) / 2])
    weighted = design.T * sample.weights
    gram = weighted @ design + RIDGE * np.eye(design.shape[1])
    coefficients = np.linalg.solve(gram, weighted @ (log_like - sample.weights @ log_like))
    linear, quadratic = np.split(coefficients, 2)
    return PseudoObservations(
        mean[columns], (linear / scale)[columns], (quadratic.clip(0) / scale**2)[columns]
    )
