"""Match each candidate to its simulation's seed (after Meeds and Welling, 2015).

With its seed held, a simulator is often smooth, and its likelihood has a narrow peak whose place
depends on the seed. A blind candidate seldom hits that. So Newton's method finds the peak, and the
candidate is drawn around it. The weights are exact however poor its steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points, Population
from pymc_aims.base.arrays import Array, or_impossible, robust_spread
from pymc_aims.reference.mixture import Mixture, triangular_whitenings

TRIALS, STEP = 24, 0.05  # seeds on which the curvature is measured, and the step in spreads
MAX_DIM = 20  # the curvature costs dim² / 2 evaluations for each of those
WIDTH, DF, BLIND = 1.15, 6.0, 0.05  # of the draw around a peak, and the share drawn from ν instead
# A peak is always tried above a quantile. Below, its chance is a power of its height, to a floor.
TOP, SOFTNESS, LEAST = 0.85, 0.4, 0.03
# The seeds' curvatures differ, so a step longer than so many of a peak's standard deviations may
# miss it by a whole one, and its gain may be understated by such a share.
FAR, DOUBT = 4.0, 0.2
PROBED = 160  # seeds of a batch on which the slopes are regressed: five for each of 32 summaries
MAX_MISS = 0.7  # of that regression, in a peak's standard deviations: the draw still covers it
MAX_STEPS = 3  # each leaves about a fifth of the way


def _heights(x: Array, steps: Array, seeds: Array, meter: Meter, rng: Generator) -> Array:
    """The log posterior (n, steps) around each point, under its one seed."""
    probes = (x[:, None] + steps).reshape(-1, x.shape[1])
    points = meter.evaluate(probes, rng, np.repeat(seeds, len(steps)))
    return points.log_target(1.0).reshape(len(x), -1)


def _regression(features: Array, slopes: Array) -> Array | None:
    """The coefficients, unless they would miss the slopes of other seeds."""
    rows = np.isfinite(features).all(1)
    features, slopes = features[rows], slopes[rows]
    scales = np.abs(features).max(0, initial=1e-300)
    coefficients, _, rank, _ = np.linalg.lstsq(features / scales, slopes)
    if len(features) <= 2 * rank:
        return None
    squares = ((features / scales @ coefficients - slopes) ** 2).sum()
    error = np.sqrt(squares * len(features)) / (len(features) - rank)  # by cross-validation
    return coefficients / scales[:, None] if error < MAX_MISS else None


@dataclass(frozen=True)
class Matching:
    axes: Array  # (dim, dim): its columns span a standard deviation of one seed's peak

    @classmethod
    def of(cls, anchors: Population, meter: Meter, rng: Generator) -> "Matching | None":
        """None unless most seeds have a peak."""
        x, dim = anchors.resample(10 * TRIALS, rng).x, meter.target.dim
        units, (i, j) = np.diag(STEP * robust_spread(x)), np.triu_indices(dim)
        if meter.target.lattice.any() or dim > MAX_DIM:
            return None
        steps = np.vstack([np.zeros(dim), units, units[i] + units[j]])
        heights = _heights(x[:TRIALS], steps, rng.integers(2**53, size=TRIALS), meter, rng)
        rises, bends = heights[:, 1:] - heights[:, :1], np.empty((TRIALS, dim, dim))
        bends[:, i, j] = bends[:, j, i] = rises[:, i] + rises[:, j] - rises[:, dim:]
        curvatures, directions = np.linalg.eigh(np.median(np.nan_to_num(bends), axis=0))
        return cls(units @ directions / np.sqrt(curvatures)) if curvatures[0] > 0 else None

    def _probed(self, x: Array, seeds: Array, meter: Meter, rng: Generator) -> tuple[Array, Array]:
        """The log posterior at each point, and its slopes along the axes."""
        heights = _heights(x, np.vstack([np.zeros(len(self.axes)), self.axes.T]), seeds, meter, rng)
        slopes = np.nan_to_num(heights[:, 1:] - heights[:, :1] + 0.5, posinf=0, neginf=0)
        return heights[:, 0], slopes

    def _foreseen(
        self, start: Array, seeds: Array, meter: Meter, rng: Generator
    ) -> tuple[Array, Array]:
        """The same at one `start`, for one evaluation a seed if its summaries foretell the slopes.

        Under a normal kernel those are nearly linear in the summaries and the height.
        """

        def features(rows: slice) -> Array:
            points, summaries = meter.simulate(x[rows], seeds[rows])
            heights = points.log_target(1.0)
            return np.column_stack([heights, np.ones(len(heights)), summaries])

        x, first, rest = np.tile(start, (len(seeds), 1)), slice(PROBED), slice(PROBED, None)
        if len(x) < 2 * PROBED or meter.target.log_prior(x[:1]) == -np.inf:
            return self._probed(x, seeds, meter, rng)
        heights, slopes = self._probed(x[first], seeds[first], meter, rng)
        if (coefficients := _regression(features(first), slopes)) is None:
            others = self._probed(x[rest], seeds[rest], meter, rng)
        else:
            seen = features(rest)
            others = seen[:, 0], np.nan_to_num(seen @ coefficients, posinf=0, neginf=0)
        return np.r_[heights, others[0]], np.vstack([slopes, others[1]])

    def peaks(self, x: Array, seeds: Array, meter: Meter, rng: Generator) -> tuple[Array, Array]:
        """The place and the height of each seed's peak, from starts `x` that have few values.

        A long step is followed by another if the peak may be a high one: a miss there would give
        one far candidate a weight that thousands of others could not dilute.
        """
        heights, slopes = np.empty(len(x)), np.empty_like(x)
        for start in np.unique(x, axis=0):
            own = (x == start).all(1)
            heights[own], slopes[own] = self._foreseen(start, seeds[own], meter, rng)
        for step in range(1, MAX_STEPS + 1):
            gains = (slopes**2).sum(1) / 2
            peaks, tops = x + slopes @ self.axes.T, np.nan_to_num(heights + gains)
            again = (gains > FAR**2 / 2) & (tops + DOUBT * gains > np.quantile(tops, TOP))
            if step == MAX_STEPS or not again.any():
                break
            x = np.where(again[:, None], peaks, x)
            heights[again], slopes[again] = self._probed(x[again], seeds[again], meter, rng)
        return peaks, tops

    def candidates(
        self, count: int, reference: Reference, meter: Meter, rng: Generator
    ) -> tuple[Points, Array]:
        """Those of `count` seeds that were tried, and their log weights. The others have none."""
        mixture, dim = reference.main.mixture, len(self.axes)
        centres = reference.main.inverse(mixture.means.copy())
        x, seeds = rng.choice(centres, count, p=mixture.weights), rng.integers(2**53, size=count)
        peaks, tops = self.peaks(x, seeds, meter, rng)
        chances = np.exp(SOFTNESS * (tops - np.quantile(tops, TOP))).clip(LEAST, 1)
        tried = rng.random(count) < chances
        peaks, n = peaks[tried], int(tried.sum())
        whitening = triangular_whitenings(WIDTH * self.axes[None])
        around = Mixture(np.ones(1), np.zeros((1, dim)), whitening, DF)
        blind = rng.random((n, 1)) < BLIND
        x = np.where(blind, reference.draw(n, rng), peaks + around.draw(n, rng))
        points = meter.evaluate(x, rng, seeds[tried])
        log_density = np.logaddexp(
            np.log1p(-BLIND) + around.log_density(x - peaks),
            np.log(BLIND) + reference.log_density(x),
        )
        return points, or_impossible(points.log_target(1.0) - log_density - np.log(chances[tried]))
