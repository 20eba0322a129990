"""Estimate an event's probability in the cheapest way that proves precise enough.

The ways are a count among the draws, importance sampling, sampling the model again, and repeated
subset simulation. The last three are checked against the count.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.particles import Particles
from pymc_aims.core.path import NormalisedDensity
from pymc_aims.rare import proposals
from pymc_aims.rare.counting import ALLOWANCE, Count
from pymc_aims.rare.design_points import DesignPointSearch
from pymc_aims.rare.event import Event, Trials
from pymc_aims.rare.posterior import Posterior
from pymc_aims.rare.proposals import Blend, log_mean
from pymc_aims.rare.subsets import KEPT, run_mcmc, subset_simulation
from pymc_aims.utils.arrays import Array, effective_size, normalised, or_impossible, spaced

# The relative error that is aimed for, and the one from which the estimate is called imprecise.
WANTED_ERROR, MAX_ERROR = 0.05, 0.2
# The error that a large final sample aims for if the density runs a solver, at 40% of the runs.
COSTLY_ERROR = 0.08
# The points of a subset simulation's level, and of a round of importance sampling.
SIZE = 500
# From this probability, running a solver at the draws costs no more than importance sampling does.
COMMON = 0.05
# The most draws in the event, and points of the last level, from which a search starts.
MAX_HITS, MODE_STARTS = 50, 3
# The most rounds in which the proposal is adapted.
MAX_ROUNDS = 8
# A draw may be in a new region if its weight is this many times the mean, or 4% of a round's sum.
HEAVY_WEIGHT = 20.0
# Adaptation ends once the final sample needs fewer draws than the first of these. If it needs more
# than the second, repeated subset simulation costs about as much.
FEW_DRAWS, MAX_DRAWS = 4000, 40_000
# If a round's effective share is under this, Markov chains give better points for the same cost.
POOR_SHARE, CHAINS = 0.04, 25
# The distinct states of those chains that are worth one independent point.
STATES_PER_POINT = 16
# The most subset simulations that are averaged, each with twice `SIZE` points a level.
MAX_REPEATS = 40
# The most dimensions in which a density is fitted to the event's points. More would need too many.
MAX_FITTED_DIM = 30
# The least share of each part of a proposal, which bounds the harm that a poor part does.
MIN_SHARE = 0.1
# A single subset simulation is rough, so it contradicts an estimate only if this much larger.
CONTRADICTING_FACTOR = 30.0


class Estimate(NamedTuple):
    probability: float
    se: float
    diagnostics: Diagnostics = ()

    def with_diagnostic(self, diagnostic: Diagnostic) -> "Estimate":
        return self._replace(diagnostics=(*self.diagnostics, diagnostic))

    def is_within(self, relative_error: float) -> bool:
        return self.se <= relative_error * self.probability > 0


class Counted(NamedTuple):
    share: Count
    hits: Array  # some of the draws that are in the event
    first: Trials | None  # draws that were evaluated in full, and can start a subset simulation


def _count(event: Event, rng: Generator) -> Counted:
    """Count the event among all draws, or among as many as it takes if the margins are costly."""
    order, first = rng.permutation(len(event.draws)), None
    if not event.functions.costly_margins:
        rows, inside = np.arange(len(order)), event.contains(event.draws)
    else:
        first = event.at(event.scores.forward(event.draws[order[:SIZE]]))
        inside = first.least > 0
        if (share := inside.mean()) > COMMON and len(order) > SIZE:
            size = max(int((1 / share - 1) / WANTED_ERROR**2), 4 * SIZE)
            inside = np.r_[inside, event.contains(event.draws[order[SIZE:size]])]
        rows, inside = np.sort(order[: len(inside)]), inside[np.argsort(order[: len(inside)])]
    hits = rows[inside]
    return Counted(Count.of(inside), event.draws[hits[spaced(len(hits), MAX_HITS)]], first)


def _of_chains(states: Trials) -> Particles:
    z = states.z[states.least > 0]
    return proposals.particles(z, np.zeros(len(z)), len(np.unique(z, axis=0)) / STATES_PER_POINT)


def _blend(parts: Sequence[NormalisedDensity], pool: Particles) -> Blend:
    """Give each part the share of the weighted points that it explains."""
    terms = np.array([part.log_density(pool.sample.x) for part in parts])
    shares = np.ones(len(parts))
    for _ in range(5):
        own = terms + np.log(shares)[:, None]
        shares = np.nan_to_num(np.exp(own - logsumexp(own, 0))) @ pool.weights + MIN_SHARE
    return Blend(parts, shares / shares.sum())


def _adapt(
    search: DesignPointSearch, fixed: Sequence[NormalisedDensity], points: Trials, rng: Generator
) -> tuple[Blend, float] | None:
    """Return a proposal for the event and the draws that it needs, or None if none is efficient.

    It always has the `fixed` parts. The first round is fitted to the `points` in the event, and
    each later one to the draws of all earlier rounds.
    """
    event = search.event
    rounds, fittable = [_of_chains(points)], event.dim <= MAX_FITTED_DIM
    if not (fittable or search.normals or fixed):
        return None
    for _ in range(MAX_ROUNDS):
        pool = Particles.pooled(rounds)
        parts = [*fixed, *([search.normals] if search.normals else [])]
        if fittable and (pool.size > 2 * event.dim or not parts):
            parts.append(proposals.fitted(pool, event.scores, event.discrete, rng))
        trials = event.at((proposal := _blend(parts, pool)).draw(SIZE, rng))
        own = or_impossible(trials.in_event - proposal.log_density(trials.z))
        (log_mass, se), size = log_mean(own), 0.0
        if (kept := own > -np.inf).any():
            size = effective_size(normalised(own))
            rounds.append(proposals.particles(trials.z[kept], own[kept], size))
        heavy = trials.take(own > log_mass + np.log(HEAVY_WEIGHT))
        needed, settled = SIZE * (se / WANTED_ERROR) ** 2, not search.extend(heavy, log_mass)
        if settled and (needed < FEW_DRAWS or not fittable):
            break
        if fittable and size < POOR_SHARE * SIZE:
            points = run_mcmc(event, points, CHAINS, 2 * SIZE // CHAINS, rng)
            rounds.append(_of_chains(points))
    return (proposal, needed) if needed < MAX_DRAWS else None


def _importance_sampling(
    event: Event, posterior: Posterior | None, points: Trials, guess: float, rng: Generator
) -> Estimate | None:
    """Estimate the probability from a final sample whose proposal and size are fixed beforehand.

    `points` may hold some that are in the event, and `guess` is a rough probability. Returns None
    if the event is not found, or no proposal is efficient.
    """
    log_total, fixed = 0.0, []
    if posterior is not None:
        if posterior.log_mass is None:
            return None
        log_total = posterior.log_mass
        if (at_modes := posterior.event_proposal()) is not None:
            fixed.append(at_modes)
    search, log_mass = DesignPointSearch(event), np.log(guess) + log_total
    search.extend(points, log_mass)
    far = search.explore(2 * SIZE, log_mass, rng)
    if not (points.least > 0).any():
        points = Trials.join([far, *(event.at(each.draw(SIZE, rng)) for each in fixed)])
        if not (points.least > 0).any():
            return None
        points = run_mcmc(event, points, CHAINS, 2 * SIZE // CHAINS, rng)
    elif search.normals and event.dim <= MAX_FITTED_DIM:
        # No optimisation stays in a region behind a jump of the margin, but Markov chains do.
        far = far.take(search.excess(far, max(log_mass, search.normals.log_mass)) > 0)
        if len(far.z):
            points = Trials.join([points, run_mcmc(event, far, CHAINS, 2 * SIZE // CHAINS, rng)])
    if (adapted := _adapt(search, fixed, points, rng)) is None:
        return None
    proposal, n = adapted
    if event.functions.costly_logp and n > FEW_DRAWS:
        n = max(n * (WANTED_ERROR / COSTLY_ERROR) ** 2, FEW_DRAWS)
    trials = event.at(proposal.draw(max(int(n), 2 * SIZE), rng))
    if posterior is None:
        log_p, se = log_mean(or_impossible(trials.in_event - proposal.log_density(trials.z)))
        probability, se = min(float(np.exp(log_p)), 1.0), float(np.exp(log_p) * se)
    else:
        samples = [posterior.sample, (proposal, trials)]
        probability, se = proposals.ratio(samples, np.hstack([t.least > 0 for _, t in samples]))
    found = Estimate(probability, se)
    if search.unfinished:
        found = found.with_diagnostic(Diagnostic(Kind.UNFINISHED_EVENT_SEARCH))
    if guess > CONTRADICTING_FACTOR * probability:
        found = found.with_diagnostic(
            Diagnostic(Kind.CONTRADICTED_PROBABILITY, guess, CONTRADICTING_FACTOR * probability)
        )
    return found if probability > 0 else None


def _repeated_subsets(event: Event, count: Count, rng: Generator) -> Estimate:
    """Average independent subset simulations, which need no smoothness and no proposal."""
    found = list[float]()
    while len(found) < MAX_REPEATS:
        for _ in range(MAX_REPEATS // 4):
            first = event.at(event.sample(2 * SIZE, rng))
            found.append(subset_simulation(event, first, rng).probability)
        mean, se = float(np.mean(found)), float(np.std(found, ddof=1) / np.sqrt(len(found)))
        if se <= 1.5 * WANTED_ERROR * mean:
            break
    if event.normalised:
        return Estimate(mean, se)
    # All repeats start from the same posterior draws, so they share the error of the first level.
    size = min(count.size, len(np.unique(event.draws[:, ~event.standard], axis=0)))
    return Estimate(mean, float(np.hypot(se, mean * np.sqrt((1 / max(KEPT, mean) - 1) / size))))


def _better(sampled: Estimate | None, other: Estimate) -> Estimate:
    """Prefer the other estimate, unless imprecise importance sampling found mass that it missed."""
    if sampled is None:
        return other
    gap = sampled.probability - other.probability
    missed = other.probability == 0 or gap > ALLOWANCE * np.hypot(sampled.se, other.se)
    return sampled if missed else other


def _reconciled(found: Estimate, count: Count, posterior: Posterior | None) -> Estimate:
    """Return the count in place of an estimate that is less precise, or that it contradicts."""
    counted = Estimate(count.probability, count.se)
    if posterior is not None and posterior.is_missed:
        return found.with_diagnostic(Diagnostic(Kind.MODE_MISSING_FROM_DRAWS))
    if count.is_above(found.probability, found.se):
        return counted
    if count.is_below(found.probability, found.se):
        chosen = counted if counted.is_within(MAX_ERROR) else found
        return chosen.with_diagnostic(Diagnostic(Kind.TOO_FEW_DRAWS_IN_EVENT))
    return counted if counted.is_within(MAX_ERROR) and counted.se < found.se else found


def _rare(
    event: Event,
    counted: Counted,
    posterior: Posterior | None,
    refit: Callable[[], Estimate | None] | None,
    rng: Generator,
) -> Estimate:
    """Estimate a probability that the draws cannot give, by the first way that works."""
    if refit is not None and (~event.standard).sum() > MAX_FITTED_DIM:
        if (found := refit()) is not None:
            return found
        refit = None
    rough = subset_simulation(event, counted.first or event.at(event.sample(SIZE, rng)), rng)
    if rough.probability == 0:
        rough = subset_simulation(event, event.at(event.sample(8 * SIZE, rng)), rng)
    if posterior is not None:
        highest = rough.last.z[np.argsort(-rough.last.in_event)[:MODE_STARTS]]
        posterior.starts = event.scores.inverse(highest)[0]
    hits = [event.at(event.scores.forward(counted.hits))] if len(counted.hits) else []
    points = Trials.join([rough.last, *hits])
    sampled = _importance_sampling(event, posterior, points, rough.probability, rng)
    if sampled is not None and sampled.is_within(2 * WANTED_ERROR):
        # In a funnel, normals of one width never cover the event, so the search does not finish.
        return (refit() if refit and sampled.diagnostics else None) or sampled
    if rough.probability == 0:
        return sampled or Estimate(0.0, 0.0)
    return _better(sampled, (refit and refit()) or _repeated_subsets(event, counted.share, rng))


def estimate(
    event: Event, rng: Generator, refit: Callable[[], Estimate | None] | None = None
) -> Estimate:
    """Estimate the probability of the event, with its standard error.

    `refit` estimates a posterior probability by sampling the model again, or returns None. It is
    called only if no black box would run, and no proposal can be fitted well.
    """
    counted, functions = _count(event, rng), event.functions
    found = Estimate(counted.share.probability, counted.share.se)
    posterior = None if event.normalised else Posterior(event, rng)
    # A slightly larger error is accepted where a smaller one would take thousands of solver runs.
    if found.is_within((2 if functions.costly_logp else 1.2) * WANTED_ERROR) and (
        posterior is None or functions.costly_logp or not posterior.is_missed
    ):
        return found
    if posterior is None or functions.costly_logp or functions.costly_margins:
        refit = None
    found = _reconciled(_rare(event, counted, posterior, refit, rng), counted.share, posterior)
    if found.probability == 0:
        return Estimate(0.0, np.inf, found.diagnostics).with_diagnostic(
            Diagnostic(Kind.EVENT_NOT_REACHED)
        )
    if not found.is_within(MAX_ERROR):
        return found.with_diagnostic(
            Diagnostic(Kind.IMPRECISE_PROBABILITY, found.se / found.probability, MAX_ERROR)
        )
    return found
