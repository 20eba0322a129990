"""Two models count as having the same likelihood only if they do."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_aims.analysis.reweighting import PriorAndLikelihood

Y = np.array([0.3, -0.2, 0.5, 0.1])


def constrained(lower, width=1.0, extra_variable=False):
    """Return a model whose likelihood has the constraint mu > `lower`."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, width)
        if extra_variable:
            pm.Normal("unused")
        pm.Normal("y", mu, 1, observed=Y)
        pm.Potential("floor", pt.switch(mu > lower, 0.0, -np.inf))
    return PriorAndLikelihood.of(model, {})


@pytest.mark.parametrize("extra_variable", [False, True])
@pytest.mark.parametrize(("lower", "is_same"), [(0.0, True), (0.2, False), (-1.0, False)])
def test_a_moved_constraint_changes_the_likelihood(lower, is_same, extra_variable, rng):
    """No posterior draw shows that a constraint was loosened, since all of them satisfy both."""
    mean, sd = Y.sum() / 5, 5**-0.5
    draws = stats.truncnorm(-mean / sd, np.inf, mean, sd).rvs((2000, 1), random_state=rng)
    other = constrained(lower, 2.0, extra_variable)
    with np.errstate(all="ignore"):
        assert other.has_likelihood_of(constrained(0.0), draws, rng) == is_same
