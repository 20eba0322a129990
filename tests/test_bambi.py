"""A Bambi model is taken as it is, and Bambi's own methods are right on the result."""

import numpy as np
import pandas as pd
import pytest

from pymc_aims.model.earlier import earlier_draws
from pymc_aims.model.graphs import Graphs
from tests.exact import assert_mean, assert_moments, sample

bmb = pytest.importorskip("bambi")
N = 60


@pytest.fixture
def line(rng):
    """A model whose predictor is far from zero, and the exact mean and covariance of its line."""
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
    intercepts = earlier_draws(fit, graphs)[:, graphs.layout.mask(["Intercept"])]
    assert_moments(intercepts.T, mean @ at_means, np.sqrt(at_means @ covariance @ at_means))
    assert "from `start`" in sample(model, start=fit)["sample_stats"].attrs["route"]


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
