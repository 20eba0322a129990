"""The AIMS step, which every kernel shares (section 2.1 of the paper).

One step of an MCMC chain that is in the state θ, at a level with the density π, has three parts:

- Pick an anchor θᵢ by its weight wᵢ, and draw a candidate ξ from the local proposal q(· | θᵢ).
- Accept ξ *locally*, with the Metropolis probability α(θᵢ, ξ) (equation 17). A locally accepted
  candidate has the density π̂(ξ) = Σ wᵢ q(ξ | θᵢ) α(θᵢ, ξ) (equation 12).
- Accept ξ *globally*, with the probability min(1, π(ξ) π̂(θ) / (π(θ) π̂(ξ))) (equation 18).

After either rejection the MCMC chain repeats its state. Candidates do not depend on the state, so
all of them are drawn and evaluated as one batch. Only the global acceptance is sequential, and it
needs no evaluations.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.utils.arrays import Array

# Consecutive multiples of this number, modulo one, cover the unit interval evenly.
INVERSE_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


class LogRatios(NamedTuple):
    """The logarithms of three ratios of the level's unnormalised density π, at n points.

    Each has the shape (n,), and is −inf where π is zero.
    """

    # The score that the local step compares between a candidate and its anchor. It is log π for a
    # symmetric local proposal, and log(π / ν) for an independence proposal ν.
    local_score: Array
    # log(π / π̂), which the global step compares between a candidate and the current state.
    global_score: Array
    # The log importance weight: π over the density of a candidate before any acceptance step.
    log_weight: Array


class Proposal(Protocol):
    """Weighted anchors, together with the local proposal q that draws candidates around them."""

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        """Return candidates (n, dim), and the `LogRatios.local_score` (n,) of their anchors."""

    def score(self, points: Points) -> LogRatios:
        """Return the log ratios at evaluated points."""


class AIMSSteps(NamedTuple):
    """The record of several AIMS steps on MCMC chains that run side by side."""

    # The MCMC chains' initial states, followed by the candidates of each step in turn.
    pool: Points
    # The `LogRatios.log_weight` of each row of `pool`.
    ratios: Array
    # The row of `pool` that is the state after each step, with the shape (steps, MCMC chains).
    visits: Array
    # Whether each candidate was accepted locally.
    locally_accepted: Array
    # The number of candidates that became a state.
    global_accepts: int

    @property
    def local_accepts(self) -> int:
        return int(self.locally_accepted.sum())

    @property
    def candidates(self) -> slice:
        """The rows of `pool` that hold the candidates."""
        return slice(self.visits.shape[1], None)


def _accept_globally(scores: Array, thresholds: Array, mcmc_chains: int) -> tuple[Array, int]:
    """Return `AIMSSteps.visits` and the number of moves, by applying equation 18 step by step.

    `scores` is log(π / π̂) for the initial states and then the candidates. An MCMC chain moves to a
    candidate if the score of its state is below that candidate's entry in `thresholds`.
    """
    rows = np.arange(len(scores)).reshape(-1, mcmc_chains)
    visits = rows.copy()
    for step, threshold in enumerate(thresholds.reshape(-1, mcmc_chains), 1):
        states = visits[step - 1]
        np.copyto(visits[step], states, where=~(scores[states] < threshold))
    # An MCMC chain has moved at a step if its state is that step's own candidate.
    return visits[1:], int((visits == rows)[1:].sum())


def _stratified_uniforms(scores: Array, rng: Generator) -> Array:
    """Return a uniform number for each of the candidates' `scores` (steps, MCMC chains).

    Within a step, candidates with similar scores get numbers that cover (0, 1] evenly, so the
    number accepted into a small region varies less than with independent numbers. Every MCMC chain
    remains exact, because each number is uniform whatever the candidates are, and the steps are
    independent of each other.
    """
    ranks = scores.argsort(1).argsort(1)
    return 1 - (rng.random((len(scores), 1)) + INVERSE_GOLDEN_RATIO * ranks) % 1


def take_aims_steps(
    proposal: Proposal, states: Points, steps: int, path: CountedPath, rng: Generator
) -> AIMSSteps:
    """Take `steps` AIMS steps on each MCMC chain. `states` has one initial state for each."""
    mcmc_chains, n = len(states), steps * len(states)
    x, anchor_scores = proposal.propose(n, rng)
    pool = Points.join([states, path.evaluate(x, rng)])
    log_ratios = proposal.score(pool)

    # Local acceptance (equation 17).
    local = log_ratios.local_score[mcmc_chains:]
    uniforms = _stratified_uniforms(local.reshape(steps, -1), rng).ravel()
    passed = local - np.log(uniforms) > anchor_scores

    # Global acceptance (equation 18). An exponential variate is minus the log of a uniform one.
    thresholds = log_ratios.global_score[mcmc_chains:] + rng.standard_exponential(n)
    thresholds = np.where(passed, thresholds, -np.inf)
    visits, accepts = _accept_globally(log_ratios.global_score, thresholds, mcmc_chains)
    return AIMSSteps(pool, log_ratios.log_weight, visits, passed, accepts)
