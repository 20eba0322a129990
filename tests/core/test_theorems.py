"""The theorems of the paper's section 3, on a bimodal target in one dimension."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_aims.core.aims_step import take_aims_steps
from pymc_aims.core.particles import Particles
from pymc_aims.core.path import CountedPath
from pymc_aims.samplers.random_walk import GaussianProposal
from tests.exact import SIGMAS
from tests.targets import Bumps

pytestmark = pytest.mark.usefixtures("overflow_allowed")

BUMPS = Bumps(1, [0.4, 0.6], [-1.0, 1.5], [0.4, 0.5])
# Theorem 2 needs a compact support. This one cuts off under 1e-4 of the mass, far below the noise.
LOW, HIGH = -2.6, 3.5
PATH = CountedPath(
    replace(
        BUMPS.target,
        log_prior=lambda x: np.where(
            (x[:, 0] > LOW) & (x[:, 0] < HIGH), BUMPS.target.log_prior(x), -np.inf
        ),
    )
)
EDGES = np.array([-1.2, -0.8, 0.0, 1.2, 1.6])
N = 40_000


def random_walk_proposal(count, scale, rng):
    """Return the paper's proposal at β = 1, around `count` weighted uniform anchors."""
    prior = PATH.evaluate(rng.uniform(LOW, HIGH, (count, 1)), rng)
    return GaussianProposal(
        Particles.of(prior, prior.log_target(1.0)).pruned(), np.array([scale]), 1.0
    )


def bound(proposal, rng):
    """Return the smallest M with π ≤ M π̂, the constant of Theorems 2 and 3."""
    grid = PATH.evaluate(np.linspace(LOW, HIGH, 4001)[:, None], rng)
    return np.exp(proposal.score(grid).global_score.max() - BUMPS.log_z)


def test_the_global_proposal_is_the_papers(rng):
    proposal = random_walk_proposal(30, 0.7, rng)
    points, anchors = PATH.evaluate(rng.uniform(LOW, HIGH, (20, 1)), rng), proposal.anchors
    logps = points.log_target(1.0)
    local = np.minimum(1, np.exp(logps[:, None] - anchors.points.log_target(1.0)))
    density = (stats.norm.pdf(points.x, anchors.points.x.T, 0.7) * local) @ anchors.weights
    np.testing.assert_allclose(proposal.score(points).global_score, logps - np.log(density))


def test_theorem_1_detailed_balance(rng):
    states = PATH.evaluate(BUMPS.draw(N, rng), rng)
    sweeps = take_aims_steps(random_walk_proposal(30, 0.7, rng), states, 1, PATH, rng)
    before, after = (
        np.digitize(x[:, 0], EDGES) for x in (states.x, sweeps.pool.x[sweeps.visits[0]])
    )
    flows = np.zeros((len(EDGES) + 1,) * 2)
    np.add.at(flows, (before, after), 1)
    assert flows.min() > 20
    assert (np.abs(flows - flows.T) <= SIGMAS * np.sqrt(flows + flows.T)).all()


def test_theorem_2_geometric_convergence(rng):
    proposal = random_walk_proposal(100, 1.2, rng)
    rate = 1 - 1 / bound(proposal, rng)
    sweeps = take_aims_steps(proposal, PATH.evaluate(np.full((N, 1), 1.4), rng), 40, PATH, rng)
    exact = np.diff(np.r_[0, BUMPS.cdf(EDGES), 1])
    noise = SIGMAS * np.sqrt(exact * (1 - exact) / N).sum() / 2
    assert rate**40 < 0.05  # Otherwise the bound would be too weak to test.
    for steps, visits in enumerate(sweeps.visits, 1):
        shares = np.bincount(np.digitize(sweeps.pool.x[visits, 0], EDGES), minlength=len(exact)) / N
        assert np.abs(shares - exact).sum() / 2 <= rate**steps + noise


@pytest.mark.parametrize("scale", [0.9, 1.5, 3.0])
def test_theorem_3_bounds_on_acceptance(scale, rng):
    proposal = random_walk_proposal(100, scale, rng)
    sweeps = take_aims_steps(proposal, PATH.evaluate(BUMPS.draw(N, rng), rng), 1, PATH, rng)
    noise = SIGMAS * 0.5 / np.sqrt(N)
    assert (
        0
        < 1 / bound(proposal, rng) - noise
        <= sweeps.global_accepts / N
        <= sweeps.local_accepts / N
    )


def test_draws_decorrelate_as_anchors_multiply(rng):
    def correlation(count):
        states = PATH.evaluate(BUMPS.draw(1000, rng), rng)
        sweeps = take_aims_steps(random_walk_proposal(count, 0.15, rng), states, 1, PATH, rng)
        return np.corrcoef(states.x[:, 0], sweeps.pool.x[sweeps.visits[0], 0])[0, 1]

    runs = np.array([[correlation(count) for _ in range(40)] for count in (8, 40, 1000)])
    errors = runs.std(1) / np.sqrt(40)
    assert (-np.diff(runs.mean(1)) > SIGMAS * np.hypot(errors[:-1], errors[1:])).all()
