"""One harness for every kernel and move: strands that start on the target must stay on it.

The proposals are poor on purpose, so that only the acceptance rule keeps the target invariant.
"""

import numpy as np
import pytest
from scipy import stats

from pymc_aims.annealing.adaptive.moves import CrankNicolson, Hamiltonian, hop
from pymc_aims.annealing.adaptive.reference import Part, Reference, ReferenceProposal
from pymc_aims.annealing.population import Population
from pymc_aims.annealing.random_walk import GaussianProposal
from pymc_aims.annealing.search.rays import Jump
from pymc_aims.annealing.sweeps import Scores, sweep
from pymc_aims.annealing.target import FunctionTarget, Meter
from pymc_aims.reference.density import Density
from pymc_aims.reference.mixture import Mixture
from pymc_aims.reference.warps.margin import Margins, spline
from pymc_aims.reference.warps.shear import Shear
from tests.cases.targets import Bumps
from tests.exact import assert_mean

pytestmark = pytest.mark.usefixtures("overflow_allowed")

BUMPS = Bumps(2, [0.3, 0.7], [-1.0, 1.0], [0.5, 0.8])
STRANDS, STEPS, LEVEL = 20_000, 8, 1e-5
WARPS = (
    Shear(np.array([1]), np.array([0]), np.zeros(1), np.ones(1), np.array([0.15])),
    Margins.of({0: spline(np.array([-1.0, 0.0, 2.0]), np.array([0.6, 1.3, 0.8]))}, 0),
)
WHITENINGS = np.array([[[1.2, 0], [0.3, 1.0]], [[0.7, 0], [0, 1.1]]])
DENSITY = Density(Mixture(np.full(2, 0.5), np.array([[0, -1.0], [2, 0]]), WHITENINGS, 5.0), WARPS)


def anchors(meter, rng):
    points = meter.evaluate(rng.normal(0.5, 1.5, (40, 2)), rng)
    return Population.of(points, rng.normal(size=40))


def random_walk(meter, rng):
    return GaussianProposal(anchors(meter, rng), np.array([0.6, 0.9]), 1.0)


def adaptive(meter, rng):
    reference = Reference(meter.target, (Part(DENSITY, 0.8),), 0.2)
    population = anchors(meter, rng)
    return ReferenceProposal(reference, population.points, population.weights, 1.0)


def aims_step(build, break_scores=None):
    def step(states, meter, rng):
        proposal = build(meter, rng)
        if break_scores is not None:
            proposal = Broken(proposal, break_scores)
        done = sweep(proposal, states, 1, meter, rng)
        return done.pool[done.visits[-1]]

    return step


def local_step(move, damping=1.0):
    def step(states, meter, rng):
        proposed, log_ratios = move(states, 1.0, DENSITY, 0.6, meter, rng)
        return states.updated(np.log(rng.random(len(states))) < damping * log_ratios, proposed)

    return step


def jump(states, beta, density, step, meter, rng):
    return Jump(0, np.array([-2.0, 1.5]), np.array([1.0, 0.3]))(states, beta, meter, rng)


class Broken:
    def __init__(self, proposal, alter):
        self.propose, self.score = proposal.propose, lambda points: alter(proposal.score(points))


def without_local_acceptance(scores):
    """The mistake of taking π̂ for the density of all candidates."""
    return scores._replace(overall=scores.ratio)


def p_value(step, rng):
    meter = Meter(BUMPS.target)
    start = states = meter.evaluate(BUMPS.draw(STRANDS, rng), rng)
    for _ in range(STEPS):
        states = step(states, meter, rng)
    assert (states.x != start.x).any(1).mean() > 0.5  # standing still is invariant too
    fresh = BUMPS.log_like(BUMPS.draw(5 * STRANDS, rng))
    margins = [stats.kstest(column, BUMPS.cdf).pvalue for column in states.x.T]
    return min(*margins, stats.ks_2samp(states.log_like, fresh).pvalue)


@pytest.mark.parametrize(
    "step",
    [
        aims_step(random_walk),
        aims_step(adaptive),
        local_step(CrankNicolson()),
        local_step(Hamiltonian()),
        local_step(jump),
    ],
    ids=["random walk", "adaptive", "Crank-Nicolson", "Hamiltonian", "jump"],
)
def test_the_target_is_invariant(step, rng):
    assert p_value(step, rng) > LEVEL


@pytest.mark.parametrize(
    "step",
    [
        aims_step(random_walk, without_local_acceptance),
        aims_step(adaptive, without_local_acceptance),
        local_step(CrankNicolson(), damping=0.7),
        local_step(Hamiltonian(), damping=0.0),
        local_step(jump, damping=0.7),
    ],
    ids=["random walk", "adaptive", "Crank-Nicolson", "Hamiltonian", "jump"],
)
def test_a_broken_acceptance_rule_fails(step, rng):
    assert p_value(step, rng) < LEVEL


def test_hops_leave_integers_invariant(rng):
    law = stats.binom(6, 0.3)
    target = FunctionTarget(
        1,
        None,
        lambda x: law.logpmf(np.rint(x[:, 0])),
        lambda x: np.zeros(len(x)),
        np.ones(1, bool),
    )
    meter = Meter(target)
    start = states = meter.evaluate(law.rvs((STRANDS, 1), random_state=rng) * 1.0, rng)
    for _ in range(STEPS):
        proposed, log_ratios = hop(states, 1.0, np.array([1.5]), meter, rng)
        states = states.updated(np.log(rng.random(STRANDS)) < log_ratios, proposed)
    counts = np.bincount(np.rint(states.x[:, 0]).astype(int), minlength=7)
    assert (np.rint(states.x) != start.x).mean() > 0.5
    assert stats.chisquare(counts, STRANDS * law.pmf(range(7))).pvalue > LEVEL


def test_the_local_step_accepts_its_due_share_more_steadily_than_by_chance(rng):
    class OneInTen:
        def propose(self, n, rng):
            return BUMPS.draw(n, rng), np.zeros(n)

        def score(self, points):
            return Scores(*np.full((3, len(points)), np.log(0.1)))

    meter, steps, strands = Meter(BUMPS.target), 400, 200
    states = meter.evaluate(BUMPS.draw(strands, rng), rng)
    passed = sweep(OneInTen(), states, steps, meter, rng).passed.reshape(steps, strands)
    assert_mean(passed[None, :, 0], 0.1, 0.3)
    assert passed.sum(1).var() < strands * 0.1 * 0.9 / 4
