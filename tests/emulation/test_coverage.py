"""Emulators lose no part of the posterior: a region of a constraint, a tail, or a mode."""

import re
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_aims as pm_aims
from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, weighted_answers
from pymc_aims.core.diagnostics import Kind
from pymc_aims.emulation import validation as validation_module
from pymc_aims.emulation.emulator import Emulator
from pymc_aims.emulation.model import EmulatedModel
from tests.exact import SIGMAS, assert_mean, assert_solves, sample


def three_parts(x):
    """Problem 57 of the TNO reliability challenge. It is negative in three separate regions."""
    a, b = x.T
    return np.minimum(np.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def two_sides(x):
    a, b = x.T
    return np.minimum(1.5 + 0.1 * b**2 - a, 3 * (a + 2))


@pytest.mark.slow
@pytest.mark.parametrize(("margin", "outside"), [(three_parts, -np.inf), (two_sides, -1e10)])
def test_every_region_of_a_constraint_is_found(margin, outside):
    with pm.Model() as model:
        g = pm_aims.solver(margin, batched=True)(pm.Normal("x", shape=2))
        pm.Potential("fails", pm.math.where(g < 0, 0, outside))
    log_w, *axes = gauss_legendre_grid((-6, 6), (-6, 6), n=1500)
    x = np.column_stack(axes)
    log_w += stats.norm.logpdf(x).sum(1) + np.where(margin(x) < 0, 0, -np.inf)
    assert_solves(sample(model, 1000, budget=300), Case(model, *weighted_answers(log_w, x=x)))


@pytest.mark.filterwarnings("ignore::pymc_aims.AIMSWarning")
@pytest.mark.parametrize("edge", [1.2, 2.0])
def test_the_error_includes_mass_that_the_penalty_cuts_off(edge, monkeypatch):
    """The emulator is patched to be uncertain beyond `edge`, however many runs lie there."""

    def uncertain(self, u):
        y = self.predict_with_error(0.0, u)[:, :-1]
        return y, np.where(y[:, 0] > edge, 4.0, 0.0)

    def penalised(self, u):
        y, errors = uncertain(self, u)
        return np.c_[y, 10 * errors]

    def with_unit_errors(*arguments):
        design = refitted(*arguments)
        return replace(design, fits=(design.fits[0]._replace(error_scale=1.0),))

    def recorded(*arguments):
        found.append(validation(*arguments))
        return found[-1]

    found = []
    validation = validation_module.validate
    refitted = EmulatedModel.refitted
    monkeypatch.setattr(Emulator, "__call__", penalised)
    monkeypatch.setattr(
        Emulator, "predict_with_capped_error", lambda self, _, u: uncertain(self, u)
    )
    monkeypatch.setattr(Emulator, "predictive_sd", lambda self, u: uncertain(self, u)[1])
    monkeypatch.setattr(EmulatedModel, "refitted", with_unit_errors)
    monkeypatch.setattr(validation_module, "validate", recorded)
    with pm.Model() as model:
        out = pm_aims.solver(np.copy)(pm.Normal("x", shape=1))
        pm.Normal("y", out, 100, observed=[0.0])
    lost = stats.norm.sf(edge) / stats.norm.cdf(edge)
    sample(model, 1000, budget=60)
    reported = Kind.EXCLUDED_MASS in [each.kind for each in found[-1].diagnostics]
    assert reported == (lost > validation_module.MAX_EXCLUDED)
    assert found[-1].se == pytest.approx(lost, rel=SIGMAS / np.sqrt(300))


@pytest.mark.slow
@pytest.mark.parametrize(("whole", "others", "budget"), [(False, 6, 250), (True, 3, 450)])
def test_a_mode_far_in_the_prior_is_found_beside_unrelated_parameters(whole, others, budget):
    """x is near 2 or −2, equally. The prior has 5% of its mass below zero."""
    with pm.Model() as model:
        x, rest = pm.Normal("x", 1.6, 1, shape=1), pm.Normal("rest", shape=others)
        if whole:
            out = pm.math.concatenate([abs(x), rest])
        else:
            out = pm_aims.solver(lambda x, rest: np.r_[abs(x), rest])(x, rest)
        pm.Normal("y", out, 0.1, observed=np.r_[2.0, np.zeros(others)])
        pm.Normal("rough", x, 1, observed=[-1.6])
    idata = sample(model, 1000, budget=budget)
    assert_mean(idata["posterior"]["x"].values[..., 0] < 0, 0.5)
    text = idata["sample_stats"].attrs["mode_search"]
    assert f"along {others + 1} coordinate(s)" in text
    assert "2 major mode(s)" in text


def test_what_learning_leaves_of_the_budget_goes_to_the_search():
    inputs = []
    with pm.Model() as model:
        out = pm_aims.solver(lambda x: inputs.append(x) or x, shape=2)(pm.Normal("x", shape=2))
        pm.Normal("y", out, 0.1, observed=[0.0, 0.0])
    text = sample(model, 300, budget=150)["sample_stats"].attrs["mode_search"]
    across, on_lines = map(int, re.search(r"(\d+) runs across the prior, (\d+) on", text).groups())
    assert 120 < len(inputs) <= 150
    assert 75 < across + on_lines < len(inputs)
    assert f"holds {1 - 0.05 ** (1 / across):.1%} of the prior" in text
