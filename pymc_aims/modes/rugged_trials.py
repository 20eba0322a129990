"""Run the trials of the search in `rugged.py`, each of which looks for the highest peak.

A trial is a coordinate ascent. It scans one rugged coordinate through its current point, optimises
all coordinates from the most promising places on that line, and moves to the best optimum. It then
turns to the next rugged coordinate, and ends when none of them leads any higher.

The places on a line are narrowed down in stages, each with fewer candidates and a higher cost for
each: random changes of the other coordinates, then short optimisations, and then full ones.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.bfgs import optimise
from pymc_aims.modes.greedy_search import MAX_MODES, record_optima
from pymc_aims.modes.lines import default_floor, evaluate_line
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array, robust_scale

# This many peaks and troughs of a line are candidates.
N_EXTREMA = 30
# Each is evaluated in this many variants: as it is, and with one other coordinate changed.
N_VARIANTS = 16
# This many of the best candidates then get a short optimisation.
N_SHORT_OPTIMISATIONS = 8
# A short optimisation has at most this many iterations.
SHORT_ITERATIONS = 8
# This many of the best results are then optimised to convergence.
N_FULL_OPTIMISATIONS = 2
# An optimum is not recorded if its log density is this far below the highest one known, since its
# peak is unlikely to be wide enough to hold much mass.
MAX_LOGP_DROP = 20.0

# A peak spans about this many points of a resolved line.
POINTS_PER_PEAK = 4
# A trial moves to another peak only if that gains more log density than this.
MIN_IMPROVEMENT = 0.1
# Two trials agree if their log densities differ by less than this.
AGREEMENT_TOLERANCE = 2.0
# Two peaks whose log densities differ by less than this are taken for copies of each other.
COPY_TOLERANCE = MIN_IMPROVEMENT / 10


class TrialResult(NamedTuple):
    """The highest point (dim,) that a trial or one of its scans has reached, and its density."""

    x: Array
    logp: float


@dataclass
class TrialRunner:
    """Runs trials, and collects the modes that they find in `modes`."""

    modes: Modes
    grids: dict[int, Array]  # Maps each rugged column to the sorted values at which it is scanned.
    prior: Points  # evaluated prior draws
    path: CountedPath
    rng: Generator
    # Different trials often reach the same peak, and the scans from there need not be repeated.
    # A key is the column scanned, the peak's rounded log density, and its `_cell` in that column.
    _scan_cache: dict[tuple[int, float, int], TrialResult] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._prior_spread = robust_scale(self.prior.x)
        self._floor = default_floor(self.prior)

    def run_trial(self, start: Array) -> TrialResult:
        """Return the highest peak that one trial reaches from the point `start` (dim,).

        The first scan is always evaluated. The later ones may be taken from an earlier trial.
        """
        x = start[None]
        no_modes = self.modes[:0]  # A known mode must not end this first optimisation.
        x = optimise(x, self._spreads(x), no_modes, self.path, self.rng, SHORT_ITERATIONS).x[0]
        columns = list(self.rng.permutation(list(self.grids)))
        current = self._best_peak_along(TrialResult(x, -np.inf), columns[0])
        n_settled = 1  # This counts the columns along which `current` is the best peak found.
        while n_settled < len(columns):
            columns = [*columns[1:], columns[0]]
            column = columns[0]
            key = (column, round(current.logp, 1), self._cell(current.x, column))
            if key not in self._scan_cache:
                self._scan_cache[key] = self._best_peak_along(current, column)
            found = self._scan_cache[key]
            if found.logp > current.logp + MIN_IMPROVEMENT:
                current = found
                n_settled = 1
            else:
                n_settled += 1
        return current

    def count_agreeing(self, results: list[TrialResult]) -> int:
        """Return how many trials ended on the best trial's peak, or at nearly its log density.

        The best peak may have copies, for example where two signals have swapped their periods. If
        some copy was reached only once, others are probably still unseen, and the count is zero.
        """
        logps = np.array([result.logp for result in results])
        drops = max(logps) - logps
        points = self.modes.domain.fold(np.array([result.x for result in results]))
        cells = np.array([[self._cell(x, column) for column in self.grids] for x in points])
        same_peak = (np.abs(cells[:, None] - cells) <= 1).all(2)
        reached_once = same_peak.sum(1) == 1
        if len(self.grids) > 1 and ((drops < COPY_TOLERANCE) & reached_once).any():
            return 0
        return int(((drops < AGREEMENT_TOLERANCE) | same_peak[drops.argmin()]).sum())

    def add_other_peaks(self, best: TrialResult, column: int) -> None:
        """Optimise the peaks on the line through `best`, until a batch adds no major mode."""
        starts = self._candidates(best.x, column, MAX_MODES)
        for first in range(0, len(starts), N_SHORT_OPTIMISATIONS):
            n_major = self.modes.major.sum()
            batch = starts[first : first + N_SHORT_OPTIMISATIONS]
            self._optimise_and_record(batch, n_full=N_SHORT_OPTIMISATIONS)
            if self.modes.major.sum() <= n_major:
                break

    def _cell(self, x: Array, column: int) -> int:
        """Return which stretch of the column's grid holds `x`. Each is about one peak long."""
        return int(np.searchsorted(self.grids[column], x[column])) // POINTS_PER_PEAK

    def _spreads(self, x: Array) -> Array:
        """Return the scales (n, dim) for optimisations from `x`.

        In a rugged column the scale is about the local width of a peak, so that the optimiser
        stays on its peak. In the other columns it is the prior's.
        """
        spreads = np.tile(self._prior_spread, (len(x), 1))
        for column, grid in self.grids.items():
            gaps = np.searchsorted(grid, x[:, column]).clip(1, len(grid) - 1) - 1
            spreads[:, column] = POINTS_PER_PEAK * np.diff(grid)[gaps]
        return spreads

    def _best_peak_along(self, base: TrialResult, column: int) -> TrialResult:
        """Return the best optimum that the line through `base` leads to, or `base` if none."""
        starts = self._candidates(base.x, column, N_EXTREMA)
        if not len(starts):
            return base
        return self._optimise_and_record(starts[:N_SHORT_OPTIMISATIONS], N_FULL_OPTIMISATIONS)

    def _candidates(self, base: Array, column: int, count: int) -> Array:
        """Scan the `column` through `base`, and return up to `count` starts, the best first."""
        line = evaluate_line(base, column, self.grids[column], self._floor, self.path, self.rng)
        extrema = line.points.x[line.strongest_extrema(count)]
        return self._best_variants(extrema, column) if len(extrema) else extrema

    def _best_variants(self, x: Array, column: int) -> Array:
        """Return the best variant of each point (n, dim), in order of decreasing estimated mass.

        A variant takes one coordinate that is not rugged from a prior draw. The mass is estimated
        as the variant's density times the width of a peak in the `column`.
        """
        smooth_columns = np.setdiff1d(np.arange(x.shape[1]), list(self.grids))
        variants = np.repeat(x[:, None], N_VARIANTS, axis=1)
        if len(smooth_columns):
            changed = np.resize(self.rng.permutation(smooth_columns), N_VARIANTS - 1)
            draws = self.rng.integers(len(self.prior), size=N_VARIANTS - 1)
            variants[:, np.arange(1, N_VARIANTS), changed] = self.prior.x[draws, changed]
        points = self.path.evaluate(variants.reshape(-1, x.shape[1]), self.rng)
        logps = points.log_target(1.0).reshape(len(x), -1)
        log_masses = logps.max(1) + np.log(self._spreads(x)[:, column])
        return variants[np.arange(len(x)), logps.argmax(1)][np.argsort(-log_masses)]

    def _optimise_and_record(self, starts: Array, n_full: int) -> TrialResult:
        """Optimise briefly from all `starts`, and then to convergence from the best `n_full`.

        Add the new optima to `modes`, and return the highest optimum.
        """
        path, rng = self.path, self.rng
        short = optimise(starts, self._spreads(starts), self.modes, path, rng, SHORT_ITERATIONS)
        starts = short.x[np.argsort(-short.logps)[:n_full]]
        full = optimise(starts, self._spreads(starts), self.modes, path, rng)
        highest = np.r_[full.logps, self.modes.logps].max()
        new = np.flatnonzero((full.known < 0) & (full.logps > highest - MAX_LOGP_DROP))
        self.modes = record_optima(self.modes, full, new, path, rng, keep_nonsmooth=True)
        return TrialResult(full.x[full.logps.argmax()], float(full.logps.max()))
