"""Rare events under a prior. Each gives its model, its margins and its exact probability."""

import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats


def linear_10():
    with pm.Model() as model:
        margin = pm.Normal("u", shape=10).sum() / 10**0.5 - stats.norm.isf(1e-9)
    return model, margin, 1e-9


def curved_10():
    """A paraboloid, which bends away from the origin."""
    with pm.Model() as model:
        u = pm.Normal("u", shape=10)
    chance = stats.chi2(9).expect(lambda square: stats.norm.sf(3.5 + 0.1 * square))
    return model, u[0] - 3.5 - 0.1 * (u[1:] ** 2).sum(), chance


def deceptive_2():
    """Nearly all of it is in a region whose margin rises only at the last moment."""
    with pm.Model() as model:
        u = pm.Normal("u", shape=2)
    margin = pt.maximum(0.1 * (u[0] - 5), 5 * (u[1] - 4))
    return model, margin, 1 - stats.norm.cdf(5) * stats.norm.cdf(4)


def load_and_strength():
    """Neither is normal on its stored scale."""
    with pm.Model() as model:
        margin = pm.Gumbel("load", 1, 0.2) - pm.Gamma("strength", 40, 8)
    terms = stats.gumbel_r(1, 0.2).sf, stats.gamma(40, scale=1 / 8).pdf
    return model, margin, integrate.quad(lambda s: terms[0](s) * terms[1](s), 0, 12, epsabs=0)[0]


def ordered_7():
    with pm.Model() as model:
        mu = pm.StudentT("mu", 5, shape=7)
    return model, mu[1:] - mu[:-1], 1 / 5040


def series_60():
    """Any of thirty parts may fail, on either side."""
    with pm.Model() as model:
        sums = pm.Normal("u", shape=(30, 2)).sum(1) / 2**0.5
    return model, abs(sums).max() - 5, 1 - (1 - 2 * stats.norm.sf(5)) ** 30


def counts_20():
    """Its margin has no slope."""
    with pm.Model() as model:
        margin = pm.Bernoulli("broken", 0.1, shape=20).sum() - 9.5
    return model, margin, stats.binom.sf(9, 20, 0.1)


def gumbel_1():
    """Its tail is far longer than its draws suggest."""
    with pm.Model() as model:
        margin = pm.Gumbel("load", 1, 0.2) - stats.gumbel_r.isf(1e-8, 1, 0.2)
    return model, margin, 1e-8


def contaminated_1():
    """Nearly all of it comes from a component that is too rare to be drawn."""
    with pm.Model() as model:
        margin = pm.NormalMixture("load", [1 - 1e-5, 1e-5], [0, 0], [1, 10]) - 5
    return model, margin, 1e-5 * stats.norm.sf(0.5) + stats.norm.sf(5)


def accident_2():
    """The margin is flat in the variable that decides it, until that variable jumps."""
    with pm.Model() as model:
        margin = 10 * pm.Bernoulli("accident", 1e-6) + pm.Normal("load") - 9
    return model, margin, 1e-6 * stats.norm.sf(-1)


EVENTS = {
    each.__name__: each
    for each in (
        linear_10,
        curved_10,
        deceptive_2,
        load_and_strength,
        ordered_7,
        series_60,
        counts_20,
        gumbel_1,
        contaminated_1,
        accident_2,
    )
}
