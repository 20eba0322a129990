"""Common models at their usual size, on simulated data.

They show how the sampler performs on ordinary work. None has an exact answer.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit


def readme() -> pm.Model:
    """The README's model, which observes the square of a variable and so has two modes."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 1, 2) ** 2, 0.5, observed=[4.2, 3.9, 3.6])
    return model


def linear() -> pm.Model:
    """A linear regression of 300 rows on 5 predictors, with unknown noise."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 5))
    y = rng.normal(1 + x @ rng.normal(size=5), 0.8)
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + x @ pm.Normal("b", 0, 2, shape=5)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)
    return model


def logistic() -> pm.Model:
    """A logistic regression of 500 rows on 8 predictors."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(500, 8))
    y = rng.binomial(1, expit(x @ rng.normal(0, 0.5, 8)))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 2) + x @ pm.Normal("b", shape=8), observed=y)
    return model


def weibull_censored() -> pm.Model:
    """A Weibull accelerated failure time model of 500 patients, censored with `pm.Censored`."""
    rng = np.random.default_rng(8)
    x, arm = rng.normal(size=(500, 4)), rng.binomial(1, 0.5, 500)
    time = rng.weibull(1.4, 500) * np.exp(2 + x @ [0.4, -0.3, 0.1, 0] + 0.25 * arm)
    end = rng.uniform(3, 20, 500)
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 5) + x @ pm.Normal("b", 0, 1, shape=4)
        eta += pm.Normal("effect", 0, 1) * arm
        latent = pm.Weibull.dist(alpha=pm.Gamma("k", 2, 1), beta=pt.exp(eta))
        upper = np.where(time > end, end, np.inf)
        pm.Censored("y", latent, lower=None, upper=upper, observed=np.minimum(time, end))
    return model


def schools() -> pm.Model:
    """Eight groups with known errors and non-centred effects, whose scale is uncertain."""
    rng = np.random.default_rng(3)
    errors = rng.uniform(9, 18, 8)
    with pm.Model() as model:
        effect = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", effect, errors, observed=rng.normal(6, errors))
    return model


def intercepts() -> pm.Model:
    """A regression of 600 rows in 40 groups, with a centred random intercept for each group."""
    rng = np.random.default_rng(4)
    group, x = rng.integers(40, size=600), rng.normal(size=600)
    y = rng.normal(rng.normal(1, 0.5, 40)[group] - 0.6 * x, 0.7)
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1), shape=40)
        pm.Normal("y", a[group] + pm.Normal("b") * x, pm.HalfNormal("sigma", 1), observed=y)
    return model


def autoregression() -> pm.Model:
    """An AR(2) process that is observed for 200 steps, with unknown coefficients and noise."""
    y = np.random.default_rng(5).normal(size=200)
    for t in range(2, len(y)):
        y[t] += 0.5 * y[t - 1] - 0.3 * y[t - 2]
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 0.5, shape=2), pm.HalfNormal("sigma", 2)
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 2), observed=y)
    return model


def smoothing() -> pm.Model:
    """Exponential smoothing of 100 steps, written with `scan`."""
    rng = np.random.default_rng(6)
    y = rng.normal(rng.normal(0, 0.4, 100).cumsum(), 0.6)
    with pm.Model() as model:
        alpha, first = pm.Beta("alpha", 2, 2), pm.Normal("first", 0, 2)
        levels = pytensor.scan(
            lambda seen, level, alpha: level + alpha * (seen - level),
            pt.as_tensor(y[:-1]),
            first,
            alpha,
            return_updates=False,
        )
        pm.Normal("y", levels, pm.HalfNormal("sigma", 2), observed=y[1:])
    return model


def mixture() -> pm.Model:
    """A mixture of two normals, fitted to 200 points.

    The labels can be swapped, so there are two modes. Each of nutpie's chains stays in one of them.
    """
    rng = np.random.default_rng(7)
    y = rng.normal(rng.choice([-1.5, 2.0], 200, p=[0.3, 0.7]), 0.8)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 3, shape=2), pm.HalfNormal("sigma", 2, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, sigma, observed=y)
    return model


def lkj_radon() -> pm.Model:
    """The radon model of 919 homes in 85 counties.

    Each county has a non-centred intercept and slope, whose correlation has an LKJ prior.
    """
    rng = np.random.default_rng(2)
    county = np.r_[np.arange(85), rng.choice(85, 834, p=rng.dirichlet(np.full(85, 0.7)))]
    floor = rng.binomial(1, 0.17, 919)
    ab = rng.multivariate_normal([1.5, -0.65], [[0.11, -0.03], [-0.03, 0.1]], 85)
    y = rng.normal(ab[county, 0] + ab[county, 1] * floor, 0.72)
    with pm.Model(coords={"county": range(85), "param": ["alpha", "beta"]}) as model:
        sd_dist = pm.Exponential.dist(0.5, shape=2)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=sd_dist)
        mu = pm.Normal("mu", 0, 5, dims="param")
        z = pm.Normal("z", 0, 1, dims=("param", "county"))
        effect = pm.Deterministic("effect", pt.dot(chol, z).T, dims=("county", "param"))
        theta = mu[0] + effect[county, 0] + (mu[1] + effect[county, 1]) * floor
        pm.Normal("y", theta, pm.Exponential("sigma", 1), observed=y)
    return model


def sixty_scalars() -> pm.Model:
    """A linear regression of 400 rows, with a separate scalar variable for each of 60 parameters.

    The posterior is easy, but the graph is large.
    """
    rng = np.random.default_rng(16)
    x = rng.normal(size=(400, 58))
    y = rng.normal(1 + x @ rng.normal(0, 0.3, 58), 1)
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + sum(pm.Normal(f"b{k}", 0, 1) * x[:, k] for k in range(58))
        pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)
    return model


SMALL = (
    linear,
    logistic,
    weibull_censored,
    schools,
    intercepts,
    autoregression,
    smoothing,
    mixture,
)
MODELS = {each.__name__: each for each in (readme, *SMALL, sixty_scalars, lkj_radon)}
