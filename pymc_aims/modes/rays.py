"""Look for modes far out in a heavy-tailed or flat prior, where no prior draw leads to them.

A ray follows one coordinate outwards in growing steps. If the posterior falls and then rises
again, there is another mode. An outlier under Student-t effects makes one, at the datum.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.peaks import zoom
from pymc_aims.utils.arrays import Array

REACH = 40.0  # how far the log prior may fall on the way to a mode
FLAT_REACH = 150.0  # the same for a flat prior, whose stand-in has fallen so far at about 10¹³
COSTLY_REACH = 20.0  # the same for a black box, which may never return from a wilder point
DISTANCES = 3 * 1.5 ** np.arange(70)  # in spreads of the prior
HEAVY = 5  # a prior that has ended by the distance with this index is left to its draws
VALLEY = 0.1  # of log density; a shallower dip may be rounding
NEGLIGIBLE = 30.0  # log density below the ray's start, under which a peak can hold no mass
MAX_PEAKS = 12
DF = 3.0  # of a jump's proposal, whose widths are only rough


class Jump(NamedTuple):
    """A coordinate with a mode far from the prior's bulk. The arrays have the bulk first."""

    column: int
    centres: Array  # (2,)
    widths: Array

    def __call__(
        self, states: Points, beta: float, path: CountedPath, rng: Generator
    ) -> tuple[Points, Array]:
        """Propose the coordinate afresh in either place. See `adaptive.moves`."""
        x, side = states.x.copy(), rng.integers(2, size=len(states))
        widths = self.widths / [1, np.sqrt(beta)]
        x[:, self.column] = self.centres[side] + widths[side] * rng.standard_t(DF, len(x))
        scores = (np.array([states.x, x])[:, :, self.column, None] - self.centres) / widths
        old, new = np.log(((1 + scores**2 / DF) ** (-(DF + 1) / 2) / widths).sum(2))
        proposed = path.evaluate(x, rng)
        return proposed, proposed.log_target(beta) - states.log_target(beta) + old - new


def along(base: Array, columns: Array | int, values: Array) -> Array:
    """The point `base` with each of the `columns` at each of its `values` (columns, n) in turn."""
    values = np.atleast_2d(values)
    x = np.tile(base, (*values.shape, 1))
    x[np.arange(len(values)), :, columns] = values
    return x.reshape(-1, len(base))


def _peak(
    base: Points, column: int, step: float, path: CountedPath, rng: Generator
) -> Array | None:
    """The place, width and log posterior of the highest peak beyond a valley."""
    start, reach = base.x[0], path.target.hints.reach
    assert reach is not None
    values = start[column] + step * np.r_[0, DISTANCES]
    reached = path.log_start(along(start, column, values)) > base.log_start - reach[column]
    values = values[np.logical_and.accumulate(reached)]

    def logps_at(values: Array) -> Array:
        return path.evaluate(along(start, column, values), rng).log_target(1.0)

    logps = np.r_[base.log_target(1.0), logps_at(values[1:])]
    beyond = np.minimum.accumulate(logps) < np.minimum(logps, logps[0]) - VALLEY
    if not beyond[:-1].any():
        return None
    best = int(np.where(beyond, logps, -np.inf)[:-1].argmax())
    return zoom(logps_at, values[best - 1 : best + 2], logps[best - 1 : best + 2])


def far_peaks(
    base: Points, centres: Array, spreads: Array, path: CountedPath, rng: Generator
) -> list[Jump]:
    """Those on the rays from the one point `base`, the highest first."""
    target, found = path.target, []
    if target.hints.reach is None:
        return []
    columns = np.flatnonzero(~target.discrete & (target.hints.reach > 0))
    for sign in (1, -1) if len(columns) else ():
        x = np.tile(base.x, (len(columns), 1))
        x[np.arange(len(columns)), columns] += sign * DISTANCES[HEAVY] * spreads[columns]
        for column in columns[path.log_start(x) > base.log_start - target.hints.reach[columns]]:
            with path.ignoring_errors():
                peak = _peak(base, column, sign * spreads[column], path, rng)
                if peak is not None and peak[2] > base.log_target(1.0)[0] - NEGLIGIBLE:
                    own = np.array([[centres[column], spreads[column]], peak[:2]]).T
                    found.append((peak[2], Jump(int(column), *own)))
    return [jump for _, jump in sorted(found, key=lambda each: -each[0])[:MAX_PEAKS]]
