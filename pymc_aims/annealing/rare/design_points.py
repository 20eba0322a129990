"""The most probable point of each region of an event, and a proposal around those."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from pymc_aims.annealing.rare.event import Event, Trials
from pymc_aims.base.arrays import Array, normalised

WIDTH = 1e-3  # of a finite difference: wide enough for a solver that gives six digits
MAX_STEPS, LONGEST = 8, 6.0  # of a climb; and the length of one
ARRIVED = 0.3  # standard deviations, within which a step has ended on the boundary
ACTIVE = 30  # margins, the least ones, that a step takes into account


def _step(point: Trials, probes: Trials) -> tuple[Array, Array, float] | None:
    """To the top of the linearised problem (Rackwitz and Fiessler, 1978), which is a projection.

    With it come the margins' slopes, and the log density that is foreseen there.
    """
    own = np.argsort(point.margins[0])[:ACTIVE]
    slopes, margins = (probes.heights - point.heights) / WIDTH, point.margins[0, own]
    jacobian = (probes.margins - point.margins)[:, own].T / WIDTH
    sizes = np.linalg.norm(jacobian, axis=1)
    if not (np.isfinite(slopes).all() and np.isfinite(sizes).all() and sizes.any()):
        return None
    normals = jacobian[sizes > 0] / sizes[sizes > 0, None]
    shortfalls = -margins[sizes > 0] / sizes[sizes > 0] - normals @ slopes
    root = np.linalg.cholesky(normals @ normals.T + 1e-6 * np.eye(len(normals)))
    step = slopes + nnls(root.T, np.linalg.solve(root, shortfalls))[0] @ normals
    step *= min(1, LONGEST / (np.linalg.norm(step) + 1e-300))
    return step, sizes[:1], float(point.heights[0] + step @ slopes - step @ step / 2)


def design_point(event: Event, start: Trials) -> Trials | None:
    """It only shapes a proposal, so a rough one serves. None if the margins have no slope."""
    point = start
    for count in range(MAX_STEPS):
        if (found := _step(point, event.at(point.z + WIDTH * np.eye(event.dim)))) is None:
            return point if count else None
        step, (size,), foreseen = found
        new = event.at(point.z + step)
        if new.heights[0] < foreseen - 1:  # the density is steeper here than a standard normal
            new, foreseen = event.at(point.z + step / 2), np.inf
        if new.heights[0] == -np.inf:
            return point
        point, linear = new, abs(new.heights[0] - foreseen) < ARRIVED
        if np.linalg.norm(step) < ARRIVED or (linear and abs(new.least[0]) < 1e-3 * ARRIVED * size):
            break
    return point


@dataclass(frozen=True)
class Normals:
    """Standard normals at the design points, each weighted by the density there."""

    points: Trials

    @property
    def weights(self) -> Array:
        return normalised(self.points.heights)

    def has(self, point: Trials) -> bool:
        return bool(cdist(point.z, self.points.z).min() < 2 * ARRIVED)

    def draw(self, n: int, rng: Generator) -> Array:
        means = self.points.z[rng.choice(len(self.weights), n, p=self.weights)]
        return means + rng.standard_normal(means.shape)

    def log_density(self, x: Array) -> Array:
        terms = -cdist(x, self.points.z, "sqeuclidean") / 2
        return logsumexp(terms, 1, self.weights) - x.shape[1] * np.log(2 * np.pi) / 2
