"""Models that use further features of PyMC than those in `shapes.py`, with exact answers."""

import warnings

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from scipy import stats

from example_models.case import Case
from example_models.shapes import (
    gauss_legendre_grid,
    mixture_answers,
    normal_mean_answers,
    regression_answers,
    weighted_answers,
)

ORDERED = pm.distributions.transforms.ordered


def ordered_unequal_priors_with_a_child():
    """An ordered pair of normals with different priors, and a child of the larger one.

    Sorting independent draws would give the wrong prior, and the child must be drawn from the
    ordered parent. The exact answer comes from quadrature over the pair.
    """
    with pm.Model() as model:
        mu = pm.Normal("mu", [1.0, 0.0], [1.0, 0.5], transform=ORDERED, initval=[0.0, 1.0])
        pm.Normal("y", pm.Normal("child", mu[1], 1), 1, observed=1.5)
    log_w, low, gap = gauss_legendre_grid((-5, 4), (0, 7), n=120)
    m = np.column_stack([low, low + gap])
    log_w += stats.norm.logpdf(m, [1, 0], [1, 0.5]).sum(1) - stats.norm.logsf(1 / np.hypot(1, 0.5))
    log_w += stats.norm.logpdf(1.5, m[:, 1], np.sqrt(2))
    return Case(
        model, *mixture_answers(log_w, mu=(m, 0.0), child=((m[:, 1] + 1.5) / 2, np.sqrt(0.5)))
    )


def transform_that_truncates():
    """A normal prior with a log transform, which silently truncates it to positive values.

    The evidence must use the renormalised prior. The exact answer comes from quadrature.
    """
    with pm.Model() as model:
        x = pm.Normal("x", 0.3, 1, transform=pm.distributions.transforms.log, initval=1.0)
        pm.Normal("y", x, 1, observed=0.5)
    log_w, x = gauss_legendre_grid((0, 8))
    log_w += stats.truncnorm.logpdf(x, -0.3, np.inf, 0.3) + stats.norm.logpdf(0.5, x)
    return Case(model, *weighted_answers(log_w, x=x))


def zero_sum():
    """Four `ZeroSumNormal` effects, which have three free coordinates. The model is conjugate."""
    y = np.array([1.0, -0.2, 0.4, -1.5])
    with pm.Model() as model:
        pm.Normal("y", pm.ZeroSumNormal("effect", 2, shape=4), 0.5, observed=y)
    log_z, mean, sd = regression_answers(np.eye(4), y, 0.5, 2 * (np.eye(4) - 1 / 4))
    return Case(model, log_z, {"effect": (mean, sd)})


def bounds_set_by_another_variable():
    """A uniform variable whose upper bound is itself a variable.

    Its transform therefore differs from point to point. The exact answer comes from quadrature.
    """
    with pm.Model() as model:
        x = pm.Uniform("x", 0, pm.Uniform("top", 1, 3))
        pm.Normal("y", x, 0.5, observed=1.7)
    log_w, top, share = gauss_legendre_grid((1, 3), (0, 1), n=100)
    log_w += stats.norm.logpdf(1.7, top * share, 0.5) - np.log(2)
    return Case(model, *weighted_answers(log_w, top=top, x=top * share))


def lkj_with_any_eta():
    """A correlation with an LKJ prior, which is observed with noise.

    PyMC 5's LKJ density is not normalised, and that error must not reach the evidence. The exact
    answer comes from quadrature over the correlation, whose prior is a scaled beta distribution.
    """
    with pm.Model() as model:
        _, corr, _ = pm.LKJCholeskyCov(
            "cov", n=2, eta=6.0, sd_dist=pm.LogNormal.dist(0, 0.5, shape=2)
        )
        pm.Normal("y", pm.Deterministic("r", corr[0, 1]), 0.3, observed=0.4)
    log_w, r = gauss_legendre_grid((-1, 1))
    log_w += stats.beta.logpdf(r, 6, 6, -1, 2) + stats.norm.logpdf(0.4, r, 0.3)
    return Case(model, *weighted_answers(log_w, r=r))


def unnormalised_custom_prior():
    """A normal prior, written as a `CustomDist` whose log density omits the constant.

    The evidence must use the normalised prior. The model is conjugate.
    """
    with pm.Model() as model:
        x = pm.CustomDist(
            "x", logp=lambda x: -(x**2) / 8, random=lambda rng, size: rng.normal(0, 2, size)
        )
        pm.Normal("y", x, 1, observed=1.0)
    log_z, mean, sd = normal_mean_answers(np.array([1.0]), 1, 2)
    return Case(model, log_z, {"x": (mean, sd)})


def only_integers():
    """A Poisson change point model, in which both the change point and the rate are integers.

    There is no continuous variable and no gradient. The exact answer comes from enumeration.
    """
    y = np.array([0, 1, 0, 2, 1, 4, 3, 6, 5, 4])
    with pm.Model() as model:
        change, rate = pm.DiscreteUniform("change", 0, 10), pm.Poisson("rate", 4)
        pm.Poisson("y", pt.switch(np.arange(10) < change, 1.0, rate + 0.5), observed=y)
    change, rate = np.indices((11, 40)).reshape(2, -1)
    rates = np.where(np.arange(10) < change[:, None], 1.0, rate[:, None] + 0.5)
    log_w = stats.poisson.logpmf(rate, 4) - np.log(11) + stats.poisson.logpmf(y, rates).sum(1)
    return Case(model, *weighted_answers(log_w, change=change, rate=rate))


def integer_that_indexes_a_prior():
    """A categorical variable that selects the prior mean of a normal variable.

    The integer acts only through another prior. The exact answer is a sum of three conjugate
    models.
    """
    centres, prior = np.array([-1.0, 0.0, 2.0]), np.array([0.2, 0.5, 0.3])
    with pm.Model() as model:
        x = pm.Normal("x", pt.as_tensor(centres)[pm.Categorical("kind", prior)], 1)
        pm.Normal("y", x, 1, observed=1.0)
    log_w = np.log(prior) + stats.norm.logpdf(1, centres, np.sqrt(2))
    return Case(
        model,
        *mixture_answers(log_w, kind=(np.arange(3), 0.0), x=((centres + 1) / 2, np.sqrt(0.5))),
    )


def multivariate_imputation():
    """A bivariate normal observation with one missing element, which PyMC imputes.

    The missing element has no prior term of its own. The model is conjugate.
    """
    covariance = np.array([[1.0, 0.6], [0.6, 1.0]])
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        mu = pm.Normal("mu", 0, 2)
        pm.MvNormal("y", mu * np.ones(2), covariance, observed=np.array([1.5, np.nan]))
    log_z, mean, sd = normal_mean_answers(np.array([1.5]), 1, 2)
    missing = ([0.4 * mean + 0.9], [np.hypot(0.4 * sd, 0.8)])
    return Case(model, log_z, {"mu": (mean, sd), "y_unobserved": missing})


def prior_draws_that_underflow():
    """A normal precision with a Gamma(0.001, 0.001) prior, half of whose draws are exactly zero.

    The exact answer comes from quadrature.
    """
    y = np.random.default_rng(0).normal(0, 2, 20)
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("tau", 0.001, 0.001), observed=y)
    log_w, tau = gauss_legendre_grid((0, 3))
    log_w += stats.gamma.logpdf(tau, 0.001, scale=1000)
    log_w += stats.norm.logpdf(y, 0, tau[:, None] ** -0.5).sum(1)
    return Case(model, *weighted_answers(log_w, tau=tau))


def centred_hierarchy_with_weak_data():
    """Fifteen centred effects, which form a funnel whose neck holds much of the mass.

    The exact answer integrates the effects analytically, and their mean and scale by quadrature.
    """
    y = np.random.default_rng(20).normal(1, 1.05, 15)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 2)
        pm.Normal("y", pm.Normal("effect", mu, tau, shape=15), 1, observed=y)
        pm.Deterministic("log_tau", pt.log(tau))
    return _one_way_case(model, y)


def _one_way_case(model, y):
    """Return the case of a one-way normal hierarchy, by quadrature over its mean and log scale."""
    log_w, mu, log_tau = gauss_legendre_grid((-8, 10), (-16, 5), n=400)
    log_w += (
        stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(np.exp(log_tau), scale=2) + log_tau
    )
    log_w += stats.norm.logpdf(y, mu[:, None], np.hypot(np.exp(log_tau), 1)[:, None]).sum(1)
    return Case(model, *weighted_answers(log_w, mu=mu, log_tau=log_tau))


def _centred_funnel(effects, covariance):
    """Return a funnel whose effects are jointly normal, with its exact answer.

    `effects(tau, n)` creates the effects. Their covariance must be τ² times `covariance`, around a
    common level with a prior sd of 5.
    """
    ones = np.ones_like(covariance)
    y = np.random.default_rng(23).normal(1, 1.05, len(ones))
    with pm.Model() as model:
        tau = pm.HalfCauchy("tau", 2)
        pm.Normal("y", effects(tau, len(y)), 1, observed=y)
        pm.Deterministic("log_tau", pt.log(tau))
    log_w, log_tau = gauss_legendre_grid((-18, 4), n=900)
    log_w += stats.halfcauchy.logpdf(np.exp(log_tau), scale=2) + log_tau
    log_w += [
        stats.multivariate_normal.logpdf(y, cov=25 * ones + tau**2 * covariance + np.eye(len(y)))
        for tau in np.exp(log_tau)
    ]
    return Case(model, *weighted_answers(log_w, log_tau=log_tau))


def centred_multivariate_normal():
    """A funnel whose twelve effects are one `MvNormal`, with the scale in its Cholesky factor.

    The exact answer integrates the effects analytically, and the scale by quadrature.
    """

    def effects(tau, n):
        return pm.MvNormal("effect", pm.Normal("mu", 0, 5) * np.ones(n), chol=tau * np.eye(n))

    return _centred_funnel(effects, np.eye(12))


def centred_random_walk():
    """A funnel whose six effects are a `GaussianRandomWalk` with an unknown step size.

    The exact answer integrates the effects analytically, and the step size by quadrature.
    """

    def effects(tau, n):
        return pm.GaussianRandomWalk("effect", 0, tau, init_dist=pm.Normal.dist(0, 5), steps=n - 1)

    return _centred_funnel(effects, np.minimum.outer(np.arange(6.0), np.arange(6.0)))


def centred_autoregression():
    """A funnel whose twelve effects are an AR(1) process with an unknown scale.

    The exact answer integrates the effects analytically, and the scale by quadrature.
    """

    def effects(tau, n):
        start = pm.Normal.dist(0, tau)
        return pm.Normal("mu", 0, 5) + pm.AR("effect", [0.7], tau, init_dist=start, shape=n)

    root = np.linalg.inv(np.eye(12) - 0.7 * np.eye(12, k=-1))
    return _centred_funnel(effects, root @ root.T)


def noise_that_may_vanish():
    """A random walk that is observed with noise of unknown size.

    The states can pass through every observation, so the likelihood forms a funnel as the noise
    goes to zero. The exact answer integrates the states analytically, and the noise by quadrature.
    """
    n, rng = 20, np.random.default_rng(24)
    y = rng.normal(rng.normal(size=n).cumsum(), 0.7)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", 0, 2)
        level = pm.GaussianRandomWalk("level", 0, 1, init_dist=pm.Normal.dist(), steps=n - 1)
        pm.Normal("y", level, noise, observed=y)
        pm.Deterministic("log_noise", pt.log(noise))
    variances, axes = np.linalg.eigh(np.minimum.outer(np.arange(n), np.arange(n)) + 1.0)
    log_w, log_noise = gauss_legendre_grid((-14, 3))
    spreads = np.sqrt(variances + np.exp(2 * log_noise)[:, None])
    log_w += stats.norm.logpdf(log_noise, 0, 2) + stats.norm.logpdf(y @ axes, 0, spreads).sum(1)
    return Case(model, *weighted_answers(log_w, log_noise=log_noise))


def inverse_gamma_that_overflows():
    """A normal variance with an InverseGamma(0.001, 0.001) prior.

    Half of the prior's draws are too large for a float, and make its generator raise an error. The
    model is conjugate.
    """
    y, vague = np.random.default_rng(21).normal(0, 2, 12), 0.001
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", vague, vague)
        pm.Normal("y", 0, pt.sqrt(variance), observed=y)
        pm.Deterministic("precision", 1 / variance)
    posterior = stats.gamma(vague + len(y) / 2, scale=1 / (vague + y @ y / 2))
    log_z = stats.norm.logpdf(y).sum() + stats.gamma.logpdf(1, vague, scale=1 / vague)
    return Case(
        model, log_z - posterior.logpdf(1), {"precision": (posterior.mean(), posterior.std())}
    )


def named_dimensions():
    """A centred hierarchy in `pymc.dims`, which has its own classes of variable and transform.

    The exact answer integrates the effects analytically, and their mean and scale by quadrature.
    """
    y = np.random.default_rng(22).normal(1, 1.3, 6)
    with pm.Model(coords={"group": range(6)}) as model:
        mu, tau = pmd.Normal("mu", 0, 5), pmd.HalfCauchy("tau", 2)
        effect = pmd.Normal("effect", mu, tau, dims="group")
        pmd.Normal("y", effect, 1, observed=pmd.as_xtensor(y, dims=("group",)), dims="group")
        pmd.Deterministic("log_tau", pmd.math.log(tau))
    return _one_way_case(model, y)


KINDS = {
    f.__name__: f
    for f in (
        inverse_gamma_that_overflows,
        named_dimensions,
        centred_multivariate_normal,
        centred_random_walk,
        centred_autoregression,
        noise_that_may_vanish,
        ordered_unequal_priors_with_a_child,
        transform_that_truncates,
        zero_sum,
        bounds_set_by_another_variable,
        lkj_with_any_eta,
        unnormalised_custom_prior,
        only_integers,
        integer_that_indexes_a_prior,
        multivariate_imputation,
        prior_draws_that_underflow,
        centred_hierarchy_with_weak_data,
    )
}
