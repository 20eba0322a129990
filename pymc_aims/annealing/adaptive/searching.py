"""When the modes are searched for: from the prior's draws, and again from the levels' states."""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.level import LevelSampler
from pymc_aims.annealing.adaptive.state import Search
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.search.climbs import MAX_MODES, promising, search
from pymc_aims.annealing.search.modes import WEIGHTY
from pymc_aims.annealing.search.rays import along, far_peaks
from pymc_aims.annealing.search.rugged import search_rugged
from pymc_aims.annealing.target import Meter
from pymc_aims.base.arrays import Array, robust_spread

SEARCH_EVALUATIONS = 120_000  # after which a search starts no more climbs
SCAN_EVALUATIONS = 1_000_000  # after which a rugged surface gets no more trials, and the run warns
FIRST_WORK, FIRST_STARTS = 300, (6, 40)  # climbs times dim², which each one costs; and their range
MAX_STARTS = 600
KEPT_STATES = 24  # of each level, as starts for the second search
LATE_SHARE = 0.2  # of the evaluations, for a later search
REPEATED = 4  # prior draws that are evaluated again, to see whether the likelihood has noise


def has_surface(prior: Points, meter: Meter, rng: Generator) -> bool:
    """Whether there is a surface to climb: continuous, free of noise, and not level."""
    alive = prior[prior.log_like > -np.inf]
    if meter.target.lattice.all() or np.ptp(alive.log_like) == 0:
        return False
    few = alive[:REPEATED]
    return np.allclose(meter.evaluate(few.x, rng).log_like, few.log_like, rtol=1e-11, atol=0)


def countable(sampler: LevelSampler) -> bool:
    """Whether climbs can find all modes: integers and rugged coordinates give too many."""
    return not (sampler.meter.target.lattice.any() or sampler.adaptation.rugged)


def _climb_copies(sampler: LevelSampler, spread: Array, limit: float) -> None:
    """A symmetry of the likelihood alone leaves a mode near each copy, which climbs may miss."""
    meter, known = sampler.meter, 0
    while sampler.swaps and known < len(modes := sampler.modes) and meter.evaluations < limit:
        known, x = len(modes), modes.x[modes.weighty]
        x = np.vstack([image for swap in sampler.swaps for image in swap.turned(x)])
        x = x[modes.locate(x) < 0][: MAX_MODES - known]
        sampler.modes = search(modes, x, spread, len(x), limit, meter, sampler.rng)


def _climb(sampler: LevelSampler, starts: Array, first: int, share: float = 1.0) -> None:
    meter, rng, effort = sampler.meter, sampler.rng, sampler.effort
    assert sampler.search is not None
    limit = meter.evaluations + share * SEARCH_EVALUATIONS * effort**2
    starts = starts[: max(int(MAX_STARTS * effort), first) if countable(sampler) else first]
    with meter.probing():
        sampler.modes = search(
            sampler.modes, starts, sampler.search.spread, first, limit, meter, rng
        )
        _climb_copies(sampler, sampler.search.spread, limit)


def first_search(
    sampler: LevelSampler, prior: Points, leads: Population, least: int | None
) -> None:
    """Scan, then climb from at `least` so many prior draws. Some `leads` are kept for later."""
    meter, rng = sampler.meter, sampler.rng
    kept, starts = leads.resample(KEPT_STATES, rng).x, promising(prior, rng)
    allowance = SCAN_EVALUATIONS * sampler.effort
    with meter.probing():
        sampler.modes, scans = search_rugged(sampler.modes, prior, starts, allowance, meter, rng)
    sampler.search = Search(robust_spread(prior.x), kept, scans)
    first = least or np.clip(FIRST_WORK / meter.target.dim**2, *FIRST_STARTS) * sampler.effort
    _climb(sampler, starts, max(int(first), 2))
    _search_far(sampler, prior)


def _search_far(sampler: LevelSampler, prior: Points) -> None:
    """A far peak becomes a mode if a climb finds one there, and is otherwise reached by jumps."""
    meter, best = sampler.meter, sampler.modes.best(1)
    base = prior[prior.log_target(1.0).argmax(keepdims=True)]
    base = Points(best.x, best.log_prior, best.log_like) if len(best) else base
    jumps = []
    for jump in far_peaks(base, prior, meter, sampler.rng):
        start, hits = along(base.x[0], jump.column, jump.centres[1:]), sampler.modes.hits.sum()
        spread = robust_spread(prior.x)
        spread[jump.column] = max(spread[jump.column], jump.widths[1])
        with meter.venturing():
            sampler.modes = search(sampler.modes, start, spread, 1, np.inf, meter, sampler.rng)
        # In a hierarchy a joint mode lies in the funnel's neck, far from the mass.
        jumps += [jump] * bool(sampler.modes.hits.sum() == hits or meter.target.layers)
    sampler.jumps = tuple(jumps)


def keep_starts(sampler: LevelSampler, population: Population) -> None:
    if (before := sampler.search) is not None:
        new = population.resample(KEPT_STATES, sampler.rng).x
        sampler.search = before._replace(starts=np.vstack([before.starts, new]))


def search_again(sampler: LevelSampler, leads: Array, count: int, log_z: float) -> bool:
    """Climb from `leads` and from `count` earlier states. Say if a mode of weight is new."""
    if sampler.search is None:
        return False
    before, starts = sampler.modes, sampler.rng.permutation(sampler.search.starts)
    _climb(sampler, np.vstack([leads, starts]), len(leads) + count, LATE_SHARE)
    modes = sampler.modes
    slight = modes.log_masses + sampler.domain.log_order < log_z - WEIGHTY
    return bool((before.locate(modes.x[modes.weighty & ~slight]) < 0).any())
