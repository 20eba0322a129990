"""Models just outside the assumptions of a shortcut give the right answer, or a warning."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_aims as pm_aims
from example_models.case import Case
from example_models.edges import EDGES
from example_models.shapes import gauss_legendre_grid, weighted_answers
from pymc_aims.core import convergence
from pymc_aims.core.diagnostics import Kind
from pymc_aims.core.state import Chain, Draws, KernelState
from tests.exact import assert_mean, assert_moments, assert_solves, sample

SLOW = ("robust_effects_6", "robust_effects_60", "even_labels_600")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in EDGES]
)
def test_an_edge_case_matches_its_exact_answer(name):
    case = EDGES[name]()
    assert_solves(sample(case.model, 1000), case)


def test_a_forecast_has_no_mass_where_its_parameters_are_invalid():
    with pm.Model() as model:
        pm.Poisson("count", pm.Normal("rate"), shape=3)
    idata = sample(model)
    assert idata["sample_stats"].attrs["structure"] == "'count' is summed out"
    half = stats.halfnorm()
    moments = {
        "rate": (half.mean(), half.std()),
        "count": (half.mean(), np.sqrt(half.mean() + half.var())),
    }
    assert_solves(idata, Case(model, np.log(0.5), moments))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32"])
def test_labels_of_any_dtype_are_summed_out(dtype):
    y = np.array([0.1, 2.9, -0.4, 3.6])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=4, dtype=dtype)
        pm.Normal("y", pm.Normal("shift", 0, 5) * z, observed=y)
    log_w, shift = gauss_legendre_grid((-20, 20))
    log_w += np.log((stats.norm.pdf(y) + stats.norm.pdf(y, shift[:, None])) / 2).sum(1)
    idata = sample(model)
    assert "'z' is summed out" in idata["sample_stats"].attrs["structure"]
    assert_solves(
        idata, Case(model, *weighted_answers(log_w + stats.norm.logpdf(shift, 0, 5), shift=shift))
    )


def test_labels_with_named_dimensions_are_summed_out():
    dims, y = pytest.importorskip("pymc.dims"), np.array([0.1, 2.9, -0.4, 3.6])
    with pm.Model(coords={"part": range(2), "row": range(4)}) as model:
        shares = dims.as_xtensor(np.array([0.4, 0.6]), dims=("part",))
        z = dims.Categorical("z", p=shares, core_dims="part", dims="row")
        means = dims.as_xtensor(np.array([0.0, 3.0]), dims=("part",)).isel(part=z)
        dims.Normal("y", means + dims.Normal("bias"), observed=dims.as_xtensor(y, dims=("row",)))
    log_w, bias = gauss_legendre_grid((-8, 8))
    log_w += np.log(stats.norm.pdf(y[:, None], bias[:, None, None] + [0, 3]) @ [0.4, 0.6]).sum(1)
    idata = sample(model)
    assert idata["sample_stats"].attrs["structure"] == "'z' is summed out"
    assert_solves(idata, Case(model, *weighted_answers(log_w + stats.norm.logpdf(bias), bias=bias)))


@pytest.mark.slow
def test_a_markov_chain_of_labels_keeps_to_its_states():
    extras, stay = pytest.importorskip("pymc_extras.distributions"), 0.8
    y, means = np.array([0.2, 1.7, 2.2]), np.array([0.0, 2.0])
    with pm.Model() as model:
        table, first = (
            np.array([[stay, 1 - stay], [1 - stay, stay]]),
            pm.Categorical.dist([0.5, 0.5]),
        )
        state = extras.DiscreteMarkovChain("state", P=table, init_dist=first, shape=3)
        pm.Normal("y", pm.math.constant(means)[state] + pm.Normal("bias", 0, 1e-3), observed=y)
    paths = np.indices((2, 2, 2)).reshape(3, -1).T
    log_w = np.log(0.5 * table[paths[:, :-1], paths[:, 1:]].prod(1))
    log_w += stats.norm.logpdf(y, means[paths]).sum(1)
    assert_solves(sample(model), Case(model, *weighted_answers(log_w, state=paths)))


@pytest.mark.parametrize(
    "reduce",
    [lambda z: z.mean(), lambda z: z.sum() / 12, lambda z: z[0].mean() / 2 + z[1].mean() / 2],
)
def test_a_normal_array_may_be_reduced(reduce):
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Deterministic("mean", reduce(pm.Normal("z", shape=(2, 3, 2)))), observed=1.0
        )
    assert_moments(sample(model, 500)["posterior"]["mean"], 1 / 13, 13**-0.5)


def test_a_plateau_far_below_the_mode_is_improper():
    y = 4 * stats.norm.ppf((np.arange(8) + 0.5) / 8)
    with pm.Model() as model:
        pm.Normal("y", 0, pm.math.sqrt(1 + pm.math.exp(2 * pm.Flat("log_tau"))), observed=y)
    with pytest.warns(pm_aims.AIMSWarning, match="posterior is improper.*'log_tau'"):
        sample(model, 200, pm_aims.Adaptive(retries=0))


def test_a_heavy_tail_under_a_flat_prior_is_proper():
    with pm.Model() as model:
        pm.StudentT("y", nu=5, mu=pm.Flat("mu"), observed=0.0)
    assert_mean(sample(model)["posterior"]["mu"] > 1, stats.t.sf(1, 5))


def test_a_flat_start_makes_a_random_walk_improper():
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", 0, 1, init_dist=pm.Flat.dist(), shape=2)
        pm.Normal("y", walk, observed=[30.0, 33.0])
    idata = sample(model)
    assert idata["sample_stats"].attrs["improper_priors"] == "'walk'"
    assert_moments(idata["posterior"]["walk"], [31, 32], (2 / 3) ** 0.5)


def test_a_retry_must_account_for_the_evidence_that_was_seen():
    def finished(chain, log_z):
        draws = Draws(np.zeros((1, 1)), log_z, 0.02)
        return Chain(**vars(chain) | {"draws": draws, "statistics": ({"log_mean_weight": -20.0},)})

    first = finished(Chain(0), -3.0)
    again = first.restarted(KernelState(), convergence.log_evidence_floor([first]))
    assert (
        convergence.check_chain(finished(again, -3.1))
        == convergence.check_chain(finished(again, 5.0))
        == ()
    )
    assert convergence.check_chain(finished(again, -20.0))[0].kind is Kind.LOST_MODE


def test_a_start_in_one_mode_of_a_hierarchy_does_not_lose_the_other(rng):
    y = np.random.default_rng(1).normal(4, 0.42, 8)
    with pm.Model() as model:
        mean, scale = pm.Normal("b", 0.5, 2) ** 2, pm.HalfNormal("tau", 1)
        pm.Normal("y", pm.Normal("effect", mean, scale, shape=8), 0.3, observed=y)
    log_w, b, tau = gauss_legendre_grid((-4, 4), (0, 4))
    log_w += stats.norm.logpdf(b, 0.5, 2) + stats.halfnorm.logpdf(tau)
    log_w += stats.norm.logpdf(y, b[:, None] ** 2, np.hypot(tau, 0.3)[:, None]).sum(1)
    draws = {
        "b": (("chain", "draw"), rng.normal(2, 0.04, (1, 500))),
        "tau": (("chain", "draw"), rng.lognormal(-1.5, 0.5, (1, 500))),
        "effect": (("chain", "draw", "group"), rng.normal((4 + y) / 2, 0.2, (1, 500, 8))),
    }
    idata = sample(model, start=xr.Dataset(draws))
    assert_solves(idata, Case(model, *weighted_answers(log_w, b=b, tau=tau)))
    assert idata["sample_stats"].attrs["route"] == "annealed from the prior, not from `start`"


def test_an_overflow_at_an_extreme_point_is_not_counted_as_nan():
    with pm.Model() as model:
        scale = pm.HalfCauchy("scale", 1)
        pm.Potential("wild", pm.math.switch(scale < 1e-14, np.inf, 0.0))
        pm.Normal("y", 0, 1 + scale, observed=1.0)
    assert not sample(model, 200)["sample_stats"]["n_nan"].sum()


def test_a_minor_mode_that_one_chain_lacks_is_diagnosed(rng):
    def chain(minor):
        x = rng.normal(size=(2000, 2))
        x[:, 0] = (
            8 * rng.choice([-1, 0, 1], len(x), p=[(1 - minor) / 2, minor, (1 - minor) / 2])
            + x[:, 0] / 4
        )
        return Chain(0, statistics=({"ess": 1500.0},), draws=Draws(x, 0.0, 0.01))

    assert convergence.compare_chains([chain(0.03), chain(0.03), chain(0.03)]) == ()
    assert (
        convergence.compare_chains([chain(0.03), chain(0.0), chain(0.03)])[0].kind
        is Kind.UNSHARED_REGION
    )


def test_a_forecast_of_any_range_is_drawn_afterwards():
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 5)
        pm.Normal("y", rate, 1.0, observed=1e6)
        pm.Poisson("count", rate, shape=600)
    idata = sample(model, 300)
    assert idata["sample_stats"].attrs["attempts"] == 1
    assert_moments(idata["posterior"]["count"][..., :3], 1e6, 1e3)
