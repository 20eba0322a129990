"""Models with more dimensions than a dense matrix may have, and their exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from example_models.case import Case
from example_models.shapes import _grid, _mix

SIZE = 520


def counts():
    """Effects under one small count each, so that their posteriors are skewed."""
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0.5, 0.8, SIZE)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        pm.Poisson("y", pt.exp(mu + tau * pm.Normal("z", shape=SIZE)), observed=y)
    log_w, mu, tau = _grid((0.1, 0.9), (0.4, 1.2), n=50)
    inner, z = _grid((-8, 8), n=300)
    rates = np.exp(mu[:, None] + tau[:, None] * z)
    for value, repeats in zip(*np.unique(y, return_counts=True), strict=True):
        terms = inner + stats.norm.logpdf(z) + stats.poisson.logpmf(value, rates)
        log_w += repeats * special.logsumexp(terms, axis=1)
    log_w += stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)
    return Case(model, *_mix(log_w, mu=(mu, 0.0), tau=(tau, 0.0)))


def _field(model, y, variances, directions):
    """y is a field under unit noise, whose variance along each direction goes with scale²."""
    log_w, scale = _grid((0, 3), n=3000)
    own, scores = scale[:, None] ** 2 * variances, y @ directions
    log_w += stats.halfnorm.logpdf(scale) + stats.norm.logpdf(scores, 0, np.sqrt(1 + own)).sum(1)
    shares = own / (1 + own)
    last = (shares * scores) @ directions[-1], np.sqrt(shares @ directions[-1] ** 2)
    return Case(model, *_mix(log_w, scale=(scale, 0.0), last=last))


def _observed(field, y):
    pm.Deterministic("last", field[-1])
    pm.Normal("y", field, 1, observed=y)


def non_centred_walk():
    rng, steps = np.random.default_rng(0), np.tri(SIZE)
    y = rng.normal(rng.normal(0, 0.3, SIZE).cumsum())
    with pm.Model() as model:
        _observed(pm.HalfNormal("scale") * pm.Normal("z", shape=SIZE).cumsum(), y)
    return _field(model, y, *np.linalg.eigh(steps @ steps.T))


def unnormalised_effects():
    """The prior lacks its constant, whose mass must be measured."""
    y = np.random.default_rng(0).normal(0, 1.4, SIZE)

    def logp(value, scale):
        return -((value / scale) ** 2) / 2 - pt.log(scale)

    with pm.Model() as model:
        _observed(pm.CustomDist("x", pm.HalfNormal("scale"), logp=logp, shape=SIZE), y)
    return _field(model, y, np.ones(SIZE), np.eye(SIZE))


def ring_of_areas():
    """ICAR, whose soft constraint ties every area to every other."""
    ring = np.roll(np.eye(SIZE, dtype=int), 1, axis=1)
    ring += ring.T
    precision = 2 * np.eye(SIZE) - ring + 1 / (0.001 * SIZE) ** 2
    variances, directions = np.linalg.eigh(np.linalg.inv(precision))
    rng = np.random.default_rng(0)
    y = rng.normal(directions @ rng.normal(0, 0.3 * np.sqrt(variances)))
    with pm.Model() as model:
        _observed(pm.HalfNormal("scale") * pm.ICAR("x", W=ring), y)
    return _field(model, y, variances, directions)
