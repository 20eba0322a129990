"""Scan the likelihood along one coordinate, as finely as its peaks require.

A *line* is a set of evaluated points that differ in a single coordinate. It starts with about 40
points, and no width of its peaks is assumed. Where it changes direction at nearly every point, the
points are too far apart to show what lies between them, and more are inserted. A line is *resolved*
when no such stretch is left.

Each line has a *floor*, to which lower log likelihoods are raised before the line is judged. This
keeps the scan from resolving structure that cannot matter, such as a solver's chaotic output where
the fit is very poor.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.rays import vary_coordinates
from pymc_aims.utils.arrays import Array, evenly_spaced_indices, normalised_weights

# A new line has this many points at quantiles of the prior's draws.
N_QUANTILE_POINTS = 12
# It also has this many points that are spread evenly over the prior's range.
N_EVEN_POINTS = 28
# That range ends where the log prior is this far below its highest value.
MAX_PRIOR_DROP = 14.0
# To find those ends, the prior is evaluated on a grid of this size on each side of its draws.
RANGE_GRID_SIZE = 20

# Whether a line is resolved is judged in a sliding window of this many points.
WINDOW_SIZE = 10
# An unresolved window has at least this many peaks and troughs. White noise has about seven.
MIN_TURNING_POINTS = 3
# Its sum of squared second differences also exceeds this multiple of its sum of squared first
# differences. That ratio is 3 for white noise, and 2 for a sine wave with four points per period.
MIN_ROUGHNESS = 1.8
# A smaller change in log likelihood than this may be rounding error.
LOG_LIKE_TOLERANCE = 1e-3
# Stretches that together hold this share of the prior may stay unresolved.
MAX_UNRESOLVED_MASS = 1e-6
# A new point is put at a random fraction of its gap, in this range. Always taking the midpoint
# could alias a periodic likelihood.
SPLIT_RANGE = (0.35, 0.65)

# This many new points are evaluated a second time, to test for numerical noise.
N_NOISE_CHECKS = 4
# For that test they are moved by this many times their rounding error.
NOISE_CHECK_SHIFT = 64

# The floor is at least this quantile of the log likelihoods of the prior draws.
FLOOR_QUANTILE = 0.1
# For a line through the best prior draw, the floor is also at least
#     best − max(FLOOR_GAP_FACTOR × (best − good), MIN_FLOOR_DEPTH),
# where `best` is the maximum of those log likelihoods, and `good` is their 1 − FLOOR_QUANTILE
# quantile.
FLOOR_GAP_FACTOR = 4
MIN_FLOOR_DEPTH = 100.0


class Line(NamedTuple):
    """Evaluated points that differ only in one `column`, sorted by that column."""

    column: int
    points: Points
    floor: float  # Lower log likelihoods are treated as equal to this one.

    @property
    def values(self) -> Array:
        """The points' values (n,) in the line's column."""
        return self.points.x[:, self.column]

    @property
    def floored_log_like(self) -> Array:
        """The points' log likelihoods (n,), raised to the floor."""
        return np.maximum(self.points.log_ratio, self.floor)

    def turning_points(self) -> Array:
        """Return 1 for each point that is a peak, −1 for a trough, and 0 for any other point."""
        rises = np.diff(self.floored_log_like)
        signs = np.sign(rises) * (np.abs(rises) > LOG_LIKE_TOLERANCE)
        reverses = signs[:-1] * signs[1:] < 0
        return np.r_[0, np.where(reverses, signs[:-1], 0), 0]

    def is_unresolved_without_floor(self) -> bool:
        """Return whether the line would need more points if it had no floor."""
        if len(self.points) <= WINDOW_SIZE:
            return False
        lowest = self.points.log_ratio[self.points.log_ratio > -np.inf].min(initial=self.floor)
        return len(self._replace(floor=lowest).unresolved_gaps()) > 0

    def unresolved_gaps(self) -> Array:
        """Return the gaps that need another point. Gap k lies between the points k and k + 1."""
        rises = np.diff(self.floored_log_like)
        n_turns = _window_sums(np.abs(self.turning_points()[1:]), WINDOW_SIZE)
        second_differences = _window_sums(np.diff(rises, append=rises[-1]) ** 2, WINDOW_SIZE)
        first_differences = _window_sums(rises**2, WINDOW_SIZE)
        jagged = second_differences > MIN_ROUGHNESS * first_differences
        jagged &= n_turns >= MIN_TURNING_POINTS
        # The gaps close to a jagged stretch are refined with it.
        gaps = np.flatnonzero(_window_sums(jagged, WINDOW_SIZE // 2 + 1))

        # Leave out the gaps of lowest prior density, while their total mass is negligible.
        log_prior, widths = self.points.log_start, np.diff(self.values)
        masses = normalised_weights(np.logaddexp(log_prior[1:], log_prior[:-1]) + np.log(widths))
        gaps = gaps[np.argsort(masses[gaps] / widths[gaps])]
        gaps = gaps[np.cumsum(masses[gaps]) > MAX_UNRESOLVED_MASS]
        # Also leave out the gaps that are too narrow to split in floating point.
        return gaps[widths[gaps] > 1e-12 * np.abs(self.values[gaps])]

    def strongest_extrema(self, count: int) -> Array:
        """Return the rows of up to `count` of the highest peaks and the deepest troughs.

        Peaks get two thirds of the count, and both are weighted by the prior mass around them.
        Troughs are included because a periodic signal shows as a trough if the line's other
        coordinates give it the wrong phase.
        """
        turning_points, log_like = self.turning_points(), self.floored_log_like
        rows: list[int] = []
        for sign, share in ((1, 2 / 3), (-1, 1 / 3)):
            found = np.flatnonzero(turning_points == sign)
            widths = self.values[found + 1] - self.values[found - 1]
            scores = sign * log_like[found] + self.points.log_start[found] + np.log(widths)
            rows += list(found[np.argsort(-scores)][: int(share * count)])
        return np.array(rows, int)


def _window_sums(values: Array, size: int) -> Array:
    """Return the sum of the `size` values that are centred on each of the `values`."""
    return np.convolve(values, np.ones(size), "same")


def default_floor(prior: Points) -> float:
    """Return a floor for any line: a low quantile of the log likelihoods of the `prior` draws."""
    return float(np.quantile(prior.log_ratio[prior.log_ratio > -np.inf], FLOOR_QUANTILE))


def floor_near_best_draw(prior: Points) -> float:
    """Return a floor for the lines through the best of the `prior` draws.

    This floor can be higher than the default, because the peaks on such a line rise from a log
    likelihood that is not far below the best draw's.
    """
    good, best = np.quantile(prior.log_ratio[prior.log_ratio > -np.inf], [1 - FLOOR_QUANTILE, 1])
    depth = max(FLOOR_GAP_FACTOR * (best - good), MIN_FLOOR_DEPTH)
    return max(default_floor(prior), float(best - depth))


def _prior_ranges(
    base: Array, columns: Array, quantiles: Array, path: CountedPath
) -> tuple[Array, Array]:
    """Return the lower and upper ends (columns, 1) of the prior's range on lines through `base`.

    `quantiles` (columns, m) span the prior's draws. Each end is at most that span beyond them.
    """
    margins = np.ptp(quantiles, axis=1, keepdims=True) * np.linspace(0, 1, RANGE_GRID_SIZE)[1:] ** 2
    grid = np.hstack([quantiles[:, :1] - margins, quantiles, quantiles[:, -1:] + margins])
    log_priors = path.log_start(vary_coordinates(base, columns, grid)).reshape(grid.shape)
    plausible = log_priors >= log_priors.max(1, keepdims=True) - MAX_PRIOR_DROP
    inside = np.where(plausible, grid, np.nan)
    return np.nanmin(inside, axis=1)[:, None], np.nanmax(inside, axis=1)[:, None]


def coarse_lines(
    base: Array, columns: Array, prior: Points, floor: float, path: CountedPath, rng: Generator
) -> list[Line]:
    """Return a new line through the point `base` along each of the `columns`, from one batch.

    The lines reach beyond the `prior` draws, because a region with many peaks, such as that of the
    shortest periods, may hold almost none of the draws.
    """
    quantiles = np.quantile(prior.x[:, columns], np.linspace(0, 1, N_QUANTILE_POINTS), axis=0).T
    low, high = _prior_ranges(base, columns, quantiles, path)
    # The points are jittered, because a regular grid could alias a periodic likelihood.
    jitter = rng.random((len(columns), N_EVEN_POINTS))
    fractions = (np.arange(N_EVEN_POINTS) + jitter) / N_EVEN_POINTS
    values = np.sort(np.hstack([quantiles, low + (high - low) * fractions]))
    points = path.evaluate(vary_coordinates(base, columns, values), rng)
    distinct = np.diff(values, prepend=-np.inf) > 0
    rows = np.arange(values.size).reshape(values.shape)
    return [Line(int(j), points[rows[k, distinct[k]]], floor) for k, j in enumerate(columns)]


def evaluate_line(
    base: Array, column: int, values: Array, floor: float, path: CountedPath, rng: Generator
) -> Line:
    """Return the line through the point `base` that has these `values` in the `column`."""
    return Line(column, path.evaluate(vary_coordinates(base, column, values), rng), floor)


def _floor_above_noise(line: Line, path: CountedPath, rng: Generator) -> float:
    """Return the line's floor, raised to any tested point whose likelihood is numerical noise.

    A point is noisy if a shift of a few rounding errors changes its likelihood. The test is left
    out in single precision, where such a shift would also change the likelihood on a true peak.
    """
    above = line.points[line.points.log_ratio > line.floor]
    if path.target.resolution > 1e-10 or not len(above):
        return line.floor
    tested = above[evenly_spaced_indices(len(above), N_NOISE_CHECKS)]
    shifted = path.evaluate(tested.x * (1 + NOISE_CHECK_SHIFT * path.target.resolution), rng)
    noisy = np.abs(shifted.log_ratio - tested.log_ratio) > LOG_LIKE_TOLERANCE
    return float(tested.log_ratio[noisy].max(initial=line.floor))


def refine_line(
    line: Line, max_points: float, path: CountedPath, rng: Generator
) -> tuple[Line, bool]:
    """Split the line's unresolved gaps until none is left, or `max_points` would be exceeded.

    Return the new line, and whether it is resolved.
    """
    while len(line.points) > WINDOW_SIZE:
        gaps = line.unresolved_gaps()
        if not len(gaps):
            break
        if len(line.points) + len(gaps) > max_points:
            return line, False
        fractions = rng.uniform(*SPLIT_RANGE, len(gaps))
        values = line.values[gaps] + np.diff(line.values)[gaps] * fractions
        new = evaluate_line(line.points.x[0], line.column, values, line.floor, path, rng)
        floor = _floor_above_noise(new, path, rng)
        points = Points.join([line.points, new.points])
        line = Line(line.column, points[np.argsort(points.x[:, line.column])], floor)
    return line, True
