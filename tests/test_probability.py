"""`probability` is right within its error, or warns."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_aims as pm_aims
from tests import SEED
from tests.cases import events, models
from tests.exact import SIGMAS, sample


def chance(*args, **options):
    return pm_aims.probability(*args, random_seed=SEED, progressbar=False, **options)


def assert_right(found, exact):
    assert found.se < 0.2 * exact
    assert abs(found.estimate - exact) < SIGMAS * found.se


@pytest.mark.parametrize("name", events.EVENTS)
def test_under_the_prior(name):
    model, margins, exact = events.EVENTS[name]()
    assert_right(chance(margins, model=model), exact)


@pytest.mark.parametrize("scores", [0.5, 5.0])
def test_under_a_fit_with_a_variable_that_it_lacks(scores):
    calls = []
    case = models.black_box(calls.append)
    idata, (mean, sd) = sample(case.model), case.moments["beta"]
    calls.clear()
    with case.model as model, ThreadPoolExecutor(2) as pool:
        margin = model["beta"][0] + pm.Normal("load", 0, sd[0]) - mean[0] - scores * 2**0.5 * sd[0]
        assert_right(chance(margin, idata, executor=pool), stats.norm.sf(scores))
    assert len(calls) < 10_000


def test_the_prior_runs_no_solver_of_the_likelihood():
    counter = models.Counter()
    with models.black_box(counter).model as model:
        assert_right(chance(model["beta"][0] - 8), stats.norm.sf(4))
    assert counter.calls == 0


def test_an_event_that_is_not_reached_warns():
    with pm.Model(), pytest.warns(pm_aims.AIMSWarning, match="No point was found"):
        assert chance(pm.Uniform("x") - 2) == (0, np.inf)


def test_bad_margins_are_named():
    with pm.Model():
        stranger = pm.Normal("z")
    with pm.Model():
        x = pm.Flat("x")
        with pytest.raises(TypeError, match="pass `a - b`"):
            chance(x > 1)
        with pytest.raises(ValueError, match="no free variable"):
            chance(stranger)
        with pytest.raises(ValueError, match=r"\['x'\] is improper"):
            chance(x)


def test_a_constraint_that_the_prior_never_meets_points_here():
    with pm.Model() as model:
        pm.Potential("fails", pm.math.switch(pm.Normal("x") > 7, 0.0, -np.inf))
    with pytest.raises(ValueError, match=r"pm_aims\.probability"):
        sample(model)
