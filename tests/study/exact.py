"""Exact answers for normal linear models, and checks of a table of Bayes factors against them."""

import numpy as np
from scipy import stats

import pymc_aims as pm_aims
from tests import SEED
from tests.exact import SIGMAS

NOISE = 0.5


def run_hypothesis(statements, idata, model, **options):
    options |= {"model": model, "random_seed": SEED, "progressbar": False}
    return pm_aims.hypothesis(statements, idata, **options)


def assert_log_factors(table, exact):
    """The errors are small, and each log Bayes factor is right within its own error."""
    assert (table["se"] < 0.1).all()
    assert (np.abs(table["log_bayes_factor"] - exact) < SIGMAS * table["se"]).all(), (table, exact)


def assert_statements(exact, idata, model, **options):
    """`exact` maps each statement to its log Bayes factor."""
    table = run_hypothesis(list(exact), idata, model, **options)
    assert list(table.index) == list(exact)
    assert_log_factors(table, list(exact.values()))
    return table


def normal_posterior(prior, design, y):
    """Return the posterior mean and covariance of coefficients with this prior covariance."""
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + NOISE**2 * np.eye(len(y)))
    return gain @ y, prior - gain @ design @ prior


def log_density_ratio(contrasts, prior, mean, covariance):
    """Return the log of the posterior over the prior density of the `contrasts` at zero."""
    rows = np.atleast_2d(contrasts)
    after = stats.multivariate_normal.logpdf(rows @ mean, cov=rows @ covariance @ rows.T)
    return after - stats.multivariate_normal.logpdf(0 * rows @ mean, cov=rows @ prior @ rows.T)
