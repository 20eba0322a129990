"""Small regions and thin tails get their mass, or the run says that they may not have."""

import numpy as np
import pytest
from scipy import stats

from pymc_aims.core import convergence
from pymc_aims.core.particles import Particles
from pymc_aims.core.path import CountedPath
from pymc_aims.core.tails import MIN_TAIL_WEIGHT_RATIO, weight_tail
from pymc_aims.proposals.independent import ProposalPart
from pymc_aims.proposals.repair import fit_neglected_regions
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.final_level import sample_posterior
from pymc_aims.samplers.level import SampledLevel
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.proposal_fitting import fit_posterior_proposal
from pymc_aims.samplers.state import Adaptation
from pymc_aims.utils.pareto import pareto_shape
from tests import SEED
from tests.exact import SIGMAS, assert_mean, assert_moments
from tests.samplers.test_hard_targets import assert_right
from tests.targets import Bumps, log_normal, normal_prior, run


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_the_pareto_shape(shape, rng):
    ratios = stats.genpareto(shape).rvs(200_000, rng)
    error = (1 + shape) / np.sqrt(3 * np.sqrt(len(ratios)))
    assert abs(pareto_shape(np.log(ratios)) - shape) < SIGMAS * error


@pytest.mark.parametrize(("sd", "reported"), [(1.0, False), (0.98, False), (0.3, True)])
def test_a_proposal_with_too_light_tails_is_reported(sd, reported, rng):
    x = rng.normal(0, sd, (100_000, 3))
    tail = weight_tail((log_normal(x, 0, 1) - log_normal(x, 0, sd)).sum(1), 1)
    assert bool(convergence.check_tail(tail)) == reported


def test_a_slab_with_no_peak_of_its_own_keeps_its_share():
    """The spike gains its mass close to β = 1, and it covers the slab's maximum."""
    bumps = Bumps(12, [0.01, 0.99], [0.0, 0.0], [0.5, 0.05])
    chains = [run(bumps.target, seed=SEED + k) for k in range(4)]
    for chain in chains:
        assert_right(chain, bumps.log_z)
    in_slab, share = [(chain.draws.x**2).sum(1) > 0.2 for chain in chains], bumps.masses[0]
    assert_mean(in_slab, share, np.sqrt(share * (1 - share)))


def test_a_ridge_that_thins_out_keeps_its_tail():
    """The ridge becomes narrower as the first coordinate grows."""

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
def test_passes_recover_from_anchors_that_are_too_narrow_at_a_low_effort_too(rng):
    path = CountedPath(normal_prior(2, 30.0, lambda x: log_normal(x, 0, 1).sum(1)))
    narrow = Particles.of(path.evaluate(rng.normal(0, 0.4, (500, 2)), rng), np.zeros(500))
    context = AdaptiveKernel(effort=0.1).context(Adaptation(), 0, 1.0, path, rng)
    sampled = SampledLevel(context, ImportancePool(1.0, narrow), mcmc_chains=None)
    _, result = sample_posterior(sampled, 2000, log_z=np.nan, n_starts=0)
    assert not result.diagnostics
    assert_moments(result.draws.x[None], 0, 30 / np.hypot(30, 1))


@pytest.mark.usefixtures("overflow_allowed")
def test_a_few_points_of_a_neglected_region_are_enough_for_its_repair(rng):
    """The far region is off in every coordinate, and the proposal was fitted without it."""
    bumps = Bumps(4, [0.99, 0.01], [0.0, 3.0], [0.5, 0.25])
    path, x = CountedPath(bumps.target), bumps.draw(2000, rng)
    probes, far = Particles.of(path.evaluate(x, rng), np.zeros(len(x))), x.mean(1) > 1.5
    bulk = Particles.of(probes.points[~far], probes.log_weights[~far])
    proposal = fit_posterior_proposal(bulk, path, rng)
    assert fit_neglected_regions(proposal, bulk, 1.0, rng) is None
    fresh = bumps.draw(20_000, rng)
    fresh = path.evaluate(fresh[fresh.mean(1) > 1.5], rng)
    repaired = proposal.with_part(
        ProposalPart(fit_neglected_regions(proposal, probes, 1.0, rng), 0.1)
    )
    before, after = (each.log_ratios(fresh, 1.0) - bumps.log_z for each in (proposal, repaired))
    assert np.median(after) < np.log(MIN_TAIL_WEIGHT_RATIO) < np.median(before)


@pytest.mark.usefixtures("overflow_allowed")
def test_a_pool_weighs_its_batches_against_the_mixture_of_their_proposals(rng):
    """Either proposal alone has weights of infinite variance."""
    bumps = Bumps(2, [0.3, 0.7], [-1.5, 1.5], [0.3, 0.3])
    path, pool, x = CountedPath(bumps.target), ImportancePool(1.0), bumps.draw(2000, rng)
    for side, count in ((x[:, 0] < 0, 3000), (x[:, 0] > 0, 1000)):
        half = Particles.of(path.evaluate(x[side], rng), np.zeros(side.sum()))
        proposal = fit_posterior_proposal(half, path, rng).without_start()
        points = path.evaluate(proposal.draw(count, rng), rng)
        pool = pool.with_candidates(points, proposal.log_ratios(points, 1.0), proposal)
    found = pool.candidates
    assert found.ess > 1000
    assert abs(pool.log_z - bumps.log_z) < SIGMAS / np.sqrt(found.ess)
    share = found.weights @ (found.points.x[:, 0] > 0)
    assert abs(share - bumps.masses[1]) < SIGMAS * 0.5 / np.sqrt(found.ess)
