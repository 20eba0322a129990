"""A Deterministic that runs a solver at other inputs is paid for out of the budget."""

import numpy as np
import pymc as pm
import pytest

import pymc_aims as pm_aims
from tests.exact import assert_moments, sample

DATA = np.array([1.0, -1.0])
MEAN, SD = DATA / 2, 0.5**0.5

# Each entry takes a factory of solvers and x, and returns the likelihood's mean and a forecast of
# 2x.
WIRINGS = {
    "another constant": lambda make, x: ((f := make())(x, 1.0), f(x, 2.0)),
    "another input": lambda make, x: ((f := make())(x, 1.0), f(2 * x, 1.0)),
    "another solver": lambda make, x: (make()(x, 1.0), make()(x, 2.0)),
    "of the output": lambda make, x: (out := make()(x, 1.0), make()(out, 2.0)),
    "none in the likelihood": lambda make, x: (x, make()(x, 2.0)),
}


def forecasting(wiring, calls):
    """Return a model with a forecast, built by `wiring`. Each solver run appends to `calls`."""

    def scaled(x, load):
        calls.append(1)
        return load * x

    with pm.Model() as model:
        mean, forecast = wiring(lambda: pm_aims.solver(scaled), pm.Normal("x", shape=2))
        pm.Normal("y", mean, observed=DATA)
        pm.Deterministic("forecast", forecast)
    return model


@pytest.mark.parametrize("wiring", WIRINGS)
def test_a_forecast_is_emulated_within_the_budget(wiring):
    calls = []
    posterior = sample(forecasting(WIRINGS[wiring], calls), 500, budget=100)["posterior"]
    assert len(calls) <= 100
    assert_moments(posterior["x"], MEAN, SD)
    np.testing.assert_allclose(posterior["forecast"], 2 * posterior["x"], atol=0.02 * SD)


def test_a_forecast_that_is_left_out_costs_nothing_and_cannot_join_a_checkpoint(tmp_path):
    loads, path = [], tmp_path / "runs.npz"
    solver = pm_aims.solver(lambda x, load: loads.append(load) or load * x, shape=2)
    model = forecasting(lambda _, x: (solver(x, 1.0), solver(x, 2.0)), [])
    sample(model, 300, budget=60, var_names=["x"], checkpoint=path)
    assert set(map(float, loads)) == {1.0}
    with pytest.raises(ValueError, match=r"no runs of the black box in 'forecast'.*`var_names`"):
        sample(model, 300, budget=60, checkpoint=path)


def test_a_random_forecast_is_refused_before_any_run():
    calls = []
    model = forecasting(lambda make, x: (x, make()(x, pm.Normal.dist())), calls)
    calls.clear()
    with pytest.raises(ValueError, match="`var_names` can leave out 'forecast'"):
        sample(model, budget=100)
    assert not calls


def test_the_exact_sampler_runs_a_forecast_only_if_the_budget_pays_for_it(tmp_path):
    calls, options = [], {"chains": 1, "checkpoint": tmp_path / "run.npz"}
    model = forecasting(WIRINGS["none in the likelihood"], calls)
    idata = sample(model, 300, budget=50_000, **options)
    assert not idata["sample_stats"].attrs["surrogate"]
    np.testing.assert_array_equal(idata["posterior"]["forecast"], 2 * idata["posterior"]["x"])
    calls.clear()
    with pytest.raises(ValueError, match=r"'forecast' would run a black box.*`var_names`"):
        sample(model, 300, budget=100, **options)
    assert not calls
