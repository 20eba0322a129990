"""Models with exact answers that have too many dimensions for a dense covariance matrix."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, mixture_answers

SIZE = 520


def counts():
    """Non-centred effects with one small Poisson count each, so that their posteriors are skewed.

    The exact answer comes from quadrature over each effect, and over their mean and scale.
    """
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0.5, 0.8, SIZE)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        pm.Poisson("y", pt.exp(mu + tau * pm.Normal("z", shape=SIZE)), observed=y)
    log_w, mu, tau = gauss_legendre_grid((0.1, 0.9), (0.4, 1.2), n=50)
    inner, z = gauss_legendre_grid((-8, 8), n=300)
    rates = np.exp(mu[:, None] + tau[:, None] * z)
    for value, repeats in zip(*np.unique(y, return_counts=True), strict=True):
        terms = inner + stats.norm.logpdf(z) + stats.poisson.logpmf(value, rates)
        log_w += repeats * special.logsumexp(terms, axis=1)
    log_w += stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)
    return Case(model, *mixture_answers(log_w, mu=(mu, 0.0), tau=(tau, 0.0)))


def _normal_field_case(model, y, variances, directions):
    """Return the case of a normal field that is observed as `y` with unit noise.

    The field's covariance has the eigenvectors `directions`, and the eigenvalues scale² ×
    `variances`.
    """
    log_w, scale = gauss_legendre_grid((0, 3), n=3000)
    own, scores = scale[:, None] ** 2 * variances, y @ directions
    log_w += stats.halfnorm.logpdf(scale) + stats.norm.logpdf(scores, 0, np.sqrt(1 + own)).sum(1)
    shares = own / (1 + own)
    last = (shares * scores) @ directions[-1], np.sqrt(shares @ directions[-1] ** 2)
    return Case(model, *mixture_answers(log_w, scale=(scale, 0.0), last=last))


def _observe_field(field, y):
    """Observe the field with unit noise, and record its last element as `last`."""
    pm.Deterministic("last", field[-1])
    pm.Normal("y", field, 1, observed=y)


def non_centred_walk():
    """A random walk that is written as a cumulative sum, so the data couple all its steps.

    The exact answer integrates the steps analytically, and their scale by quadrature.
    """
    rng, steps = np.random.default_rng(0), np.tri(SIZE)
    y = rng.normal(rng.normal(0, 0.3, SIZE).cumsum())
    with pm.Model() as model:
        _observe_field(pm.HalfNormal("scale") * pm.Normal("z", shape=SIZE).cumsum(), y)
    return _normal_field_case(model, y, *np.linalg.eigh(steps @ steps.T))


def unnormalised_effects():
    """Normal effects whose `CustomDist` omits the constant, so the prior's mass must be estimated.

    The exact answer integrates the effects analytically, and their scale by quadrature.
    """
    y = np.random.default_rng(0).normal(0, 1.4, SIZE)

    def logp(value, scale):
        return -((value / scale) ** 2) / 2 - pt.log(scale)

    with pm.Model() as model:
        _observe_field(pm.CustomDist("x", pm.HalfNormal("scale"), logp=logp, shape=SIZE), y)
    return _normal_field_case(model, y, np.ones(SIZE), np.eye(SIZE))


def ring_of_areas():
    """An ICAR field on a ring, whose soft constraint on the sum ties every area to every other.

    The exact answer integrates the field analytically, and its scale by quadrature.
    """
    ring = np.roll(np.eye(SIZE, dtype=int), 1, axis=1)
    ring += ring.T
    precision = 2 * np.eye(SIZE) - ring + 1 / (0.001 * SIZE) ** 2
    variances, directions = np.linalg.eigh(np.linalg.inv(precision))
    rng = np.random.default_rng(0)
    y = rng.normal(directions @ rng.normal(0, 0.3 * np.sqrt(variances)))
    with pm.Model() as model:
        _observe_field(pm.HalfNormal("scale") * pm.ICAR("x", W=ring), y)
    return _normal_field_case(model, y, variances, directions)
