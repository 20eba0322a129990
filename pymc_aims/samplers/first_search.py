"""Search for modes from the best prior draws, before the first level is sampled."""

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.greedy_search import promising, search
from pymc_aims.modes.modes import MAJOR
from pymc_aims.modes.rays import along, far_peaks
from pymc_aims.modes.rugged import search_rugged
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.state import SearchState
from pymc_aims.utils.arrays import Array, robust_spread

SEARCH_EVALUATIONS = 120_000  # after which a search starts no more climbs
SCAN_EVALUATIONS = 1_000_000  # after which a rugged surface gets no more trials, and the run warns
FIRST_WORK = 300  # the first climbs times dim², which is what each one costs
FIRST_STARTS = (6, 40)  # the least and the most of them
MAX_STARTS = 600
LATE_SHARE = 0.2  # of the evaluations, for a later search
REPEATED = 4  # prior draws that are evaluated again, to see whether the likelihood has noise


def has_surface(prior: Points, path: CountedPath, rng: Generator) -> bool:
    """Whether there is a surface to climb: continuous, free of noise, and not level."""
    alive = prior[prior.log_like > -np.inf]
    if path.target.discrete.all() or np.ptp(alive.log_ratio) == 0:
        return False
    few = alive[:REPEATED]
    return np.allclose(path.evaluate(few.x, rng).log_like, few.log_like, rtol=1e-11, atol=0)


def countable(context: Context) -> bool:
    """Whether climbs can find all modes: integers and rugged coordinates give too many."""
    return not (context.path.target.discrete.any() or context.state.rugged)


def _optimised(context: Context, starts: Array, spread: Array, first: int, share: float) -> Context:
    """Climb from the `first` starts at least, with this `share` of the usual evaluations."""
    path, rng, effort = context.path, context.rng, context.effort
    limit = path.evaluations + share * SEARCH_EVALUATIONS * effort**2
    starts = starts[: max(int(MAX_STARTS * effort), first) if countable(context) else first]
    with path.probing():
        modes = search(context.state.modes, starts, spread, first, limit, path, rng)
    return context.learned(modes=modes)


def _with_far_peaks(context: Context, prior: Points, spread: Array) -> Context:
    """A far peak becomes a mode if a climb finds one there, and is otherwise reached by jumps."""
    path, modes, jumps = context.path, context.state.modes, []
    best = modes.best(1)
    base = Points.of(best.x, best.log_start, best.log_ratio)
    base = base if modes else prior[prior.log_target(1.0).argmax(keepdims=True)]
    for jump in far_peaks(base, np.median(prior.x, axis=0), spread, path, context.rng):
        start, hits = along(base.x[0], jump.column, jump.centres[1:]), modes.hits.sum()
        widened = spread.copy()
        widened[jump.column] = max(spread[jump.column], jump.widths[1])
        with path.ignoring_errors():
            modes = search(modes, start, widened, 1, np.inf, path, context.rng)
        # In a hierarchy a joint mode lies in the funnel's neck, far from the mass.
        if modes.hits.sum() == hits or path.target.hints.layers:
            jumps.append(jump)
    return context.learned(modes=modes, jumps=tuple(jumps))


def first_search(context: Context, prior: Points) -> Context:
    """Scan, and optimise from the best prior draws."""
    path, rng, spread = context.path, context.rng, robust_spread(prior.x)
    starts = promising(prior, spread, rng)
    allowance = SCAN_EVALUATIONS * context.effort
    with path.probing():
        modes, scans = search_rugged(context.state.modes, prior, starts, allowance, path, rng)
    context = context.learned(modes=modes, search=SearchState(spread, scans))
    first = np.clip(FIRST_WORK / path.target.dim**2, *FIRST_STARTS) * context.effort
    context = _optimised(context, starts, spread, max(int(first), 2), 1.0)
    return _with_far_peaks(context, prior, spread)


def add_modes(context: Context, starts: Array, log_z: float) -> tuple[Context, bool]:
    """Optimise from the `starts` (n, dim), and return whether a new major mode was found.

    `log_z` is the current estimate of the log evidence, against which a mode's mass is judged.
    """
    if context.state.search is None or not len(starts):
        return context, False
    before = context.state.modes
    context = _optimised(context, starts, context.state.search.spread, len(starts), LATE_SHARE)
    modes = context.state.modes
    major = modes.major & ~(modes.log_masses + context.domain.log_order < log_z - MAJOR)
    return context, bool((before.locate(modes.x[major]) < 0).any())
