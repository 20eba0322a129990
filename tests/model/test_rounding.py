"""Rounding makes some of PyMC's densities fail far in a tail. That must not change a result."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_aims as pm_aims
from pymc_aims.model.graphs import Graphs
from pymc_aims.target.prior import Prior
from pymc_aims.target.prior_mass import normalise_density
from tests.exact import SIGMAS, assert_evidence, assert_moments, sample

ORDERED = pm.distributions.transforms.ordered


def any_scale():
    """Return a scale whose prior spans many orders of magnitude."""
    return pt.exp(pm.Normal("log_scale", 0, 10))


def normal(scale, size):
    return pm.Normal.dist(0, scale, size=size)


def normal_logp(x, scale):
    return pm.logp(pm.Normal.dist(0, scale), x)


# Each entry has a function that adds a prior to the model, and the exact log mass of that prior.
PRIORS = {
    "zero sum": (lambda: pm.ZeroSumNormal("x", any_scale(), shape=(3, 4), n_zerosum_axes=2), 0),
    "sparse simplex": (lambda: pm.StickBreakingWeights("x", 0.3, 10), 0),
    "child rounds to parent": (
        lambda: pm.Normal("x", pm.Normal("mu", 0, 10), pm.Gamma("s", 0.05, 0.05), shape=3),
        0,
    ),
    "derived density": (lambda: pm.CustomDist("x", any_scale(), dist=normal, shape=4), 0),
    "written density": (
        lambda: pm.CustomDist("x", pm.Gamma("s", 0.5, 0.1), logp=normal_logp, shape=4),
        0,
    ),
    "ordered effects": (
        lambda: pm.Normal(
            "x", pm.Normal("mu"), pm.Gamma("s", 0.5, 0.1), shape=3, transform=ORDERED
        ),
        -np.log(6),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_mass_of_a_prior_that_spans_many_scales(name):
    build, exact = PRIORS[name]
    with pm.Model() as model:
        build()
    graphs = Graphs(model, False, {})
    prior = Prior(graphs, np.zeros(graphs.layout.dim), normalise_density)
    assert abs(prior.log_mass - exact) <= SIGMAS * prior.log_mass_se < 0.03


def test_zero_sum_effects_in_large_units_give_the_exact_answer():
    scale, y = 1e9, np.array([-1.0, 0.3, 0.7])
    with pm.Model() as model:
        pm.Normal("y", pm.ZeroSumNormal("x", scale, shape=3), scale, observed=scale * y)
    idata = sample(model)
    assert_moments(idata["posterior"]["x"], scale * y / 2, scale / 3**0.5)
    law = stats.multivariate_normal(cov=2 * np.eye(3) - 1 / 3)
    assert_evidence(idata, law.logpdf(y) - 3 * np.log(scale))


def positive_counts(counts, prior_sd):
    """Return a hurdle model, whose truncated Poisson density rounds to +inf at tiny rates."""
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("x", 0, prior_sd))
        pm.HurdlePoisson("y", 0.5, rate, observed=counts)
    return model


def test_a_truncated_density_that_rounds_to_infinity_gives_the_exact_evidence():
    counts, x = np.array([1, 2, 4, 3, 1, 2]), np.linspace(-4, 4, 4001)
    logp = stats.poisson.logpmf(counts[:, None], np.exp(x)) - np.log(-2 * np.expm1(-np.exp(x)))
    logp = logp.sum(0) + stats.norm.logpdf(x, 0, 30)
    assert_evidence(sample(positive_counts(counts, 30)), logsumexp(logp) + np.log(x[1] - x[0]))


def test_a_posterior_that_rounding_cuts_off_is_reported():
    with pytest.warns(pm_aims.AIMSWarning, match=r"'y' rounds to \+inf next to the draws"):
        sample(positive_counts([1, 1, 1], 30), 300)


@pytest.mark.parametrize(
    "observe",
    [
        lambda shape: pm.Potential("y", (shape - 1) * pt.log(np.array([0.0, 1.0]) / shape)),
        lambda shape: pm.Beta("y", 1, shape, observed=[0.5, 1.0]),
        lambda shape: pm.Potential("y", pt.switch(shape < 1, np.inf, pt.log1p(shape))),
    ],
    ids=["zero", "one", "explicit"],
)
def test_an_unbounded_density_is_still_refused_beside_a_truncated_one(observe):
    with positive_counts([1, 2, 4], 1) as model, pm.Model("edge"):
        observe(pm.LogNormal("shape"))
    with pytest.raises(ValueError, match=r"'edge::y' is \+inf"):
        sample(model)
