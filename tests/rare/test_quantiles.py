"""A variable that is written as a function of a normal one has the quantiles that SciPy gives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_aims.graph.batched import BatchedFunction
from pymc_aims.rare.quantiles import from_normal

SCORES = np.array([-6.0, -3.1, -0.4, 0.3, 2.2, 4.4, 6.0])

# Each family has a function from a parameter to a PyMC distribution, and the SciPy distribution
# that equals it when the parameter is 2.
FAMILIES = {
    "normal": (lambda a: pm.Normal.dist(1, a), stats.norm(1, 2)),
    "uniform": (lambda a: pm.Uniform.dist(0, a), stats.uniform(0, 2)),
    "half normal": (lambda a: pm.HalfNormal.dist(a), stats.halfnorm(0, 2)),
    "lognormal": (lambda a: pm.LogNormal.dist(0, a), stats.lognorm(2)),
    "exponential": (lambda a: pm.Exponential.dist(a), stats.expon(0, 0.5)),
    "gumbel": (lambda a: pm.Gumbel.dist(1, a), stats.gumbel_r(1, 2)),
    "weibull": (lambda a: pm.Weibull.dist(a, 3), stats.weibull_min(2, 0, 3)),
    "gamma": (lambda a: pm.Gamma.dist(a, 4), stats.gamma(2, 0, 0.25)),
    "inverse gamma": (lambda a: pm.InverseGamma.dist(a, 3), stats.invgamma(2, 0, 3)),
    "beta": (lambda a: pm.Beta.dist(a, 3), stats.beta(2, 3)),
    "student": (lambda a: pm.StudentT.dist(a, mu=1, sigma=3), stats.t(2, 1, 3)),
    "skew student": (lambda a: pm.SkewStudentT.dist(a, 3), stats.jf_skew_t(2, 3)),
    "cauchy": (lambda a: pm.Cauchy.dist(0, a), stats.cauchy(0, 2)),
    "half cauchy": (lambda a: pm.HalfCauchy.dist(a), stats.halfcauchy(0, 2)),
    "laplace": (lambda a: pm.Laplace.dist(1, a), stats.laplace(1, 2)),
    "logistic": (lambda a: pm.Logistic.dist(1, a), stats.logistic(1, 2)),
    "pareto": (lambda a: pm.Pareto.dist(a, 3), stats.pareto(2, 0, 3)),
    "moyal": (lambda a: pm.Moyal.dist(1, a), stats.moyal(1, 2)),
    "triangular": (lambda a: pm.Triangular.dist(0, 4, a - 1), stats.triang(0.25, 0, 4)),
    "wald": (lambda a: pm.Wald.dist(a, 1), stats.invgauss(2)),
    "exgaussian": (lambda a: pm.ExGaussian.dist(0, 1, nu=a), stats.exponnorm(2)),
    "truncated normal": (
        lambda a: pm.TruncatedNormal.dist(0, a, lower=1),
        stats.truncnorm(0.5, np.inf, 0, 2),
    ),
    "truncated": (
        lambda a: pm.Truncated.dist(pm.Exponential.dist(a), lower=1),
        stats.expon(1, 0.5),
    ),
    "mixture": (lambda a: pm.NormalMixture.dist([0.3, 0.7], [1, 1], [a, a]), stats.norm(1, 2)),
    "bernoulli": (lambda a: pm.Bernoulli.dist(a / 1e4), stats.bernoulli(2e-4)),
    "poisson": (lambda a: pm.Poisson.dist(500 * a), stats.poisson(1000)),
    "binomial": (lambda a: pm.Binomial.dist(30, a / 10), stats.binom(30, 0.2)),
    "negative binomial": (lambda a: pm.NegativeBinomial.dist(n=a, p=0.2), stats.nbinom(2, 0.2)),
    "geometric": (lambda a: pm.Geometric.dist(a / 10), stats.geom(0.2)),
    "discrete uniform": (lambda a: pm.DiscreteUniform.dist(-3, a), stats.randint(-3, 3)),
}


def quantiles(distribution, parameter=2.0):
    """Return the distribution's quantiles at `SCORES`, with the parameter as a parent variable."""
    flat = pt.tensor(shape=(2,))
    score, parent = flat[0], flat[1]
    value = from_normal(distribution(parent), score, {parent})
    return BatchedFunction(flat, {"x": value})(np.c_[SCORES, np.full(len(SCORES), parameter)])[:, 0]


@pytest.mark.parametrize("name", FAMILIES)
def test_both_tails_are_right(name):
    distribution, exact = FAMILIES[name]
    x, lower = quantiles(distribution), SCORES < 0
    if hasattr(exact, "pmf"):
        np.testing.assert_array_equal(x, exact.ppf(stats.norm.cdf(SCORES)))
    else:
        tails = np.where(lower, exact.cdf(x), exact.sf(x))
        np.testing.assert_allclose(tails, stats.norm.sf(np.abs(SCORES)), rtol=1e-4)


def test_a_point_mass_is_hit_exactly():
    x = quantiles(lambda a: pm.Censored.dist(pm.Normal.dist(0, a), lower=0, upper=5.1))
    np.testing.assert_array_equal(x[SCORES < 0], 0)
    np.testing.assert_array_equal(x[SCORES > 2.55], 5.1)


@pytest.mark.parametrize("name", ["normal", "gumbel", "wald"])
def test_invalid_parameters_give_nan(name):
    assert np.isnan(quantiles(FAMILIES[name][0], -1.0)).all()


def test_a_distribution_without_a_cdf_gives_none():
    assert from_normal(pm.BetaBinomial.dist(2, 3, 10), pt.scalar(), ()) is None  # Its CDF is a sum.
    assert from_normal(pm.VonMises.dist(0, 1), pt.scalar(), ()) is None
    assert from_normal(pm.Dirichlet.dist(np.ones(3)), pt.tensor(shape=(3,)), ()) is None
