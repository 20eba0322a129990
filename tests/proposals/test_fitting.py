"""Mixtures have the right density, and fits to samples come close to the true density."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.fitting import ACCEPTABLE_MISFIT, fit_density
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.proposals.whitening import estimate_whitening
from tests.exact import SIGMAS
from tests.targets import Bumps

ROOTS = np.array([[[1.0, 0], [0.5, 2.0]], [[0.3, 0], [-0.2, 0.4]]])
MIXTURE = Mixture(np.array([0.3, 0.7]), np.array([[0.0, 1], [2, -1]]), np.linalg.inv(ROOTS), 5.0)


def fit_points(x, log_target, rng):
    """Fit a density to independent, equally weighted points, starting from one component."""
    n, dim = x.shape
    sample = WeightedSample(x, np.full(n, 1 / n), n)
    return fit_density(sample, log_target, np.zeros(dim, bool), (), [np.zeros(n)], np.zeros(n), rng)


def test_the_mixture_density_matches_scipy(rng):
    x = 3 * rng.standard_normal((300, 2))
    parts = zip(MIXTURE.means, ROOTS, strict=True)
    terms = [stats.multivariate_t(mean, root @ root.T, df=5).logpdf(x) for mean, root in parts]
    expected = special.logsumexp(terms, 0, MIXTURE.weights[:, None])
    np.testing.assert_allclose(MIXTURE.log_density(x), expected)


def test_draws_follow_the_density(rng):
    """If draws follow the density, importance weights for a normalised target average to one."""
    bumps = Bumps(3, [0.5, 0.5], [-1.0, 1.5], [0.4, 0.7])
    x = bumps.draw(1000, rng)
    funnel_points = np.column_stack([x[:, :2], x[:, 2] * np.exp(x[:, 0])])
    fitted = fit_points(funnel_points, bumps.log_like(x) + bumps.target.log_prior(x) - x[:, 0], rng)
    for density in (fitted.density, fitted.defensive):
        draws = density.draw(50_000, rng)
        original_points = np.column_stack([draws[:, :2], draws[:, 2] / np.exp(draws[:, 0])])
        log_target = (
            bumps.log_like(original_points) + bumps.target.log_prior(original_points) - bumps.log_z
        )
        weights = np.exp(log_target - draws[:, 0] - density.log_density(draws))
        assert abs(weights.mean() - 1) < SIGMAS * weights.std() / np.sqrt(len(weights)) < 0.1


@pytest.mark.parametrize("count", [1, 2, 5])
def test_separate_clusters_are_found_from_one_component(count, rng):
    bumps = Bumps(
        5, np.full(count, 1 / count), np.linspace(-3, 3, count), np.full(count, 0.2), 30.0
    )
    x = bumps.draw(1500, rng)
    density, fresh = fit_points(x, bumps.log_like(x), rng).density, bumps.draw(5000, rng)
    exact = bumps.log_like(fresh) + bumps.target.log_prior(fresh) - bumps.log_z
    assert len(density.mixture) >= count
    assert np.mean(exact - density.log_density(fresh)) < ACCEPTABLE_MISFIT


@pytest.mark.parametrize("kind", ["sparse", "dense", "nearly singular"])
def test_whitening_is_no_worse_than_the_sample_covariance(kind, rng):
    dim, n = 30, 300
    root = {
        "sparse": np.tri(dim),
        "dense": np.eye(dim) + 0.3 * np.tril(rng.standard_normal((dim, dim)), -1),
        "nearly singular": np.column_stack([np.ones(dim), 1e-5 * np.eye(dim)[:, 1:]]),
    }[kind]
    covariance = np.cov(root @ rng.standard_normal((dim, n)))

    def divergence(rows):
        """Return the KL divergence between the true normal and the one with this whitening."""
        return 0.5 * (((rows @ root) ** 2).sum() - dim) - np.log((rows @ root).diagonal()).sum()

    plain = divergence(np.linalg.inv(np.linalg.cholesky(covariance)))
    assert divergence(estimate_whitening(covariance, n)[0]) < plain * (
        1.1 if kind == "dense" else 0.5
    )
