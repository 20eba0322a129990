"""The arguments, results and warnings of `sample_aims`."""

import importlib.util
import inspect
import subprocess
import sys
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_aims as pm_aims
from example_models import models, problems, shapes
from pymc_aims.model.graphs import Graphs
from pymc_aims.utils import compat
from tests import SEED
from tests.exact import SIGMAS, assert_identical, assert_mean, assert_moments, assert_solves, sample


@pytest.fixture(scope="module")
def case():
    return models.line()


@pytest.fixture(scope="module")
def idata(case):
    with case.model:
        return pm_aims.sample_aims(random_seed=SEED, chains=3, progressbar=False)


def test_the_defaults_give_the_exact_answer(idata, case):
    assert_solves(idata, case)
    assert idata["sample_stats"].attrs["warnings"] == ""


def test_the_groups_have_the_models_dims_and_coords(idata):
    assert set(compat.groups_of(idata)) == {
        "posterior",
        "sample_stats",
        "observed_data",
        "constant_data",
    }
    assert dict(idata["posterior"].sizes) == {"chain": 3, "draw": 2000, "term": 2}
    assert list(idata["posterior"]["term"]) == ["level", "slope"]
    np.testing.assert_allclose(idata["posterior"]["total"], idata["posterior"]["beta"].sum("term"))


def test_the_statistics(idata):
    stats = idata["sample_stats"]
    assert all(
        v.dims == ("chain", "level") and v.dtype == "float64" for v in stats.data_vars.values()
    )
    for row in stats["beta"].values:
        betas = row[~np.isnan(row)]
        assert (betas[0], betas[-1]) == (0, 1)
        assert (np.diff(betas) > 0).all()
    assert not (stats["global_accept_rate"] > stats["local_accept_rate"]).any()
    np.testing.assert_array_equal(stats["accept_rate"], stats["global_accept_rate"])
    assert stats["log_marginal_likelihood"][:, :-1].isnull().all()


def test_every_evaluation_is_counted():
    counter = models.Counter()
    idata = sample(models.black_box(counter).model, 200)
    assert idata["sample_stats"]["n_evaluations"].sum() == counter.calls


def test_it_has_every_keyword_of_sample_smc():
    ours, theirs = (inspect.signature(f).parameters for f in (pm_aims.sample_aims, pm.sample_smc))
    for name in set(theirs) - {"kernel"}:
        assert ours[name].default == theirs[name].default


def test_importing_loads_nothing_and_leaves_pm_sample_alone():
    code = "import sys, pymc_aims; assert not {'numba', 'pymc', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(hasattr(pm_aims, name) for name in pm_aims.__all__)
    assert pm_aims.AIMS not in pm.step_methods.STEP_METHODS


@pytest.mark.parametrize("draws", [1, 7, 1234])
def test_any_number_of_draws(case, draws):
    assert sample(case.model, draws, chains=1)["posterior"].sizes["draw"] == draws


def test_seeds_of_every_kind(case):
    def run(seed):
        return sample(case.model, 50, random_seed=seed)

    assert_identical(run(np.random.default_rng(3)), run(3))
    assert_identical(run(np.random.RandomState(3)), run(np.random.RandomState(3)))
    first, second = run([1, 2])["posterior"]["beta"], run([2, 1])["posterior"]["beta"]
    np.testing.assert_array_equal(first[0], second[1])
    assert (first[0] != first[1]).all()


def test_a_fixed_schedule(case):
    idata = sample(case.model, betas=[0, 0.01, 0.2, 1])
    np.testing.assert_array_equal(idata["sample_stats"]["beta"], [[0, 0.01, 0.2, 1]] * 2)
    assert_solves(idata, case)


def test_kept_levels_follow_their_tempered_posteriors(case):
    levels = sample(case.model, betas=[0.02, 0.2, 1], keep_levels=True)["levels"]
    assert levels["beta"].dims == ("chain", "level", "draw", "term")
    for level, beta in enumerate([1e-12, 0.02, 0.2, 1]):
        _, mean, sd = shapes.regression_answers(
            models.DESIGN, models.DATA, 0.5 / np.sqrt(beta), 2 * np.eye(2)
        )
        error = levels["beta"].sel(level=level).mean(["chain", "draw"]).values - mean
        # Every level has an effective size of at least 400 in each of the two chains.
        assert (np.abs(error) < SIGMAS * sd / np.sqrt(2 * 400)).all()


def test_var_names_with_a_log_likelihood(case):
    idata = sample(case.model, 50, var_names=["total"], idata_kwargs={"log_likelihood": True})
    assert list(idata["posterior"].data_vars) == ["total"]
    assert idata["log_likelihood"]["y"].shape == (2, 50, 12)


def test_the_pointwise_log_likelihood_is_pymcs():
    case = models.line()
    with case.model:
        pm.MvNormal("pairs", case.model["beta"], np.eye(2), observed=np.ones((3, 2)))
    idata = sample(case.model, 50, idata_kwargs={"log_likelihood": True})
    theirs = pm.compute_log_likelihood(
        idata, model=case.model, extend_inferencedata=False, progressbar=False
    )
    for name in ("y", "pairs"):
        xr.testing.assert_allclose(idata["log_likelihood"][name], theirs[name])


def test_a_multitrace():
    case = shapes.bounded_scale()
    trace = sample(case.model, 100, return_inferencedata=False)
    assert isinstance(trace, pm.backends.base.MultiTrace)
    assert trace["sigma"].shape == trace["sigma_interval__"].shape == (200,)
    assert trace[10:].point(-1)["sigma"] == trace["sigma"][-1]
    assert trace.report.log_marginal_likelihood[:, -1] == pytest.approx(case.log_z, abs=0.1)
    assert (trace.report.n_draws, trace.report.threshold) == (100, 0.5)
    with case.model:
        smc = pm.sample_smc(50, chains=1, return_inferencedata=False, progressbar=False)
    assert {name for name, value in vars(smc.report).items() if value is not None} <= {
        name for name, value in vars(trace.report).items() if value is not None
    }
    assert "sigma" in pm.to_inference_data(trace, model=case.model)["posterior"]


@pytest.mark.parametrize("kernel", [None, pm_aims.RandomWalk(0.5)], ids=repr)
def test_a_start_is_on_the_transformed_scale(kernel, rng):
    case, starts = shapes.bounded_scale(), rng.logistic(size=(2, 500))
    idata = sample(
        case.model, kernel=kernel, start=[{"sigma_interval__": s} for s in starts], keep_levels=True
    )
    np.testing.assert_allclose(
        idata["levels"]["sigma"][:, 0, :500], 0.5 + 3.5 / (1 + np.exp(-starts))
    )
    assert_solves(idata, case)


@pytest.mark.parametrize(
    "options", [{"backend": "numba"}, {"compile_kwargs": {"mode": "FAST_COMPILE"}}]
)
def test_other_backends(case, options):
    assert_solves(sample(case.model, 500, pm_aims.Adaptive(effort=0.3), **options), case)


@pytest.mark.slow
def test_jax():
    """This runs in its own process, since JAX's threads would hang every later fork."""
    if not importlib.util.find_spec("jax"):
        pytest.skip("JAX is not installed")
    code = (
        "from example_models import kinds, models\n"
        "from tests.exact import assert_solves, sample\n"
        "for case in (models.line(), kinds.integer_that_indexes_a_prior()):\n"
        "    assert_solves(sample(case.model, 500, backend='jax'), case)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


class TestRandomWalk:
    def test_it_weighs_modes_and_gives_the_evidence(self):
        case = problems.two_modes(2)
        assert_solves(sample(case.model, 4000, pm_aims.RandomWalk(0.2)), case)

    def test_the_scale_is_on_the_variables_own_scale(self):
        """Under a uniform density, a local step is rejected only if it leaves the interval.

        With the scale c, the share of such steps is c √(2/π) divided by the interval's length.
        """
        with pm.Model() as model:
            pm.Uniform("x", 0, 10)
        idata = sample(model, 10_000, pm_aims.RandomWalk(0.2), chains=1)
        rejected = 1 - idata["sample_stats"]["local_accept_rate"].values[0, 1]
        expected = 0.2 * np.sqrt(2 / np.pi) / 10
        assert abs(rejected - expected) < SIGMAS * np.sqrt(2 * expected / 10_000)

    def test_it_is_one_chain_that_repeats_on_rejection(self, case):
        idata = sample(case.model, 1000, pm_aims.RandomWalk(0.2), chains=1)
        moved = np.diff(idata["posterior"]["total"].values[0]) != 0
        assert moved.mean() == idata["sample_stats"]["global_accept_rate"].values[0, -1]

    def test_scales_and_lengths_by_level(self, case):
        kernel = pm_aims.RandomWalk([0.8, {"beta": [0.1, 0.4]}], lengths=[900, 700, 500])
        idata = sample(
            case.model, 1500, kernel, betas=[0.02, 0.1, 0.4, 1], chains=1, keep_levels=True
        )
        np.testing.assert_allclose(idata["sample_stats"]["scale"][0, 1:], [0.8, 0.2, 0.2, 0.2])
        assert list(idata["levels"]["total"][0].count("draw")) == [900, 700, 500, 500, 1500]
        assert list(idata["sample_stats"]["n_evaluations"][0]) == [900, 700, 500, 500, 1500]

    def test_a_tuned_scale_accepts_more_than_a_wide_one(self, case):
        tuned, wide = (
            sample(case.model, 3000, pm_aims.RandomWalk(c), betas=[0.02, 0.2, 1])
            for c in (None, 0.4)
        )
        assert (
            tuned["sample_stats"]["accept_rate"][:, -1]
            > 1.5 * wide["sample_stats"]["accept_rate"][:, -1]
        ).all()
        assert_solves(tuned, case)

    def test_its_collapse_in_twenty_dimensions_is_reported(self):
        with pytest.warns(pm_aims.AIMSWarning, match="(?s)did not mix.*Use the default kernel"):
            sample(problems.two_modes(20).model, 2000, pm_aims.RandomWalk(0.5), chains=1)


@pytest.mark.parametrize("kernel", [pm_aims.Adaptive, partial(pm_aims.RandomWalk, 0.3)])
class TestStoppingRule:
    def test_it_draws_until_the_chains_agree(self, case, kernel):
        # At the cap, the tolerance is six standard errors of a chain that is 20% efficient.
        rule = pm_aims.Agreement("total", 0.006, max_draws=400_000)
        idata = sample(case.model, 500, kernel(until=rule), chains=5)
        assert idata["posterior"].sizes["draw"] > 500
        assert np.ptp(idata["posterior"]["total"].mean("draw").values) < 0.006
        assert_solves(idata, case)

    def test_the_cap_is_reported(self, case, kernel):
        with pytest.warns(pm_aims.AIMSWarning, match="still differ"):
            idata = sample(case.model, 500, kernel(until=pm_aims.Agreement("total", 1e-9, 1500)))
        assert idata["posterior"].sizes["draw"] == 1500


@pytest.mark.slow
class TestFailedChecks:
    def test_a_low_effort_run_warns_and_the_warning_survives_saving(self, tmp_path):
        low_effort = pm_aims.Adaptive(effort=0.02, starts=0, gradient=False, retries=0)
        with pytest.warns(pm_aims.AIMSWarning, match=r"(?s)may be wrong.*Adaptive\(effort=1\)"):
            idata = sample(problems.lopsided(10).model, 300, low_effort, chains=6)
        idata.to_netcdf(tmp_path / "run.nc")
        assert (
            "may be wrong" in az.from_netcdf(tmp_path / "run.nc")["sample_stats"].attrs["warnings"]
        )

    def test_it_retries_before_it_warns(self):
        case = problems.lopsided(10)
        idata = sample(
            case.model,
            1000,
            pm_aims.Adaptive(effort=0.02, starts=0, gradient=False, retries=5),
            chains=6,
        )
        assert idata["sample_stats"].attrs["attempts"] > 1
        assert_mean(idata["posterior"]["upper"], 0.9)
        assert_moments(idata["posterior"]["x"], *case.moments["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws` must be at least 1"),
        ({"draws": 10.5}, "`draws` must be a whole number"),
        ({"threshold": 1.0}, "`threshold` must lie between 0 and 1"),
        ({"kernel": pm.smc.IMH}, r"`kernel` must be pm_aims.Adaptive\(\)"),
        ({"correlation_threshold": 0.01}, r"`correlation_threshold`.*Adaptive\(effort"),
        ({"scale": 0.2}, r"RandomWalk\(scale"),
        ({"chains": 0}, "`chains`"),
        ({"cores": -1}, "`cores`"),
        ({"blas_cores": "all"}, "`blas_cores`"),
        ({"random_seed": [1, 2, 3]}, "`random_seed` has 3 seeds for 2 chains"),
        ({"betas": [0.5, 0.2, 1]}, "`betas` must rise"),
        ({"betas": [0.1, 0.5]}, "`betas` must rise"),
        ({"var_names": ["y"]}, "`var_names` must name"),
        ({"idata_kwargs": {"loglik": True}}, "`idata_kwargs` has no 'loglik'"),
        (
            {"start": {"b": np.zeros((9, 2))}},
            r"`start` must map 'beta' to an array of shape \(n, 2\)",
        ),
        ({"start": {"beta": np.zeros(2)}}, "`start` must map"),
        ({"executor": 4}, "`executor` must be"),
        ({"checkpoint": 4}, "`checkpoint` must be a path"),
        ({"max_evaluations": 100}, "`max_evaluations` leaves 50 for each chain"),
        ({"mp_ctx": "thread"}, "`mp_ctx`"),
        ({"backend": "fortran"}, "`backend`"),
        ({"kernel": pm_aims.RandomWalk({"b": 1})}, "`scale` must name each of"),
        ({"kernel": pm_aims.Adaptive(until=pm_aims.Agreement("b", 1))}, "`var_name` must name"),
        ({"model": None}, "pass `model=`"),
        ({"model": pm.Model()}, "`model` has no free variables"),
    ],
)
def test_bad_arguments_are_refused_before_compiling(case, options, message, monkeypatch):
    monkeypatch.setattr(Graphs, "function", lambda *_: pytest.fail("it compiled"))
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**({"model": case.model} | options))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: pm_aims.Adaptive(effort=0), "effort"),
        (lambda: pm_aims.Adaptive(until="x"), "until"),
        (lambda: pm_aims.RandomWalk(-1), "scale"),
        (lambda: pm_aims.RandomWalk({"x": [1, np.nan]}), "scale"),
        (lambda: pm_aims.RandomWalk([]), "scale"),
        (lambda: pm_aims.RandomWalk(lengths=100), "lengths"),
        (lambda: pm_aims.Agreement("x", 0), "tolerance"),
    ],
)
def test_bad_settings(build, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        build()


def test_counts_may_be_written_as_floats():
    def fit(number):
        counts = {"chains": 2, "cores": 1, "blas_cores": 1, "budget": 1e5, "max_evaluations": 1e6}
        kernel = pm_aims.Adaptive(starts=number(10), retries=number(1))
        options = {name: number(value) for name, value in counts.items()}
        return sample(models.line().model, number(2e2), kernel, **options)

    assert_identical(fit(float), fit(int))
    kernel = pm_aims.RandomWalk(lengths=np.array([1e3]), until=pm_aims.Agreement("x", 1, 1e4))
    assert [type(each) for each in (*kernel.lengths, kernel.until.max_draws)] == [int, int]
