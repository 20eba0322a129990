"""`probability` agrees with exact answers within its standard error, or else it warns."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_aims as pm_aims
from example_models import events, models
from pymc_aims.utils import compat
from tests.after_fit_helpers import assert_probability, seeded_probability
from tests.exact import sample


@pytest.mark.parametrize("name", events.EVENTS)
def test_example_events_under_the_prior(name):
    model, margins, exact = events.EVENTS[name]()
    assert_probability(seeded_probability(margins, model=model), exact)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_a_fit_with_imputed_observations():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, 1, observed=np.array([1, np.nan, 2]))
    assert_probability(
        seeded_probability(mu - 3, sample(model), model=model), stats.norm.sf(3, 1, 3**-0.5)
    )


@pytest.mark.parametrize("z_score", [0.5, 5.0])
def test_a_variable_that_was_added_after_the_fit_follows_its_prior(z_score):
    calls = []
    case = models.black_box(calls.append)
    idata, (mean, sd) = sample(case.model), case.moments["beta"]
    calls.clear()
    with case.model as model, ThreadPoolExecutor(2) as pool:
        margin = model["beta"][0] + pm.Normal("load", 0, sd[0]) - mean[0] - z_score * 2**0.5 * sd[0]
        assert_probability(seeded_probability(margin, idata, executor=pool), stats.norm.sf(z_score))
    assert len(calls) < 10_000


def test_a_prior_probability_does_not_run_the_likelihoods_solver():
    counter = models.Counter()
    with models.black_box(counter).model as model:
        assert_probability(seeded_probability(model["beta"][0] - 8), stats.norm.sf(4))
    assert counter.calls == 0


def test_an_event_that_is_not_reached_warns():
    with pm.Model(), pytest.warns(pm_aims.AIMSWarning, match="No point was found"):
        assert seeded_probability(pm.Uniform("x") - 2) == (0, np.inf)


def test_invalid_margins_raise_an_error_that_says_why():
    with pm.Model():
        of_another_model = pm.Normal("z")
    with pm.Model():
        x = pm.Flat("x")
        with pytest.raises(TypeError, match="pass `a - b`"):
            seeded_probability(x > 1)
        with pytest.raises(ValueError, match="no free variable"):
            seeded_probability(of_another_model)
        with pytest.raises(ValueError, match=r"\['x'\], whose prior is improper"):
            seeded_probability(x)


def test_sampling_with_a_very_rare_constraint_suggests_probability():
    with pm.Model() as model:
        pm.Potential("fails", pm.math.switch(pm.Normal("x") > 7, 0.0, -np.inf))
    with pytest.raises(ValueError, match=r"pm_aims\.probability"):
        sample(model)


Y = np.random.default_rng(1).normal(0.4, 1, 10)
# The exact posterior of `mu` in `location_model`.
POSTERIOR = stats.norm(Y.sum() / 11, 11**-0.5)


def location_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y)
    return model


@pytest.mark.parametrize("p", [0.3, 1e-7])
def test_an_observed_variable_in_a_margin_is_a_new_draw(p):
    with location_model() as model:
        assert_probability(seeded_probability(model["y"][0] - stats.norm.isf(p, 0, 2**0.5)), p)
        limit = stats.norm.isf(p, POSTERIOR.mean(), np.hypot(POSTERIOR.std(), 10**-0.5))
        assert_probability(seeded_probability(model["y"].mean() - limit, sample(model)), p)


def test_a_new_extreme_value_has_the_tail_of_its_own_distribution():
    maxima, mu = stats.gumbel_r(1, 0.2).rvs(15, random_state=1), np.linspace(0, 2, 2001)
    log_w = stats.norm.logpdf(mu) + stats.gumbel_r.logpdf(maxima[:, None], mu, 0.2).sum(0)
    with pm.Model() as model:
        y = pm.Gumbel("y", pm.Normal("mu"), 0.2, observed=maxima)
        exact = special.softmax(log_w) @ stats.gumbel_r.sf(4.7, mu, 0.2)
        assert_probability(seeded_probability(y[0] - 4.7, sample(model)), exact)


def test_a_new_observation_may_have_no_cdf():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        y = pm.MvNormal("y", pt.stack([mu, mu]), np.eye(2), observed=np.array([1.0, 2.0]))
        exact = stats.norm.sf(7, 1, np.sqrt(4 / 3))
        assert_probability(seeded_probability(y[0] - 7, sample(model)), exact)


def test_a_new_observation_shares_no_randomness_with_the_old_one():
    with pm.Model() as model:
        start = pm.Normal.dist(0, 1)
        y = pm.GaussianRandomWalk("y", pm.Normal("drift"), 1, init_dist=start, observed=[0.0, 1.0])
        assert_probability(
            seeded_probability(y[1] - 3.5, sample(model)), stats.norm.sf(3, 0, 2.5**0.5)
        )


def test_an_improper_prior_that_the_event_does_not_depend_on_is_ignored():
    with pm.Model():
        sigma, size = pm.HalfFlat("sigma"), pm.Cauchy("size", 0, 0.7)
        y = pm.Normal("y", sigma * size, sigma, observed=Y)
        assert_probability(seeded_probability(size - 1e6), stats.cauchy.sf(1e6, 0, 0.7))
        with pytest.raises(ValueError, match=r"\['sigma'\], whose prior is improper"):
            seeded_probability(y[0])


def test_an_ordered_variable_changes_the_prior_of_its_parent():
    with pm.Model():
        gap = pm.Normal("gap")
        order = pm.distributions.transforms.ordered
        pm.Normal("pair", pt.stack([0, gap]), 0.5**0.5, transform=order)
        # This is P(gap > 0), given that gap plus a standard normal variable is positive.
        assert_probability(seeded_probability(gap), 0.75)


def two_modes(centre):
    """Return a model whose k[0] is near 2 or −2, a grid of k[0], and its posterior weights."""
    with pm.Model() as model:
        k = pm.Normal("k", [centre, 0, 0], 1)
        pm.Normal("y", k[0] ** 2, 0.1, observed=4.0)
    x = np.linspace(-3, 3, 60_001)
    return model, x, special.softmax(stats.norm.logpdf(x, centre) + stats.norm.logpdf(4, x**2, 0.1))


@pytest.mark.parametrize("centre", [1.5, 4.0], ids=["a few draws", "no draws"])
def test_a_light_mode_that_carries_most_of_the_probability_is_included(centre):
    model, x, weights = two_modes(centre)
    with model:
        fit, margin = sample(model), pm.Normal("load", 0, 0.5) - model["k"][0] - 2.5
        assert_probability(
            seeded_probability(margin, fit), weights @ stats.norm.sf(2.5 + x, 0, 0.5)
        )


@pytest.mark.parametrize(("sign", "limit"), [(1, 0), (-1, 0), (1, 2.0), (1, 2.1)])
def test_a_mode_that_the_draws_lack_is_counted_with_a_warning(sign, limit):
    model, x, weights = two_modes(0.35)
    fit = sample(model)
    draws = fit["posterior"]["k"].isel(chain=[0])
    one_mode = draws.isel(draw=draws.values[0, :, 0] < 0).to_dataset()
    with pytest.warns(pm_aims.AIMSWarning, match="has a mode that the draws of `idata` lack"):
        found = seeded_probability(
            sign * model["k"][0] - limit, compat.result_of({"posterior": one_mode}), model=model
        )
    assert_probability(found, weights[sign * x > limit].sum())


def test_a_common_event_is_the_count_among_the_draws_and_runs_no_solver():
    counter = models.Counter()
    case = models.black_box(counter)
    fit, calls, limit = sample(case.model), counter.calls, case.moments["beta"][0][0]
    found = seeded_probability(case.model["beta"][0] - limit, fit, model=case.model)
    assert found.estimate == (fit["posterior"]["beta"].values[..., 0] > limit).mean()
    assert counter.calls == calls


def test_a_failing_solver_is_reported_at_the_users_own_variables():
    @pm_aims.solver(shape=())
    def solve(x):
        raise ArithmeticError("diverged")

    with pm.Model(), pytest.raises(RuntimeError, match=r"(?s)'margins' raised.*load=7\.0"):
        seeded_probability(solve(pm.Uniform("load", 7.01, 7.02)))


def model_with_potentials():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1, shape=2)
        pm.Potential("order", pt.switch(mu[0] < mu[1], 0.0, -np.inf))
        pm.Potential("unrelated", -(pm.Flat("other") ** 2))
    return model


@pytest.mark.parametrize("limit", [0.5, 5.0])
def test_the_prior_has_the_potentials_that_are_declared_as_prior(limit):
    margin, tail = (model := model_with_potentials())["mu"][1] - limit, stats.norm.sf(limit)
    assert_probability(seeded_probability(margin, model=model), tail)
    found = seeded_probability(margin, model=model, potentials={"order": "prior"})
    assert_probability(found, 2 * tail - tail**2)  # The tail of the larger of two normals.


def test_a_potential_makes_a_flat_prior_proper():
    model = model_with_potentials()
    found = seeded_probability(model["other"] - 3, model=model, potentials={"unrelated": "prior"})
    assert_probability(found, stats.norm.sf(3, 0, 0.5**0.5))
    with pytest.raises(ValueError, match="not a Potential of the model"):
        seeded_probability(model["other"], model=model, potentials={"mu": "prior"})
