"""Estimate an event's probability by the cheapest way that proves precise enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from pymc_aims.annealing.adaptive.blending import reference_for
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.path import Normalised
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.rare.design_points import Normals, design_point
from pymc_aims.annealing.rare.event import Event, Trials
from pymc_aims.annealing.rare.scores import InScores
from pymc_aims.annealing.rare.subsets import Subsets, spread, subset_simulation
from pymc_aims.annealing.target import FunctionTarget
from pymc_aims.base.arrays import Array, effective_size, normalised, or_impossible, spaced

WANTED = 0.05  # relative error
TOLERABLE = 0.2  # relative error, from which it warns
SIZE = 500  # points of a subset simulation's level, and of a round of importance sampling
COMMON = 0.05  # probability, from which the density's own draws are counted
MAX_ROUNDS = 8  # of adapting the proposal
FEW_DRAWS = 4000  # of the final sample, which another round would hardly lower
MAX_DRAWS = 40_000  # of the final sample; subset simulations then cost about as much
POOR = 0.04  # effective share of a round, under which chains add to its points
CHAINS = 25  # of those
CORRELATED = 16  # distinct points of a subset simulation's level that are worth an independent one
UNCOVERED = 10.0  # weight over the estimate, for each unit of distance, that calls for a climb
MAX_CLIMBS, MAX_IDLE = 200, 6  # in all; and in a row that find no new point
SCOUTS = 2  # times `SIZE`: draws that are spread out to the event, in every direction
MAX_REPEATS = 40  # of a subset simulation of twice `SIZE`, where no proposal is good enough
FITTED_DIM = 30  # up to which a density is fitted to the event's points too
LEAST_SHARE = 0.1  # of each part of a proposal
APART = 30.0  # times the estimate, from which the subset simulation contradicts it


class Doubt(Enum):
    UNREACHED = auto()
    IMPRECISE = auto()
    UNFINISHED_SEARCH = auto()
    CONTRADICTED = auto()


class Estimate(NamedTuple):
    probability: float
    se: float
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True)
class Blend:
    parts: Sequence[Normalised]
    shares: Array

    def draw(self, n: int, rng: Generator) -> Array:
        pairs = zip(self.parts, rng.multinomial(n, self.shares), strict=True)
        return np.vstack([part.draw(count, rng) for part, count in pairs if count])

    def log_density(self, x: Array) -> Array:
        return logsumexp([part.log_density(x) for part in self.parts], 0, self.shares[:, None])


def _population(z: Array, log_weights: Array, size: float) -> Population:
    return Population.of(Points.of(z, np.zeros(len(z)), np.zeros(len(z))), log_weights, size)


def _of_chains(states: Trials) -> Population:
    z = states.z[states.least > 0]
    return _population(z, np.zeros(len(z)), len(np.unique(z, axis=0)) / CORRELATED)


def _fitted(event: Event, pool: Population, rng: Generator) -> Normalised:
    """The sampler's own reference, with its components and warps."""
    target = FunctionTarget.of_density(event.dim, lambda x: np.zeros(len(x)))
    meter = Meter(replace(target, lattice=event.scores.lattice))
    tamed = _population(event.scores.tamed(pool.sample.x)[0], pool.log_weights, pool.size)
    return InScores(reference_for(tamed, meter, rng).without_start(), event.scores)


def _mean(log_weights: Array) -> tuple[float, float]:
    """The log of their mean, and its error."""
    if log_weights.max() == -np.inf:
        return -np.inf, np.inf
    n = len(log_weights)
    return logsumexp(log_weights) - np.log(n), float(
        np.linalg.norm(normalised(log_weights) - 1 / n)
    )


def _log_mass(event: Event, rng: Generator) -> tuple[float, float]:
    """Of the whole density, with its error."""
    if event.normalised:
        return 0.0, 0.0
    z = event.draws[spaced(len(event.draws), 4 * SIZE)]
    fit = _fitted(event, _population(z, np.zeros(len(z)), len(z) / 2), rng)
    trials = event.at(fit.draw(2 * SIZE, rng))
    return _mean(trials.heights - fit.log_density(trials.z))


def _counted(event: Event, rng: Generator) -> Estimate:
    """Among as many of the density's draws as it takes. They may be a Markov chain's, in order."""
    order, failing = rng.permutation(len(event.draws)), np.full(len(event.draws), np.nan)
    share = (event.at(event.draws[order[-SIZE:]]).least > 0).mean().clip(COMMON / 2, 1 / 2)
    rows = order[: max(int((1 / share - 1) / WANTED**2), 4 * SIZE)]
    failing[rows] = event.at(event.draws[rows]).least > 0
    values = failing[~np.isnan(failing)]
    means = [each.mean() for each in np.array_split(values, int(np.sqrt(len(values))))]
    variance = max(
        np.var(means, ddof=1) / len(means), max(values.var(), 1 / len(values)) / len(values)
    )
    return Estimate(values.mean(), np.sqrt(variance))


@dataclass
class _Search:
    """Climbs from the points of the event that the design points so far do not cover."""

    event: Event
    normals: Normals | None = None
    climbs: int = 0

    def extend(self, points: Trials, log_mass: float) -> bool:
        """Whether it has found a new point. `log_mass` is about that of the event."""
        points, idle, before = points.take(points.least > 0), 0, self.normals
        while len(points.z) and idle < MAX_IDLE and self.climbs < MAX_CLIMBS:
            excess = points.heights
            if self.normals is not None:
                allowed = np.log(UNCOVERED * max(np.linalg.norm(self.normals.points.z[0]), 1))
                excess = points.heights - self.normals.log_density(points.z) - log_mass - allowed
                if excess.max() < 0:
                    break
            start = np.arange(len(excess)) == excess.argmax()
            found, self.climbs = design_point(self.event, points.take(start)), self.climbs + 1
            points, idle = points.take(~start), idle + 1
            if found is not None and not (self.normals and self.normals.has(found)):
                known = [self.normals.points] if self.normals else []
                self.normals, idle = Normals(Trials.join([*known, found])), 0
        return self.normals is not before

    def scout(self, log_mass: float, rng: Generator) -> None:
        """The levels never reach a region whose margin rises late, since they follow the rest."""
        if self.normals is not None:
            reach = np.linalg.norm(self.normals.points.z, axis=1).min()
            z = self.event.draws[rng.integers(len(self.event.draws), size=SCOUTS * SIZE)]
            self.extend(self.event.at(z * max(reach / 2, 1.5)), log_mass)


def _proposal(parts: Sequence[Normalised], pool: Population) -> Blend:
    """Its shares are those of the weighted points that each part explains."""
    terms = np.array([part.log_density(pool.sample.x) for part in parts])
    shares = np.ones(len(parts))
    for _ in range(5):
        own = terms + np.log(shares)[:, None]
        shares = np.nan_to_num(np.exp(own - logsumexp(own, 0))) @ pool.weights + LEAST_SHARE
    return Blend(parts, shares / shares.sum())


def _adapted(
    event: Event, search: _Search, first: Trials, rng: Generator
) -> tuple[Blend, float] | None:
    """A proposal, and the draws that it needs. Each round's fit is to the points of all before."""
    rounds, fittable = [_of_chains(first)], event.dim <= FITTED_DIM
    if not (fittable or search.normals):
        return None
    for _ in range(MAX_ROUNDS):
        pool = Population.pooled(rounds)
        parts: list[Normalised] = [search.normals] if search.normals else []
        if fittable and (pool.size > 2 * event.dim or not parts):
            parts.append(_fitted(event, pool, rng))
        trials = event.at((proposal := _proposal(parts, pool)).draw(SIZE, rng))
        own = or_impossible(trials.in_event - proposal.log_density(trials.z))
        (log_mass, se), size = _mean(own), 0.0
        if (kept := own > -np.inf).any():
            size = effective_size(normalised(own))
            rounds.append(_population(trials.z[kept], own[kept], size))
        needed, settled = SIZE * (se / WANTED) ** 2, not search.extend(trials, log_mass)
        if settled and (needed < FEW_DRAWS or not fittable):
            break
        if fittable and size < POOR * SIZE:  # Markov chains then give a fit more for the cost
            first = spread(event, first, CHAINS, 2 * SIZE // CHAINS, rng)
            rounds.append(_of_chains(first))
    return (proposal, needed) if needed < MAX_DRAWS else None


def _sampled(event: Event, rough: Subsets, rng: Generator) -> Estimate | None:
    """By importance sampling. The final sample's proposal and size are fixed beforehand."""
    log_total, total_se = _log_mass(event, rng)
    if not total_se < TOLERABLE / 2:
        return None
    search, log_mass = _Search(event), np.log(rough.probability) + log_total
    search.extend(rough.last, log_mass)
    search.scout(log_mass, rng)
    if (adapted := _adapted(event, search, rough.last, rng)) is None:
        return None
    proposal, n = adapted
    trials = event.at(proposal.draw(max(int(n), 2 * SIZE), rng))
    found, se = _mean(or_impossible(trials.in_event - proposal.log_density(trials.z)))
    if not se < 2 * WANTED:
        return None
    probability = float(np.exp(found - log_total))
    doubts = [Doubt.UNFINISHED_SEARCH] * (search.climbs == MAX_CLIMBS)
    doubts += [Doubt.CONTRADICTED] * bool(rough.probability > APART * probability)
    return Estimate(probability, probability * float(np.hypot(se, total_se)), tuple(doubts))


def _subsets(event: Event, size: int, rng: Generator) -> Subsets:
    rows = rng.choice(len(event.draws), min(size, len(event.draws)), replace=False)
    return subset_simulation(event, event.at(event.draws[rows]), rng)


def _repeated(event: Event, rng: Generator) -> Estimate:
    """The mean of independent subset simulations, which need no smoothness and no fit."""
    found = list[float]()
    while len(found) < MAX_REPEATS:
        found += [_subsets(event, 2 * SIZE, rng).probability for _ in range(MAX_REPEATS // 4)]
        mean, se = float(np.mean(found)), float(np.std(found, ddof=1) / np.sqrt(len(found)))
        if se <= 1.5 * WANTED * mean:
            break
    return Estimate(mean, se)


def estimate(event: Event, rng: Generator) -> Estimate:
    rough = _subsets(event, SIZE, rng)
    if rough.probability == 0:
        rough = _subsets(event, 8 * SIZE, rng)
    if rough.probability == 0:
        return Estimate(0.0, np.inf, (Doubt.UNREACHED,))
    if rough.probability > COMMON:
        return _counted(event, rng)
    found = _sampled(event, rough, rng) or _repeated(event, rng)
    imprecise = not found.se < TOLERABLE * found.probability
    return found._replace(doubts=found.doubts + (Doubt.IMPRECISE,) * imprecise)
