"""The audit finds a fault that is planted in a result's values, and the result is then right."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_aims as pm_aims
from pymc_aims.audit import reference, values
from pymc_aims.graph.rules.registry import RULES
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.utils.caching import ResultCache
from tests.exact import sample

Y = np.array([0.3, 1.2, -0.4])
ORIGIN = np.int64(1_700_000_000_000_000_001)
WITH_LOG_LIKELIHOOD = {"idata_kwargs": {"log_likelihood": True}}


@pytest.fixture(autouse=True)
def _clear_caches(monkeypatch):
    monkeypatch.setattr(values, "DEFAULT", reference.STABLE)  # compiling would take seconds
    ResultCache.forget_all()
    yield
    ResultCache.forget_all()


def plant_in_rule(monkeypatch, op_class, function):
    """Replace the NumPy rule of an Op by a wrong `function`."""
    monkeypatch.setitem(RULES, op_class, replace(RULES[op_class], build=lambda site: function))


def plant_in_values(monkeypatch, name, corrupt):
    """Apply `corrupt` to the sampler's values of the named variable."""

    def corrupted(self, *arguments):
        named = original(self, *arguments)
        return named | {name: corrupt(named[name])}

    original = Postprocessor.__call__
    monkeypatch.setattr(Postprocessor, "__call__", corrupted)


def small_model():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        pm.Normal("y", mu, sigma, observed=Y)
        pm.Deterministic("share", pt.erf(mu))
        pm.Deterministic("arrival", ORIGIN + (mu > 0))
    return model


def assert_right(result):
    draws = {name: each.values for name, each in result["posterior"].data_vars.items()}
    np.testing.assert_allclose(draws["share"], special.erf(draws["mu"]))
    np.testing.assert_array_equal(draws["arrival"] - ORIGIN, draws["mu"] > 0)
    pointwise = stats.norm.logpdf(Y, draws["mu"][..., None], draws["sigma"][..., None])
    np.testing.assert_allclose(result["log_likelihood"]["y"], pointwise)


FAULTS = {
    "a constrained value": ("sigma", lambda v: 1.001 * v),
    "a pointwise log likelihood with the right sum": ("y/log_likelihood", lambda v: v[:, ::-1]),
    "a rounded integer": ("arrival", lambda v: v.astype(float).astype("int64")),
    "one undefined draw": ("share", lambda v: np.where(np.arange(len(v)) == 77, np.nan, v)),
    "a fault in a tail": ("share", lambda v: np.where(v > np.quantile(v, 0.99), 2 * v, v)),
    "a wrong shape": ("share", lambda v: v[:, None]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_corrected(fault, monkeypatch):
    plant_in_values(monkeypatch, *FAULTS[fault])
    assert_right(sample(small_model(), 200, **WITH_LOG_LIKELIHOOD))


@pytest.mark.slow
def test_a_wrong_rule_is_corrected_at_every_level_by_compiled_code(monkeypatch):
    monkeypatch.setattr(values, "DEFAULT", reference.DEFAULT)
    plant_in_rule(monkeypatch, ps.Erf, np.tanh)
    result = sample(small_model(), 200, keep_levels=True, **WITH_LOG_LIKELIHOOD)
    assert_right(result)
    np.testing.assert_allclose(result["levels"]["share"], special.erf(result["levels"]["mu"]))
    assert result["sample_stats"].attrs["attempts"] == 1


def test_right_values_are_left_alone(monkeypatch):
    """The first way of evaluating overflows here, and a random variable cannot be compared."""
    monkeypatch.setattr(values, "_recompute_values", lambda *_: pytest.fail("a false alarm"))
    with small_model() as model:
        pm.Deterministic("unstable", pt.log(1 + pt.exp(1000 + model["mu"])))
        pm.Deterministic("noisy", model["mu"] + pm.Normal.dist())
    assert_right(sample(model, 200, **WITH_LOG_LIKELIHOOD))


@pytest.mark.parametrize("factor", [1, 2], ids=["right", "wrong"])
def test_a_variable_that_is_undefined_at_some_draws(factor, monkeypatch):
    plant_in_values(monkeypatch, "solution", lambda v: factor * v)
    with small_model() as model:
        flag = (model["mu"] > 0).astype("float64")
        pm.Deterministic("solution", pt.linalg.solve(pt.stack([[1, flag], [flag, 1]]), np.ones(2)))
    assert_right(result := sample(model, 100, **WITH_LOG_LIKELIHOOD))
    wanted = np.where(result["posterior"]["mu"].values[..., None] > 0, np.nan, np.ones(2))
    np.testing.assert_allclose(result["posterior"]["solution"], wanted)


def solver_model(calls, noise=0.0):
    """Return a model with a black box, which appends to `calls` whenever it runs."""
    rng = np.random.default_rng(0)
    solver = wrap_py([pt.dscalar], [pt.dvector])(
        lambda x: calls.append(1) or np.array([x, x + noise * rng.normal()])
    )
    with pm.Model() as model:
        output = solver(pm.Normal("mu"))
        pm.Normal("y", output[0], observed=Y)
        pm.Deterministic("share", pt.erf(output[1]))
    return model


def n_evaluations(result):
    return int(result["sample_stats"]["n_evaluations"].sum())


def test_a_right_output_of_a_solver_costs_two_counted_runs():
    result = sample(solver_model(calls := []), 100)
    without = sample(solver_model(plain := []), 100, var_names=["mu"])
    assert len(calls) - len(plain) == n_evaluations(result) - n_evaluations(without) == 2


@pytest.mark.parametrize("limit", [{}, {"budget": 10**6}], ids=["no limit", "ample budget"])
def test_a_wrong_output_of_a_solver_is_computed_again(limit, monkeypatch):
    without = sample(solver_model(plain := []), 100, var_names=["mu"], **limit)
    plant_in_rule(monkeypatch, ps.Erf, np.tanh)
    result = sample(solver_model(calls := []), 100, **limit)
    posterior = result["posterior"]
    np.testing.assert_allclose(posterior["share"], special.erf(posterior["mu"]))
    runs = 2 * values.BLACK_BOX_DRAWS + posterior["mu"].size
    assert len(calls) - len(plain) == n_evaluations(result) - n_evaluations(without) == runs


def test_a_solver_is_not_run_again_beyond_a_limit(monkeypatch, tmp_path):
    """The finished chains come from a checkpoint, so that the limit does not change them."""
    plant_in_rule(monkeypatch, ps.Erf, np.tanh)
    model, options = solver_model(calls := []), {"chains": 1, "checkpoint": tmp_path / "run.npz"}
    limit = n_evaluations(sample(model, 400, **options)) - 200  # it pays for half of the correction
    calls.clear()
    with pytest.warns(pm_aims.AIMSWarning, match="'share' differ from those that PyMC computes"):
        result = sample(model, 400, max_evaluations=limit, **options)
    assert len(calls) < 200
    assert n_evaluations(result) <= limit


def test_a_wrong_forecast_is_computed_again(monkeypatch):
    plant_in_rule(monkeypatch, ps.Erf, np.tanh)
    solver = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(2 * x))
    with small_model() as model:
        pm.Deterministic("forecast", solver(model["share"]))
    posterior = sample(model, 100)["posterior"]
    np.testing.assert_allclose(posterior["forecast"], 2 * special.erf(posterior["mu"]))


def test_a_noisy_output_of_a_solver_is_kept():
    sample(solver_model(exact := []), 100)
    sample(solver_model(calls := [], noise=0.1), 100)
    assert len(calls) == len(exact) + 2


def test_a_large_integer_that_a_solver_gives_is_exact():
    with solver_model([]) as model:
        pm.Deterministic("arrival", ORIGIN + (model["share"] > 0))
    posterior = sample(model, 100)["posterior"]
    np.testing.assert_array_equal(posterior["arrival"] - ORIGIN, posterior["mu"] > 0)


def test_a_free_integer_that_cannot_be_held_exactly_is_reported():
    with pm.Model() as model:
        time = pm.DiscreteUniform("time", ORIGIN, ORIGIN + 10**6)
        pm.Normal("y", (time - ORIGIN) / 1e5, observed=5.0)
    with pytest.warns(pm_aims.AIMSWarning, match="'time' are too large"):
        sample(model, 100)
