"""A model that cannot be sampled raises an error that names the variable at fault."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from example_models import models
from pymc_aims.core import anneal
from pymc_aims.run.arguments import checked_model
from tests.exact import sample


def test_an_infinite_likelihood_is_refused():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("spike", pt.switch(x > 1, np.inf, 0.0))
    with pytest.raises(ValueError, match=r"'spike' is \+inf at x=\d"):
        sample(model)


def test_a_likelihood_that_is_zero_everywhere_is_refused():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Uniform("x", 0, 1), observed=2.0)
    with pytest.raises(ValueError, match="'y' is zero or NaN at all 500,000"):
        sample(model)


def test_a_prior_with_invalid_parameters_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Gamma("x", -1, 1), observed=2.0)
    with pytest.raises(ValueError, match="'x'"):
        sample(model)


def test_minibatches_are_refused():
    with pm.Model() as model:
        batch = pm.Minibatch(np.zeros(100), batch_size=10)
        pm.Normal("y", pm.Normal("x"), observed=batch, total_size=100)
    with pytest.raises(ValueError, match="'y' uses minibatches"):
        sample(model)


def censored(size):
    return pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None, size=size)


def floored(floor, size):
    return 2 * pt.clip(pm.Normal.dist(size=size), floor, np.inf)


def spike_and_slab(x):
    return np.log(0.5) + pt.switch(pt.eq(x, 0), 0.0, pm.logp(pm.Normal.dist(), x))


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Censored("x", pm.Normal.dist(), lower=0, upper=None),
        lambda: pm.DiracDelta("x", 2.5),
        lambda: pm.HurdleGamma("x", psi=0.5, alpha=2, beta=1),
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
        lambda: pm.RandomWalk(
            "x", init_dist=pm.Normal.dist(), innovation_dist=censored(None), steps=3
        ),
        lambda: pm.CustomDist("x", dist=censored),
        lambda: pm.CustomDist("x", dist=lambda size: pt.clip(pm.Normal.dist(size=size), 0, 1)),
        lambda: pm.CustomDist("x", dist=lambda size: pt.clip(pm.Normal.dist(size=size), -6, 6)),
        lambda: pm.CustomDist("x", pm.Normal("floor"), dist=floored, shape=3),
        lambda: pm.CustomDist("x", logp=spike_and_slab),
        lambda: pm.CustomDist(
            "x",
            logp=lambda x: pm.logp(pm.Normal.dist(), x),
            random=lambda rng, size: rng.normal(size=size) * (rng.random(size) < 0.9),
        ),
        lambda: pm.Mixture(
            "x",
            [0.5, 0.5],
            [pm.CustomDist.dist(0.0, dist=floored), pm.Normal.dist()],
        ),
    ],
    ids=[
        "censored",
        "constant",
        "hurdle",
        "spike and slab",
        "censored steps",
        "wrapped",
        "clipped",
        "clipped far out",
        "clipped at a parent",
        "density only",
        "generator only",
        "custom component",
    ],
)
def test_a_continuous_prior_with_point_masses_is_refused(prior):
    with pm.Model() as model:
        prior()
    with pytest.raises(ValueError, match="'x' has point masses"):
        sample(model)


@pytest.mark.parametrize(
    "dist",
    [
        lambda size: pm.Gamma.dist(0.001, 0.001, size=size),
        lambda size: pm.Beta.dist(0.02, 0.02, size=size),
        lambda size: pm.Gamma.dist(1, 2, size=size),
        lambda size: pm.Weibull.dist(1, 2, size=size),
        lambda size: pm.Normal.dist(1.7e9, 1e-3, size=size),
        lambda size: abs(pm.Normal.dist(size=size)),
    ],
    ids=["underflow", "rounds to one", "finite at zero", "power of zero", "narrow", "folded"],
)
def test_rounding_is_not_taken_for_a_point_mass(dist):
    with pm.Model() as model:
        pm.CustomDist("x", dist=dist)
    assert checked_model(model) is model


def test_too_many_dimensions_are_refused_before_memory_is_allocated():
    with pm.Model() as model:
        pm.Normal("field", shape=(10**5, 10**5))
    with pytest.raises(ValueError, match=r"in 'field'\), over AIMS's limit of 25,000"):
        sample(model)


def test_too_many_levels_raise_an_error(monkeypatch):
    monkeypatch.setattr(anneal, "MAX_LEVELS", 5)
    with pytest.raises(RuntimeError, match="Lower `threshold`"):
        sample(models.line().model, threshold=0.999)
