"""A Bambi model is taken as it is, and Bambi's own methods are right on the result."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_aims as pm_aims
from pymc_aims.analysis.fits import read_fit
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.inference_data import read_start_draws
from pymc_aims.run.bambi import (
    predictor_means,
    to_bambi_result,
    with_centred_intercepts,
    with_reported_intercepts,
)
from pymc_aims.utils import compat
from tests.after_fit_helpers import assert_probability, seeded_probability
from tests.exact import assert_mean, assert_moments, sample

bmb = pytest.importorskip("bambi")
N = 60


@pytest.fixture
def line(rng):
    """Return a model with a predictor far from zero, and its exact posterior moments."""
    x = rng.normal(50, 10, N)
    data = pd.DataFrame({"x": x, "y": rng.normal(2 + 0.3 * x)})
    priors = {name: bmb.Prior("Normal", mu=0, sigma=30) for name in ("Intercept", "x")}
    design, to_zero = np.c_[np.ones(N), x - x.mean()], np.array([[1, -x.mean()], [0, 1]])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 30**2)
    model = bmb.Model("y ~ x", data, priors=priors | {"sigma": 1.0})
    return model, to_zero @ covariance @ design.T @ data["y"], to_zero @ covariance @ to_zero.T


def test_the_intercept_is_bambis_and_so_are_the_predictions(line):
    model, mean, covariance = line
    idata = sample(model, keep_levels=True)
    assert_moments(idata["posterior"]["Intercept"].values, mean[0], covariance[0, 0] ** 0.5)
    assert set(idata["posterior"].data_vars) == {"Intercept", "x"}
    last = idata["levels"]["Intercept"].dropna("level").isel(level=-1)
    assert abs(last.mean() - mean[0]) < covariance[0, 0] ** 0.5
    model.predict(idata, data=pd.DataFrame({"x": [50.0]}))
    assert_mean(idata["posterior"]["mu"].values[..., 0], mean @ [1, 50])


def test_var_names_choose_from_the_finished_result(line):
    model, mean, covariance = line
    posterior = sample(model, var_names="Intercept")["posterior"]
    assert list(posterior.data_vars) == ["Intercept"]
    assert_moments(posterior["Intercept"].values, mean[0], covariance[0, 0] ** 0.5)
    with pytest.raises(ValueError, match="no MultiTrace"):
        sample(model, return_inferencedata=False)


def test_a_fit_is_read_as_a_start_on_the_models_own_scale(line):
    model, mean, covariance = line
    fit, at_means = sample(model), np.array([1, model.data["x"].mean()])
    graphs = Graphs(model.backend.model, False, {})
    intercepts = read_start_draws(with_centred_intercepts(fit, predictor_means(model)), graphs)[
        :, graphs.layout.mask(["Intercept"])
    ]
    assert_moments(intercepts.T, mean @ at_means, np.sqrt(at_means @ covariance @ at_means))
    assert "from `start`" in sample(model, start=fit)["sample_stats"].attrs["route"]


def test_a_stopped_run_has_bambis_intercept(line):
    model, mean, _ = line
    model.set_priors({"x": bmb.Prior("Normal", mu=0.3, sigma=0.1)})
    with pytest.warns(pm_aims.AIMSWarning):
        draws = sample(model, chains=1, betas=np.linspace(0.1, 1, 10), max_evaluations=6000)
    middle = draws["tempered"]["Intercept"] + 50 * draws["tempered"]["x"]
    assert abs(middle.mean() - mean @ [1, 50]) < middle.std()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (["y ~ x * c + (0 + c | g)"], "gaussian"),
        (["y ~ x", "sigma ~ x + c"], "gaussian"),
        (["c ~ x + g"], "categorical"),
    ],
    ids=["square group effects", "two intercepts", "categorical response"],
)
def test_what_bambi_does_to_draws_is_undone_exactly(formula, family, rng):
    data = pd.DataFrame({"x": rng.normal(1, 0.2, 27), "y": rng.normal(size=27)})
    data = data.assign(c=list("abc") * 9, g=np.repeat(list("uvw"), 9))
    model = bmb.Model(bmb.Formula(*formula), data, family=family)
    if len(formula) == 1:
        model.set_alias({"Intercept": "alpha", "x": "slope"})
    model.build()
    names = [each.name for each in model.backend.model.unobserved_RVs]
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with model.backend.model:
        raw = pm.sample_prior_predictive(5, var_names=names, **options)["prior"].to_dataset()
    result = to_bambi_result(model, compat.result_of({"posterior": raw}), None)
    assert not result["posterior"].to_dataset().equals(raw)
    for name, draws in read_fit(result, model, rng).draws.items():
        np.testing.assert_allclose(draws, raw[name].values[0], atol=1e-9)
    for name in predictor_means(model):
        own = model.backend.model
        shown = with_reported_intercepts(own[name], own, predictor_means(model))
        point = {rv: raw[rv.name].values[0, 0] for rv in own.free_RVs}
        value = shown.eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
        np.testing.assert_allclose(value, result["posterior"][name][0, 0])


def test_the_intercept_in_a_margin_is_the_reported_one(line):
    model, mean, covariance = line
    fit, own, at_means = sample(model), model.backend.model, model.data["x"].mean()
    margin = own["Intercept"] - mean[0] - covariance[0, 0] ** 0.5
    assert_probability(seeded_probability(margin, fit, model=own), stats.norm.sf(1))
    del fit["posterior"].attrs["predictor_means"]  # as in a result of Bambi's own `fit`
    assert_probability(seeded_probability(margin, fit, model=model), stats.norm.sf(1))
    with pytest.raises(ValueError, match="Pass the Bambi model"):
        seeded_probability(margin, fit, model=own)
    exact = stats.norm.sf(3000, 0, 30 * np.hypot(1, at_means))
    assert_probability(seeded_probability(own["Intercept"] - 3000, model=model), exact)
    row = np.array([1, model.data["x"][0]])  # The response's mean uses the centred intercept.
    margin = own["mu"][0] - row @ mean - np.sqrt(row @ covariance @ row)
    assert_probability(seeded_probability(margin, fit, model=model), stats.norm.sf(1))


@pytest.mark.slow
def test_a_mixed_model_has_the_variables_that_bambi_keeps(rng):
    group, x = np.arange(200) % 20, rng.normal(5, 1, 200)
    data = pd.DataFrame({"g": group, "x": x, "y": rng.poisson(rng.lognormal(1, 0.4, 20)[group])})
    model = bmb.Model("y ~ x + (x | g)", data, family="poisson")
    idata = sample(model, 500, compute_convergence_checks=False)
    kept = {"Intercept", "x", "1|g", "x|g", "1|g_sigma", "x|g_sigma"}
    assert set(idata["posterior"].data_vars) == kept
    model.compute_log_likelihood(idata)
    assert idata["log_likelihood"]["y"].shape == (2, 500, 200)
