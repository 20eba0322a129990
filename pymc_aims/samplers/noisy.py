"""The posterior draws under a likelihood so noisy that no move is often accepted.

A strand would forget all but the luckiest of its candidates. So the draws are resampled from the
pool. Repeats stay side by side, as in a Markov chain, so ArviZ's effective sample size is true.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core import convergence
from pymc_aims.core.evidence import Evidence
from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.sample import WeightedSample
from pymc_aims.core.tails import tail_of
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.final_draws import Pass
from pymc_aims.samplers.matching import Matching
from pymc_aims.samplers.pool import ImportancePool
from pymc_aims.samplers.proposal_fitting import fit_proposal
from pymc_aims.utils.arrays import Array, effective_size, systematic

NOISY = 0.15  # acceptance of a fresh simulation at the same point, under which this is used
PER_DRAW = 0.8  # effective candidates for each draw; resampled, about half of that is left
PILOT = 3000  # evaluations that show whether matched candidates are better than blind ones
OPTIMISM = 2.0  # by which so few blind ones may look too good: their largest weights are to come
GROWTH = (0.03, 0.5)  # of the candidates, from one fit to the next
MAX_EVALUATIONS = 1_000_000  # at an effort of one, after which the run warns


def too_noisy(context: Context) -> bool:
    return context.beta == 1 and context.max_accept_rate < NOISY and not context.tuning.local


def _blind(
    count: int, proposal: IndependenceProposal, path: CountedPath, rng: Generator
) -> tuple[Points, Array]:
    points = path.evaluate(proposal.draw(count, rng), rng)
    return points, proposal.log_ratios(points, 1.0)


class Source(NamedTuple):
    """One way to draw weighted candidates, with those that it has given and their cost."""

    draw: Callable[[int, IndependenceProposal, CountedPath, Generator], tuple[Points, Array]]
    pool: ImportancePool
    evaluations: int = 0

    def grown(self, count: int, proposal: IndependenceProposal, context: Context) -> "Source":
        path, before = context.path, context.path.evaluations
        points, log_weights = self.draw(count, proposal, path, context.rng)
        pool = self.pool.with_candidates(points, log_weights, None, count)
        return Source(self.draw, pool, self.evaluations + path.evaluations - before)

    @property
    def efficiency(self) -> float:
        """Effective candidates for each evaluation."""
        return self.pool.candidates.size / self.evaluations if self.pool.candidates else 0.0


def _size_for_means(x: Array, weights: Array) -> float:
    """The effective size for the mean of the worst coordinate: heavy weights lie in the tails."""
    scores = WeightedSample(x, weights, 0.0).standardised()[0]
    return min(effective_size(weights), 1 / ((weights**2 @ scores**2).max() + 1e-300))


def resampled_pass(context: Context, anchors: Particles, draws: int) -> Pass:
    path, rng = context.path, context.rng
    limit = path.evaluations + MAX_EVALUATIONS * context.effort
    proposal = fit_proposal(context, anchors)
    source = blind = Source(_blind, ImportancePool(1.0, anchors)).grown(PILOT, proposal, context)
    if (matching := Matching.of(anchors, path, rng)) is not None:
        source = Source(matching.candidates, ImportancePool(1.0, anchors))
        source = source.grown(PILOT // (path.target.dim + 1), proposal, context)
    while True:
        if source.efficiency <= blind.efficiency / OPTIMISM and source.draw is not _blind:
            source = blind  # matching can fail at any time, as it starts from the fit's centres
        pool, found = source.pool, source.pool.candidates or anchors
        size = _size_for_means(found.points.x, found.weights) if pool.candidates else 1.0
        if (lack := PER_DRAW * draws / size - 1) <= 0 or path.evaluations >= limit:
            break
        proposal = fit_proposal(context, proposal.labelled(pool.particles))
        source = source.grown(int(pool.count * np.clip(lack, *GROWTH)), proposal, context)
    order = rng.permutation(len(found.points))
    rows = order[systematic(found.weights[order], draws, rng.random())]
    repeats = np.bincount(rows, minlength=len(order))
    size = min(_size_for_means(found.points.x, repeats / draws), found.size)
    evidence = Evidence(pool.log_z, 1 / np.sqrt(found.size))
    log_weights = np.r_[found.log_weights, np.full(pool.count - len(order), -np.inf)]
    diagnostics = convergence.of_draws(draws, size, convergence.MIN_SHARE * draws, evidence.se, 0.0)
    diagnostics += convergence.of_tail(tail_of(log_weights, pool.count // draws))
    statistics = dict.fromkeys(("local_accept_rate", "global_accept_rate"), np.nan)
    statistics["n_components"] = len(proposal.main.mixture)
    factored = proposal.product is not None
    return Pass(found.points[rows], size, evidence, statistics, diagnostics, pool, factored)
