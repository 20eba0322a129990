"""The evidence under other priors, and improper priors that cancel."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_aims as pm_aims
from tests import SEED
from tests.cases.shapes import _grid
from tests.exact import SIGMAS, assert_identical, sample

Y = np.random.default_rng(1).normal(0.4, 1, 30)


def varied(idata, priors, model, **options):
    options |= {"model": model, "random_seed": SEED, "progressbar": False}
    return pm_aims.prior_sensitivity(idata, priors, **options)


def assert_right(table, exact):
    assert (table["se"] < 0.05).all()
    assert (np.abs(table["log_evidence"] - exact) < SIGMAS * table["se"]).all()


def location(centre=0.0, solver=lambda x: x, y=Y):
    with pm.Model() as model:
        mu = pm.Normal("mu", centre, pm.Data("width", 1.0))
        pm.Normal("y", solver(mu), pm.Data("noise", 1.0), observed=y)
    return model


def exact(centre, width):
    return stats.multivariate_normal.logpdf(Y - centre, cov=np.eye(len(Y)) + width**2)


def test_reweighting_runs_no_solver_and_serves_a_saved_result(tmp_path):
    calls = []
    model = location(solver=wrap_py([pt.dscalar], [pt.dscalar])(lambda x: calls.append(1) or x))
    sample(model).to_netcdf(tmp_path / "fit.nc")
    idata, widths = az.from_netcdf(tmp_path / "fit.nc"), [0.3, 1.0, 30.0]
    calls.clear()
    with pytest.warns(pm_aims.AIMSWarning, match="width=30.0 reach far beyond"):
        table = varied(idata, {"width": widths}, model)
    assert not calls
    assert_right(table, [exact(0, each) for each in widths])
    assert table["warning"].tolist() == [False, False, True]
    assert model["width"].get_value() == 1


def test_what_cannot_be_reweighted_is_annealed():
    model = location()
    table = varied(
        sample(model), {"width": [0.01], "near": location(0.3), "far": location(30.0)}, model
    )
    assert table["method"].tolist() == ["annealed", "reweighted", "annealed"]
    assert_right(table, [exact(0, 0.01), exact(0.3, 1), exact(30, 1)])


def test_a_mode_that_only_the_other_prior_weighs_is_found():
    model = location(solver=lambda mu: mu * (mu - 20) / 20)
    log_w, mu = _grid((-5, 25), n=3000)
    log_w += stats.norm.logpdf(Y[:, None], mu * (mu - 20) / 20).sum(0) + stats.norm.logpdf(
        mu, 0, 30
    )
    assert_right(varied(sample(model), {"width": [30.0]}, model), special.logsumexp(log_w))


def test_a_hyperprior_and_a_model_with_one_more_variable():
    def hierarchy(tau):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("effect", 0, tau(), shape=len(Y)), 1, observed=Y)
        return model

    def evidence(prior):
        log_w, tau = _grid((0, 5), n=500)
        fits = stats.norm.logpdf(Y[:, None], 0, np.hypot(1, tau)).sum(0)
        return special.logsumexp(log_w + fits + prior.logpdf(tau))

    model, fixed = (
        hierarchy(lambda: pm.HalfNormal("tau", pm.Data("scale", 1.0))),
        hierarchy(lambda: 0.5),
    )
    others = {
        "scale": [0.5, 2.0],
        "gamma": hierarchy(lambda: pm.Gamma("tau", 2, 2)),
        "fixed": fixed,
    }
    priors = stats.halfnorm(0, 0.5), stats.halfnorm(0, 2), stats.gamma(2, scale=0.5)
    expected = [*map(evidence, priors), stats.norm.logpdf(Y, 0, np.hypot(1, 0.5)).sum()]
    assert_right(varied(sample(model), others, model), expected)


def test_another_likelihood_or_other_data_is_refused():
    idata = sample(model := location(), 300)
    for priors in ({"noise": [2.0]}, {"a": location(y=Y + 1)}, {"b": location(solver=pt.sin)}):
        with pytest.raises(ValueError, match="changes the likelihood or the data"):
            varied(idata, priors, model)
    with pytest.raises(ValueError, match=r"no pm\.Data 'mu'"):
        varied(idata, {"mu": [1.0]}, model)
    pm.set_data({"width": 2.0}, model)
    with pytest.raises(ValueError, match="other data in 'width'"):
        varied(idata, {"width": [1.0]}, model)


def test_the_plot_shows_the_bayes_factor():
    idata = sample(model := location(), 500)
    table = varied(idata, {"width": [2.0, 0.5, 1.0]}, model)
    x, y = pm_aims.plot_sensitivity(table, against=idata).lines[0].get_data()
    assert list(x) == [0.5, 1, 2]
    assert list(y)[1] == pytest.approx(0)
    ax = pm_aims.plot_sensitivity(varied(idata, {"near": location(0.2)}, model))
    assert [each.get_text() for each in ax.get_xticklabels()] == ["near"]


def t_test(effect, name="log_sigma", prior=pm.Flat):
    with pm.Model() as model:
        free = prior(name)
        size = pm.Cauchy("size", 0, 0.707) if effect else 0.0
        pm.Normal("y", pt.exp(free) * size, pt.exp(free), observed=Y)
    return sample(model)


def test_an_improper_prior_that_both_models_share_cancels():
    null = t_test(False)
    table = pm_aims.compare({"null": null, "effect": t_test(True)})
    (log_w, size), t = _grid((-2, 3)), stats.ttest_1samp(Y, 0).statistic
    density = np.nan_to_num(stats.nct.pdf(t, len(Y) - 1, size * len(Y) ** 0.5))
    factor = (
        np.exp(log_w) @ (density * stats.cauchy.pdf(size, 0, 0.707)) / stats.t.pdf(t, len(Y) - 1)
    )
    found = table["log_bayes_factor"]["effect"] - table["log_bayes_factor"]["null"]
    assert abs(found - np.log(factor)) < SIGMAS * table["dse"].max()
    assert table["log_evidence"].isna().all()
    assert "Bayes factor" in pm_aims.plot_compare(table).get_xlabel()
    for other in (t_test(True, "log_scale"), t_test(True, prior=pm.Normal)):
        with pytest.raises(ValueError, match="do not share the improper prior of 'log_sigma'"):
            pm_aims.compare({"null": null, "effect": other})


def test_a_result_records_what_repeats_it():
    idata = sample(model := location(), 300, random_seed=None)
    attrs = idata["sample_stats"].attrs
    assert f"pymc {pm.__version__}" in attrs["versions"]
    assert_identical(sample(model, 300, random_seed=json.loads(attrs["random_seed"])), idata)
