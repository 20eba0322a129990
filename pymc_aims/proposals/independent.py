"""The reference ν, and the AIMS proposal that it gives.

ν blends a density fitted to the anchors, the modes' normal approximations, any repairs, at β = 1
a hotter level's density, and the prior. With r = π/ν, the local step accepts with
min(1, r(ξ)/r(θᵢ)), so the global proposal is π̂(θ) = ν(θ) Σ wᵢ min(1, r(θ)/r(θᵢ)): two cumulative
sums over the anchors' sorted ratios.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.aims_step import LogRatios
from pymc_aims.core.domain import Domain
from pymc_aims.core.particles import Labels, Particles, Points
from pymc_aims.core.path import CountedPath, NormalisedDensity
from pymc_aims.proposals.blocks import ProductDensity
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.fitting import Fitted
from pymc_aims.utils.arrays import Array, or_impossible


class Part(NamedTuple):
    density: NormalisedDensity
    floor: float  # its least share
    parameters: float = 0.0  # that were fitted to the anchors


@dataclass(frozen=True)
class IndependenceProposal:
    """A blend of the `parts` and the path's start, which has the last of the `shares`.

    The level is one `domain` of its symmetries, with the prior of all copies. Prior draws are
    folded into it. Other candidates that fall outside are lost, before they cost an evaluation.
    """

    path: CountedPath
    parts: tuple[Part, ...]
    shares: Array
    domain: Domain = field(default_factory=Domain)
    fit: Fitted | None = None  # the part that is a mixture fitted to the anchors
    product: ProductDensity | None = None  # the part that has independent blocks

    def with_part(self, part: Part) -> "IndependenceProposal":
        """With one more, at its least share."""
        shares = np.r_[part.floor, (1 - part.floor) * self.shares]
        return replace(self, parts=(part, *self.parts), shares=shares)

    def without_start(self) -> "IndependenceProposal":
        return replace(self, shares=np.r_[self.shares[:-1] / self.shares[:-1].sum(), 0])

    @property
    def parameters(self) -> float:
        return float(self.shares[:-1] @ [part.parameters for part in self.parts])

    @property
    def fitted_share(self) -> float:
        fitted = [bool(self.fit and part.density is self.fit.density) for part in self.parts]
        return float(self.shares[:-1] @ fitted)

    @property
    def main(self) -> FittedDensity:
        """The part that gives local moves their geometry."""
        by_share = (self.parts[k].density for k in np.argsort(-self.shares[:-1]))
        return next(density for density in by_share if isinstance(density, FittedDensity))

    def draw(self, n: int, rng: Generator) -> Array:
        draws = [*(part.density.draw for part in self.parts), self.path.draw_start]
        sources, x = rng.choice(len(draws), n, p=self.shares), np.empty((n, self.path.target.dim))
        for k, draw in enumerate(draws):
            if count := int((sources == k).sum()):
                x[sources == k] = draw(count, rng)
        if self.domain.pivots:
            of_prior = sources == len(self.parts)
            x[~(of_prior | self.domain.contains(x))] = np.nan
            x[of_prior] = self.domain.fold(x[of_prior])
        return x

    def log_terms(self, points: Points) -> Array:
        """Each part's log density, and then the start's: (parts + 1, n)."""
        # The domain's order comes off the parts, in place of adding it to the prior and the level.
        own = (part.density.log_density(points.x) - self.domain.log_order for part in self.parts)
        terms = np.array([*own, points.log_start])
        return np.where(np.isnan(terms), -np.inf, terms)  # a warp overflows far from its part

    def _log_blend(self, points: Points) -> Array:
        terms = self.log_terms(points) + np.log(self.shares)[:, None]
        top = terms.max(0)
        return top + np.log(np.exp(terms - top).sum(0))

    def log_density(self, x: Array) -> Array:
        points = Points.of(x, self.path.log_start(x), np.zeros(len(x)))
        return or_impossible(self._log_blend(points))

    def log_ratios(self, points: Points, beta: float) -> Array:
        """log π/ν."""
        ratios = points.log_target(beta)
        if (alive := ratios > -np.inf).any():
            ratios[alive] -= self._log_blend(points[alive])
        return or_impossible(ratios)

    def labelled(self, particles: Particles) -> Particles:
        """The population, labelled so that the next fit starts where this one ended."""
        if self.fit is None:
            return particles
        plain, best, x = self.fit.plain, self.fit.density, particles.points.x
        labels = plain.labels(x)
        return replace(
            particles, labels=Labels(labels, labels if best is plain else best.labels(x))
        )


class AIMSProposal:
    """Anchors whose local proposal is the reference, at one `beta`."""

    def __init__(
        self, proposal: IndependenceProposal, anchors: Points, weights: Array, beta: float
    ) -> None:
        self.proposal, self.beta = proposal, beta
        ratios = np.maximum(proposal.log_ratios(anchors, beta), -1e300)
        order = np.argsort(ratios)
        self.ratios, log_weights = ratios[order], np.log(weights[order])
        self.edges = np.cumsum(weights[order])
        self.below = np.log(np.r_[0, self.edges])
        self.above = np.r_[
            np.logaddexp.accumulate((log_weights - self.ratios)[::-1])[::-1], -np.inf
        ]

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        anchors = np.searchsorted(self.edges[:-1], rng.random(n) * self.edges[-1])
        return self.proposal.draw(n, rng), self.ratios[anchors]

    def _overall(self, ratios: Array) -> Array:
        """log π/π̂, which rises with log π/ν."""
        rank = np.searchsorted(self.ratios, ratios)
        overall = -np.logaddexp(self.below[rank] - ratios, self.above[rank])
        return np.where(ratios > -np.inf, overall, -np.inf)

    def score(self, points: Points) -> LogRatios:
        ratios = self.proposal.log_ratios(points, self.beta)
        return LogRatios(ratios, self._overall(ratios), ratios)

    def acceptance(self, states: Array, candidates: Array) -> Array:
        """The chance that a step leaves each state, from the log ratios of states and candidates.

        A candidate above the state is accepted as often as it passes the local step, π̂/ν. One
        below it is accepted with that chance times the ratio of the two values of π/π̂.
        """
        alive = np.sort(candidates[candidates > -np.inf])
        rank = np.searchsorted(alive, states)
        above = np.r_[np.exp(alive - self._overall(alive))[::-1].cumsum()[::-1], 0]
        below = np.r_[-np.inf, np.logaddexp.accumulate(alive)]
        chances = (above[rank] + np.exp(below[rank] - self._overall(states))) / len(candidates)
        return np.nan_to_num(chances).clip(0, 1)
