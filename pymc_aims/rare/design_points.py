"""The most probable point of each region of an event, and a proposal around those."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, logsumexp

from pymc_aims.rare.event import Event, Trials
from pymc_aims.utils.arrays import Array, normalised

# The width of a finite difference, which is wide enough for a solver that gives six digits.
WIDTH = 1e-3
# The most steps of an optimisation, and the longest step in standard deviations.
MAX_STEPS, MAX_STEP_LENGTH = 8, 6.0
# A step shorter than this, in standard deviations, ends it. A proposal needs no more precision.
ARRIVED = 0.3
# A step takes only this many of the least margins into account, which bounds its cost.
MAX_ACTIVE = 30
# A point is not covered if its weight is this many times the estimate, for each unit of distance.
# Behind a flat boundary the largest weight is about 2.5 times that.
UNCOVERED = 10.0
# The most optimisations in all, and the most in a row that find no new design point.
MAX_OPTIMISATIONS, MAX_IDLE = 200, 6
# The distance that is explored if no design point is known. It is that of a probability of 1e-9.
DEFAULT_DISTANCE = 6.0


def _step(point: Trials, probes: Trials) -> tuple[Array, Array, float] | None:
    """Step to the optimum of the linearised problem (Rackwitz and Fiessler, 1978).

    Returns the step, the length of the least margin's gradient, and the log density that is
    predicted after the step. Returns None if no margin has a gradient.
    """
    own = np.argsort(point.margins[0])[:MAX_ACTIVE]
    grad, margins = (probes.logp - point.logp) / WIDTH, point.margins[0, own]
    jacobian = (probes.margins - point.margins)[:, own].T / WIDTH
    sizes = np.linalg.norm(jacobian, axis=1)
    if not (np.isfinite(grad).all() and np.isfinite(sizes).all() and sizes.any()):
        return None
    normals = jacobian[sizes > 0] / sizes[sizes > 0, None]
    shortfalls = -margins[sizes > 0] / sizes[sizes > 0] - normals @ grad
    root = np.linalg.cholesky(normals @ normals.T + 1e-6 * np.eye(len(normals)))
    step = grad + nnls(root.T, np.linalg.solve(root, shortfalls))[0] @ normals
    step *= min(1, MAX_STEP_LENGTH / (np.linalg.norm(step) + 1e-300))
    return step, sizes[:1], float(point.logp[0] + step @ grad - step @ step / 2)


def design_point(evaluate: Callable[[Array], Trials], start: Trials) -> Trials | None:
    """Find the most probable point of the event near `start`, or None if the margins are flat.

    The point only shapes a proposal, so a rough one serves.
    """
    point, identity = start, np.eye(start.z.shape[1])
    for count in range(MAX_STEPS):
        if (found := _step(point, evaluate(point.z + WIDTH * identity))) is None:
            return point if count else None
        step, (size,), predicted = found
        new = evaluate(point.z + step)
        if new.logp[0] < predicted - 1:  # the density is steeper here than a standard normal
            new, predicted = evaluate(point.z + step / 2), np.inf
        if new.logp[0] == -np.inf:
            return point
        point, linear = new, abs(new.logp[0] - predicted) < ARRIVED
        if np.linalg.norm(step) < ARRIVED or (linear and abs(new.least[0]) < 1e-3 * ARRIVED * size):
            break
    return point


@dataclass(frozen=True)
class DesignPointMixture:
    """Standard normals at the design points, each weighted by the density there."""

    points: Trials

    @property
    def weights(self) -> Array:
        return normalised(self.points.logp)

    @property
    def log_mass(self) -> float:
        """The event's log mass if the density is standard normal and each boundary is flat."""
        z = self.points.z
        squares = (z**2).sum(1)
        log_ratios = self.points.logp + squares / 2 + z.shape[1] * np.log(2 * np.pi) / 2
        return float(logsumexp(log_ratios + log_ndtr(-np.sqrt(squares))))

    def has(self, point: Trials) -> bool:
        return bool(cdist(point.z, self.points.z).min() < 2 * ARRIVED)

    def draw(self, n: int, rng: Generator) -> Array:
        means = self.points.z[rng.choice(len(self.weights), n, p=self.weights)]
        return means + rng.standard_normal(means.shape)

    def log_density(self, x: Array) -> Array:
        terms = -cdist(x, self.points.z, "sqeuclidean") / 2
        return logsumexp(terms, 1, self.weights) - x.shape[1] * np.log(2 * np.pi) / 2


@dataclass
class DesignPointSearch:
    """Finds design points from those points of the event that the known ones do not cover."""

    event: Event
    normals: DesignPointMixture | None = None
    optimisations: int = 0

    @property
    def unfinished(self) -> bool:
        return self.optimisations == MAX_OPTIMISATIONS

    def excess(self, points: Trials, log_mass: float) -> Array:
        """Return the log of each point's weight over the largest that a covered point may have."""
        assert self.normals is not None
        allowed = np.log(UNCOVERED * max(np.linalg.norm(self.normals.points.z[0]), 1))
        return points.in_event - self.normals.log_density(points.z) - log_mass - allowed

    def extend(self, points: Trials, log_mass: float) -> bool:
        """Return whether a new design point was found. `log_mass` is roughly that of the event."""
        points, idle, before = points.take(points.least > 0), 0, self.normals
        while len(points.z) and idle < MAX_IDLE and not self.unfinished:
            excess = points.logp if self.normals is None else self.excess(points, log_mass)
            if self.normals is not None and excess.max() < 0:
                break
            start = np.arange(len(excess)) == excess.argmax()
            found = design_point(self.event.at, points.take(start))
            points, idle, self.optimisations = points.take(~start), idle + 1, self.optimisations + 1
            if found is not None and not (self.normals and self.normals.has(found)):
                known = [self.normals.points] if self.normals else []
                self.normals, idle = DesignPointMixture(Trials.join([*known, found])), 0
        return self.normals is not before

    def explore(self, n: int, log_mass: float, rng: Generator) -> Trials:
        """Search from `n` draws that are stretched out to the event's distance, and return them.

        Subset simulation follows the margin, so it never reaches a region where that rises late.
        """
        known = self.normals.points.z if self.normals else np.full((1, 1), DEFAULT_DISTANCE)
        distance = np.linalg.norm(known, axis=1).min()
        trials = self.event.at(self.event.sample(n, rng) * max(distance / 2, 1.5))
        self.extend(trials, log_mass)
        return trials
