"""Compare results with exact answers, in units of the Monte Carlo error."""

import arviz as az
import numpy as np

import pymc_aims as pm_aims
from tests import SEED

SIGMAS = 4.5  # a sound comparison fails about once in 150,000 times
# With the default number of draws, no log evidence may be further off, whatever error it reports.
MAX_LOG_Z_ERROR = 0.1
DEFAULT_DRAWS = 2000


def sample(model, *args, **options):
    """Run `sample_aims` on the model with two seeded chains, in this process and silently."""
    defaults = {"chains": 2, "cores": 1, "random_seed": SEED, "progressbar": False}
    return pm_aims.sample_aims(*args, model=model, **(defaults | options))


def assert_mean(values, mean, sd=None):
    """Assert that `values` (chains, draws) average to `mean`, with an ESS that can show it."""
    values = np.asarray(values, dtype=float)
    size = min(float(az.ess(values, method="mean")), values.size)
    assert size > 50
    error = (values.std() if sd is None else sd) / np.sqrt(size)
    assert abs(values.mean() - mean) <= SIGMAS * error


def assert_moments(values, mean, sd):
    """Assert that each element of `values` (chains, draws, ...) has this mean and this sd."""
    scores = (np.asarray(values, dtype=float) - np.asarray(mean)) / np.asarray(sd)
    for column in np.moveaxis(scores.reshape(*scores.shape[:2], -1), -1, 0):
        assert_mean(column, 0, 1)
        if np.ptp(column**2) > 1e-6:
            # The squares' spread grows with their mean, so it is scaled to the true mean of one.
            assert_mean(column**2, 1, (column**2).std() / (column**2).mean())


def assert_evidence(idata, log_z):
    """Assert that each chain's log evidence is within its own, small, error of `log_z`."""
    stats = idata["sample_stats"]
    errors = stats["log_marginal_likelihood"].values[:, -1] - log_z
    reported = stats["log_marginal_likelihood_se"].values[:, -1]
    # The Monte Carlo error grows as the inverse square root of the number of draws.
    limit = MAX_LOG_Z_ERROR * np.sqrt(max(DEFAULT_DRAWS / idata["posterior"].sizes["draw"], 1))
    assert (reported < limit / 2).all()
    assert (np.abs(errors) <= np.minimum(SIGMAS * reported, limit)).all()


def assert_solves(idata, case):
    """Assert that the result has the case's exact moments, and its evidence if that is known."""
    for name, (mean, sd) in case.moments.items():
        assert_moments(idata["posterior"][name].values, mean, sd)
    if case.log_z is not None:
        assert_evidence(idata, case.log_z)


def assert_identical(first, second):
    """Assert that two results have exactly the same draws and statistics."""
    for group in ("posterior", "sample_stats"):
        assert set(first[group].data_vars) == set(second[group].data_vars)
        for name in first[group].data_vars:
            np.testing.assert_array_equal(first[group][name].values, second[group][name].values)
