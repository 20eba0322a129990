"""Small regions and thin tails get their mass, or the run says that they may not have."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive.defence import long_tails
from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.adaptive.last_pass import last_pass
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.state import Chain
from pymc_aims.annealing.tails import STICKY, pareto_shape, tail_of
from pymc_aims.annealing.target import Meter
from tests import SEED
from tests.annealing.test_hard_targets import assert_right
from tests.cases.targets import Bumps, log_normal, normal_prior, run
from tests.exact import SIGMAS, assert_mean, assert_moments


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_the_pareto_shape(shape, rng):
    ratios = stats.genpareto(shape).rvs(200_000, rng)
    error = (1 + shape) / np.sqrt(3 * np.sqrt(len(ratios)))
    assert abs(pareto_shape(np.log(ratios)) - shape) < SIGMAS * error


@pytest.mark.parametrize(("sd", "reported"), [(1.0, False), (0.98, False), (0.3, True)])
def test_a_reference_that_is_too_light_is_reported(sd, reported, rng):
    x = rng.normal(0, sd, (100_000, 3))
    tail = tail_of((log_normal(x, 0, 1) - log_normal(x, 0, sd)).sum(1), 1)
    assert tail.heavy == bool(symptoms.of_tail(tail)) == reported


def test_a_slab_with_no_summit_keeps_its_share():
    """The spike takes the mass late, and hides the slab's top."""
    bumps = Bumps(12, [0.01, 0.99], [0.0, 0.0], [0.5, 0.05])
    chains = [run(bumps.target, seed=SEED + k) for k in range(4)]
    for chain in chains:
        assert_right(chain, bumps.log_z)
    in_slab, share = [(chain.draws.x**2).sum(1) > 0.2 for chain in chains], bumps.masses[0]
    assert_mean(in_slab, share, np.sqrt(share * (1 - share)))


def test_a_ridge_that_thins_out_keeps_its_tail():
    """Far out, only the sum of the two is known, and ever more closely."""

    def log_like(x):
        return log_normal(x[:, 1], np.logaddexp(0, x[:, 0]), 0.3 / (1 + np.logaddexp(0, x[:, 0])))

    grid = np.linspace(-12, 12, 4001)
    ridge = np.logaddexp(0, grid)
    density = stats.norm.pdf(grid, 0, 2) * stats.norm.pdf(ridge, 0, np.hypot(2, 0.3 / (1 + ridge)))
    chains = [run(normal_prior(2, 2.0, log_like), seed=SEED + k) for k in range(4)]
    share = density[grid > 3.5].sum() / density.sum()
    far = [chain.draws.x[:, 0] > 3.5 for chain in chains]
    assert_mean(far, share, np.sqrt(share * (1 - share)))


@pytest.mark.usefixtures("overflow_allowed")
def test_a_pass_outlasts_a_sticky_tail_at_a_low_effort_too(rng):
    meter = Meter(normal_prior(2, 30.0, lambda x: log_normal(x, 0, 1).sum(1)))
    narrow = Population.of(meter.evaluate(rng.normal(0, 0.4, (500, 2)), rng), np.zeros(500))
    sampler = AdaptiveKernel(effort=0.1).sampler(Chain(0), 1.0, meter, rng)
    done = last_pass(sampler, narrow, 2000)
    assert not done.tail.sticky
    assert_moments(done.kept.x[None], 0, 30 / np.hypot(30, 1))


def cloud(x):
    return Population.of(Points(x, *np.zeros((2, len(x)))), np.zeros(len(x)))


def test_a_long_tail_gets_a_density_of_its_own(rng):
    """The far region is off in other coordinates too, which a product of margins would miss."""
    far, (anchors, hotter) = np.array([-8.0, 1.5, -1.5, 1.5]), rng.normal(size=(2, 2000, 4))
    assert not long_tails(cloud(anchors), cloud(1.4 * hotter), rng)
    anchors[:15], hotter[:40] = far + anchors[:15] / 2, far + hotter[:40] / 2
    (density,) = long_tails(cloud(anchors), cloud(hotter), rng)
    x = rng.normal(far, 0.5, (1000, 4))
    ratios = log_normal(x, far, 0.5).sum(1) - density.log_density(x)
    assert np.median(ratios) < np.log(STICKY)


@pytest.mark.parametrize(("cells", "effort"), [(10, 0.1), (300, 1.0)])
def test_the_levels_of_a_long_range_are_not_stinted(cells, effort, rng):
    target = replace(normal_prior(1, cells, lambda x: 0 * x[:, 0]), lattice=np.ones(1, bool))
    chain = Chain(0, population=cloud(rng.uniform(0, cells, (200, 1))))
    assert AdaptiveKernel(effort=0.1).sampler(chain, 0.5, Meter(target), rng).effort == effort
