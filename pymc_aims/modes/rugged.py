"""Search a surface that has thousands of peaks along some coordinates, such as a period.

Climbs alone stop, satisfied, on the widest peak of the noise, since the right one may own 10⁻⁵ of
the prior. A scan passes over the narrow peaks as surely as the wide ones. So a *trial* scans each
rugged coordinate in turn, climbs from what stands out, and goes on from the best peak. Trials
from fresh points are repeated until enough of them have ended equally high.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.core.target import Target
from pymc_aims.modes import lines
from pymc_aims.modes.bfgs import optimise
from pymc_aims.modes.greedy_search import MAX_MODES, record
from pymc_aims.modes.lines import Line
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array, robust_spread

RUGGED = 16  # peaks on a line, from which climbs from prior draws cannot be trusted to find all
BASES = 3  # best prior draws to try: a huge amplitude, at one in twenty, sinks a line's peaks
MANY_COLUMNS = 32  # from here the arrays that are likely to be linear are not scanned
LINES = 64  # that are first scanned in one batch
LINE_SHARE = 0.15  # of the evaluations, which one line may take: several must fit
# What stands out on a line is sifted in three rounds, each dearer and with fewer entrants.
OUTSTANDING = 30  # places on a line
VARIANTS = 16  # changes of another coordinate that each of those is tried with
OPTIMISATIONS = 8  # short ones, from the best of those
SHORT = 8  # their iterations
FULL_OPTIMISATIONS = 2
REMOTE = 20.0  # log density below the highest peak: no width makes up for more
AGREEING = 6  # trials that end equally high; a higher peak as easy to reach is missed once in 64
MORE_AGREEING = 4  # for each further rugged coordinate, since signals can swap between them
LEVEL = 2.0  # of log density, within which two peaks count as equally high
SAME = 0.1  # the same, within which they count as one
PEAK = 4  # points of a resolved line across a peak
MAX_TRIALS = 60
# Trials that suffice along a single column, whether they agree or not. Each passes over every peak,
# and finds one that towers over the noise about every second time.
EXHAUSTIVE = 14


class Scans(NamedTuple):
    """The rugged `columns`, and whether they were searched to the end."""

    columns: Array
    complete: bool


class Peak(NamedTuple):
    x: Array
    logp: float


def _columns(target: Target) -> Array:
    wanted = ~target.discrete
    for layer in target.hints.layers:
        wanted[layer.columns] &= len(layer.columns) < MANY_COLUMNS / 4
    wanted[target.hints.leaves] &= wanted.sum() < MANY_COLUMNS
    return np.flatnonzero(wanted)


@dataclass
class _Trials:
    """`grids` has the values at which each rugged column's lines are scanned."""

    modes: Modes
    grids: dict[int, Array]
    prior: Points
    path: CountedPath
    rng: Generator
    onward: dict[tuple[int, float, int], Peak] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spread, self.floor = robust_spread(self.prior.x), lines.floor_of(self.prior)

    def place(self, x: Array) -> Array:
        """For each rugged column, which stretch of its grid, about a peak long, a point is in."""
        return np.array([np.searchsorted(grid, x[j]) // PEAK for j, grid in self.grids.items()])

    def spreads(self, x: Array) -> Array:
        """The scales of climbs from `x`: along a rugged column, about a peak's width."""
        spreads = np.tile(self.spread, (len(x), 1))
        for column, grid in self.grids.items():
            gaps = np.searchsorted(grid, x[:, column]).clip(1, len(grid) - 1) - 1
            spreads[:, column] = PEAK * np.diff(grid)[gaps]
        return spreads

    def line(self, base: Array, column: int) -> Line:
        return lines.scan(base, column, self.grids[column], self.floor, self.path, self.rng)

    def variants(self, x: Array, column: int) -> Array:
        """The points, each improved by one other coordinate from a prior draw, the best first."""
        others = np.setdiff1d(np.arange(x.shape[1]), list(self.grids))
        tried = np.repeat(x[:, None], VARIANTS, axis=1)
        if len(others):
            changed = np.resize(self.rng.permutation(others), VARIANTS - 1)
            draws = self.rng.integers(len(self.prior), size=VARIANTS - 1)
            tried[:, np.arange(1, VARIANTS), changed] = self.prior.x[draws, changed]
        points = self.path.evaluate(tried.reshape(-1, x.shape[1]), self.rng)
        logps = points.log_target(1.0).reshape(len(x), -1)
        masses = logps.max(1) + np.log(self.spreads(x)[:, column])
        return tried[np.arange(len(x)), logps.argmax(1)][np.argsort(-masses)]

    def optimised(self, starts: Array, count: int) -> Peak:
        """Climb a little from all `starts`, then to the top from the best `count`."""
        path, rng = self.path, self.rng
        ends = optimise(starts, self.spreads(starts), self.modes, path, rng, SHORT)
        starts = ends.x[np.argsort(-ends.logps)[:count]]
        ends = optimise(starts, self.spreads(starts), self.modes, path, rng)
        highest = np.r_[ends.logps, self.modes.logps].max()
        new = np.flatnonzero((ends.known < 0) & (ends.logps > highest - REMOTE))
        self.modes = record(self.modes, ends, new, path, rng, certain=True)
        return Peak(ends.x[ends.logps.argmax()], float(ends.logps.max()))

    def along(self, base: Peak, column: int) -> Peak:
        """The best peak that the line through `base` leads to."""
        line = self.line(base.x, column)
        if not len(rows := line.outstanding(OUTSTANDING)):
            return base
        return self.optimised(
            self.variants(line.points.x[rows], column)[:OPTIMISATIONS], FULL_OPTIMISATIONS
        )

    def run(self, start: Array) -> Peak:
        """One trial. Its first line is its own, and the later ones may be an earlier trial's."""
        x = start[None]
        x = optimise(x, self.spreads(x), self.modes[:0], self.path, self.rng, SHORT).x[0]
        columns, stalled = list(self.rng.permutation(list(self.grids))), 1
        base = self.along(Peak(x, -np.inf), columns[0])
        while stalled < len(columns):
            columns = [*columns[1:], columns[0]]
            place = self.place(base.x)[list(self.grids).index(columns[0])]
            if (key := (columns[0], round(base.logp, 1), place)) not in self.onward:
                self.onward[key] = self.along(base, columns[0])
            found = self.onward[key]
            base, stalled = (found, 1) if found.logp > base.logp + SAME else (base, stalled + 1)
        return base

    def gather(self, top: Peak, column: int) -> None:
        """Climb the other peaks of the line through `top`, while they turn out to have weight."""
        line = self.line(top.x, column)
        if not len(rows := line.outstanding(MAX_MODES)):
            return
        starts, before = self.variants(line.points.x[rows], column), -1
        while len(starts) and self.modes.major.sum() > before:
            before = self.modes.major.sum()
            self.optimised(starts[:OPTIMISATIONS], OPTIMISATIONS)
            starts = starts[OPTIMISATIONS:]

    def agreeing(self, ends: list[Peak]) -> int:
        """How many ended as high as the best, or on its peak; 0 while a copy of it is rare."""
        best = max(ends, key=lambda end: end.logp)
        places = np.array(
            [self.place(x) for x in self.modes.domain.fold(np.array([e.x for e in ends]))]
        )
        near = (np.abs(places[:, None] - places) <= 1).all(2)
        drops = best.logp - np.array([end.logp for end in ends])
        # Signals can swap coordinates, so a peak has copies. If one was met only once, some are
        # probably still unmet.
        if len(self.grids) > 1 and ((drops < SAME / 10) & (near.sum(1) == 1)).any():
            return 0
        return int(((drops < LEVEL) | near[drops.argmin()]).sum())


def rugged_lines(
    prior: Points, limit: float, path: CountedPath, rng: Generator
) -> tuple[list[Line], bool]:
    """Those through a good prior draw that have many peaks, and whether all were resolved."""
    bases, floor = prior.x[np.argsort(-prior.log_ratio)[:BASES]], lines.first_floor(prior)
    found, resolved, columns = list[Line](), True, _columns(path.target)
    for base in bases:
        doubtful = []
        for group in (columns[k : k + LINES] for k in range(0, len(columns), LINES)):
            for first in lines.first_lines(base, group, prior, floor, path, rng):
                line, done = lines.refined(first, limit, path, rng)
                if (line.turns() > 0).sum() >= RUGGED:
                    found, resolved = [*found, line], resolved and done
                elif line.hides_peaks():
                    doubtful.append(line.column)
        columns = np.array(doubtful, int)
    return sorted(found, key=lambda line: line.column), resolved


def search_rugged(
    modes: Modes, prior: Points, starts: Array, allowance: float, path: CountedPath, rng: Generator
) -> tuple[Modes, Scans]:
    """The modes with those that scans find, within about `allowance` evaluations."""
    limit = path.evaluations + allowance
    found, resolved = rugged_lines(prior, LINE_SHARE * allowance, path, rng)
    trials = _Trials(modes, {line.column: line.values for line in found}, prior, path, rng)
    wanted, ends, enough = AGREEING + MORE_AGREEING * (len(found) - 1), [], not found
    for start in starts[: MAX_TRIALS if found else 0]:
        ends.append(trials.run(start))
        agreeing, exhausted = trials.agreeing(ends), len(found) == 1 and len(ends) >= EXHAUSTIVE
        enough = exhausted or agreeing >= AGREEING
        if exhausted or agreeing >= wanted or path.evaluations > limit:
            break
    for column in trials.grids:
        trials.gather(max(ends, key=lambda end: end.logp), column)
    return trials.modes, Scans(np.array(list(trials.grids), int), resolved and enough)
