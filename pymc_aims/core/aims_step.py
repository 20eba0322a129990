"""The AIMS step, which every kernel shares (section 2.1 of the paper).

A candidate is drawn around an anchor, accepted *locally* against that anchor, and then *globally*
against the chain's state. Candidates do not depend on the state, so any number of them is drawn
and evaluated as one batch, and only a cheap scan is sequential.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.utils.arrays import Array

GOLDEN = (np.sqrt(5) - 1) / 2  # any run of its multiples, modulo one, is evenly spread


class LogRatios(NamedTuple):
    """Log ratios of the level's unnormalised density π, each (n,) and −inf where π is zero."""

    local: Array  # what the local step compares with its anchor's
    overall: Array  # π over π̂, the density of locally accepted candidates: for the global step
    ratio: Array  # π over the density of all candidates: an importance weight


class Proposal(Protocol):
    """Weighted anchors with a local proposal q around them."""

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        """Candidates (n, dim), and the local scores (n,) of their anchors."""

    def score(self, points: Points) -> LogRatios: ...


class Sweeps(NamedTuple):
    """What some steps of some strands did. Rows of `pool` are the starts, then the candidates."""

    pool: Points
    ratios: Array  # the pool's log importance ratios
    visits: Array  # (steps, strands): the row of the pool that is the state after each step
    passed: Array  # whether each candidate was accepted locally
    global_accepts: int

    @property
    def local_accepts(self) -> int:
        return int(self.passed.sum())

    @property
    def candidates(self) -> slice:
        """The candidates' rows, step by step."""
        return slice(self.visits.shape[1], None)


def _scan(scores: Array, bars: Array, mcmc_chains: int) -> tuple[Array, int]:
    """Move each strand to every candidate whose bar is above its state's score.

    It returns the visits (steps, strands), and the number of moves.
    """
    rows = np.arange(len(scores)).reshape(-1, mcmc_chains)
    visits = rows.copy()
    for step, bar in enumerate(bars.reshape(-1, mcmc_chains), 1):
        states = visits[step - 1]
        np.copyto(visits[step], states, where=~(scores[states] < bar))
    return visits[1:], int((visits == rows)[1:].sum())


def _stratified(scores: Array, rng: Generator) -> Array:
    """Uniforms (steps, strands), spread evenly over the candidates of a step that score alike.

    Each is uniform whatever the candidates, and the steps are independent, so every strand remains
    an exact chain. But the number that enter a small region varies less than by chance.
    """
    ranks = scores.argsort(1).argsort(1)
    return 1 - (rng.random((len(scores), 1)) + GOLDEN * ranks) % 1


def sweep(
    proposal: Proposal, states: Points, steps: int, path: CountedPath, rng: Generator
) -> Sweeps:
    """Take `steps` AIMS steps on each of the strands that stand at `states`."""
    mcmc_chains, n = len(states), steps * len(states)
    x, anchor_scores = proposal.propose(n, rng)
    pool = Points.join([states, path.evaluate(x, rng)])
    scores = proposal.score(pool)
    local = scores.local[mcmc_chains:]
    passed = local - np.log(_stratified(local.reshape(steps, -1), rng).ravel()) > anchor_scores
    bars = np.where(passed, scores.overall[mcmc_chains:] + rng.standard_exponential(n), -np.inf)
    visits, accepts = _scan(scores.overall, bars, mcmc_chains)
    return Sweeps(pool, scores.ratio, visits, passed, accepts)
