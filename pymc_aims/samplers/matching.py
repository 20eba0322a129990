"""Match each candidate to its simulation's seed (after Meeds and Welling, 2015).

With its seed held, a simulator is often smooth, and its likelihood has a narrow peak whose place
depends on the seed. A blind candidate seldom hits that. So Newton's method finds the peak, and the
candidate is drawn around it. The weights are exact however poor its steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles, Points
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.differences import by_values
from pymc_aims.proposals.independent import IndependenceProposal
from pymc_aims.proposals.mixture import Mixture, triangular_whitenings
from pymc_aims.utils.arrays import Array, or_impossible, robust_spread

TRIALS = 24  # seeds on which the curvature is measured
STEP = 0.05  # of its differences, in spreads of the posterior
MAX_DIM = 20  # the curvature costs dim² / 2 evaluations for each of those seeds
WIDTH = 1.15  # of the draw around a peak, in the peak's standard deviations
DF = 6.0  # of that draw
BLIND = 0.05  # share of the candidates that come from ν instead, which bounds the weights
TOP = 0.85  # quantile of the peaks' heights above which a peak is always tried
SOFTNESS = 0.4  # below it, the chance is this power of the height
LEAST = 0.03  # and at least this
FAR = 4.0  # standard deviations of a step that may miss by one, as the seeds' curvatures differ
DOUBT = 0.2  # share by which the gain of such a step may be understated
MAX_STEPS = 3  # each leaves about a fifth of the way


def _logps(x: Array, steps: Array, seeds: Array, path: CountedPath, rng: Generator) -> Array:
    """The log posterior (n, steps) around each point, under its one seed."""
    probes = (x[:, None] + steps).reshape(-1, x.shape[1])
    points = path.evaluate(probes, rng, np.repeat(seeds, len(steps)))
    return points.log_target(1.0).reshape(len(x), -1)


@dataclass(frozen=True)
class Matching:
    axes: Array  # (dim, dim): its columns span a standard deviation of one seed's peak

    @classmethod
    def of(cls, anchors: Particles, path: CountedPath, rng: Generator) -> "Matching | None":
        """None unless most seeds have a peak."""
        x, dim = anchors.resample(10 * TRIALS, rng).x, path.target.dim
        if path.target.discrete.any() or dim > MAX_DIM:
            return None
        units, seeds = np.diag(robust_spread(x)), rng.integers(2**53, size=TRIALS)
        found = by_values(x[:TRIALS], np.tile(units, (TRIALS, 1, 1)), STEP, path, rng, seeds)
        typical = np.median(np.nan_to_num(found.curvatures.sum(0)), axis=0)
        curvatures, directions = np.linalg.eigh(typical)
        return cls(units @ directions / np.sqrt(curvatures)) if curvatures[0] > 0 else None

    def _probed(
        self, x: Array, seeds: Array, path: CountedPath, rng: Generator
    ) -> tuple[Array, Array]:
        """The log posterior at each point, and its slopes along the axes."""
        logps = _logps(x, np.vstack([np.zeros(len(self.axes)), self.axes.T]), seeds, path, rng)
        grads = np.nan_to_num(logps[:, 1:] - logps[:, :1] + 0.5, posinf=0, neginf=0)
        return logps[:, 0], grads

    def peaks(
        self, x: Array, seeds: Array, path: CountedPath, rng: Generator
    ) -> tuple[Array, Array]:
        """The place and the height of each seed's peak, from the starts `x`.

        A long step is followed by another if the peak may be a high one: a miss there would give
        one far candidate a weight that thousands of others could not dilute.
        """
        logps, grads = self._probed(x, seeds, path, rng)
        for step in range(1, MAX_STEPS + 1):
            gains = (grads**2).sum(1) / 2
            peaks, tops = x + grads @ self.axes.T, np.nan_to_num(logps + gains)
            again = (gains > FAR**2 / 2) & (tops + DOUBT * gains > np.quantile(tops, TOP))
            if step == MAX_STEPS or not again.any():
                break
            x = np.where(again[:, None], peaks, x)
            logps[again], grads[again] = self._probed(x[again], seeds[again], path, rng)
        return peaks, tops

    def candidates(
        self, count: int, proposal: IndependenceProposal, path: CountedPath, rng: Generator
    ) -> tuple[Points, Array]:
        """Those of `count` seeds that were tried, and their log weights. The others have none."""
        mixture, dim = proposal.main.mixture, len(self.axes)
        centres = proposal.main.inverse(mixture.means.copy())
        x, seeds = rng.choice(centres, count, p=mixture.weights), rng.integers(2**53, size=count)
        peaks, tops = self.peaks(x, seeds, path, rng)
        chances = np.exp(SOFTNESS * (tops - np.quantile(tops, TOP))).clip(LEAST, 1)
        tried = rng.random(count) < chances
        peaks, n = peaks[tried], int(tried.sum())
        whitening = triangular_whitenings(WIDTH * self.axes[None])
        around = Mixture(np.ones(1), np.zeros((1, dim)), whitening, DF)
        blind = rng.random((n, 1)) < BLIND
        x = np.where(blind, proposal.draw(n, rng), peaks + around.draw(n, rng))
        points = path.evaluate(x, rng, seeds[tried])
        log_density = np.logaddexp(
            np.log1p(-BLIND) + around.log_density(x - peaks),
            np.log(BLIND) + proposal.log_density(x),
        )
        return points, or_impossible(points.log_target(1.0) - log_density - np.log(chances[tried]))
