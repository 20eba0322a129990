"""The pool, which holds a level's evaluated points and their importance weights.

Candidates are kept with the proposals that drew them, and are weighted against the mixture of the
last few proposals (Cornuet et al., 2012). The evaluations are thus not wasted when a fit proves
poor. A point that one proposal reached by luck also gets a moderate weight once the next proposal
covers it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_aims.core.particles import Particles, Points
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.utils.arrays import Array, log_sum_exp

# The batches of this many proposals are kept. Each proposal must be evaluated at every point.
MAX_PROPOSALS = 3
# This quantile stands for a batch's high ratios, since a few lucky candidates do not move it.
HIGH_RATIO_QUANTILE = 0.99
# A candidate is dropped if its log ratio is this far below that quantile.
NEGLIGIBLE_LOG_RATIO_DROP = 12.0


class ImportanceBatch(NamedTuple):
    """The candidates from one `proposal`, without those of negligible weight.

    If `proposal` is None, the points keep the weights that they came with.
    """

    points: Points
    drawn: int  # The number of draws, including those that were dropped.
    log_ratios: Array  # (proposals, n): log(π/ν) for each proposal in the pool, or just one row.
    proposal: IndependenceProposal | None


@dataclass(frozen=True)
class ImportancePool:
    """The weighted points of the level at `beta`.

    The `batches` are candidates, whose weights the pool computes. The `inherited` points already
    have weights. They are anchors from the previous level, or states of MCMC chains.
    """

    beta: float
    inherited: Particles | None = None
    batches: tuple[ImportanceBatch, ...] = ()

    def with_candidates(
        self,
        points: Points,
        log_ratios: Array,
        proposal: IndependenceProposal | None,
        count: int = 0,
    ) -> "ImportancePool":
        """Return a copy with a new batch, whose log importance ratios are `log_ratios` (n,).

        `count` is the number of draws, if some have already been left out of `points`. Either all
        the batches of a pool have a proposal, or none has.
        """
        high = np.quantile(log_ratios, HIGH_RATIO_QUANTILE, method="higher")
        rows = log_ratios > high - NEGLIGIBLE_LOG_RATIO_DROP
        new = ImportanceBatch(points[rows], count or len(points), log_ratios[None, rows], proposal)
        if proposal is None:
            return replace(self, batches=(*self.batches, new))
        # Every batch that is kept needs its ratios to every proposal that is kept.
        old, ratios_to_old_proposals = [], []
        for batch in self.batches[1 - MAX_PROPOSALS :]:
            assert batch.proposal is not None
            kept_ratios = batch.log_ratios[1 - MAX_PROPOSALS :]
            added_ratios = proposal.log_ratios(batch.points, self.beta)
            old.append(batch._replace(log_ratios=np.vstack([kept_ratios, added_ratios])))
            ratios_to_old_proposals.append(batch.proposal.log_ratios(new.points, self.beta))
        new = new._replace(log_ratios=np.vstack([*ratios_to_old_proposals, new.log_ratios]))
        return replace(self, batches=(*old, new))

    def with_states(self, states: Particles) -> "ImportancePool":
        """Return a copy in which `states` have joined the inherited points."""
        return replace(self, inherited=Particles.pooled([states, self.inherited]))

    def discounted(self, share: float) -> "ImportancePool":
        """Return a copy in which the inherited points keep only this share of their weight.

        A region that only the candidates reach then gains weight in the next fit. A share of zero
        drops the inherited points.
        """
        if self.inherited is None or not share:
            return replace(self, inherited=None)
        return replace(self, inherited=replace(self.inherited, ess=share * self.inherited.ess))

    @property
    def count(self) -> int:
        """The number of draws in all the batches, including those that were dropped."""
        return sum(batch.drawn for batch in self.batches)

    @cached_property
    def _log_weights(self) -> Array:
        """The log of π over the mixture of the proposals, at each candidate."""
        log_ratios = np.hstack([batch.log_ratios for batch in self.batches])
        if len(log_ratios) == 1:
            return log_ratios[0]
        log_shares = np.log([[batch.drawn / self.count] for batch in self.batches])
        # π is positive at every stored point, so a log ratio of −inf means that ν is zero there.
        terms = np.where(log_ratios > -np.inf, log_shares - log_ratios, -np.inf)
        return -np.logaddexp.reduce(terms)

    @property
    def log_z(self) -> float:
        """The candidates' estimate of the level's log evidence."""
        return log_sum_exp(self._log_weights) - np.log(self.count)

    @cached_property
    def candidates(self) -> Particles | None:
        """The weighted candidates, or None if none has a positive weight."""
        if not any(len(batch.points) for batch in self.batches):
            return None
        points = Points.join([batch.points for batch in self.batches])
        return Particles.of(points, self._log_weights).pruned()

    @cached_property
    def particles(self) -> Particles:
        """The candidates and inherited points.

        Each is labelled with its component in the last proposal, from which the next fit starts.
        """
        pooled = Particles.pooled([self.candidates, self.inherited])
        last = self.batches[-1].proposal if self.batches else None
        return pooled if last is None else last.label_particles(pooled)
