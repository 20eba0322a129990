"""Call the functions that follow a fit, and compare their answers with exact ones."""

import numpy as np

import pymc_aims as pm_aims
from tests import SEED
from tests.exact import SIGMAS

# The largest relative standard error that a test accepts. The manual states about half of this.
STATED_ERROR = 0.1


def seeded_probability(*args, **options):
    """Call `probability` with a fixed seed and no progress display."""
    return pm_aims.probability(*args, **({"random_seed": SEED, "progressbar": False} | options))


def seeded_sensitivity(idata, priors, model, **options):
    """Call `prior_sensitivity` with a fixed seed and no progress display."""
    options |= {"model": model, "random_seed": SEED, "progressbar": False}
    return pm_aims.prior_sensitivity(idata, priors, **options)


def assert_probability(found, exact, stated_error=STATED_ERROR):
    """Assert that the standard error is small, and that the estimate is right within it."""
    assert 0 < found.estimate <= 1
    assert found.se <= stated_error * found.estimate
    assert abs(np.log(found.estimate / exact)) < SIGMAS * found.se / found.estimate


def assert_evidences(table, exact):
    """Assert that each log evidence in a sensitivity table is right within a small error."""
    assert (table["se"] < 0.05).all()
    assert (np.abs(table["log_evidence"] - exact) < SIGMAS * table["se"]).all()
