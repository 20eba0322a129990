"""The search along rugged coordinates, checked against an exact sum over a signal's frequencies."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_aims.core.diagnostics import Kind
from pymc_aims.core.path import CountedPath
from pymc_aims.core.target import FunctionTarget
from pymc_aims.modes.rugged import find_rugged_lines
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.level import BASE_SIZE
from tests.exact import assert_mean
from tests.samplers.test_hard_targets import assert_right
from tests.targets import Bumps, log_normal, run

NOISE, AMPLITUDE_SD = 1.0, 5.0


def period_search(times, period, shortest, longest, amplitude=3.0):
    """Return the problem of finding the period of a noisy sinusoid, with its exact answer.

    The coordinates are the logit of a uniform period, and the amplitudes of a cosine and a sine.
    The results are the target, a function that gives each point's frequency, a fine grid of
    frequencies, and the log of each grid cell's part of the evidence.
    """
    signal = amplitude * np.sin(2 * np.pi * times / period + 1)
    y = signal + np.random.default_rng(1).normal(size=len(times))

    def frequency(x):
        return 1 / (shortest + (longest - shortest) * special.expit(x[:, :1]))

    def log_like(x):
        angle = 2 * np.pi * times * frequency(x)
        return log_normal(y, x[:, 1:2] * np.cos(angle) + x[:, 2:] * np.sin(angle), NOISE).sum(1)

    target = FunctionTarget(
        3,
        lambda n, rng: np.c_[rng.logistic(size=n), rng.normal(0, AMPLITUDE_SD, (n, 2))],
        lambda x: stats.logistic.logpdf(x[:, 0]) + log_normal(x[:, 1:], 0, AMPLITUDE_SD).sum(1),
        log_like,
    )
    # Given the frequency, the model is linear and normal, so the amplitudes integrate out exactly.
    step = 1 / (150 * np.ptp(times))
    grid = np.arange(1 / longest + step / 2, 1 / shortest, step)
    angle = 2 * np.pi * grid[:, None] * times
    design = np.stack([np.cos(angle), np.sin(angle)], -1) * AMPLITUDE_SD / NOISE
    precision = np.eye(2) + design.mT @ design
    projection = design.mT @ (y / NOISE)
    fit = (projection * np.linalg.solve(precision, projection[..., None])[..., 0]).sum(1)
    log_masses = (fit - np.linalg.slogdet(precision)[1]) / 2 + log_normal(y, 0, NOISE).sum()
    return target, frequency, grid, log_masses + np.log(step / grid**2 / (longest - shortest))


TIMES = np.random.default_rng(0).uniform(0, 300, 30)


@pytest.mark.parametrize("longest", [300, 100_000])
def test_a_peak_whose_basin_holds_almost_none_of_the_prior_is_found(longest):
    target, _, _, log_masses = period_search(TIMES, 2.3, 1, longest)
    assert_right(run(target), special.logsumexp(log_masses))


def test_aliases_get_their_true_masses():
    """Readings on whole days cannot tell f from 1 − f, 1 + f and so on."""
    target, frequency, grid, log_masses = period_search(np.unique(TIMES.round()), 2.7, 0.45, 50)
    chain = run(target, draws=4000)
    assert_right(chain, special.logsumexp(log_masses))
    for low in np.arange(0, 2, 0.5):
        share = special.softmax(log_masses)[(grid > low) & (grid < low + 0.5)].sum()
        drawn = frequency(chain.draws.x).T
        assert_mean((drawn > low) & (drawn < low + 0.5), share, np.sqrt(share * (1 - share)))


def test_a_low_effort_keeps_full_size_levels_and_the_mass_of_minor_peaks():
    target, frequency, grid, log_masses = period_search(TIMES, 2.3, 1, 300, amplitude=1.6)
    chain = run(target, AdaptiveKernel(effort=0.1), draws=4000)
    assert min(level["ess"] for level in chain.statistics[1:]) > BASE_SIZE / 2
    assert_right(chain, special.logsumexp(log_masses))
    share = special.softmax(log_masses)[np.abs(grid - 1 / 2.3) > 0.005].sum()
    elsewhere = np.abs(frequency(chain.draws.x).T - 1 / 2.3) > 0.005
    assert_mean(elsewhere, share, np.sqrt(share * (1 - share)))


def test_a_line_whose_peaks_are_below_the_floor_is_scanned_through_another_draw(rng):
    def log_like(x):
        return -(1 + x[:, 1] ** 2) * (2 + np.sin(300 * x[:, 0])) * (x[:, 0] < 0)

    target = FunctionTarget(
        2, lambda n, rng: rng.normal(size=(n, 2)), lambda x: log_normal(x, 0, 1).sum(1), log_like
    )
    path, x = CountedPath(target), target.draw_prior(200, rng)
    prior = path.evaluate(np.vstack([[1.0, 30.0], x[x[:, 0] < 0]]), rng)
    assert [line.column for line in find_rugged_lines(prior, 1e5, path, rng)[0]] == [0]


def test_a_scan_that_runs_out_of_evaluations_is_reported():
    target, *_ = period_search(TIMES, 2.3, 1, 300)
    chain = run(target, AdaptiveKernel(effort=0.005), draws=200)
    assert (Kind.INCOMPLETE_SCAN, (0,)) in [(each.kind, each.columns) for each in chain.diagnostics]


@pytest.mark.usefixtures("overflow_allowed")
def test_a_few_modes_are_not_rugged_and_cost_little(rng):
    path = CountedPath(Bumps(3, np.full(4, 0.25), [-3.0, -1, 1, 3], np.full(4, 0.3)).target)
    prior = path.evaluate(path.target.draw_prior(1500, rng), rng)
    assert find_rugged_lines(prior, 1e5, path, rng) == ([], True)
    assert path.evaluations < 1500 + 3 * 100
