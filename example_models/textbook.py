"""Latent Gaussian models and a hidden Markov model, written as in textbooks, on simulated data.

Most are hard because they have many latent variables. None has an exact answer.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

from example_models.everyday import lkj_radon
from example_models.latent import lattice


def crossed(rows: int = 2400) -> pm.Model:
    """Binary answers of 120 subjects to 80 items, with non-centred effects for both."""
    rng = np.random.default_rng(0)
    subject, item, x = rng.integers(120, size=rows), rng.integers(80, size=rows), rng.random(rows)
    y = rng.binomial(1, expit(x + rng.normal(0, 1, 120)[subject] + rng.normal(0, 0.6, 80)[item]))
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x
        eta += pm.HalfNormal("subjects", 2) * pm.Normal("subject", shape=120)[subject]
        eta += pm.HalfNormal("items", 2) * pm.Normal("item", shape=80)[item]
        pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def nested(patients: int = 60) -> pm.Model:
    """Counts at four visits of each patient, with centred effects of patients and of visits."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(patients, 4, 3))
    effects = rng.normal(1.5, 0.5, (patients, 1)) + rng.normal(0, 0.35, (patients, 4))
    y = rng.poisson(np.exp(effects + x @ [0.4, -0.2, 0]))
    with pm.Model() as model:
        patient = pm.Normal("patient", 0, pm.HalfNormal("between"), shape=patients)
        visit = pm.Normal("visit", 0, pm.HalfNormal("within"), shape=y.shape)
        eta = pm.Normal("a", 0, 3) + x @ pm.Normal("b", shape=3) + patient[:, None] + visit
        pm.Poisson("y", pt.exp(eta), observed=y)
    return model


def anova() -> pm.Model:
    """A two-way ANOVA of 600 rows in 8 × 5 cells, whose effects and interactions sum to zero."""
    rng = np.random.default_rng(2)
    i, j = rng.integers(8, size=600), rng.integers(5, size=600)
    cells = rng.normal(0, 1, (8, 1)) + rng.normal(0, 0.5, 5) + rng.normal(0, 0.3, (8, 5))
    with pm.Model() as model:
        a = pm.ZeroSumNormal("a", pm.HalfNormal("sd_a"), shape=8)
        b = pm.ZeroSumNormal("b", pm.HalfNormal("sd_b"), shape=5)
        ab = pm.ZeroSumNormal("ab", pm.HalfNormal("sd_ab"), shape=(8, 5), n_zerosum_axes=2)
        mean = pm.Normal("mu", 0, 5) + a[i] + b[j] + ab[i, j]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=rng.normal(cells[i, j]))
    return model


def _poisson_process_model(points: int, prior) -> pm.Model:
    """Return a model of counts whose log rate is the Gaussian process `prior(kernel)`."""
    rng, x = np.random.default_rng(3), np.linspace(0, 10, points)
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("length", 0.5, 0.5))
        rate = pt.exp(pm.Normal("a") + prior(kernel).prior("f", x[:, None]))
        pm.Poisson("y", rate, observed=rng.poisson(np.exp(0.5 + np.sin(x))))
    return model


def gaussian_process() -> pm.Model:
    """Counts at 100 times, whose log rate is a `gp.Latent` process with a dense covariance."""
    return _poisson_process_model(100, lambda kernel: pm.gp.Latent(cov_func=kernel))


def hilbert_space() -> pm.Model:
    """Counts at 500 times, whose log rate is a Hilbert space process with 60 basis functions."""
    return _poisson_process_model(500, lambda kernel: pm.gp.HSGP([60], c=2.0, cov_func=kernel))


def bym(side: int = 10) -> pm.Model:
    """Counts of a disease on a square lattice, with an ICAR field and independent area effects."""
    rng = np.random.default_rng(4)
    adjacency, expected = lattice(side, rng), rng.uniform(3, 20, side**2)
    smooth = np.linalg.matrix_power(adjacency / adjacency.sum(1)[:, None], 4)
    y = rng.poisson(expected * np.exp(smooth @ rng.normal(0, 1.5, side**2)))
    with pm.Model() as model:
        eta = pm.Normal("a") + pm.HalfNormal("spatial") * pm.ICAR("phi", W=adjacency)
        eta += pm.HalfNormal("independent") * pm.Normal("theta", shape=side**2)
        pm.Poisson("y", expected * pt.exp(eta), observed=y)
    return model


def volatility(steps: int = 500) -> pm.Model:
    """A stochastic volatility model, whose log variance is a centred random walk."""
    rng = np.random.default_rng(5)
    y = rng.normal(0, np.exp(rng.normal(0, 0.15, steps).cumsum() / 2))
    with pm.Model() as model:
        step, first = pm.HalfNormal("step", 0.5), pm.Normal.dist(0, 2)
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=first, shape=steps)
        pm.Normal("y", 0, pt.exp(level / 2), observed=y)
    return model


def wide_logistic(rows: int = 5000) -> pm.Model:
    """A logistic regression on 50 predictors, with enough rows to make each evaluation costly."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=(rows, 50))
    y = rng.binomial(1, expit(x @ rng.normal(0, 0.2, 50)))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 2) + x @ pm.Normal("b", shape=50), observed=y)
    return model


def hidden_chain() -> pm.Model:
    """A hidden Markov model of 200 counts from two regimes.

    The states are summed out by the forward algorithm in a `scan`, so that NUTS can run it too.
    """
    rng = np.random.default_rng(7)
    y = rng.poisson(np.where((rng.random(200) < 0.1).cumsum() % 2, 9, 3))
    with pm.Model() as model:
        rate, moves = pm.Gamma("rate", [3, 9], 1), pm.Dirichlet("moves", np.ones((2, 2)))
        fits = pm.logp(pm.Poisson.dist(rate), y[:, None])
        past = pytensor.scan(
            lambda fit, past, moves: pt.logsumexp(past[:, None] + moves, 0) + fit,
            fits[1:],
            fits[0] - np.log(2),
            pt.log(moves),
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(past[-1]))
    return model


MODELS = {
    each.__name__: each
    for each in (
        *(crossed, nested, lkj_radon, anova, gaussian_process, hilbert_space, bym),
        *(volatility, wide_logistic, hidden_chain),
    )
}
