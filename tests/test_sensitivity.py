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
from example_models.shapes import gauss_legendre_grid
from tests.after_fit_helpers import assert_evidences, seeded_sensitivity
from tests.exact import SIGMAS, assert_identical, sample

Y = np.random.default_rng(1).normal(0.4, 1, 30)


def location(centre=0.0, solver=lambda x: x, y=Y):
    """Return a model of a normal mean, whose prior's width is a `pm.Data`."""
    with pm.Model() as model:
        mu = pm.Normal("mu", centre, pm.Data("width", 1.0))
        pm.Normal("y", solver(mu), pm.Data("noise", 1.0), observed=y)
    return model


def exact(centre, width):
    """Return the exact log evidence of `location`."""
    return stats.multivariate_normal.logpdf(Y - centre, cov=np.eye(len(Y)) + width**2)


def test_reweighting_runs_no_solver_and_serves_a_saved_result(tmp_path):
    calls = []
    model = location(solver=wrap_py([pt.dscalar], [pt.dscalar])(lambda x: calls.append(1) or x))
    sample(model).to_netcdf(tmp_path / "fit.nc")
    idata, widths = az.from_netcdf(tmp_path / "fit.nc"), [0.3, 1.0, 30.0]
    calls.clear()
    with pytest.warns(pm_aims.AIMSWarning, match="width=30.0 reach far beyond"):
        table = seeded_sensitivity(idata, {"width": widths}, model)
    assert not calls
    assert_evidences(table, [exact(0, each) for each in widths])
    assert table["warning"].tolist() == [False, False, True]
    assert model["width"].get_value() == 1


def test_what_cannot_be_reweighted_is_annealed():
    model = location()
    table = seeded_sensitivity(
        sample(model), {"width": [0.01], "near": location(0.3), "far": location(30.0)}, model
    )
    assert table["method"].tolist() == ["annealed", "reweighted", "annealed"]
    assert_evidences(table, [exact(0, 0.01), exact(0.3, 1), exact(30, 1)])


def test_a_mode_that_only_the_other_prior_weighs_is_found():
    model = location(solver=lambda mu: mu * (mu - 20) / 20)
    log_w, mu = gauss_legendre_grid((-5, 25), n=3000)
    log_w += stats.norm.logpdf(Y[:, None], mu * (mu - 20) / 20).sum(0) + stats.norm.logpdf(
        mu, 0, 30
    )
    assert_evidences(
        seeded_sensitivity(sample(model), {"width": [30.0]}, model), special.logsumexp(log_w)
    )


def test_a_hyperprior_and_a_model_with_one_more_variable():
    def hierarchy(tau):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("effect", 0, tau(), shape=len(Y)), 1, observed=Y)
        return model

    def evidence(prior):
        log_w, tau = gauss_legendre_grid((0, 5), n=500)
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
    assert_evidences(seeded_sensitivity(sample(model), others, model), expected)


def test_another_likelihood_or_other_data_is_refused():
    idata = sample(model := location(), 300)
    for priors in ({"noise": [2.0]}, {"a": location(y=Y + 1)}, {"b": location(solver=pt.sin)}):
        with pytest.raises(ValueError, match="changes the likelihood or the data"):
            seeded_sensitivity(idata, priors, model)
    with pytest.raises(ValueError, match=r"no pm\.Data 'mu'"):
        seeded_sensitivity(idata, {"mu": [1.0]}, model)
    pm.set_data({"width": 2.0}, model)
    with pytest.raises(ValueError, match="other data in 'width'"):
        seeded_sensitivity(idata, {"width": [1.0]}, model)


def test_the_plot_shows_the_bayes_factor():
    idata = sample(model := location(), 500)
    table = seeded_sensitivity(idata, {"width": [2.0, 0.5, 1.0]}, model)
    x, y = pm_aims.plot_sensitivity(table, against=idata).lines[0].get_data()
    assert list(x) == [0.5, 1, 2]
    assert list(y)[1] == pytest.approx(0)
    ax = pm_aims.plot_sensitivity(seeded_sensitivity(idata, {"near": location(0.2)}, model))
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
    (log_w, size), t = gauss_legendre_grid((-2, 3)), stats.ttest_1samp(Y, 0).statistic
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


def flat_t_test(effect):
    with pm.Model() as model:
        sigma = pt.exp(pm.Flat("log_sigma"))
        size = pm.Normal("size", 0, pm.Data("r", 0.7)) if effect else 0.0
        pm.Normal("y", sigma * size, sigma, observed=Y)
    return model


def flat_t_test_mass(r):
    """Return the exact log evidence of `flat_t_test`, with a flat prior of density 1."""
    covariance, n = np.eye(len(Y)) + r**2, len(Y)
    squares = Y @ np.linalg.solve(covariance, Y)
    volume = np.linalg.slogdet(covariance)[1] / 2
    return special.gammaln(n / 2) - np.log(2) - n / 2 * np.log(np.pi * squares) - volume


def test_an_improper_prior_that_stays_the_same_gives_a_curve_of_bayes_factors():
    fit, widths = sample(model := flat_t_test(True)), [0.02, 0.7, 1.5]
    table, null = seeded_sensitivity(fit, {"r": widths}, model), sample(flat_t_test(False))
    assert set(table["method"]) == {"annealed", "reweighted"}
    assert_evidences(table, masses := np.array([flat_t_test_mass(r) for r in widths]))
    errors = np.hypot(table["se"], null["sample_stats"]["log_improper_mass_se"].max().item())
    y = pm_aims.plot_sensitivity(table, against=null).lines[0].get_ydata()
    assert (np.abs(y - masses + flat_t_test_mass(0)) < SIGMAS * errors).all()
    assert "constant" in pm_aims.plot_sensitivity(table).get_ylabel()
    with pytest.raises(ValueError, match=r"do not share the improper prior of \['log_sigma'\]"):
        pm_aims.plot_sensitivity(table, against=sample(location(), 300))
    with pm.Model() as proper:
        sigma = pt.exp(pm.Normal("log_sigma"))
        pm.Normal("y", sigma * pm.Normal("size"), sigma, observed=Y)
    with pytest.raises(ValueError, match=r"do not share the improper prior of \['log_sigma'\]"):
        seeded_sensitivity(fit, {"proper": proper}, model)


def test_a_prior_that_both_models_have_varies_in_both():
    first, second = (
        seeded_sensitivity(sample(model := location(centre)), {"width": widths}, model)
        for centre, widths in ((0.0, [0.5, 2.0]), (1.0, [2.0, 1.0, 0.5]))
    )
    y = pm_aims.plot_sensitivity(first, against=second).lines[0].get_ydata()
    factors = [exact(0, width) - exact(1, width) for width in (0.5, 2.0)]
    assert (np.abs(y - factors) < SIGMAS * np.hypot(first["se"], second["se"].max())).all()
    with pytest.raises(ValueError, match=r"no row for width=1\.0"):
        pm_aims.plot_sensitivity(second, against=first)
    with pytest.raises(TypeError, match="`against` must be"):
        pm_aims.plot_sensitivity(first, against=second[["se"]])


def test_a_vague_prior_whose_draws_underflow():
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("tau", pm.Data("a", 0.001), 0.001), observed=Y)
    a, half = np.array([0.002, 0.5]), len(Y) / 2
    expected = special.gammaln(a + half) - special.gammaln(a) + a * np.log(0.001)
    expected -= (a + half) * np.log(0.001 + Y @ Y / 2) + half * np.log(2 * np.pi)
    assert_evidences(seeded_sensitivity(sample(model), {"a": list(a)}, model), expected)


def positive(limit="floor"):
    with location() as model:
        pm.Potential(limit, pt.switch(model["mu"] > pm.Data("low", 0.0), 0.0, -np.inf))
    return model


def exact_above(low, width):
    """Return the exact log evidence of `location` when its prior is truncated below at `low`."""
    variance = 1 / (len(Y) + width**-2)
    after = stats.norm.logsf(low, variance * Y.sum(), variance**0.5)
    return exact(0, width) + after - stats.norm.logsf(low, 0, width)


def test_potentials_keep_the_roles_that_the_fit_gave_them():
    fit = sample(model := positive(), potentials={"floor": "prior"})
    priors = {"width": [0.02, 2.0], "low": [0.2, -1.0], "free": location(), "new": positive("new")}
    table = seeded_sensitivity(fit, priors, model, potentials={"new": "prior"})
    limits = [(0, 0.02), (0, 2), (0.2, 1), (-1, 1), (-np.inf, 1), (0, 1)]
    assert_evidences(table, [exact_above(*each) for each in limits])
    with pytest.raises(ValueError, match="counted the Potential 'floor' as \"prior\""):
        seeded_sensitivity(fit, priors, model, potentials={"floor": "likelihood"})
    undeclared, raised = sample(model, 300), positive()
    pm.set_data({"low": 0.2}, raised)
    for priors in ({"low": [0.2]}, {"low": [-1.0]}, {"raised": raised}):
        with pytest.raises(ValueError, match="changes the likelihood"):
            seeded_sensitivity(undeclared, priors, model)


def test_a_result_records_its_versions_and_seeds():
    idata = sample(model := location(), 300, random_seed=None)
    attrs = idata["sample_stats"].attrs
    assert f"pymc {pm.__version__}" in attrs["versions"]
    assert_identical(sample(model, 300, random_seed=json.loads(attrs["random_seed"])), idata)


def test_a_bayes_factor_is_not_plotted_in_silence_for_other_data_or_potentials():
    def build(y, constrained=False):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, pm.Data("width", 1.0))
            pm.Normal("y", mu, observed=y)
            if constrained:
                pm.Potential("positive", pt.switch(mu > 0, 0, -np.inf))
        return model

    model = build([0.5, 1.0])
    table = seeded_sensitivity(sample(model, 500), {"width": [0.5, 1.0]}, model)
    pm_aims.plot_sensitivity(table, against=sample(build([1.0, 0.5]), 500))
    with pytest.warns(pm_aims.AIMSWarning, match="different observed data"):
        pm_aims.plot_sensitivity(table, against=sample(build([0.5, 1.1]), 500))
    with pytest.raises(ValueError, match="'positive' is a Potential"):
        pm_aims.plot_sensitivity(table, against=sample(build([0.5, 1.0], True), 500))
