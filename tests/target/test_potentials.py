"""A Potential that is declared as a prior is normalised with the prior."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_aims as pm_aims
from pymc_aims.model.graphs import Graphs
from pymc_aims.target.prior import Prior
from pymc_aims.target.prior_mass import normalise_density
from tests.exact import (
    SIGMAS,
    assert_evidence,
    assert_mean,
    sample,
)


def require(condition, name="constraint"):
    pm.Potential(name, pt.switch(condition, 0, -np.inf))


def increasing(values):
    return pt.all(values[1:] > values[:-1])


def prior_of(model):
    graphs = Graphs(model, False, {}, roles={each.name: "prior" for each in model.potentials})
    return Prior(graphs, np.zeros(graphs.layout.dim), normalise_density)


# Each of these builds a model, and returns the log mass of its prior.


def three_in_order():
    require(increasing(pm.Normal("x", shape=3)))
    return -math.log(6)


def eight_in_order():
    require(increasing(pm.Normal("x", shape=8)))
    return -math.lgamma(9)


def twelve_in_order_by_a_logarithm():
    pm.Potential("order", pt.log(pt.diff(pm.Uniform("x", shape=12)) > 0))
    return -math.lgamma(13)


def eight_effects_in_order():
    require(increasing(pm.Normal("x", pm.Normal("mu"), pm.HalfNormal("tau"), shape=8)))
    return -math.lgamma(9)


def eight_in_order_by_sorting():
    require(pt.all(pt.eq(pt.sort(x := pm.Normal("x", shape=8)), x)))
    return -math.lgamma(9)


def either_far_tail():
    require(abs(pm.Normal("x")) > 6)
    return math.log(2) + stats.norm.logsf(6)


def twenty_positive():
    require(pm.Normal("x", shape=20) > 0)
    return -20 * math.log(2)


def two_of_ten_flags():
    require(pt.eq(pm.Bernoulli("x", 0.5, shape=10).sum(), 2))
    return stats.binom.logpmf(2, 10, 0.5)


def loose_penalty():
    pm.Potential("penalty", pm.logp(pm.Normal.dist(1, 2), pm.Normal("x")))
    return stats.norm.logpdf(1, 0, 5**0.5)


def soft_sum_to_zero():
    pm.Potential("penalty", pm.logp(pm.Normal.dist(0, 1e-3), pm.Normal("x", shape=5).sum()))
    return stats.norm.logpdf(0, 0, (5 + 1e-6) ** 0.5)


def large_soft_sum_to_zero():
    pm.Potential("penalty", pm.logp(pm.Normal.dist(0, 1e-2), pm.Normal("x", shape=800).sum()))
    return stats.norm.logpdf(0, 0, (800 + 1e-4) ** 0.5)


def constraint_on_an_ordered_variable():
    x = pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
    require(x[0] > 0)
    return -math.log(8)


def flat_with_a_normal_kernel():
    pm.Potential("density", -((pm.Flat("x", shape=2) - 300) ** 2) / 2)
    return math.log(2 * math.pi)


def flat_in_a_far_interval():
    require(((x := pm.Flat("x")) > 1000) & (x < 1002))
    return math.log(2)


def flat_in_a_wide_interval():
    require(((x := pm.Flat("x")) > 0) & (x < 1e9))
    return math.log(1e9)


def flat_with_a_wide_density():
    pm.Potential("density", pm.logp(pm.Exponential.dist(1e-7), pm.Flat("x")))
    return 0.0


def half_flat_with_a_heavy_tail():
    pm.Potential("density", -pt.log1p(pm.HalfFlat("x") ** 2))
    return math.log(math.pi / 2)


def flat_in_a_triangle():
    a, b = pm.Flat("a"), pm.Flat("b")
    require((a > 0) & (b > 0) & (a + b < 1))
    return -math.log(2)


def flat_effects():
    effects = pm.Normal.dist(pm.Normal("mu", 0, 5), pm.Gamma("tau", 0.5, 0.1))
    pm.Potential("density", pm.logp(effects, pm.Flat("x", shape=8)))
    return 0.0


def flat_robust_effects():
    effects = pm.StudentT.dist(4, mu=pm.Normal("mu", 0, 5), sigma=pm.HalfCauchy("tau", 2))
    pm.Potential("density", pm.logp(effects, pm.Flat("x", shape=6)))
    return 0.0


def many_flat_effects():
    tau, x = pm.HalfNormal("tau"), pm.Flat("x", shape=60)
    pm.Potential("density", -0.5 * ((x / tau) ** 2).sum() - 60 * pt.log(tau))
    return 30 * math.log(2 * math.pi)


QUICK = [
    three_in_order,
    eight_in_order,
    either_far_tail,
    two_of_ten_flags,
    loose_penalty,
    soft_sum_to_zero,
    flat_with_a_normal_kernel,
    flat_in_a_far_interval,
    flat_in_a_wide_interval,
    flat_with_a_wide_density,
    half_flat_with_a_heavy_tail,
    flat_in_a_triangle,
]
SLOW = [
    twelve_in_order_by_a_logarithm,
    eight_effects_in_order,
    eight_in_order_by_sorting,
    twenty_positive,
    large_soft_sum_to_zero,
    constraint_on_an_ordered_variable,
    flat_effects,
    flat_robust_effects,
    many_flat_effects,
]


@pytest.mark.parametrize(
    "build", [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)]
)
def test_the_mass_of_a_prior_with_a_potential(build, rng):
    with pm.Model() as model:
        exact = build()
    prior = prior_of(model)
    assert not prior.improper
    assert abs(prior.log_mass - exact) <= SIGMAS * prior.log_mass_se + 1e-4 < 0.1
    assert np.isfinite(prior.log_density(prior.draw(100, rng))).all()


Y, NOISE = np.array([-1.0, 0.0, 1.0]), 0.1
UNRESTRICTED = stats.norm.logpdf(Y, 0, np.hypot(1, NOISE)).sum()


def ordered_means(link=lambda mu: mu):
    """The data obey the order, so as a prior it raises the evidence sixfold."""
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=3)
        require(increasing(mu), "order")
        pm.Normal("y", link(mu), NOISE, observed=Y)
    return model


@pytest.mark.parametrize(("role", "factor"), [("prior", 6), ("likelihood", 1)])
def test_the_role_decides_the_evidence_and_the_first_level(role, factor):
    idata = sample(ordered_means(), potentials={"order": role}, keep_levels=True)
    assert_evidence(idata, UNRESTRICTED + math.log(factor))
    first = idata["levels"]["mu"].isel(level=0).dropna("draw").values
    assert_mean((np.diff(first) > 0).all(-1), factor / 6)


def test_a_prior_potential_with_a_start():
    earlier = sample(ordered_means(), 500)
    idata = sample(ordered_means(), start=earlier, potentials={"order": "prior"})
    assert "from `start`" in idata["sample_stats"].attrs["route"]
    assert_evidence(idata, UNRESTRICTED + math.log(6))


@pytest.mark.slow
def test_a_prior_potential_under_the_random_walk():
    idata = sample(ordered_means(), 4000, pm_aims.RandomWalk(), potentials={"order": "prior"})
    estimate, se = pm_aims.log_evidence(idata)
    assert abs(estimate - UNRESTRICTED - math.log(6)) < SIGMAS * se < 1


@pytest.mark.slow
def test_a_solver_is_run_only_where_the_prior_allows():
    inputs = []

    @pm_aims.solver
    def identity(mu):
        inputs.append(mu.copy())
        return mu

    model = ordered_means(identity)
    inputs.clear()
    idata = sample(model, budget=150, potentials={"order": "prior"})
    assert idata["sample_stats"].attrs["surrogate"]
    assert_evidence(idata, UNRESTRICTED + math.log(6))
    assert (np.diff(inputs) > 0).all()


def test_a_prior_potential_where_a_large_array_is_integrated_out(rng):
    y = rng.normal(0, 1.5, 60)
    with pm.Model() as model:
        x = pm.Normal("x", shape=60)
        pm.Potential("shrink", -(x**2) / 2)
        pm.Normal("y", x, observed=y)
    idata = sample(model, potentials={"shrink": "prior"})
    assert "integrated out" in idata["sample_stats"].attrs["route"]
    assert_evidence(idata, stats.norm.logpdf(y, 0, 1.5**0.5).sum())


def test_a_prior_potential_on_an_integer_that_could_be_summed_out():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 3)
        pm.Potential("parsimony", -1.0 * k)
        pm.Normal("y", k + pm.Normal("x"), observed=2.0)
    weights = np.exp(-np.arange(4))
    exact = math.log(weights @ stats.norm.pdf(2, np.arange(4), 2**0.5) / weights.sum())
    assert_evidence(sample(model, potentials={"parsimony": "prior"}), exact)


def test_an_order_is_normalised_under_an_improper_mean():
    with pm.Model() as model:
        require(increasing(pm.Normal("x", pm.Flat("mean"), shape=3)))
    prior = prior_of(model)
    assert prior.improper == ["mean"]
    assert abs(prior.log_mass + math.log(6)) < SIGMAS * prior.log_mass_se


def jeffreys():
    pm.Potential("density", -pt.log(pm.HalfFlat("x")))


def intrinsic_random_walk():
    pm.Potential("density", -(pt.diff(pm.Flat("x", shape=6)) ** 2) / 2)


def flat_in_order():
    require(increasing(pm.Flat("x", shape=3)), "density")


def mass_depends_on_a_flat_parent():
    require(pm.Normal("child", pm.Flat("x")) > 0, "density")


@pytest.mark.parametrize(
    "build", [jeffreys, intrinsic_random_walk, flat_in_order, mass_depends_on_a_flat_parent]
)
def test_a_potential_without_a_normalising_constant_leaves_the_prior_improper(build):
    with pm.Model() as model:
        build()
        require(pm.Normal("other") > 0)
    prior = prior_of(model)
    assert prior.improper == ["x"]
    assert "density" not in prior.terms
    assert abs(prior.log_mass + math.log(2)) < SIGMAS * prior.log_mass_se


def test_constraints_that_cannot_be_met():
    with pm.Model() as model:
        require(((x := pm.Normal("x")) > 1) & (x < 0))
    with pytest.raises(ValueError, match="'constraint' is -inf or NaN at every point"):
        prior_of(model)


@pytest.mark.parametrize(
    ("potentials", "error", "message"),
    [
        (["order"], TypeError, "must be a dict"),
        ({0: "prior"}, TypeError, "must be names"),
        ({"mu": "prior"}, ValueError, r"'mu', which is not a Potential.*\['order', 'constant'\]"),
        ({"order": "Prior"}, ValueError, '"prior" or "likelihood"'),
        ({"constant": "prior"}, ValueError, "depends on no free variable"),
    ],
)
def test_bad_declarations(potentials, error, message):
    with ordered_means() as model:
        pm.Potential("constant", pt.constant(1.0))
    with pytest.raises(error, match=message):
        sample(model, potentials=potentials)


@pytest.mark.parametrize("options", [{}, {"budget": 100}], ids=["exact", "emulated"])
@pytest.mark.parametrize(("saved", "other"), [("prior", "likelihood"), ("likelihood", "prior")])
def test_a_checkpoint_is_resumed_only_under_its_own_roles(saved, other, options, tmp_path):
    options = options | {"checkpoint": tmp_path / "run.npz", "chains": 1}
    first = sample(ordered_means(), 200, potentials={"order": saved}, **options)
    with pytest.raises(ValueError, match=f"'order' counted as {saved}"):
        sample(ordered_means(), 200, potentials={"order": other}, **options)
    again = sample(ordered_means(), 200, potentials={"order": saved}, **options)
    np.testing.assert_array_equal(first["posterior"]["mu"], again["posterior"]["mu"])
