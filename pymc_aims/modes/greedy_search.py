"""Climb from the prior draws, until a further major mode is unlikely."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.approximation import approximate, rough
from pymc_aims.modes.bfgs import Ends, optimise
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

NEIGHBOURS = 8  # a point that beats this many of its nearest probably has a basin to itself
MAX_RANKED = 3000  # points among which neighbours are sought; the cost is quadratic
CERTAINTY = 6.0  # a mode as easy to reach as the known ones is missed once in e^6 searches
MAX_MODES = 128
LIKELY = 0.25  # share of the points, the highest, that are compared with their neighbours
SAME_LOGP = 0.02  # of log density, within which two climbs may have ended on one mode
EXPANDED = 2000  # ends that are expanded at once, times dim², which is what each one costs
BATCH = 16  # climbs that may start at once, or as many as have been made


def promising(points: Points, spread: Array, rng: Generator) -> Array:
    """Starting points: those that beat their neighbours, best first; then the rest at random."""
    points = points[points.log_like > -np.inf][:MAX_RANKED]
    logps = points.log_target(1.0)
    u = np.clip((points.x - np.median(points.x, axis=0)) / spread, -1e3, 1e3)
    u = u.astype(np.float32)
    ranked = np.argsort(-logps)
    best = ranked[: max(int(LIKELY * len(u)), 1)]
    distances = (u * u).sum(1) - 2 * u[best] @ u.T
    count = min(NEIGHBOURS, len(u) - 1)
    near = distances <= np.partition(distances, count, axis=1)[:, count, None]
    peaks = best[~(near & (logps > logps[best, None])).any(1)]
    return points.x[np.r_[peaks, rng.permutation(np.setdiff1d(ranked, peaks))]]


def _missing_hits(modes: Modes) -> float:
    """How many more climbs should end on the known modes before one believes that they are all."""
    major = modes.major
    count = int(major.sum())
    return count and count * (math.log(count) + CERTAINTY) - modes.hits[major].sum()


def _with_mode(modes: Modes, mode: Modes) -> Modes:
    """It counts as a hit on a known mode if it is that one, and replaces it if much heavier."""
    if (known := modes.locate(mode.x)[0]) >= 0 or (known := modes.on_ridge(mode)) >= 0:
        if mode.log_masses[0] < modes.log_masses[known] + 1:
            return modes.hit(np.array([known]))
        mode = replace(mode, hits=modes.hits[[known]] + 1)
        modes = modes[np.arange(len(modes)) != known]
    return modes.joined(mode).best(MAX_MODES)


def record(
    modes: Modes,
    ends: Ends,
    rows: Array,
    path: CountedPath,
    rng: Generator,
    limit: float = np.inf,
    certain: bool = False,
) -> Modes:
    """Count these `rows` of the ends towards their modes, which may be new, until the `limit`.

    A peak that a scan has shown is `certain`, and is kept even if it is not smooth.
    """
    rows, most = rows[np.argsort(-ends.logps[rows])], 1 + EXPANDED // path.target.dim**2
    while len(rows) and path.evaluations < limit:
        known = modes.locate(ends.x[rows])
        modes, rows = modes.hit(known[known >= 0]), rows[known < 0]
        # Ends of equal height are likely to be one mode, so only the first is expanded for now.
        now = np.flatnonzero(np.diff(ends.logps[rows], prepend=np.inf) < -SAME_LOGP)[:most]
        if not len(now):
            break
        x, axes = ends.x[rows[now]], ends.axes(rows[now], path.target.discrete)
        for k, mode in enumerate(approximate(x, axes, path, rng)):
            if mode is not None or certain:
                modes = _with_mode(modes, mode or rough(x[k], axes[k], path, rng))
        rows = np.delete(rows, now)
    return modes


def search(
    modes: Modes,
    starts: Array,
    spread: Array,
    first: int,
    limit: float,
    path: CountedPath,
    rng: Generator,
) -> Modes:
    """Climb from the `first` starts, and from more while unseen modes are likely.

    `spread` (dim,) is the scale of the region searched. It ends at the meter's `limit`.
    """
    used, count = 0, first
    while count > 0 and used < len(starts):
        before = modes.hits[modes.major].sum()
        ends = optimise(starts[used : used + count], spread, modes, path, rng)
        modes, arrived = modes.hit(ends.known[ends.known >= 0]), np.flatnonzero(ends.arrived)
        modes = record(modes, ends, arrived, path, rng, limit if used else np.inf)
        used += count
        success = max(modes.hits[modes.major].sum() - before, 1) / count
        count = min(math.ceil(_missing_hits(modes) / success), max(used, BATCH))
        count *= path.evaluations < limit and len(modes) < MAX_MODES
    return modes
