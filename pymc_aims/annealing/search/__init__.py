"""Find the posterior's modes by optimisation, so that no level can miss them.

Tempering alone loses a mode that is narrow, or that gains its weight only late: the population
stays in the broad region and never catches up. Plain regressions with vague priors do this.
So the modes are climbed to directly, and their normal approximations join every level's
reference. The search decides only what is proposed; the chain then weighs each mode exactly.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points
from pymc_aims.annealing.search.ascent import climb
from pymc_aims.annealing.search.laplace import approximate
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.target import Meter
from pymc_aims.arrays import Array, robust_spread

NEIGHBOURS = 8  # a point that beats this many of its nearest probably has a basin to itself
MAX_RANKED = 3000  # points among which neighbours are sought; the cost is quadratic
CERTAINTY = 6.0  # a mode as easy to reach as the known ones is missed once in e^6 searches
MAX_MODES = 128


def promising(points: Points, rng: Generator) -> Array:
    """Starting points: those that beat their neighbours, best first; then the rest at random."""
    points = points[points.log_like > -np.inf][:MAX_RANKED]
    heights = points.log_target(1.0)
    u = np.clip((points.x - np.median(points.x, axis=0)) / robust_spread(points.x), -1e3, 1e3)
    u = u.astype(np.float32)
    ranked = np.argsort(-heights)
    best = ranked[: max(len(u) // 4, 1)]
    distances = (u * u).sum(1) - 2 * u[best] @ u.T
    count = min(NEIGHBOURS, len(u) - 1)
    near = distances <= np.partition(distances, count, axis=1)[:, count, None]
    peaks = best[~(near & (heights > heights[best, None])).any(1)]
    return points.x[np.r_[peaks, rng.permutation(np.setdiff1d(ranked, peaks))]]


def _missing_hits(modes: Modes) -> float:
    """How many more climbs should end on the known modes before one believes that they are all."""
    weighty = modes.weighty
    count = int(weighty.sum())
    return count and count * (math.log(count) + CERTAINTY) - modes.hits[weighty].sum()


def _record(modes: Modes, x: Array, axes: Array, meter: Meter, rng: Generator) -> Modes:
    """Count a climb's end towards the mode that it is, which may be a new one."""
    known = modes.locate(x[None])[0]
    if known < 0:
        mode = approximate(x, axes, meter, rng)
        if mode is None:
            return modes
        known = modes.locate(mode.x)[0]
        if known < 0:
            return modes.joined(mode).best(MAX_MODES)
    return modes.hit(known)


def search(
    modes: Modes,
    starts: Array,
    spread: Array,
    first: int,
    worthwhile: Callable[[], bool],
    meter: Meter,
    rng: Generator,
) -> Modes:
    """Climb from the `first` starts, and from more while unseen modes are likely.

    `spread` (dim,) is the scale of the region searched. `worthwhile` can call the search off.
    """
    nans, used, count = meter.nans, 0, first
    while count > 0 and used < len(starts):
        before = modes.hits[modes.weighty].sum()
        reached, summits = climb(starts[used : used + count], spread, modes, meter, rng)
        for known in reached:
            modes = modes.hit(known)
        for x, axes in summits:
            modes = _record(modes, x, axes, meter, rng)
        used += count
        success = max(modes.hits[modes.weighty].sum() - before, 1) / count
        count = min(math.ceil(_missing_hits(modes) / success), max(used, 16)) * worthwhile()
    meter.nans = nans  # a climb strays where no draw would
    return modes
