"""Call the functions that follow a fit, and compare their answers with exact ones."""

import numpy as np

import pymc_aims as pm_aims
from tests import SEED
from tests.exact import SIGMAS

# The manual states an error of about 5% of a probability. It accepts up to twice that.
STATED_ERROR = 0.1


def chance(*args, **options):
    return pm_aims.probability(*args, **({"random_seed": SEED, "progressbar": False} | options))


def varied(idata, priors, model, **options):
    options |= {"model": model, "random_seed": SEED, "progressbar": False}
    return pm_aims.prior_sensitivity(idata, priors, **options)


def assert_probability(found, exact, stated_error=STATED_ERROR):
    """The standard error is as small as is stated, and the estimate is right within it."""
    assert 0 < found.estimate <= 1
    assert found.se <= stated_error * found.estimate
    assert abs(np.log(found.estimate / exact)) < SIGMAS * found.se / found.estimate


def assert_evidences(table, exact):
    assert (table["se"] < 0.05).all()
    assert (np.abs(table["log_evidence"] - exact) < SIGMAS * table["se"]).all()
