"""Tests of the parts of an emulator, on plain arrays."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_aims.emulation.coordinates import InputScaling
from pymc_aims.emulation.design import RunTable
from pymc_aims.emulation.emulator import Emulator, fit_emulator
from pymc_aims.emulation.failures import FailureClassifier
from pymc_aims.emulation.regression import GaussianProcess, initial_hyperparameters


def test_the_gradient_of_the_marginal_likelihood(rng):
    z, hyperparameters = rng.normal(size=(40, 3)), initial_hyperparameters(3) / 3 + rng.random(9)
    fit = GaussianProcess(
        z, np.sin(z @ rng.normal(size=(3, 2))), rng.random(40), hyperparameters, np.zeros(40)
    )
    costs = [
        replace(fit, hyperparameters=hyperparameters + step).cost()[0]
        for step in np.kron([[1], [-1]], np.eye(9)) / 1e4
    ]
    expected = np.subtract(*np.split(np.array(costs), 2)) * 1e4 / 2
    np.testing.assert_allclose(fit.cost()[1], expected, rtol=1e-3, atol=1e-3)


def test_inputs_that_repeat_or_are_constant_take_no_direction(rng):
    u = np.c_[rng.lognormal(size=(500, 2))[:, [0, 1, 1, 0]], np.ones(500)]
    assert [each.axes.shape for each in InputScaling.of_prior(u)] == [(5, 2), (5, 2)]


def test_an_outlier_does_not_spoil_its_neighbours(rng):
    u, fresh = rng.normal(size=(150, 2)), rng.normal(size=(100, 2)) / 2
    y = np.sin(u) + rng.normal(0, 1e-3, u.shape)
    y[np.linalg.norm(u, axis=1).argmin()] += 0.5
    table, fit = RunTable(u, y), None
    for _ in range(3):
        fit = fit_emulator(table, np.arange(150), InputScaling.of_prior(u), fit)
    assert np.abs(Emulator(table, fit)(fresh)[:, :2] - np.sin(fresh)).max() < 5e-3


def test_an_isolated_poor_run_is_not_treated_as_an_outlier(rng):
    u = np.vstack([rng.normal(size=(100, 2)), [12.0, 0.0]])
    y = np.r_[u[:-1].sum(1), -30.0][:, None]
    fit = fit_emulator(
        RunTable(u[:-1], y[:-1]), np.arange(100), InputScaling.of_prior(u[:-1]), None
    )
    regression = Emulator(RunTable(u, y), fit).regression
    assert regression.outlier_noise[regression.output_distance.argmax()] == 0


def test_the_classifier_predicts_its_own_error_rate(rng):
    z, fresh = rng.normal(size=(200, 3)), rng.normal(size=(20_000, 3))
    failures = FailureClassifier.of(z, z.sum(1) > 1)
    wrong = (failures.fails(fresh) != (fresh.sum(1) > 1)).mean()
    assert wrong < 0.03
    assert 1 / 3 < ndtr(-np.abs(failures.scores(fresh))).mean() / wrong < 3
