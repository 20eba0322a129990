"""The greedy search and its normal approximations, against targets whose modes are known."""

import numpy as np
import pytest

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.approximation import approximate_smooth_modes
from pymc_aims.modes.greedy_search import rank_starts, search_greedily
from pymc_aims.modes.modes import Modes
from tests.targets import Bumps, log_normal, normal_prior

pytestmark = pytest.mark.usefixtures("overflow_allowed")


def find_modes(bumps, rng, first_batch_size=8):
    """Return the modes that the greedy search finds from 1,500 prior draws."""
    path = CountedPath(bumps.target)
    spread = np.full(bumps.dim, 3.0)
    starts = rank_starts(path.evaluate(bumps.target.draw_prior(1500, rng), rng), spread, rng)
    return search_greedily(
        Modes.empty(bumps.dim), starts, spread, first_batch_size, np.inf, path, rng
    )


def test_the_search_continues_until_it_has_every_mode_with_its_mass(rng):
    bumps = Bumps(2, np.full(7, 1 / 7), np.linspace(-3, 3, 7), np.full(7, 0.1))
    modes = find_modes(bumps, rng, first_batch_size=3)
    order = np.argsort(modes.x[:, 0])
    np.testing.assert_allclose(modes.x[order, 0], bumps.means, atol=1e-4)
    np.testing.assert_allclose(
        modes.log_masses[order], bumps.log_z + np.log(bumps.masses), atol=1e-3
    )


@pytest.mark.parametrize("dim", [3, 70], ids=["differences", "gradients"])
@pytest.mark.parametrize("beta", [1e-4, 0.1, 1.0])
def test_a_normal_is_approximated_exactly_at_every_temperature(dim, beta, rng):
    mixture = find_modes(Bumps(dim, [1.0], [1.5], [0.02]), rng).mixture_at(beta)
    precision = 1 / 9 + beta / 0.02**2
    np.testing.assert_allclose(
        mixture.means, np.full((1, dim), beta * 1.5 / 0.02**2 / precision), rtol=1e-4
    )
    np.testing.assert_allclose(
        mixture.roots[0] @ mixture.roots[0].T * precision, np.eye(dim), atol=1e-4
    )


def test_a_peak_a_million_times_narrower_than_the_prior_gets_its_mass(rng):
    modes = find_modes(Bumps(3, [1.0], [1.0], [3e-6]), rng)
    np.testing.assert_allclose(modes.log_masses, [3 * log_normal(1.0, 0, 3.0)], atol=1e-3)


def test_a_mode_on_a_curved_ridge_reports_its_true_log_density(rng):
    path = CountedPath(normal_prior(2, 1.0, lambda x: log_normal(x[:, 1], x[:, 0] ** 2, 0.03)))
    u = np.linspace(0.05, 0.5, 10)
    axes = np.array([[[0.5, 0], [each, 0.03]] for each in u])
    found = approximate_smooth_modes(np.c_[u, u * u], axes, path, rng)
    modes = [mode for mode in found if mode is not None]
    for mode in modes:
        logp = path.evaluate(mode.x, rng).log_target(1.0)
        assert abs(mode.logps - logp) < 0.25
    assert modes
