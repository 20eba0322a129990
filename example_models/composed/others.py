"""Blocks that hinder a search for modes: many variables, funnels, integers, kinks and edges."""

from dataclasses import replace

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.compile.ops import wrap_py
from pytensor.tensor import dvector
from scipy import stats

from example_models.composed.answers import Answer, Block, on_grid


def change_point(rng: Generator) -> Answer:
    """An integer change point in 40 counts, with an unknown rate on each side.

    The exact answer integrates the conjugate rates analytically, and sums over the change point.
    """
    y = rng.poisson(np.where(np.arange(40) < rng.integers(8, 32), 3.0, rng.uniform(1, 6)))
    rates, when = pm.Gamma("rates", 2, 0.5, shape=2), pm.DiscreteUniform("when", 1, 39)
    pm.Poisson("y", pm.math.where(np.arange(40) < when, rates[0], rates[1]), observed=y)

    def segment(counts: np.ndarray) -> float:
        """Return the log marginal likelihood of counts that share one rate."""
        n, total = len(counts), counts.sum()
        shares = stats.multinomial.logpmf(counts, total, np.full(n, 1 / n)) if total else 0.0
        return stats.nbinom.logpmf(total, 2, 0.5 / (0.5 + n)) + shares

    g = np.arange(1, 40)
    return on_grid("when", g, np.array([segment(y[:k]) + segment(y[k:]) for k in g]) - np.log(39))


def _hierarchy(rng: Generator, groups: int) -> Answer:
    """Add a centred hierarchy with this many groups, and return the answer for its scale."""
    y = rng.normal(0, np.hypot(rng.uniform(0, 1.5), 1), groups)
    pm.Normal("y", pm.Normal("effects", 0, pm.HalfNormal("tau", 1), shape=groups), 1, observed=y)
    g = np.arange(0.0005, 6, 0.001)
    log_like = stats.norm.logpdf(y[:, None], 0, np.hypot(g, 1)).sum(0)
    return on_grid("tau", g, stats.halfnorm.logpdf(g) + log_like)


def few_groups(rng: Generator) -> Answer:
    """A centred hierarchy of 4 to 9 groups, which forms a funnel.

    The exact answer integrates the effects analytically, and their scale on a grid.
    """
    return _hierarchy(rng, int(rng.integers(4, 10)))


def many_groups(rng: Generator) -> Answer:
    """A centred hierarchy that is large enough for the Laplace approximation.

    The exact answer integrates the effects analytically, and their scale on a grid.
    """
    return _hierarchy(rng, int(rng.integers(30, 100)))


def outliers(rng: Generator) -> Answer:
    """A normal mean, with a binary label for each observation that marks it as an outlier.

    The exact answer sums over the labels, and integrates the mean on a grid.
    """
    y = rng.normal(1, np.where(rng.random(20) < 0.15, 4, 0.5))
    wild = pm.Bernoulli("wild", 0.15, shape=20)
    pm.Normal("y", pm.Normal("x", 0, 3), 0.5 + 3.5 * wild, observed=y)
    g = np.linspace(-8, 10, 9001)[:, None]
    each = 0.85 * stats.norm.pdf(y, g, 0.5) + 0.15 * stats.norm.pdf(y, g, 4)
    return on_grid("x", g[:, 0], np.log(each).sum(1) + stats.norm.logpdf(g[:, 0], 0, 3))


def regression(rng: Generator) -> Answer:
    """A conjugate regression, which adds from 3 to 25 dimensions to the model."""
    size, noise = int(rng.integers(3, 26)), rng.uniform(0.3, 2)
    design = rng.normal(size=(60, size))
    y = rng.normal(design @ rng.normal(size=size), noise)
    beta = pm.Normal("beta", shape=size)
    pm.Deterministic("first", beta[0])
    pm.Normal("y", design @ beta, noise, observed=y)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design / noise**2)
    first = stats.norm((covariance @ design.T @ y)[0] / noise**2, covariance[0, 0] ** 0.5)
    log_z = stats.multivariate_normal.logpdf(y, cov=design @ design.T + noise**2 * np.eye(60))
    levels = np.linspace(0.01, 0.99, 99)
    return Answer(log_z, "first", first.ppf(levels), levels)


def rates(rng: Generator) -> Answer:
    """From 2 to 15 conjugate Poisson rates, whose posteriors are skewed."""
    y = rng.poisson(10 * rng.gamma(2, 1, int(rng.integers(2, 16))))
    rate = pm.Gamma("rate", 2, 1, shape=len(y))
    pm.Deterministic("first", rate[0])
    pm.Poisson("y", 10 * rate, observed=y)
    levels, log_z = np.linspace(0.01, 0.99, 99), stats.nbinom.logpmf(y, 2, 1 / 11).sum()
    return Answer(log_z, "first", stats.gamma.ppf(levels, 2 + y[0], scale=1 / 11), levels)


def sharp_means(rng: Generator) -> Answer:
    """Ten conjugate normal means that the data determine closely.

    They dominate the likelihood of prior draws, so the best draws say little about other blocks.
    """
    y = rng.normal(size=10)
    means = pm.Normal("means", shape=10)
    pm.Normal("y", means, 0.1, observed=y)
    return _first_of_sharp_means(means, y)


def _first_of_sharp_means(means: pm.Distribution, y: np.ndarray) -> Answer:
    """Record the first mean as `first`, and return the conjugate answer for noise of 0.1."""
    pm.Deterministic("first", means[0])
    levels, log_z = np.linspace(0.01, 0.99, 99), stats.norm.logpdf(y, 0, np.sqrt(1.01)).sum()
    return Answer(log_z, "first", stats.norm.ppf(levels, y[0] / 1.01, 101**-0.5), levels)


def black_box(rng: Generator) -> Answer:
    """Four conjugate normal means, which pass through a Python function that has no gradient."""
    y = rng.normal(size=4)
    means = pm.Normal("means", shape=4)
    pm.Normal("y", wrap_py([dvector], [dvector])(np.copy)(means), 0.1, observed=y)
    return _first_of_sharp_means(means, y)


def unknown_noise(rng: Generator) -> Answer:
    """A regression with unknown noise, whose vague priors are far wider than the posterior.

    The exact answer integrates the coefficients analytically, and the noise on a grid.
    """
    size = int(rng.integers(2, 11))
    design = rng.normal(size=(40, size))
    y = rng.normal(design @ rng.normal(size=size), 0.5)
    beta, sigma = pm.Normal("beta", 0, 10, shape=size), pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", design @ beta, sigma, observed=y)
    g = np.arange(0.1005, 2, 0.001)
    eigenvalues, vectors = np.linalg.eigh(100 * design @ design.T)
    log_like = stats.norm.logpdf(y @ vectors, 0, np.sqrt(eigenvalues + g[:, None] ** 2)).sum(1)
    return on_grid("sigma", g, log_like + stats.halfcauchy.logpdf(g, 0, 2.5))


def _independent_answer(variable: str, grid: np.ndarray, log_joints: np.ndarray) -> Answer:
    """Return the answer for independent variables, given a row of `log_joints` for each.

    The first row belongs to `variable`.
    """
    answers = [on_grid(variable, grid, row) for row in log_joints]
    return replace(answers[0], log_z=sum(each.log_z for each in answers))


def medians(rng: Generator) -> Answer:
    """From 2 to 8 locations under Laplace noise, whose log densities have kinks at their peaks.

    The exact answer comes from a grid for each location.
    """
    size = int(rng.integers(2, 9))
    y = rng.laplace(rng.normal(size=(size, 1)), 0.3, (size, 5))
    x = pm.Normal("x", shape=len(y))
    pm.Deterministic("first", x[0])
    pm.Laplace("y", x[:, None], 0.3, observed=y)
    g = np.linspace(-6, 6, 6001)
    log_like = stats.laplace.logpdf(y[..., None], g, 0.3).sum(1)
    return _independent_answer("first", g, log_like + stats.norm.logpdf(g))


def upper_limits(rng: Generator) -> Answer:
    """Up to three upper limits of uniform data.

    Each posterior peaks at the largest observation, and is zero below it. The exact answer comes
    from a grid for each limit.
    """
    y = rng.uniform(0, rng.uniform(0.5, 1.5), (int(rng.integers(1, 4)), 10))
    limits = pm.LogNormal("limits", 0, 1, shape=len(y))
    pm.Deterministic("first", limits[0])
    pm.Uniform("y", 0, limits[:, None], observed=y)
    g = np.arange(0.0001, 8, 0.0002)
    log_like = np.where(g > y.max(1, keepdims=True), -10 * np.log(g), -np.inf)
    return _independent_answer("first", g, log_like + stats.lognorm.logpdf(g, 1))


def bananas(rng: Generator) -> Answer:
    """Up to three pairs of variables, each of which lies on a narrow curved ridge.

    The exact answer integrates one variable of each pair analytically, and the other on a grid.
    """
    y = rng.normal(1, 0.5, int(rng.integers(1, 4)))
    a, b = pm.Normal("a", 0.3, 1, shape=len(y)), pm.Normal("b", shape=len(y))
    pm.Deterministic("first", a[0])
    pm.Normal("y", b + a**2, 0.1, observed=y)
    g = np.linspace(-5, 5, 5001)
    log_like = stats.norm.logpdf(y[:, None], g**2, np.sqrt(1.01))
    return _independent_answer("first", g, log_like + stats.norm.logpdf(g, 0.3))


def non_centred(rng: Generator) -> Answer:
    """A non-centred hierarchy, whose joint mode has a far larger scale than its typical draws.

    The exact answer integrates the effects analytically, and their scale on a grid.
    """
    y = rng.normal(0, np.hypot(rng.uniform(0, 1.5), 1), int(rng.integers(4, 12)))
    pm.Normal("y", pm.HalfNormal("tau", 1) * pm.Normal("z", shape=len(y)), 1, observed=y)
    g = np.arange(0.0005, 6, 0.001)
    log_like = stats.norm.logpdf(y[:, None], 0, np.hypot(g, 1)).sum(0)
    return on_grid("tau", g, stats.halfnorm.logpdf(g) + log_like)


OTHERS: list[Block] = [
    regression,
    rates,
    few_groups,
    many_groups,
    change_point,
    outliers,
    sharp_means,
    black_box,
    unknown_noise,
    medians,
    upper_limits,
    bananas,
    non_centred,
]
