"""One quasi-Newton climb that spares evaluations, where `search.ascent` spares batches.

A gradient costs an evaluation for each dimension, so each step is first followed to its best
length. The differences lie along the climb's own axes, so they can be wide enough for a solver
that gives six digits.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points
from pymc_aims.annealing.search.ascent import ADVANCE, FIRST_REACH, TOLERANCE, updated
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.base.arrays import Array

PROBE, WIDEST = 0.003, 1e-3  # of a standard deviation, and of the prior's spread
STRETCHES, TRIALS = (0.1, 5.0), 9  # by which a step's length changes at a time, and how often
GOOD = (0.85, 1.2)  # lengths, relative to the best that a parabola foresees, that are not improved
CLOSE, PATIENCE = 0.02, 2  # nats; so many steps in a row that gain less end a climb


class Climb:
    """`path` and `probes` are all that it has evaluated. Vectors are in units of the `spread`."""

    def __init__(self, start: Points, spread: Array, meter: Meter, rng: Generator) -> None:
        self.top, self.meter, self.rng = start, meter, rng
        self.path = self.probes = start[:0]
        self.basis = np.diag(spread)[~meter.target.lattice]
        self.inverse = np.eye(len(self.basis))

    @property
    def cost(self) -> int:
        return len(self.path) + len(self.probes)

    def _roots(self) -> tuple[Array, Array]:
        variances, directions = np.linalg.eigh(self.inverse)
        return np.sqrt(variances.clip(1e-28, 1.0)), directions

    @property
    def axes(self) -> Array:
        """Those (dim, continuous) that span about a standard deviation."""
        widths, directions = self._roots()
        return self.basis.T @ (directions * widths)

    def _rises(self, steps: Array) -> tuple[Points, Array]:
        points = self.meter.evaluate(self.top.x + steps @ self.basis, self.rng)
        return points, points.log_target(1.0) - self.top.log_target(1.0)

    def _slopes(self) -> Array:
        widths, directions = self._roots()
        widths = np.minimum(PROBE * widths, WIDEST) if self.cost else 0 * widths + WIDEST / 10
        points, rises = self._rises((directions * widths).T)
        self.probes = Points.join([self.probes, points])
        return directions @ np.where(np.isfinite(rises), rises / widths, 0.0)

    def _follow(self, step: Array, promised: float, trials: int) -> tuple[Array, float]:
        """Move to the best multiple of a step along which the slope is `promised`."""
        best, gain, top, length, ceiling = 0.0, 0.0, self.top, 1.0, np.inf
        for _ in range(trials):
            point, (rise,) = self._rises(length * step[None])
            self.path = Points.join([self.path, point])
            if rise > gain:
                best, gain, top = length, rise, point
            elif gain > 0:
                break
            else:
                ceiling = length
            shortfall = max(1 - rise / (promised * length), 1e-9)
            stretch = float(np.clip(1 / (2 * shortfall), *STRETCHES))
            if gain > 0 and (GOOD[0] < stretch < GOOD[1] or length * stretch >= ceiling):
                break
            length *= stretch
        self.top = top
        return best * step, gain

    def run(self, allowed: int, known: Modes) -> bool:
        """Say whether it arrived, at a `known` mode or elsewhere, within so many evaluations."""
        if allowed <= (dim := len(self.basis)):
            return False
        slopes, reach, idle, fresh = self._slopes(), FIRST_REACH, 0, np.ones(1, bool)
        self.inverse /= max(1, np.abs(slopes).max())
        while (left := allowed - self.cost) > 0:
            step = self.inverse @ slopes
            step *= min(1, reach / (np.abs(step).max() + 1e-300))
            if not (promised := float(step @ slopes)) > TOLERANCE**2:
                return True
            step, gain = self._follow(step, promised, min(TRIALS, left))
            idle = idle + 1 if gain < CLOSE else 0
            if known.locate(self.top.x, self.top.log_target(1.0))[0] >= 0:
                return True
            if allowed - self.cost < dim:
                break
            if gain == 0 or (idle >= PATIENCE and gain < 10 * TOLERANCE):
                return True
            old, slopes, reach = (
                slopes,
                self._slopes(),
                max(FIRST_REACH, ADVANCE * np.abs(step).max()),
            )
            self.inverse = updated(self.inverse[None], step[None], (old - slopes)[None], fresh)[0]
            fresh[0] = False
        return False
