"""An output that the model needs to be positive, or a probability, stays in its range."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pymc_aims as pm_aims
from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, weighted_answers
from pymc_aims.emulation.links import choose_links
from tests.exact import assert_solves, sample

STEPS = np.arange(12.0)


def waning(x):
    return 200 * np.exp(x[:, :1] - np.exp(x[:, 1:]) * STEPS**2 / 3)


def delayed(x):
    return 30 * np.exp(x[:, :1] - STEPS) * (STEPS - 2.6 - x[:, 1:]).clip(0) ** 2


def responding(x):
    return expit(2.5 * np.exp(x[:, :1]) * (STEPS - 5.5 - x[:, 1:]))


def shares(x):
    return softmax(x[:, :1] * np.cos(STEPS) - np.exp(x[:, 1:]) * STEPS**2 / 4, axis=1)


def poisson(rates):
    return stats.poisson(rates), lambda out, y: pm.Poisson("y", out, observed=y)


def binomial(p):
    return stats.binom(20, p), lambda out, y: pm.Binomial("y", 20, out, observed=y)


def multinomial(p):
    return stats.multinomial(60, p), lambda out, y: pm.Multinomial("y", 60, out, observed=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forward", "family"),
    [(waning, poisson), (delayed, poisson), (responding, binomial), (shares, multinomial)],
)
def test_small_rates_and_extreme_probabilities_cut_nothing_off(forward, family):
    truth, observe = family(forward(np.zeros((1, 2)))[0])
    y = np.ravel(truth.rvs(random_state=0))
    with pm.Model() as model:
        observe(pm_aims.solver(forward, batched=True)(pm.Normal("x", 0, 0.5, shape=2)), y)
    log_w, *axes = gauss_legendre_grid((-2, 2), (-2, 2), n=250)
    x = np.column_stack(axes)
    log_w += family(forward(x))[0].logpmf(y).reshape(len(x), -1).sum(1)
    case = Case(model, *weighted_answers(log_w + stats.norm.logpdf(x, 0, 0.5).sum(1), x=x))
    assert_solves(sample(model, 1000, budget=120), case)


def test_only_the_bounds_that_the_likelihood_needs_get_a_link(rng):
    """All outputs lie in (0, 1): a rate, a probability, a normal mean and an exact zero."""
    y = rng.uniform(0.1, 0.9, (30, 4))
    y[::2, 3] = 0

    def log_like(y):
        terms = [
            stats.poisson.logpmf(1, y[:, 0]),
            stats.bernoulli.logpmf(1, y[:, 1]),
            stats.norm.logpdf(y[:, 2]),
            stats.poisson.logpmf(0, y[:, 3]),
        ]
        return np.where(np.isnan(total := sum(terms)), -np.inf, total)

    links = choose_links(y, y[:10], [(4,)], log_like)
    assert np.isfinite(links.lower).tolist() == [True, True, False, True]
    assert np.isfinite(links.upper).tolist() == [False, True, False, False]
    np.testing.assert_allclose(links.inverse(links.forward(y)), y, atol=1e-12)
    low, high = links.inverse(np.outer([-99.0, 99.0], np.ones(4)))
    assert (low[:2] > 0).all()
    assert (low[2], low[3]) == (-99, 0)
    assert high[1] < 1 < high[0]


def test_outputs_that_obey_an_equation_stay_linear(rng):
    """The first two must sum to one, which a link would break."""
    y = rng.uniform(0.1, 0.9, (30, 3))
    y[:, 1] = 1 - y[:, 0]

    def log_like(y):
        return np.where(np.isclose(y[:, :2].sum(1), 1), -y[:, 2], -np.inf)

    assert choose_links(y, y[:10], [(3,)], log_like) is None
