"""Locate the peak of a function of one variable by refining a grid around its highest point."""

from collections.abc import Callable

import numpy as np

from pymc_aims.utils.arrays import Array

# Each round places this many points in the interval, and keeps the two gaps beside the highest.
POINTS_PER_ROUND = 8
# Together the rounds narrow the interval about 400 times.
ROUNDS = 4


def refine_grid(logp_at: Callable[[Array], Array], start: float, end: float) -> tuple[Array, Array]:
    """Return points between `start` and `end` that crowd around the peak, and `logp_at` them."""
    all_values, all_logps = [], []
    for _ in range(ROUNDS):
        grid = np.linspace(start, end, POINTS_PER_ROUND + 2)
        all_values.append(grid[1:-1])
        all_logps.append(logp_at(grid[1:-1]))
        best = 1 + int(all_logps[-1].argmax())
        start, end = grid[best - 1], grid[best + 1]
    return np.concatenate(all_values), np.concatenate(all_logps)


def zoom(logp_at: Callable[[Array], Array], values: Array, logp: Array) -> Array:
    """Return the place, width and log density of a peak, from three `values` that bracket it."""
    bracket_width = abs(values[2] - values[0])
    new_values, new_logp = refine_grid(logp_at, values[0], values[2])
    values, logp = np.r_[values, new_values], np.r_[logp, new_logp]
    offsets, drops = values - values[logp.argmax()], logp.max() - logp
    # A normal falls by 1/2 at its standard deviation, so the drop nearest to that gives the width.
    k = np.abs(np.log(np.maximum(2 * drops, 1e-300))).argmin()
    width = abs(offsets[k]) / np.sqrt(np.clip(2 * drops[k], 0.01, 1e6))
    return np.array([values[logp.argmax()], width or bracket_width, logp.max()])
