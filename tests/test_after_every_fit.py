"""`probability`, `prior_sensitivity` and `compare` are right after every kind of fit.

Each kind has a model with one prior of variable width, and a scalar quantity whose joint density
with the data is known on a grid. That gives the exact evidence and the exact tail probabilities.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_aims as pm_aims
from pymc_aims.utils import compat
from tests.after_fit_helpers import (
    assert_evidences,
    assert_probability,
    seeded_probability,
    seeded_sensitivity,
)
from tests.exact import SIGMAS, sample

GRID, STEP = np.linspace(-9, 9, 9001, retstep=True)


@dataclass
class FitKind:
    """A kind of fit, with its exact answers.

    Attributes
    ----------
    build : callable
        Returns the model, given the width of the prior.
    log_joint : callable
        Returns the joint log density of the data and the quantity on `GRID`, given that width.
    options : dict
        Arguments for `sample_aims`.
    expected_attr : tuple of str
        An attribute of the result, and text in it that shows that the fit was of this kind.
    quantity : callable
        Returns the scalar quantity, given the model.
    """

    build: Callable
    log_joint: Callable
    options: dict = field(default_factory=dict)
    expected_attr: tuple[str, str] = ("route", "")
    quantity: Callable = lambda model: model["mu"].ravel()[0]

    def log_evidence(self, width):
        return special.logsumexp(self.log_joint(width)) + np.log(STEP)


def _with_prior(log_likelihood):
    """Return a `log_joint` for a log likelihood on `GRID` and a normal prior with mean zero."""
    return lambda width: log_likelihood + stats.norm.logpdf(GRID, 0, width)


def plain(rng, solver=lambda mu: mu, **more):
    y = rng.normal(0.5, 1, 12)

    def build(width):
        with pm.Model() as model:
            pm.Normal("y", solver(pm.Normal("mu", 0, pm.Data("width", width))), 1, observed=y)
        return model

    return FitKind(build, _with_prior(stats.norm.logpdf(y[:, None], GRID).sum(0)), **more)


def emulated(rng):
    solver = pm_aims.solver(batched=True, shape=())(lambda mu: mu)
    return plain(rng, solver, options={"budget": 60}, expected_attr=("surrogate", "emulat"))


def flat(rng):
    y = rng.normal(0.5, 1, 12)

    def build(width):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, pm.Data("width", width))
            pm.Normal("y", mu, pt.exp(pm.Flat("log_sigma")), observed=y)
        return model

    squares, half = ((y[:, None] - GRID) ** 2).sum(0), len(y) / 2
    log_likelihood = special.gammaln(half) - np.log(2) - half * np.log(np.pi * squares)
    return FitKind(
        build, _with_prior(log_likelihood), expected_attr=("improper_priors", "log_sigma")
    )


def mixture(rng, relabel=False, labels=False):
    """The two means are exchangeable at a width of one, and only the first one's width varies."""
    y, other = rng.normal(np.repeat([-2.0, 2.0], 3), 0.5), np.linspace(-7, 7, 71)

    def build(width):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, pt.stack([pm.Data("width", width), 1.0]))
            if labels:
                pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=len(y))], 1, observed=y)
            else:
                pm.NormalMixture("y", [0.5, 0.5], mu, 1, observed=y)
        return model

    first, second = (stats.norm.pdf(y, each[:, None]) / 2 for each in (GRID, other))
    likelihood = (first[:, None] + second).prod(2) @ stats.norm.pdf(other) * (other[1] - other[0])
    options = {"kernel": pm_aims.Adaptive(relabel=relabel)}
    expected_attr = "structure", "summed out" if labels else "exchangeable"
    return FitKind(build, _with_prior(np.log(likelihood)), options, expected_attr)


def laplace(rng):
    y = rng.normal(0.05, 2**0.5, 520)

    def build(width):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, pm.Data("width", width))
            pm.Normal("y", pm.Normal("effect", mu, 1, shape=len(y)), 1, observed=y)
        return model

    log_likelihood = stats.norm.logpdf(y[:, None], GRID, 2**0.5).sum(0)
    options = {"compute_convergence_checks": False}
    return FitKind(build, _with_prior(log_likelihood), options, ("structure", "integrated out"))


def bambi(rng):
    """The quantity is the aliased intercept at x = 0. Bambi puts its prior at the mean of x."""
    bmb, x = pytest.importorskip("bambi"), rng.normal(2, 1, 20)
    y, design = rng.normal(0.5 * x), np.c_[np.ones(20), x - x.mean()]

    def build(width):
        priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=width), "sigma": 1.0}
        priors["x"] = bmb.Prior("Normal", mu=0, sigma=1)
        model = bmb.Model("y ~ x", pd.DataFrame({"x": x, "y": y}), priors=priors)
        model.set_alias({"Intercept": "alpha"})
        model.build()
        return model

    def log_joint(width):
        prior, at_zero = np.diag([width**2, 1]), np.array([1, -x.mean()])
        covariance = np.linalg.inv(design.T @ design + np.linalg.inv(prior))
        mean, sd = at_zero @ covariance @ design.T @ y, np.sqrt(at_zero @ covariance @ at_zero)
        log_z = stats.multivariate_normal.logpdf(y, cov=design @ prior @ design.T + np.eye(20))
        return log_z + stats.norm.logpdf(GRID, mean, sd)

    return FitKind(build, log_joint, quantity=lambda model: model.backend.model["alpha"])


KINDS = {
    "plain": plain,
    "folded": mixture,
    "relabelled": partial(mixture, relabel=True),
    "summed": partial(mixture, labels=True),
    "summed and relabelled": partial(mixture, labels=True, relabel=True),
    "Laplace": laplace,
    "emulated": emulated,
    "Bambi": bambi,
    "flat priors": flat,
}


def _through_netcdf(fit):
    """Return the fit after it has been written to a netCDF file and read back."""
    with tempfile.TemporaryDirectory() as folder:
        fit.to_netcdf(path := Path(folder) / "fit.nc")
        groups = compat.groups_of(az.from_netcdf(path))
        return compat.result_of({name: each.load() for name, each in groups.items()})


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(seed=1, width=3.0, log_p=-5.0, side=-1, started=True, saved=True, old=True)
@given(
    seed=st.integers(0, 1000),
    width=st.floats(0.3, 3.0),
    log_p=st.floats(-7.0, -2.0),
    side=st.sampled_from([1, -1]),
    started=st.booleans(),
    saved=st.booleans(),
    old=st.booleans(),
)
def test_each_function_gives_the_exact_answer(name, seed, width, log_p, side, started, saved, old):
    """The fit may be `started` from another, `saved` as netCDF, or `old`, with no fingerprint."""
    kind = KINDS[name](np.random.default_rng(seed))
    model, other = kind.build(1.0), kind.build(width)
    second = sample(other, **(kind.options | {"kernel": None}))
    fit = sample(model, start=second if started else None, **kind.options)
    attr, text = kind.expected_attr
    assert text in fit["sample_stats"].attrs[attr]
    if old:
        del fit["sample_stats"].attrs["fingerprint"]
    fit = _through_netcdf(fit) if saved else fit

    tails = special.softmax(kind.log_joint(1.0))[::-side].cumsum()[::-side]
    for p in (0.3, 10**log_p):
        row = np.abs(np.log(tails + 1e-300) - np.log(p)).argmin()
        margin = side * (kind.quantity(model) - GRID[row]) + STEP / 2
        assert_probability(seeded_probability(margin, fit, model=model), tails[row])

    priors = {"other": other} | ({} if name == "Bambi" else {"width": [width]})
    assert_evidences(seeded_sensitivity(fit, priors, model, search=True), kind.log_evidence(width))

    table = pm_aims.compare({"fit": fit, "second": second})
    found = table["log_bayes_factor"]["second"] - table["log_bayes_factor"]["fit"]
    exact = kind.log_evidence(width) - kind.log_evidence(1.0)
    assert abs(found - exact) < SIGMAS * table["dse"].max() < SIGMAS * 0.05
