"""The reference ν, and the AIMS proposal that it gives.

ν blends a density fitted to the anchors, the modes' normal approximations, any patches, and the
prior. With r = π/ν, the local step accepts with min(1, r(ξ)/r(θᵢ)), so the global proposal is
π̂(θ) = ν(θ) Σ wᵢ min(1, r(θ)/r(θᵢ)): two cumulative sums over the anchors' sorted ratios.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.sweeps import Scores
from pymc_aims.annealing.target import Target
from pymc_aims.arrays import Array, effective_size, normalised, systematic
from pymc_aims.reference.density import Density
from pymc_aims.reference.fitting import GOOD_ENOUGH, fit_density, misfit
from pymc_aims.reference.mixture import Mixture
from pymc_aims.reference.sample import Sample

# The least shares. The prior's bounds π/ν if the likelihood is bounded: the condition of the
# paper's Theorem 2. The others keep proposing what the anchors may have lost.
PRIOR_FLOORS = (0.02, 0.4)  # more where it overlaps the level, as it then wastes little
MODES_FLOOR, PATCHES_FLOOR, GUARD_FLOOR, FITTED_FLOOR = 0.05, 0.05, 0.1, 0.1
POINTS_PER_DRAW = 2.5  # more points than this for each effective one add time to a fit, not skill


@dataclass(frozen=True)
class Reference:
    """`parts[k]` has `shares[k]`, and the prior has the last share."""

    target: Target
    parts: tuple[Density, ...]
    shares: Array
    parameters: float = 0.0  # fitted, weighted by the share of their part
    grouping: tuple[Density, ...] = ()  # the last fits, without and with warps

    @property
    def main(self) -> Density:
        """The part that gives local moves their geometry."""
        return self.parts[int(self.shares[:-1].argmax())]

    def draw(self, n: int, rng: Generator) -> Array:
        sources = rng.choice(len(self.shares), n, p=self.shares)
        x = np.empty((n, self.target.dim))
        for k, draw in enumerate([*(part.draw for part in self.parts), self.target.draw_prior]):
            if count := int((sources == k).sum()):
                x[sources == k] = draw(count, rng)
        return x

    def log_terms(self, points: Points) -> Array:
        """Each part's log density and the prior's, (parts + 1, n)."""
        return np.array([*(part.log_density(points.x) for part in self.parts), points.log_prior])

    def log_ratios(self, points: Points, beta: float) -> Array:
        """log π/ν."""
        log_target, terms = points.log_target(beta), self.log_terms(points)
        terms += np.log(self.shares)[:, None]
        top = terms.max(0)
        ratios = log_target - top - np.log(np.exp(terms - top).sum(0))
        return np.where(np.isfinite(ratios), ratios, -np.inf)

    def grouped(self, population: Population) -> Population:
        """The population, labelled so that the next fit starts where this one ended."""
        if not self.grouping:
            return population
        plain, best = self.grouping
        labels = plain.labels(population.points.x)
        others = labels if best is plain else best.labels(population.points.x)
        return replace(population, groups=np.column_stack([labels, others]))


class ReferenceProposal:
    """Anchors whose local proposal is the reference, at one `beta`."""

    def __init__(self, reference: Reference, anchors: Points, weights: Array, beta: float) -> None:
        self.reference, self.beta = reference, beta
        ratios = np.maximum(reference.log_ratios(anchors, beta), -1e300)
        order = np.argsort(ratios)
        self.ratios, log_weights = ratios[order], np.log(weights[order])
        self.edges = np.cumsum(weights[order])
        self.below = np.log(np.r_[0, self.edges])
        self.above = np.r_[
            np.logaddexp.accumulate((log_weights - self.ratios)[::-1])[::-1], -np.inf
        ]

    def propose(self, n: int, rng: Generator) -> tuple[Array, Array]:
        anchors = np.searchsorted(self.edges[:-1], rng.random(n) * self.edges[-1])
        return self.reference.draw(n, rng), self.ratios[anchors]

    def score(self, points: Points) -> Scores:
        ratios = self.reference.log_ratios(points, self.beta)
        rank = np.searchsorted(self.ratios, ratios)
        overall = -np.logaddexp(self.below[rank] - ratios, self.above[rank])
        return Scores(ratios, np.where(ratios > -np.inf, overall, -np.inf), ratios)


def _shares(terms: Array, log_target: Array, weights: Array, floors: Array) -> Array:
    """Halfway between the shares that best explain the anchors and those with the best ESS.

    The second kind favours whatever covers the tails, but rests on the few worst anchors.
    """
    top = terms.max(0)
    densities, risks = np.exp(terms - top), normalised(np.log(weights) + log_target - top)
    likely = safe = (floors > 0) / (floors > 0).sum()
    for _ in range(15):
        likely = likely * (densities @ (weights / (likely @ densities + 1e-100)))
        safe = safe * np.sqrt(densities @ (risks / (safe @ densities + 1e-100) ** 2))
        likely, safe = likely / likely.sum(), safe / safe.sum()
    shares = np.maximum(np.nan_to_num(likely + safe) / 2, floors)
    return shares / shares.sum()


def _thinned(anchors: Population, rng: Generator) -> Population:
    """As good a sample on fewer points: the light ones are resampled."""
    count = int(POINTS_PER_DRAW * anchors.size) + 200
    if len(anchors.points) <= count:
        return anchors
    rows, repeats = np.unique(systematic(anchors.weights, count, rng.random()), return_counts=True)
    size = min(anchors.size, effective_size(repeats * 1.0))
    return Population(anchors.points[rows], np.log(repeats), size, anchors.groups[rows])


def fit_reference(
    target: Target,
    anchors: Population,
    beta: float,
    modes: Modes,
    rng: Generator,
    patches: Mixture | None = None,
) -> Reference:
    """The reference for the level at `beta`, which the anchors represent."""
    anchors = _thinned(anchors, rng)
    sample = Sample(anchors.points.x, anchors.weights, anchors.size)
    log_target = anchors.points.log_target(beta)
    parts, floors = ([], []) if patches is None else ([Density(patches)], [PATCHES_FLOOR])
    starts = [anchors.groups[:, 0]]
    parameters, grouping, explained = 0.0, tuple[Density, ...](), False
    if (approximations := modes.at(beta)) is not None:
        parts, floors = [*parts, Density(approximations)], [*floors, MODES_FLOOR]
        log_density, responsibilities = approximations.assign(approximations.distances(sample.x))
        explained = anchors.size > 50 and misfit(sample, log_target, log_density) < GOOD_ENOUGH
        # Anchors on a part of an approximation fit its shape too, but its mass is elsewhere.
        spread = sample.weights @ approximations.distances(sample.x).min(0) / target.dim
        explained = explained and 0.7 < spread < 1.4
        if len(approximations) > 1:
            starts.append(responsibilities.argmax(0))
    if not explained:
        fit = fit_density(sample, log_target, target, starts, anchors.groups[:, 1], rng)
        parts, floors = [*parts, fit.guard, fit.density], [*floors, GUARD_FLOOR, FITTED_FLOOR]
        parameters, grouping = fit.parameters, (fit.plain, fit.density)
    reference = Reference(target, tuple(parts), np.empty(0), 0.0, grouping)
    terms = reference.log_terms(anchors.points)
    terms[-3:-1] -= parameters / sample.size  # a fit flatters the points that it was fitted to
    overlap = sample.weights @ np.exp(np.minimum(terms[-1] - terms[-2], 0))
    floors.append(np.clip(overlap / 2, *PRIOR_FLOORS) * target.exact_prior)
    shares = _shares(terms, log_target, sample.weights, np.array(floors))
    return replace(reference, shares=shares, parameters=parameters * shares[-3:-1].sum())
