"""`inclusion`, `average` and `compare(reference=)`, mostly on results with chosen evidences."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_aims as pm_aims
from pymc_aims.utils import compat
from tests import SEED
from tests.exact import assert_mean, sample
from tests.study.exact import NOISE, assert_log_factors, normal_posterior


def fake_fit(evidence, terms, se=0.1, warnings="", **variables):
    """Return a result with this evidence, in which each of the `terms` is always 1."""
    variables = dict.fromkeys(terms, xr.DataArray(1.0)) | variables
    posterior = xr.Dataset(variables).expand_dims(chain=range(2), draw=range(500))
    columns = {"log_marginal_likelihood": np.log(evidence), "log_marginal_likelihood_se": se}
    sample_stats = xr.Dataset(
        {name: (("chain", "level"), [[value]]) for name, value in columns.items()},
        attrs={"warnings": warnings, "terms": json.dumps(["sigma", *terms])},
    )
    posterior["sigma"] = (("chain", "draw"), np.arange(1000.0).reshape(2, 500))
    return compat.result_of({"posterior": posterior, "sample_stats": sample_stats})


@pytest.fixture
def anova():
    models = {"": 1, "a": 2, "b": 3, "a b": 4, "a b a:b": 10}
    return {name: fake_fit(evidence, name.split()) for name, evidence in models.items()}


def test_inclusion_across_all_models(anova):
    table = pm_aims.inclusion(anova)
    assert list(table.index) == ["a", "b", "a:b"]
    np.testing.assert_allclose(table["prior_probability"], [0.6, 0.6, 0.2])
    np.testing.assert_allclose(table["posterior_probability"], [0.8, 0.85, 0.5])
    np.testing.assert_allclose(np.exp(table["log_bayes_factor"]), [4 / 1.5, 17 / 4.5, 4])
    assert table["se"]["a:b"] == pytest.approx(0.1 * np.sqrt(1 + 0.01 + 0.04 + 0.09 + 0.16))
    ax = pm_aims.plot_compare(table)
    assert ax.get_yticklabels()[0].get_text() == "a\np = 0.6 → 0.8"


def test_inclusion_across_matched_models_and_with_prior_odds(anova):
    table = pm_aims.inclusion(anova, matched=True)
    np.testing.assert_allclose(np.exp(table["log_bayes_factor"]), [6 / 4, 7 / 3, 10 / 4])
    odds = dict.fromkeys(anova, 1) | {"": 6}
    row = pm_aims.inclusion(anova, prior_odds=odds).loc["a"]
    assert np.exp(row["log_bayes_factor"]) == pytest.approx((16 / 9) / (3 / 7))
    with pytest.warns(pm_aims.AIMSWarning, match="No two models differ in"):
        table = pm_aims.inclusion({name: anova[name] for name in ("a", "b")}, matched=True)
    assert table["log_bayes_factor"].isna().all()


def test_overwhelming_evidence_keeps_a_finite_log_bayes_factor():
    fits = {"null": fake_fit(1e-300, []), "effect": fake_fit(1e300, ["a"])}
    exact = pytest.approx(600 * np.log(10))
    assert pm_aims.inclusion(fits)["log_bayes_factor"]["a"] == exact
    assert pm_aims.compare(fits, reference="null")["log_bayes_factor"]["effect"] == exact


def test_compare_against_a_reference(anova):
    table = pm_aims.compare(anova, reference="a")
    np.testing.assert_allclose(table["bayes_factor"], [5, 2, 1.5, 1, 0.5])
    np.testing.assert_allclose(table["dse"], 0.1 * 2**0.5 * (table.index != "a"))
    assert "against a" in pm_aims.plot_compare(table).get_xlabel()
    with pytest.raises(ValueError, match="`reference` must be one of"):
        pm_aims.compare(anova, reference="c")


def test_warnings_and_the_checks_of_compare_carry_over(anova):
    fits = anova | {"": fake_fit(1e-300, [], np.inf, "A mode was missed.")}
    with pytest.warns(pm_aims.AIMSWarning, match="A mode was missed"):
        table = pm_aims.inclusion(fits)
    assert table["warning"].all()
    assert np.isinf(table["se"]).all()
    with pytest.warns(pm_aims.AIMSWarning, match="A mode was missed"):
        assert "missed" in pm_aims.average(fits)["sample_stats"].attrs["warnings"]
    for name, y in (("a", [1.0]), ("b", [2.0])):
        data = {"observed_data": xr.Dataset({"y": ("row", y)})}
        anova[name] = compat.result_of(compat.groups_of(anova[name]) | data)
    for function in (pm_aims.inclusion, pm_aims.average):
        with pytest.raises(ValueError, match="different observed data"):
            function(anova)


def test_each_draw_records_its_model_and_lacks_the_other_terms(anova, tmp_path):
    pm_aims.average(anova, random_seed=SEED).to_netcdf(tmp_path / "average.nc")
    averaged = az.from_netcdf(tmp_path / "average.nc")
    models = averaged["sample_stats"]["model"].values
    assert [(models == name).sum() for name in anova] == [50, 100, 150, 200, 500]
    np.testing.assert_array_equal(
        averaged["posterior"]["b"], np.char.find(models.astype(str), "b") >= 0
    )
    assert (np.diff(averaged["posterior"]["sigma"].values[models == "a b a:b"]) > 0).all()
    with pytest.raises(ValueError, match="an average over models"):
        pm_aims.hypothesis("a > 0", averaged)


def test_elements_are_matched_by_text_labels_only():
    def fits(first, second):
        arrays = (xr.DataArray(np.ones(len(each)), {"term": each}) for each in (first, second))
        return {str(k): fake_fit(1, [], beta=each) for k, each in enumerate(arrays)}

    beta = pm_aims.average(fits(["x"], ["w", "x"]))["posterior"]["beta"].mean(("chain", "draw"))
    assert beta.to_series().to_dict() == {"x": 1, "w": 0.5}
    with pytest.raises(ValueError, match="'beta' has other dimensions or coordinates"):
        pm_aims.average(fits([0], [0, 1]))


def test_plain_models_against_exact_answers(rng):
    x = rng.normal(size=20)
    y, fits = rng.normal(0.25 * x, NOISE), {}
    for name in ("null", "slope"):
        with pm.Model() as model:
            mean = pm.Normal("level")
            if name == "slope":
                mean += pm.Deterministic("trend", pm.Normal("beta") * x)
            pm.Normal("y", mean, NOISE, observed=y)
        fits[name] = sample(model)
    null = 1 + NOISE**2 * np.eye(20)
    log_z = [stats.multivariate_normal.logpdf(y, cov=null + k * np.outer(x, x)) for k in (0, 1)]
    table = pm_aims.inclusion(fits)
    assert list(table.index) == ["beta"]
    assert_log_factors(table, log_z[1] - log_z[0])
    with pytest.warns(pm_aims.AIMSWarning, match=r"Deterministics \['trend'\]"):
        pm_aims.average(fits)
    averaged = pm_aims.average(fits, var_names="beta", random_seed=SEED)
    slope = normal_posterior(np.eye(2), np.c_[np.ones(20), x], y)[0][1]
    assert_mean(averaged["posterior"]["beta"], special.softmax(log_z)[1] * slope)
    assert list(az.summary(averaged).index) == ["beta"]
    fits["hidden"] = sample(model, 300, var_names=["level"])
    with pytest.raises(ValueError, match="'hidden' has 'beta', but its fit kept no draws"):
        pm_aims.average(fits)
