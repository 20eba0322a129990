"""Targets made of plain functions, for testing the method without PyMC."""

import numpy as np
from scipy import special, stats

from pymc_aims.core.anneal import Plan, anneal
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain
from pymc_aims.core.target import FunctionTarget
from pymc_aims.samplers.adaptive import AdaptiveKernel
from tests import SEED


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def normal_prior(dim, sd, log_like, **options):
    """Return a target with independent N(0, sd²) priors and the given log likelihood."""
    return FunctionTarget(
        dim,
        lambda n, rng: sd * rng.standard_normal((n, dim)),
        lambda x: log_normal(x, 0, sd).sum(1),
        log_like,
        **options,
    )


class Bumps:
    """A normal prior, and a likelihood that is a mixture of isotropic normals on the diagonal.

    The posterior is a normal mixture with known `masses`, `means`, `sds` and log evidence `log_z`.
    """

    def __init__(self, dim, weights, centres, widths, prior_sd=3.0):
        self.dim, self.prior_sd = dim, prior_sd
        self.weights, self.centres, self.widths = map(np.array, (weights, centres, widths))
        spread = np.hypot(prior_sd, self.widths)
        log_masses = np.log(self.weights) + dim * log_normal(self.centres, 0, spread)
        self.log_z, self.masses = special.logsumexp(log_masses), special.softmax(log_masses)
        self.means = self.centres * (prior_sd / spread) ** 2
        self.sds = self.widths * prior_sd / spread
        self.target = normal_prior(dim, prior_sd, self.log_like, grads=self.grads)

    def terms(self, x):
        """Return the log likelihood (n, components) of each weighted component."""
        return np.log(self.weights) + log_normal(x[..., None], self.centres, self.widths).sum(1)

    def log_like(self, x):
        return np.logaddexp.reduce(self.terms(x), axis=1)

    def grads(self, x):
        """Return the gradients of the log prior and of the log likelihood."""
        shares = special.softmax(self.terms(x), axis=1)[:, None]
        return -x / self.prior_sd**2, (shares * (self.centres - x[..., None]) / self.widths**2).sum(
            2
        )

    def draw(self, n, rng):
        """Return exact posterior draws (n, dim)."""
        k = rng.choice(len(self.masses), (n, 1), p=self.masses)
        return self.means[k] + self.sds[k] * rng.standard_normal((n, self.dim))

    def cdf(self, x):
        """Return the posterior's marginal CDF, which is the same for every coordinate."""
        return stats.norm.cdf(np.asarray(x)[..., None], self.means, self.sds) @ self.masses


def run(target, kernel=None, draws=2000, seed=SEED, schedule=None):
    """Anneal one chain to the posterior, and return the finished chain."""
    plan = Plan(kernel or AdaptiveKernel(), schedule or Schedule(), draws)
    *_, chain = anneal(target, plan, Chain(seed))
    return chain


def switched(y, share=0.2):
    """Return a variable selection target, and the exact log weights (k, 2) of each indicator.

    A point has k binary indicators followed by k coefficients. Observation i has the mean of
    coefficient i if its indicator is on, and zero otherwise. `share` is the prior chance of being
    on.
    """
    k = len(y)

    def draw(n, rng):
        used = (rng.random((n, k)) < share) + rng.uniform(-0.5, 0.5, (n, k))
        return np.hstack([used, rng.normal(0, 2, (n, k))])

    def log_prior(x):
        return (stats.bernoulli.logpmf(np.rint(x[:, :k]), share) + log_normal(x[:, k:], 0, 2)).sum(
            1
        )

    def log_like(x):
        return log_normal(y, np.rint(x[:, :k]) * x[:, k:], 0.3).sum(1)

    log_w = np.log([1 - share, share]) + log_normal(y[:, None], 0, np.hypot(0.3, [0, 2]))
    return FunctionTarget(2 * k, draw, log_prior, log_like, np.arange(2 * k) < k), log_w
