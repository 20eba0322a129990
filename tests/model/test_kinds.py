"""Sampling each kind of example model reproduces its exact answer, without a warning."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_aims as pm_aims
from example_models import models, shapes
from example_models.kinds import KINDS, only_integers
from tests import SEED
from tests.exact import SIGMAS, assert_evidence, assert_identical, assert_solves, sample

# These models are expected to warn, so each has a test of its own.
EXPECTED_TO_WARN = {"nan_region"}
CASES = {
    name: build for name, build in (shapes.SHAPES | KINDS).items() if name not in EXPECTED_TO_WARN
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_exact_answer(name):
    case = CASES[name]()
    assert_solves(sample(case.model), case)


def test_nan_counts_as_zero_density_and_one_warning_reports_how_often():
    case = shapes.nan_region()
    with pytest.warns(pm_aims.AIMSWarning, match="'y' was NaN") as caught:
        idata = sample(case.model)
    (warning,) = [each for each in caught if each.category is pm_aims.AIMSWarning]
    assert f"at {idata['sample_stats']['n_nan'].sum().item():,.0f} of" in str(warning.message)
    assert_solves(idata, case)


def test_a_posterior_that_reaches_underflow_is_correct_or_gives_a_warning():
    """Whether this density survives underflow depends on PyMC's version."""
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.001, 0.001), observed=[0, 0])
    with warnings.catch_warnings(action="ignore", category=pm_aims.AIMSWarning):
        idata = sample(model)
    if "'rate' reaches values that overflow" not in idata["sample_stats"].attrs["warnings"]:
        assert_evidence(idata, 0.001 * np.log(0.001 / 2.001))


def test_integers_keep_their_dtype():
    model = only_integers().model
    assert sample(model, 100)["posterior"]["change"].dtype == model["change"].dtype


def test_a_single_precision_model_keeps_its_dtype_and_its_answer():
    with pytensor.config.change_flags(floatX="float32"):
        case = shapes.bounded_scale()
        idata = sample(case.model)
    assert idata["posterior"]["sigma"].dtype == "float32"
    assert_solves(idata, case)


def test_a_second_run_sees_new_data():
    case, other = models.line(), models.line(models.DATA + 1)
    sample(case.model, 100)
    pm.set_data({"seen": models.DATA + 1}, model=case.model)
    assert_solves(sample(case.model), other)


def test_the_model_is_not_changed():
    model = shapes.ordered_means().model

    def state():
        generators = [rv.owner.inputs[0].get_value().bit_generator.state for rv in model.basic_RVs]
        graph = pytensor.dprint(model.basic_RVs, file="str")
        return generators, graph, dict(model.rvs_to_transforms), list(model.named_vars)

    before = state()
    sample(model, 100)
    assert state() == before


def test_a_random_deterministic_follows_the_seed():
    case = models.line()
    with case.model:
        pm.Deterministic("noisy", case.model["total"] + pm.Normal.dist())
    first = sample(case.model, 100)
    assert (first["posterior"]["noisy"] - first["posterior"]["total"]).std() > 0.5
    assert_identical(first, sample(case.model, 100))


@pytest.mark.slow
def test_a_bambi_model_gives_the_answer_of_nuts(rng):
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    data = pandas.DataFrame({"x": rng.normal(size=60), "g": np.repeat(list("abcdef"), 10)})
    data["y"] = rng.normal(1 + 0.5 * data["x"] + np.repeat(rng.normal(0, 0.7, 6), 10))
    built = bambi.Model("y ~ x + (1|g)", data)
    built.build()
    model = built.backend.model
    ours = sample(model)["posterior"]
    nuts = pm.sample(
        model=model, chains=2, cores=1, target_accept=0.95, random_seed=SEED, progressbar=False
    )
    for rv in model.free_RVs:
        pair = [
            each[rv.name].values.reshape(2, each.sizes["draw"], -1)
            for each in (ours, nuts["posterior"])
        ]
        for k in range(pair[0].shape[2]):
            error = np.hypot(*(float(az.mcse(each[..., k])) for each in pair))
            assert abs(pair[0][..., k].mean() - pair[1][..., k].mean()) < SIGMAS * error
