"""Latent Gaussian models with exact answers. Under normal data, those take only a grid."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import linalg, special, stats

from example_models.case import Case
from example_models.shapes import _grid, _mix


def recursion(rho, shocks):
    def step(shock, last, rho):
        return rho * last + shock

    return pytensor.scan(step, shocks, pt.zeros(()), rho, return_updates=False)


def lattice(side, rng):
    """Its adjacency matrix, with the cells in no order."""
    chain, order = np.eye(side, k=1, dtype=int), rng.permutation(side**2)
    adjacency = np.kron(chain, np.eye(side, dtype=int)) + np.kron(np.eye(side, dtype=int), chain)
    return (adjacency + adjacency.T)[np.ix_(order, order)]


def _scaled(covariance, build, other=None):
    """Data under unit noise, of a field that has this `covariance` times the square of `scale`.

    `build` makes the field from the scale, and from a parameter on the range `other`, if any.
    """
    rng, low_high = np.random.default_rng(0), other or (0, 1)
    variances, axes = linalg.eigh(covariance(np.mean(low_high)))
    y = rng.normal(axes @ rng.normal(0, 0.7 * np.sqrt(variances.clip(0))))
    with pm.Model() as model:
        field = build(pm.HalfNormal("scale"), *[pm.Uniform("other", *other)] if other else [])
        pm.Normal("y", field, 1, observed=y)
    log_w, scale = _grid((0, 4), n=1500)
    (log_shares, others), rows = _grid(low_high, n=60 if other else 1), []
    for each in others:
        variances, axes = linalg.eigh(covariance(each))
        spreads = np.sqrt(1 + scale[:, None] ** 2 * variances.clip(0))
        rows.append(stats.norm.logpdf(y @ axes, 0, spreads).sum(1))
    log_w = rows + log_w + stats.halfnorm.logpdf(scale) + log_shares[:, None]
    log_w = log_w.ravel() - np.log(np.ptp(low_high))
    moments = {"scale": (np.tile(scale, len(others)), 0.0)}
    moments |= {"other": (others.repeat(len(scale)), 0.0)} if other else {}
    return Case(model, *_mix(log_w, **moments))


def crossed(first=300, second=200, rows=1500):
    rng = np.random.default_rng(1)
    i, j = rng.integers(first, size=rows), rng.integers(second, size=rows)

    def build(scale):
        centred = pm.Normal("b", 0, scale, shape=second)
        return scale * pm.Normal("a", shape=first)[i] + centred[j]

    return _scaled(lambda _: 1.0 * np.equal.outer(i, i) + np.equal.outer(j, j), build)


def zero_sum(levels=600):
    def build(scale):
        return pm.ZeroSumNormal("a", scale, shape=levels)

    return _scaled(lambda _: np.eye(levels) - 1 / levels, build)


def non_centred_autoregression(steps=550):
    def covariance(rho):
        root = np.tril(rho ** np.abs(np.subtract.outer(np.r_[:steps], np.r_[:steps])))
        return root @ root.T

    def build(scale, rho):
        return recursion(rho, scale * pm.Normal("z", shape=steps))

    return _scaled(covariance, build, (0.6, 1.0))


def gaussian_process(points=60):
    x = np.random.default_rng(1).uniform(0, 30, (points, 1))

    def covariance(length):
        return np.exp(-(((x - x.T) / length) ** 2) / 2) + 1e-6 * np.eye(points)

    def build(scale, length):
        return scale * pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, length)).prior("f", x)

    return _scaled(covariance, build, (0.5, 4.0))


def intrinsic_field(side=24):
    adjacency = lattice(side, np.random.default_rng(1))
    precision = np.diag(adjacency.sum(1)) - adjacency + 1 / (0.001 * side**2) ** 2
    inverse = np.linalg.inv(precision)
    return _scaled(lambda _: inverse, lambda scale: scale * pm.ICAR("x", W=adjacency))


def proper_field(side=7):
    adjacency = lattice(side, np.random.default_rng(1))

    def build(scale, alpha):
        return pm.CAR("x", np.zeros(side**2), adjacency, alpha, scale**-2)

    degrees = np.diag(adjacency.sum(1))
    return _scaled(lambda alpha: np.linalg.inv(degrees - alpha * adjacency), build, (0.0, 0.99))


def _grouped(log_density, observe, draw, groups=80, each=5):
    """Independent effects, each of which is integrated on a grid."""
    rng = np.random.default_rng(2)
    y = draw(rng, rng.normal(0, 0.8, (groups, 1)) * np.ones(each))
    with pm.Model() as model:
        observe(pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=groups)[:, None], y)
    (log_w, scale), (inner, effect) = _grid((0.2, 2), n=200), _grid((-9, 9), n=3000)
    fits = log_density(y[..., None], effect).sum(1) + inner
    priors = stats.norm.logpdf(effect, 0, scale[:, None])
    log_w += stats.halfnorm.logpdf(scale) + sum(special.logsumexp(f + priors, 1) for f in fits)
    return Case(model, *_mix(log_w, scale=(scale, 0.0)))


def kinked_likelihood():
    return _grouped(
        stats.laplace.logpdf,
        lambda mean, y: pm.Laplace("y", mean, 1, observed=y),
        lambda rng, mean: rng.laplace(mean),
    )


def heavy_tailed_likelihood():
    return _grouped(
        lambda y, mean: stats.t.logpdf(y, 5, mean),
        lambda mean, y: pm.StudentT("y", 5, mu=mean, sigma=1, observed=y),
        lambda rng, mean: mean + rng.standard_t(5, mean.shape),
    )


def binary_pairs():
    return _grouped(
        lambda y, mean: special.log_expit((2 * y - 1) * mean),
        lambda mean, y: pm.Bernoulli("y", logit_p=mean, observed=y),
        lambda rng, mean: rng.binomial(1, special.expit(mean)),
        groups=400,
        each=3,
    )


def field_with_no_hyperparameters(size=520):
    """Counts of independent cells, under a covariance that is written as if it were dense."""
    y = np.random.default_rng(3).poisson(1.5, size)
    with pm.Model() as model:
        field = pm.MvNormal("field", np.zeros(size), np.eye(size))
        pm.Deterministic("first", field[0])
        pm.Poisson("y", pt.exp(field), observed=y)
    log_w, x = _grid((-8, 8), n=2000)
    terms = log_w + stats.norm.logpdf(x) + stats.poisson.logpmf(y[:, None], np.exp(x))
    return Case(model, special.logsumexp(terms, 1).sum(), _mix(terms[0], first=(x, 0.0))[1])
