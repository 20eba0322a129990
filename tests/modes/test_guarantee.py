"""The manual's guarantee that a mode is found and gets its mass, whatever else is in the model."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_aims as pm_aims
from example_models.composed import compose, multimodal, others, random_blocks
from pymc_aims.run import evaluation_budget
from tests import SEED
from tests.exact import assert_evidence, assert_mean, sample

# Each pair is a multimodal part of a model, and an independent part that could hinder the search.
PAIRS = [
    (multimodal.remote_roots, others.sharp_means),
    (multimodal.remote_roots, others.medians),
    (multimodal.mirrored_pair, others.few_groups),
    (multimodal.mirrored_pair, others.many_groups),
    (multimodal.narrow_and_wide, others.upper_limits),
    (multimodal.narrow_and_wide, others.black_box),
    (multimodal.integer_roots, others.rates),
    (multimodal.root_of_a_hierarchy, others.sharp_means),
    pytest.param(multimodal.remote_roots, others.bananas, marks=pytest.mark.slow),
    pytest.param(multimodal.root_in_an_array, others.regression, marks=pytest.mark.slow),
]


def assert_answers(idata, answers):
    """Check the evidence, and each block's distribution function at five quantiles."""
    assert_evidence(idata, sum(answer.log_z for answer in answers.values()))
    for name, answer in answers.items():
        for k in np.searchsorted(answer.cdf, [0.1, 0.3, 0.5, 0.7, 0.9]):
            share = answer.cdf[k]
            if share < 0.99:  # An integer's distribution function may step almost to one.
                below = idata["posterior"][name].values < answer.grid[k]
                assert_mean(below, share, np.sqrt(share * (1 - share)))


@pytest.mark.parametrize(("modes", "other"), PAIRS, ids=lambda block: block.__name__)
def test_one_chain_finds_the_modes_beside_another_block(modes, other, rng):
    model, answers = compose([modes, other], rng)
    assert_answers(sample(model, chains=1), answers)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_randomly_composed_models_get_their_exact_answers(number):
    rng = np.random.default_rng([SEED, number])
    model, answers = compose(random_blocks(rng), rng)
    assert_answers(sample(model, chains=1), answers)


def test_the_funnel_of_a_small_hierarchy_is_sampled_beside_a_large_hierarchy(rng):
    model, answers = compose([others.few_groups, others.many_groups], rng)
    idata = sample(model)
    assert "integrated out" in idata["sample_stats"].attrs["route"]
    assert_answers(idata, answers)


def remote_root(share):
    """Return a model whose root at −2 has about this share of the posterior, and the exact share.

    The root's basin, x < 0, holds 2% of the prior.
    """
    centre = stats.norm.isf(0.02)
    grid = np.linspace(-4, 4, 8001)
    reading = -centre - special.logit(share) / 4
    logp = stats.norm.logpdf([grid - centre, grid - reading]).sum(0)
    logp += stats.norm.logpdf(4, grid**2, 0.2)
    with pm.Model() as model:
        x = pm.Normal("x", centre, 1)
        pm.Normal("square", x**2, 0.2, observed=4.0)
        pm.Normal("rough", x, 1, observed=reading)
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=6)
        pm.Normal("y", effects, 1, observed=[0.5, -1.2, 0.3, 2.0, -0.4, 0.1])
        pm.Normal("others", pm.Normal("means", shape=10), 0.1, observed=np.zeros(10))
    return model, special.softmax(logp)[grid < 0].sum()


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_the_smallest_promised_basin_gets_its_share(share):
    model, exact = remote_root(share)
    below = sample(model, 4000, chains=1)["posterior"]["x"].values < 0
    assert_mean(below, exact, np.sqrt(exact * (1 - exact)))


def test_a_mode_that_the_starting_draws_lack_is_found():
    model, exact = remote_root(0.5)
    lacking = sample(model, kernel=pm_aims.Adaptive(starts=0, retries=0), chains=1)
    lacking["posterior"]["x"].values[:] = np.abs(lacking["posterior"]["x"].values)
    below = sample(model, start=lacking, chains=1)["posterior"]["x"].values < 0
    assert_mean(below, exact, 0.5)


def test_the_result_reports_the_number_of_starts(monkeypatch):
    with pm.Model() as model:
        x = pm.LogNormal("x", shape=6)
        pm.Normal("y", pm_aims.solver(np.sqrt, shape=6, retries=0)(x), 0.2, observed=np.ones(6))
    full = sample(model, 500, chains=1)["sample_stats"]
    assert full["n_starts"].values[0, -1] == 350
    assert "350 independent prior draws" in full.attrs["mode_search"]
    assert "probability of 0.0008" in full.attrs["mode_search"]

    limit = int(full["n_evaluations"].sum() * 0.7)
    # The exact sampler gets the whole budget, which would otherwise go to emulators.
    monkeypatch.setattr(evaluation_budget, "exact_cost", lambda *_: 0)
    monkeypatch.setattr(evaluation_budget, "emulator_reserve", lambda *_: 0)
    limited = sample(model, 500, chains=1, budget=limit)
    starts = int(limited["sample_stats"]["n_starts"].values[0, -1])
    assert "posterior" in limited
    assert 0 < starts < 350
    assert f"{starts} independent prior draws" in limited["sample_stats"].attrs["mode_search"]
