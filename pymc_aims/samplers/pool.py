"""The pool: every evaluated point of a level, with its weight.

Candidates are kept with the proposals that drew them, and are weighed against the mixture of the
last few (Cornuet et al., 2012). So no evaluation is lost when a fit proves poor, and a point that
one proposal reached by luck has a moderate weight once the next proposal covers it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_aims.core.particles import Particles, Points
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.utils.arrays import Array, log_sum_exp

WINDOW = 3  # proposals in the mixture; each costs a density at every point
TOP = 0.99  # quantile of a batch's log ratios that a few lucky candidates do not move
NEGLIGIBLE = 12.0  # log ratio below that quantile, from which a candidate is dropped


class ImportanceBatch(NamedTuple):
    """The draws of a `proposal`, less those of no weight.

    With no `proposal`, each point had a density of its own, and keeps its own weight.
    """

    points: Points
    drawn: int  # how many there were
    log_ratios: Array  # (proposals, n): to each proposal of the pool, or to its own density
    proposal: IndependenceProposal | None


@dataclass(frozen=True)
class ImportancePool:
    """The `inherited` points are weighted already: anchors from earlier levels, and states."""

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
        """`count` draws were made, if that is more than the `points`.

        Either all batches of a pool have a proposal, or none has.
        """
        rows = log_ratios > np.quantile(log_ratios, TOP, method="higher") - NEGLIGIBLE
        new = ImportanceBatch(points[rows], count or len(points), log_ratios[None, rows], proposal)
        if proposal is None:
            return replace(self, batches=(*self.batches, new))
        old, of_new = [], []
        for batch in self.batches[1 - WINDOW :]:
            assert batch.proposal is not None
            ratios = batch.log_ratios[1 - WINDOW :], proposal.log_ratios(batch.points, self.beta)
            old.append(batch._replace(log_ratios=np.vstack(ratios)))
            of_new.append(batch.proposal.log_ratios(new.points, self.beta))
        new = new._replace(log_ratios=np.vstack([*of_new, new.log_ratios]))
        return replace(self, batches=(*old, new))

    def with_states(self, states: Particles) -> "ImportancePool":
        """With the states of Markov chains."""
        return replace(self, inherited=Particles.pooled([states, self.inherited]))

    def faded(self, share: float) -> "ImportancePool":
        """With this share of the inherited weight, so that a region which it lacks can grow."""
        if self.inherited is None or not share:
            return replace(self, inherited=None)
        return replace(self, inherited=replace(self.inherited, size=share * self.inherited.size))

    @property
    def count(self) -> int:
        return sum(batch.drawn for batch in self.batches)

    @cached_property
    def _log_weights(self) -> Array:
        log_ratios = np.hstack([batch.log_ratios for batch in self.batches])
        if len(log_ratios) == 1:
            return log_ratios[0]
        log_shares = np.log([[batch.drawn / self.count] for batch in self.batches])
        # A ratio is −inf where the proposal is zero too, as the level is not.
        terms = np.where(log_ratios > -np.inf, log_shares - log_ratios, -np.inf)
        return -np.logaddexp.reduce(terms)

    @property
    def log_z(self) -> float:
        """The candidates' estimate of the level's log evidence."""
        return log_sum_exp(self._log_weights) - np.log(self.count)

    @cached_property
    def candidates(self) -> Particles | None:
        """None if they have no weight."""
        if not any(len(batch.points) for batch in self.batches):
            return None
        points = Points.join([batch.points for batch in self.batches])
        return Particles.of(points, self._log_weights).pruned()

    @cached_property
    def particles(self) -> Particles:
        """All the points, labelled by the last proposal."""
        found = Particles.pooled([self.candidates, self.inherited])
        last = self.batches[-1].proposal if self.batches else None
        return found if last is None else last.labelled(found)
