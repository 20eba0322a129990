"""Scan the likelihood along one coordinate, as finely as its peaks call for.

No width is assumed. Where a line turns at nearly every point, its points are too far apart to show
what lies between them, and more are put there.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.rays import along
from pymc_aims.utils.arrays import Array, normalised, spaced

EVEN = 28  # first points that are spread evenly over the prior's range
QUANTILES = 12  # and those that are spread by its mass
REMOTE = 14.0  # log prior below its highest, where the range ends
NEGLIGIBLE = 1e-6  # prior mass that may stay unresolved
WINDOW = 10  # neighbouring points that are judged together
TURNS = 3  # among those, from which they may be too far apart; noise has seven
JAGGED = 1.8  # second differences over first, squared: 3 for noise, 1.8 for a wave of 4 points
RIPPLE = 1e-3  # of log likelihood: a smaller turn may be rounding
REPEATED, NUDGE = 4, 64  # new points that are tried again; so many rounding errors away
HOPELESS = 0.1  # the quantile of the prior's likelihoods under which a line counts as flat
LEADS = 4  # a first line's depth under the best draw, in that draw's leads over the good ones
LEAST_DEPTH = 100.0  # the same in log density
OUTER = 20  # values tried on each side of the prior's draws, to find where its range ends
MIDDLE = (0.35, 0.65)  # of a gap, where a new point goes; the very middle could alias a period


class Line(NamedTuple):
    """Points that differ in one `column` alone, in its order."""

    column: int
    points: Points
    floor: float  # of log likelihood; what lies under it, such as a solver's chaos, is ignored

    @property
    def values(self) -> Array:
        return self.points.x[:, self.column]

    def turns(self) -> Array:
        """For each point: 1 at a peak, −1 in a trough, and otherwise 0."""
        rises = np.diff(np.maximum(self.points.log_ratio, self.floor))
        signs = np.sign(rises) * (np.abs(rises) > RIPPLE)
        return np.r_[0, (signs[:-1] * signs[1:] < 0) * signs[:-1], 0]

    def hides_peaks(self) -> bool:
        """Whether it is jagged anywhere, if what lies under the floor is counted."""
        lowest = self.points.log_ratio[self.points.log_ratio > -np.inf].min(initial=self.floor)
        return len(self.points) > WINDOW and len(self._replace(floor=lowest).unresolved()) > 0

    def unresolved(self) -> Array:
        """The gaps that need a point, less the least probable of them."""
        rises, window = np.diff(np.maximum(self.points.log_ratio, self.floor)), np.ones(WINDOW)
        turns, bends, grads = (
            np.convolve(each, window, "same")
            for each in (np.abs(self.turns()[1:]), np.diff(rises, append=rises[-1]) ** 2, rises**2)
        )
        dense = (turns >= TURNS) & (bends > JAGGED * grads)
        gaps = np.flatnonzero(np.convolve(dense, np.ones(WINDOW // 2 + 1), "same"))
        log_prior, widths = self.points.log_start, np.diff(self.values)
        masses = normalised(np.logaddexp(log_prior[1:], log_prior[:-1]) + np.log(widths))
        gaps = gaps[np.argsort(masses[gaps] / widths[gaps])]
        gaps = gaps[np.cumsum(masses[gaps]) > NEGLIGIBLE]
        return gaps[widths[gaps] > 1e-12 * np.abs(self.values[gaps])]

    def outstanding(self, count: int) -> Array:
        """The rows of the highest peaks, and of the deepest troughs, weighed by the prior.

        A signal shows as a trough where the line's other coordinates have the wrong phase.
        """
        turns, log_like = self.turns(), np.maximum(self.points.log_ratio, self.floor)
        rows: list[int] = []
        for sign, share in ((1, 2 / 3), (-1, 1 / 3)):
            found = np.flatnonzero(turns == sign)
            widths = self.values[found + 1] - self.values[found - 1]
            masses = sign * log_like[found] + self.points.log_start[found] + np.log(widths)
            rows += list(found[np.argsort(-masses)][: int(share * count)])
        return np.array(rows, int)


def floor_of(prior: Points) -> float:
    return float(np.quantile(prior.log_ratio[prior.log_ratio > -np.inf], HOPELESS))


def first_floor(prior: Points) -> float:
    """That of the lines through the best prior draw, whose peaks rise from not far below it."""
    good, best = np.quantile(prior.log_ratio[prior.log_ratio > -np.inf], [1 - HOPELESS, 1])
    return max(floor_of(prior), float(best - max(LEADS * (best - good), LEAST_DEPTH)))


def first_lines(
    base: Array, columns: Array, prior: Points, floor: float, path: CountedPath, rng: Generator
) -> list[Line]:
    """They reach beyond the `prior` draws, since a short period may have almost none of them."""
    inner = np.quantile(prior.x[:, columns], np.linspace(0, 1, QUANTILES), axis=0).T
    reach = np.ptp(inner, axis=1, keepdims=True) * np.linspace(0, 1, OUTER)[1:] ** 2
    trial = np.hstack([inner[:, :1] - reach, inner, inner[:, -1:] + reach])
    logps = path.log_start(along(base, columns, trial)).reshape(trial.shape)
    within = np.where(logps >= logps.max(1, keepdims=True) - REMOTE, trial, np.nan)
    low, high = np.nanmin(within, axis=1)[:, None], np.nanmax(within, axis=1)[:, None]
    places = (np.arange(EVEN) + rng.random((len(columns), EVEN))) / EVEN  # a grid could alias
    values = np.sort(np.hstack([inner, low + (high - low) * places]))
    points = path.evaluate(along(base, columns, values), rng)
    distinct = np.diff(values, prepend=-np.inf) > 0
    rows = np.arange(values.size).reshape(values.shape)
    return [Line(int(j), points[rows[k, distinct[k]]], floor) for k, j in enumerate(columns)]


def scan(
    base: Array, column: int, values: Array, floor: float, path: CountedPath, rng: Generator
) -> Line:
    return Line(column, path.evaluate(along(base, column, values), rng), floor)


def _over_rounding(line: Line, path: CountedPath, rng: Generator) -> float:
    """Its floor, raised over any points at which the density is mere rounding error.

    In single precision the nudge would itself move a true peak.
    """
    few = line.points[line.points.log_ratio > line.floor]
    if path.target.resolution > 1e-10 or not len(few := few[spaced(len(few), REPEATED)]):
        return line.floor
    again = path.evaluate(few.x * (1 + NUDGE * path.target.resolution), rng)
    noisy = np.abs(again.log_ratio - few.log_ratio) > RIPPLE
    return float(few.log_ratio[noisy].max(initial=line.floor))


def refined(line: Line, limit: float, path: CountedPath, rng: Generator) -> tuple[Line, bool]:
    """The line with more points, and whether it was resolved with no more than `limit` of them."""
    while len(line.points) > WINDOW and len(gaps := line.unresolved()):
        if len(line.points) + len(gaps) > limit:
            return line, False
        values = line.values[gaps] + np.diff(line.values)[gaps] * rng.uniform(*MIDDLE, len(gaps))
        new = scan(line.points.x[0], line.column, values, line.floor, path, rng)
        points, floor = Points.join([line.points, new.points]), _over_rounding(new, path, rng)
        line = Line(line.column, points[np.argsort(points.x[:, line.column])], floor)
    return line, True
