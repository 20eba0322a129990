"""Locate the peak of a function of one variable by refining a grid around its highest point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array

# Each round places this many points in the interval, and keeps the two gaps beside the highest.
POINTS_PER_ROUND = 8
# Together the rounds narrow the interval by a factor of about 400.
N_ROUNDS = 4


class UnivariatePeak(NamedTuple):
    """A peak of a log density along one coordinate."""

    centre: float
    width: float  # the standard deviation of a normal density that falls off about as fast
    logp: float


def refine_grid(logp_at: Callable[[Array], Array], start: float, end: float) -> tuple[Array, Array]:
    """Return points between `start` and `end` that crowd around the peak, and their log densities.

    `logp_at` evaluates the log density at an array of points. The result is not sorted.
    """
    all_values, all_logps = [], []
    for _ in range(N_ROUNDS):
        grid = np.linspace(start, end, POINTS_PER_ROUND + 2)
        all_values.append(grid[1:-1])
        all_logps.append(logp_at(grid[1:-1]))
        best = 1 + int(all_logps[-1].argmax())
        start, end = grid[best - 1], grid[best + 1]
    return np.concatenate(all_values), np.concatenate(all_logps)


def measure_peak(logp_at: Callable[[Array], Array], values: Array, logps: Array) -> UnivariatePeak:
    """Return the peak that three `values` bracket, given their log densities `logps`."""
    bracket_width = abs(values[2] - values[0])
    new_values, new_logps = refine_grid(logp_at, values[0], values[2])
    values, logps = np.r_[values, new_values], np.r_[logps, new_logps]
    centre = values[logps.argmax()]
    drops = logps.max() - logps
    # A normal log density falls by 1/2 at one standard deviation, so the width is taken from the
    # point whose drop is nearest to 1/2.
    k = np.abs(np.log(np.maximum(2 * drops, 1e-300))).argmin()
    width = abs(values[k] - centre) / np.sqrt(np.clip(2 * drops[k], 0.01, 1e6))
    return UnivariatePeak(centre, width or bracket_width, logps.max())
