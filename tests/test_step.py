"""The `AIMS` step method in `pm.sample`, alone and as a block of a compound step."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_aims as pm_aims
from example_models import kinds, models, problems, shapes
from tests import SEED
from tests.exact import assert_mean, assert_moments

QUIET = {"random_seed": SEED, "progressbar": False, "compute_convergence_checks": False}


def draw(model, step, **options):
    return pm.sample(model=model, step=step, **({"chains": 2, "cores": 1} | QUIET | options))


def assert_posterior(idata, case):
    for name, (mean, sd) in case.moments.items():
        assert_moments(idata["posterior"][name].values, mean, sd)


def test_it_weighs_lopsided_modes_where_nuts_does_not():
    case = problems.lopsided(10)
    idata = draw(case.model, pm_aims.AIMS(model=case.model), tune=100)
    assert_posterior(idata, case)
    for chain in idata["posterior"]["upper"].values:
        assert_mean(chain[None], 0.9)
    statistics = idata["sample_stats"]
    assert (statistics["beta"] == 1).all()
    assert 0.3 < statistics["global_accept_rate"].mean() < statistics["local_accept_rate"].mean()
    nuts = draw(case.model, pm.NUTS(model=case.model), tune=300, draws=300)
    assert set(nuts["posterior"]["upper"].mean("draw").values) <= {0.0, 1.0}


@pytest.mark.slow
@pytest.mark.parametrize("mp_ctx", ["fork", "spawn"])
def test_processes_and_no_tuning(mp_ctx):
    case = models.line()
    step = pm_aims.AIMS(model=case.model)
    alone, apart = (draw(case.model, step, tune=0, cores=cores, mp_ctx=mp_ctx) for cores in (1, 2))
    assert_posterior(alone, case)
    np.testing.assert_array_equal(alone["posterior"]["beta"], apart["posterior"]["beta"])


def test_it_sees_data_set_after_it_was_made():
    case, other = models.line(), models.line(models.DATA + 1)
    step = pm_aims.AIMS(model=case.model)
    pm.set_data({"seen": models.DATA + 1}, model=case.model)
    assert_posterior(draw(case.model, step, tune=0), other)


@pytest.mark.slow
@pytest.mark.parametrize(("partner", "tune"), [(pm.NUTS, 300), (pm.Metropolis, 0)])
def test_a_compound_step_matches_the_exact_posterior(partner, tune):
    """x is bimodal, and its modes move with a variable that another sampler has."""
    with pm.Model() as model:
        shift, x = pm.Flat("shift"), pm.Normal("x", 0.5, 2)
        pm.Normal("direct", shift, 1, observed=0.3)
        pm.Normal("y", pt.abs(x) + 0.3 * shift, 0.4, observed=2.5)
        step = [pm_aims.AIMS([x]), partner([shift])]
    log_w, shift, x = shapes.gauss_legendre_grid((-6, 6), (-7, 7))
    log_w += stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(0.3, shift)
    log_w += stats.norm.logpdf(2.5, np.abs(x) + 0.3 * shift, 0.4)
    idata = draw(model, step, tune=tune, draws=1500)
    assert_posterior(idata, shapes.Case(model, *shapes.weighted_answers(log_w, shift=shift, x=x)))


def test_it_sees_any_shared_variable_and_whatever_a_density_reads():
    level, settings = pytensor.shared(np.zeros(1)), {"sd": 1.0}

    def logp(value, mu):
        return pm.logp(pm.Normal.dist(mu, settings["sd"]), value)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("x") - level, logp=logp, observed=[0.0])
        step = pm_aims.AIMS()
    level.get_value(borrow=True)[:], settings["sd"] = 5.0, 0.5
    assert_moments(draw(model, step, tune=0)["posterior"]["x"], 4, 0.2**0.5)


def test_it_follows_data_that_change_between_draws():
    level = pytensor.shared(0.0)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") - level, 1, observed=0.0)

    def move(trace, draw):
        level.set_value(0.0 if draw.draw_idx < 10 else 6.0 if draw.draw_idx < 20 else 5.0)

    idata = draw(model, pm_aims.AIMS(model=model), tune=60, chains=1, callback=move)
    assert_moments(idata["posterior"]["x"], 2.5, 0.5**0.5)


def test_it_tunes_afresh_in_each_call():
    y = np.random.default_rng(1).normal(4, 0.05, 200)
    with pm.Model() as model:
        root, sigma = pm.Normal("root", 1, 2), pm.HalfNormal("sigma", 100)
        pm.Normal("y", root**2, sigma, observed=y)
        steps = [pm_aims.AIMS([root]), pm.Slice([sigma])]
    for _ in range(2):
        idata = draw(model, steps, tune=250, draws=500, chains=1)
        assert_mean(idata["posterior"]["root"] > 0, 1 / (1 + np.exp(-1)))


@pytest.mark.slow
def test_a_block_of_integers():
    case = kinds.integer_that_indexes_a_prior()
    with case.model:
        step = [pm_aims.AIMS([case.model["kind"]]), pm.Metropolis([case.model["x"]])]
    idata = draw(case.model, step, tune=120, draws=1500)
    assert idata["posterior"]["kind"].dtype == "int64"
    assert_posterior(idata, case)


def test_random_walk_and_a_partial_block_of_a_simulator_are_refused():
    with models.line().model, pytest.raises(TypeError, match="sample_aims for RandomWalk"):
        pm_aims.AIMS(kernel=pm_aims.RandomWalk())
    with shapes.tiny_epsilon_simulator().model as model, pytest.raises(ValueError, match="'level'"):
        pm_aims.AIMS([model["slope"]])


@pytest.mark.parametrize("block", [False, True])
def test_a_nan_likelihood_is_reported_once(block):
    """As a block, it meets the NaNs only after the other variable has left its initial value."""
    with pm.Model():
        x = pm.Normal("x")
        shift = pm.Normal("shift", initval=100) if block else 0.5
        pm.Potential("fit", -((pm.math.sqrt(x + shift) - 0.3) ** 2))
        step = [pm_aims.AIMS([x]), *([pm.Slice([shift])] if block else [])]
        with pytest.warns(pm_aims.AIMSWarning, match="'fit' was NaN") as caught:
            idata = pm.sample(
                20, tune=20, step=step, chains=1, cores=1, random_seed=SEED, progressbar=False
            )
    assert sum("was NaN" in str(each.message) for each in caught) == 1
    assert (idata["sample_stats"]["n_symptoms"] > 0).all()
