"""`hypothesis` against exact Bayes factors, and the statements that it must refuse."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from scipy.stats import norm

import pymc_aims as pm_aims
from pymc_aims.study.hypotheses import HypothesisTester
from pymc_aims.utils import compat
from tests import SEED
from tests.exact import sample
from tests.study.exact import (
    NOISE,
    assert_statements,
    log_density_ratio,
    normal_posterior,
    run_hypothesis,
)

Y = np.array([-0.6, 0.2, 6.5])
# The posterior of each of three standard normal means, given `Y`.
AFTER = [norm(0.8 * y, 0.2**0.5) for y in Y]


@pytest.fixture(scope="module")
def means():
    with pm.Model(coords={"dose": ["low", "mid", "high"]}) as model:
        mu = pm.Normal("mu", dims="dose")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Deterministic("ratio", pt.exp(mu))
        pm.Normal("y", mu, NOISE, observed=Y)
    return sample(model), model


def point(contrasts, prior=None, y=Y):
    prior = np.eye(3) if prior is None else prior
    return log_density_ratio(contrasts, prior, *normal_posterior(prior, np.eye(3), y))


def test_directions_and_intervals_from_certainty_to_a_far_tail(means):
    exact = {
        "gap > 0": np.log(2 * norm.cdf(0.64 / 0.4**0.5)),
        "abs(mu['low']) < 0.1": np.log(np.diff(AFTER[0].cdf([-0.1, 0.1]))[0] / 0.0796557),
        "mu['high'] > 0": np.log(2),
        "mu['high'] < 0": np.log(2) + AFTER[2].logcdf(0),
    }
    table = assert_statements(exact, *means)
    np.testing.assert_allclose(
        np.log(table["posterior_probability"] / table["prior_probability"]),
        table["log_bayes_factor"],
    )
    assert not table["warning"].any()


def test_an_undefined_comparison_does_not_decide_an_alternative_or_a_negation(means):
    exact = {
        "log(mu[1]) > 0 or mu[1] < 0": np.log(
            (AFTER[1].sf(1) + AFTER[1].cdf(0)) / (norm.sf(1) + 0.5)
        ),
        "not log(mu[1]) > 0": AFTER[1].logcdf(1) - norm.logcdf(1),
    }
    assert not assert_statements(exact, *means)["warning"].any()


def test_points_of_elements_contrasts_and_deterministics(means):
    exact = {
        "mu['high'] == 0": point([0, 0, 1]),
        "mu == 0": point(np.eye(3)),
        "gap == 0": point([-1, 1, 0]),
        "ratio[1] == 1 and mu[0] > 0": point([0, 1, 0]) + np.log(2 * AFTER[0].sf(0)),
    }
    table = assert_statements(exact, *means)
    assert table["prior_probability"].isna().all()
    ax = pm_aims.plot_compare(table)
    assert [each.get_text() for each in ax.get_yticklabels()] == list(exact)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), table["log_bayes_factor"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("abs(mu[0]) == 1", "not linear"),
        ("mu[0] * mu[1] == 0", "not linear"),
        ("mu[0] == 0 and mu[0] == 1", "contradict"),
        ("ratio[0] == 0", "never takes the value 0"),
        ("ratio[0] < 0", "prior probability is zero"),
        ("y > 0", "no unobserved variable"),
        ("1 > 0", "no free variable"),
    ],
)
def test_a_statement_without_a_bayes_factor_is_refused(means, text, message):
    with pytest.raises(ValueError, match=message):
        run_hypothesis(text, *means)


def test_a_far_tail_does_not_hide_the_error_about_an_improper_prior(means):
    groups = compat.groups_of(means[0])
    groups["sample_stats"] = groups["sample_stats"].assign_attrs(improper_densities='{"mu": ""}')
    with pytest.raises(ValueError, match=r"improper prior of \['mu'\]"):
        run_hypothesis("mu['high'] < 0", compat.result_of(groups), means[1])


def test_a_far_tail_says_why_the_restricted_model_gave_no_evidence(means, monkeypatch):
    def fail(**options):
        raise ValueError("The likelihood is zero.")

    monkeypatch.setattr("pymc_aims.study.hypotheses.sample_aims", fail)
    with pytest.warns(pm_aims.AIMSWarning) as caught:
        assert run_hypothesis("mu['high'] < 0", *means)["warning"].all()
    assert any("The likelihood is zero." in str(each.message) for each in caught)


def test_the_warning_of_a_fit_carries_over(means):
    groups = compat.groups_of(means[0])
    groups["sample_stats"] = groups["sample_stats"].assign_attrs(warnings="It did not mix.")
    with pytest.warns(pm_aims.AIMSWarning, match="It did not mix") as caught:
        table = run_hypothesis(["gap > 0", "mu == 0"], compat.result_of(groups), means[1])
    assert table["warning"].all()
    assert sum(each.category is pm_aims.AIMSWarning for each in caught) == 1


@pytest.mark.slow
def test_a_fit_of_another_sampler_is_given_an_evidence(means):
    posterior = compat.groups_of(means[0])["posterior"]
    assert_statements(
        {"gap == 0": point([-1, 1, 0])}, compat.result_of({"posterior": posterior}), means[1]
    )


def test_ties_of_integers():
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("k", 3), 1, observed=4.0)
    k = np.arange(40)
    prior = stats.poisson.pmf(k, 3)
    after = prior * norm.pdf(4, k) / (prior @ norm.pdf(4, k))
    events = {"k > 4": k > 4, "k >= 4": k >= 4, "k == 3": k == 3}
    exact = {text: np.log(after[each].sum() / prior[each].sum()) for text, each in events.items()}
    assert_statements(exact, sample(model), model)


def test_a_point_of_the_only_variable_and_the_edge_of_its_support():
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("p", 0.5, 0.5), observed=20)
    log_z, idata = stats.betabinom.logpmf(20, 20, 0.5, 0.5), sample(model)
    assert_statements({"p == 0.5": 20 * np.log(0.5) - log_z, "p == 1": -log_z}, idata, model)
    with pytest.raises(ValueError, match="outside the support of 'p'"):
        run_hypothesis("p == 2", idata, model)


@pytest.mark.slow
def test_points_of_multivariate_priors():
    y = np.array([-0.6, 0.2, 0.9])
    with pm.Model() as model:
        pm.Normal("y", pm.MvNormal("mu", np.zeros(3), np.eye(3) + 1), NOISE, observed=y)
    assert_statements({"mu[2] == 0": point([0, 0, 1], np.eye(3) + 1, y)}, sample(model), model)
    with pm.Model() as model:
        pm.Normal("y", pm.ZeroSumNormal("mu", shape=3), NOISE, observed=y)
    contrasts = {"mu[0] == mu[1]": [1, -1, 0], "mu == 0": np.eye(3)[:2]}
    exact = {text: point(each, np.eye(3) - 1 / 3, y) for text, each in contrasts.items()}
    assert_statements(exact, sample(model), model)
    with pm.Model() as model:
        pm.Multinomial("y", 10, pm.Dirichlet("p", np.ones(3)), observed=[2, 3, 5])
    idata = sample(model)
    exact = {"p == 1 / 3": stats.dirichlet.logpdf(np.ones(3) / 3, [3, 4, 6]) - np.log(2)}
    assert_statements(exact, idata, model)
    for text, message in {"p == 0.5": "outside the support", "p[0] == 0.3": "all of its"}.items():
        with pytest.raises(ValueError, match=message):
            run_hypothesis(text, idata, model)


def test_points_in_a_hierarchy():
    y = np.array([-0.6, 0.2, 1.9, 1.1])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, pm.HalfNormal("tau"), shape=4), NOISE, observed=y)
    idata, tau = sample(model), np.geomspace(1e-5, 10, 4000)
    prior = stats.halfnorm.pdf(tau) * np.gradient(tau)
    joint = prior * norm.pdf(y[:, None], 0, np.hypot(tau, NOISE)).prod(0)
    variance = 1 / (NOISE**-2 + tau**-2)
    after = joint @ norm.pdf(0.2, variance * y[2] / NOISE**2, variance**0.5) / joint.sum()
    exact = {
        "theta[2] == 0.2": np.log(after / (prior @ norm.pdf(0.2, 0, tau))),
        "theta == 0": norm.logpdf(y, 0, NOISE).sum() - np.log(joint.sum()),
    }
    assert_statements(exact, idata, model)
    for text, message in {"tau == 0": "edge.*non-centred", "theta[2] == 0": "infinite"}.items():
        with pytest.raises(ValueError, match=message):
            run_hypothesis(text, idata, model)


def test_an_improper_prior_cancels_unless_the_statement_depends_on_it():
    y = np.random.default_rng(1).normal(0.4, 1, 30)
    with pm.Model() as model:
        sigma = pt.exp(pm.Flat("log_sigma"))
        effect = pm.Deterministic("effect", sigma * pm.Normal("size", 0, 0.7))
        pm.Normal("y", effect, sigma, observed=y)
    covariance, idata = np.eye(30) + 0.7**2, sample(model)
    exact = 15 * np.log(y @ np.linalg.solve(covariance, y) / (y @ y))
    assert_statements({"size == 0": exact + np.linalg.slogdet(covariance)[1] / 2}, idata, model)
    for text in ("effect > 0", "log_sigma == 0"):
        with pytest.raises(ValueError, match=r"improper prior of \['log_sigma'\]"):
            run_hypothesis(text, idata, model)


@pytest.mark.slow
def test_a_prior_potential_restricts_the_prior_and_an_undeclared_one_warns():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.Potential("order", pt.switch(mu[0] < mu[1], 0, -np.inf))
        pm.Normal("y", mu, NOISE, observed=Y[:2])

    def density(x):
        return AFTER[0].pdf(x) * AFTER[1].sf(x) / norm.cdf(0.64 / 0.4**0.5)

    exact = {
        "mu[0] == 0.5": np.log(density(0.5) / (2 * norm.pdf(0.5) * norm.sf(0.5))),
        "mu[0] > 0": np.log(integrate.quad(density, 0, 9)[0] / 0.25),
    }
    declared, undeclared = sample(model, potentials={"order": "prior"}), sample(model)
    assert_statements(exact, declared, model)
    assert_statements(exact, undeclared, model, potentials={"order": "prior"})
    with pytest.warns(pm_aims.AIMSWarning, match="role of the Potential 'order'"):
        assert run_hypothesis("mu[0] > 0", undeclared, model)["warning"].all()
    whole = sum(each.logpdf(x) - norm.logpdf(x) for each, x in zip(AFTER, (0, 1), strict=False))
    whole -= np.log(2 * norm.cdf(0.64 / 0.4**0.5))
    assert_statements({"mu[0] == 0 and mu[1] == 1": whole}, declared, model)
    with pytest.raises(ValueError, match="'order' rules it out"):
        run_hypothesis("mu[0] == 1 and mu[1] == 0", declared, model)


@pytest.mark.slow
def test_a_statement_about_relabelled_components_warns_unless_it_is_symmetric():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3, shape=2)
        pm.NormalMixture("y", [0.5, 0.5], mu, NOISE, observed=[-2, -2.2, -1.9, 2, 2.1, 1.7])
    idata = sample(model, kernel=pm_aims.Adaptive(relabel=True))
    assert_statements({"max(mu) > 0": np.log(4 / 3)}, idata, model)
    with pytest.warns(pm_aims.AIMSWarning, match="relabelled"):
        assert_statements({"mu[0] > 0": 0.0}, idata, model)


def test_labels_are_checked_correctly_in_a_fit_that_is_thinned(monkeypatch):
    monkeypatch.setattr("pymc_aims.analysis.fits.MAX_DRAWS", 100)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3, shape=2)
        pm.NormalMixture("y", [0.5, 0.5], mu, NOISE, observed=[-2, -2.2, -1.9, 2, 2.1, 1.7])
    idata = sample(model, kernel=pm_aims.Adaptive(relabel=True))
    tester = HypothesisTester(idata, model, None, np.random.default_rng(SEED), {})
    expected = {"max(mu) > 0": False, "log(min(mu)) > 0": False, "mu[0] > 0": True}
    assert {text: bool(tester.cautions(tester.parse(text))) for text in expected} == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_missing_observations():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=np.array([1, np.nan, 2]))
    idata, after = sample(model), norm(1, 3**-0.5)
    exact = {"mu == 0": after.logpdf(0) - norm.logpdf(0), "mu > 0": np.log(2 * after.sf(0))}
    exact["y_unobserved > 0"] = np.log(2 * norm.cdf(0.75**0.5))
    assert_statements(exact, idata, model)
    with pytest.raises(ValueError, match="depends on the observed variable"):
        run_hypothesis("y[0] > 0", idata, model)
