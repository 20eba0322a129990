"""Optimise from the best prior draws, until a further major mode is unlikely.

`rank_starts` puts the starting points in order. `search_greedily` optimises from them in batches,
and `record_optima` turns the optima into modes. The search is greedy in that it prefers draws of
high density, so, unlike the search in `multistart.py`, it cannot bound the chance of missing a
mode.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.approximation import approximate_nonsmooth_mode, approximate_smooth_modes
from pymc_aims.modes.bfgs import OptimisationResults, optimise
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

# A point with a higher density than this many nearest neighbours is probably the best in its basin.
N_NEIGHBOURS = 8
# Only this share of the points, those of highest density, are compared with their neighbours.
TOP_SHARE = 0.25
# At most this many points are considered as starts, since finding neighbours has a quadratic cost.
MAX_RANKED_POINTS = 3000

# The search goes on until a mode that is as easy to reach as the known ones would have been missed
# with about this log probability.
LOG_MISS_PROBABILITY = -6.0
# Only this many modes are kept, the heaviest ones, and the search stops when it has so many.
MAX_MODES = 128
# A batch after the first has at most this many starts, or as many as all earlier batches together
# if that is more.
BASE_BATCH_SIZE = 16

# Two optima whose log densities differ by less than this may be the same mode.
SAME_MODE_LOGP_TOLERANCE = 0.02
# A normal approximation costs of the order of dim² evaluations. The number that are fitted in one
# batch is this budget divided by dim², plus one.
APPROXIMATION_BATCH_BUDGET = 2000
# A new approximation of a known mode replaces the old one if its log mass is higher by this much.
MIN_LOG_MASS_GAIN = 1


def rank_starts(points: Points, spread: Array, rng: Generator) -> Array:
    """Return the `points` of positive likelihood (n, dim), in the order in which to optimise them.

    Points with a higher density than all their nearest neighbours come first, from the highest
    down. The rest follow in random order. Distances are measured in units of `spread` (dim,).
    """
    points = points[points.log_like > -np.inf][:MAX_RANKED_POINTS]
    logps = points.log_target(1.0)
    scaled = np.clip((points.x - np.median(points.x, axis=0)) / spread, -1e3, 1e3)
    scaled = scaled.astype(np.float32)
    ranked = np.argsort(-logps)
    top = ranked[: max(int(TOP_SHARE * len(scaled)), 1)]
    # These squared distances lack a term that is constant in each row, and so changes no ranking.
    distances = (scaled * scaled).sum(1) - 2 * scaled[top] @ scaled.T
    k = min(N_NEIGHBOURS, len(scaled) - 1)
    is_neighbour = distances <= np.partition(distances, k, axis=1)[:, k, None]
    has_higher_neighbour = (is_neighbour & (logps > logps[top, None])).any(1)
    local_maxima = top[~has_higher_neighbour]
    others = rng.permutation(np.setdiff1d(ranked, local_maxima))
    return points.x[np.r_[local_maxima, others]]


def _major_hits(modes: Modes) -> float:
    """Return the number of optimisations that have ended on a major mode."""
    return modes.hits[modes.major].sum()


def _missing_hits(modes: Modes) -> float:
    """Return how many more optimisations must end on the major modes before the search may stop.

    This is the coupon collector's bound: after k (log k + c) draws from k equally likely modes,
    some mode is still unseen with a probability of at most exp(−c).
    """
    k = int(modes.major.sum())
    if k == 0:
        return 0
    return k * (math.log(k) - LOG_MISS_PROBABILITY) - _major_hits(modes)


def _add_mode(modes: Modes, mode: Modes) -> Modes:
    """Return the `modes` with a single new `mode` added.

    If it is a known mode, it only counts as a hit, unless it is heavy enough to replace that mode.
    """
    index = modes.locate(mode.x)[0]
    if index < 0:
        index = modes.locate_on_ridge(mode)
    if index >= 0:
        if mode.log_masses[0] < modes.log_masses[index] + MIN_LOG_MASS_GAIN:
            return modes.with_hits(np.array([index]))
        mode = replace(mode, hits=modes.hits[[index]] + 1)
        modes = modes[np.arange(len(modes)) != index]
    return modes.joined(mode).heaviest(MAX_MODES)


def record_optima(
    modes: Modes,
    results: OptimisationResults,
    rows: Array,
    path: CountedPath,
    rng: Generator,
    limit: float = np.inf,
    keep_nonsmooth: bool = False,
) -> Modes:
    """Return the `modes`, updated with the optima in these `rows` of the `results`.

    An optimum on a known mode counts as a hit. Any other optimum gets a normal approximation,
    from the highest down, until the path's evaluations reach the `limit`. An optimum that is not
    a smooth peak is dropped unless `keep_nonsmooth` is set, as it is in `rugged_trials.py`.
    """
    rows = rows[np.argsort(-results.logps[rows])]
    max_batch_size = 1 + APPROXIMATION_BATCH_BUDGET // path.target.dim**2
    while len(rows) and path.evaluations < limit:
        known = modes.locate(results.x[rows])
        modes = modes.with_hits(known[known >= 0])
        rows = rows[known < 0]
        # Optima of equal density are probably one mode. So only the first is approximated in this
        # round, and the next round recognises the others as hits.
        differs = np.diff(results.logps[rows], prepend=np.inf) < -SAME_MODE_LOGP_TOLERANCE
        batch = np.flatnonzero(differs)[:max_batch_size]
        if not len(batch):
            break
        x = results.x[rows[batch]]
        axes = results.axes(rows[batch], path.target.discrete)
        for k, mode in enumerate(approximate_smooth_modes(x, axes, path, rng)):
            if mode is None and keep_nonsmooth:
                mode = approximate_nonsmooth_mode(x[k], axes[k], path, rng)
            if mode is not None:
                modes = _add_mode(modes, mode)
        rows = np.delete(rows, batch)
    return modes


def search_greedily(
    modes: Modes,
    starts: Array,
    spread: Array,
    first_batch_size: int,
    limit: float,
    path: CountedPath,
    rng: Generator,
) -> Modes:
    """Optimise from the `starts` (n, dim) in order, and return the `modes` with any new ones.

    The first batch is always completed. Further batches follow while a major mode may still be
    unseen, and the path's evaluations are below the `limit`. `spread` (dim,) is the scale of the
    region to be searched.
    """
    n_used, batch_size = 0, first_batch_size
    while batch_size > 0 and n_used < len(starts):
        hits_before = _major_hits(modes)
        results = optimise(starts[n_used : n_used + batch_size], spread, modes, path, rng)
        modes = modes.with_hits(results.known[results.known >= 0])
        new_optima = np.flatnonzero(results.found_new_optimum)
        modes = record_optima(modes, results, new_optima, path, rng, limit if n_used else np.inf)
        n_used += batch_size
        if path.evaluations >= limit or len(modes) >= MAX_MODES:
            break
        hit_rate = max(_major_hits(modes) - hits_before, 1) / batch_size
        batch_size = min(math.ceil(_missing_hits(modes) / hit_rate), max(n_used, BASE_BATCH_SIZE))
    return modes
