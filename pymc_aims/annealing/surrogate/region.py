"""One mode's surrogate, in a ball that takes the shape of the mode."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.context import Context
from pymc_aims.annealing.adaptive.level import sample_level
from pymc_aims.annealing.adaptive.state import Adaptation
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.annealing.surrogate.failures import Failures
from pymc_aims.annealing.surrogate.regression import Regression
from pymc_aims.annealing.target import FunctionTarget, Target
from pymc_aims.base.arrays import Array, log_sum_exp, normalised
from pymc_aims.reference.mixture import Mixture, triangular_whitenings

MARGIN = 3.5  # standard deviations by which the ball reaches past the typical radius
REACH = 3.0  # radii, within which points are fitted
MAX_FITTED = 1000  # points; the cost of a fit is cubic
ABYSS = 1e12  # a depth from which a point counts as failed
GUESSING, WARINESS = 1.5, 4.0  # an error in nats, and how many times its excess is taken off
CLIFF = 50.0  # knees: a point so far below where it was expected is a failure in all but name
EDGE, BLUR = 2.0, 0.3  # log odds of failure that are in doubt, and the sds that are looked past it
HEAT = 0.6  # the power of the likelihood where batches go, so that they reach into the tails
TAILS = 0.3  # the weight of that hot level in the choice of a batch, beside the posterior's
POOL = 500  # points among which a batch is chosen
BASE_DF, EFFORT, MAX_LEVELS = 5.0, 0.4, 12  # of the annealing that finds those
DEEP = 3.0  # knees, from which a point is too far down to be fitted as it stands
THRESHOLD = 0.3  # of that annealing, which needs no evidence and so takes long steps


def knee(dim: int) -> float:
    """How far below its top a normal's log density has all but 10⁻⁴ of its mass."""
    return dim / 2 + 4 * np.sqrt(dim / 2) + 4


def _normal(u: Array) -> Array:
    """The log density at β = 1, if the ball has the shape of a normal hot level."""
    return -(u**2).sum(1) / (2 * HEAT)


@dataclass(frozen=True)
class Region:
    """The ball is around `centre`, in units of the columns of `root`."""

    centre: Array  # (dim,)
    root: Array  # (dim, dim)
    scales: Array  # of the regression
    error: float = np.inf  # of the last batch's predictions, in nats
    log_mass: float = -np.inf
    hits: int = 1  # climbs that ended here
    widened: float = 1.0  # the radius over that which holds a normal

    @property
    def radius(self) -> float:
        return self.widened * (np.sqrt(len(self.centre)) + MARGIN)

    def standardised(self, x: Array, lattice: Array) -> Array:
        return (np.where(lattice, np.rint(x), x) - self.centre) @ np.linalg.inv(self.root).T

    def distances(self, x: Array, lattice: Array) -> Array:
        """In radii."""
        return np.linalg.norm(self.standardised(x, lattice), axis=1) / self.radius

    def around(self, x: Array, weights: Array, memory: float) -> "Region":
        """With the points' mean and covariance, and a share of the old one.

        The root keeps the axes near the model's own, along which a likelihood tends to bend.
        """
        centre = weights @ x
        moments = ((x - centre).T * weights) @ (x - centre)
        moments = (1 - memory) * moments + memory * self.root @ self.root.T
        spread = np.sqrt(moments.diagonal())
        values, vectors = np.linalg.eigh(moments / spread / spread[:, None])
        root = spread[:, None] * (vectors * np.sqrt(values.clip(1e-14))) @ vectors.T
        return replace(self, centre=centre, root=root)


class Pool(NamedTuple):
    """Points of a region's hot level, and their shares of it and of the level itself."""

    x: Array
    hot: Array
    cold: Array
    log_mass: float


def _tilt(region: Region, target: Target) -> Array:
    """The log prior's slope across the ball, which the likelihood's cancels at a summit."""
    sides = [target.log_prior(region.centre + side * region.root.T) for side in (0.5, -0.5)]
    return np.nan_to_num(sides[0] - sides[1], posinf=0, neginf=0)


@dataclass(frozen=True)
class Surrogate:
    """A region's regression, of how the tilted log likelihood departs from a normal's."""

    region: Region
    target: Target
    top: float
    tilt: Array
    regression: Regression
    failures: Failures
    rows: Array  # the known points that the regression has
    wary: bool = False  # whether it is low wherever the regression only guesses

    @classmethod
    def fitted(
        cls, region: Region, target: Target, known: Points, best: Points, tune: bool = True
    ) -> "Surrogate":
        tilt, bend = _tilt(region, target), knee(target.dim)
        u = region.standardised(known.x, target.lattice)
        top = best.log_like[0] + region.standardised(best.x[0], target.lattice) @ tilt
        depths, distances = (
            top - known.log_like - u @ tilt,
            region.distances(known.x, target.lattice),
        )
        remoteness = (depths - bend).clip(0, ABYSS) + bend * (distances**2 - 1).clip(0)
        rows = np.argsort(np.where(depths < ABYSS, remoteness, 0) + distances)
        rows = rows[distances[rows] < max(REACH, distances.min() * 1.01)][:MAX_FITTED]
        u, depths, remoteness = u[rows], depths[rows], remoteness[rows]
        fits, normal = depths < ABYSS, _normal(u)
        regression = Regression(u[fits], (-depths - normal)[fits], remoteness[fits], region.scales)
        regression = regression.tuned() if tune and fits.any() else regression
        # Deep points are too noisy to hold the surrogate down, so they are taken as bounds.
        deep, failed, floor = np.zeros(len(u), bool), ~fits, DEEP * bend
        while (
            new := fits & ~deep & (depths > floor) & (regression.mean(u) + normal > -bend)
        ).any():
            deep, failed = deep | new, failed | (new & (depths > CLIFF * bend))
            values = (np.where(deep, -floor, -depths) - normal)[~failed]
            noises = np.where(deep, bend / DEEP / np.exp(regression.scales[2]), remoteness)[~failed]
            regression = Regression(u[~failed], values, noises, regression.scales)
        region = replace(region, scales=regression.scales)
        return cls(region, target, top, tilt, regression, Failures.of(u, failed), rows[~failed])

    def log_likelihood(self, x: Array) -> Array:
        """It is −inf outside the ball and where the simulator fails."""
        u, values = self.region.standardised(x, self.target.lattice), np.full(len(x), -np.inf)
        inside = np.flatnonzero(np.linalg.norm(u, axis=1) < self.region.radius)
        for rows in np.array_split(inside, 1 + len(inside) // POOL):
            own = u[rows := rows[self.failures.log_odds(u[rows]) < 0]]
            values[rows] = self.top + self.regression.mean(own) + _normal(own) - own @ self.tilt
            if self.wary:
                values[rows] -= WARINESS * (self.regression.spread(own) - GUESSING).clip(0)
        return values

    def _heights(self, x: Array) -> Array:
        """The tilted log likelihood less the top: the part of the density that is heated."""
        tilts = self.region.standardised(x, self.target.lattice) @ self.tilt
        return self.log_likelihood(x) + tilts - self.top

    def _hot(self, x: Array) -> Array:
        tilts = self.region.standardised(x, self.target.lattice) @ self.tilt
        return self.target.log_prior(x) - tilts + HEAT * self._heights(x)

    def pool(self, rng: Generator) -> Pool:
        """By AIMS's own levels, from a Student-t that fills the ball."""
        region, dim = self.region, self.target.dim
        whitening = triangular_whitenings(region.root[None])
        base = Mixture(np.ones(1), region.centre[None], whitening, BASE_DF)
        meter = Meter(FunctionTarget.of_density(dim, self._hot)).starting_at(base)
        x = np.vstack(
            [base.draw(2 * POOL, rng), region.centre + self.regression.u[:1] @ region.root.T]
        )
        population = Population.of(meter.evaluate(x, rng), np.zeros(len(x)))
        beta, log_mass = 0.0, 0.0
        for _ in range(MAX_LEVELS):
            old, beta = beta, Schedule(THRESHOLD).next_beta(beta, population)
            log_mass += population.log_mean_weight(beta - old)
            context = Context.of(Adaptation(), beta, EFFORT, False, meter, rng)
            population = sample_level(context, population.reweighted(beta - old)).pool.population
            if beta == 1:
                break
        x, counts = np.unique(population.resample(POOL, rng).x, axis=0, return_counts=True)
        cooling = np.log(counts / POOL) + (1 - HEAT) * self._heights(x)
        log_mass += log_sum_exp(cooling) + self.top
        return Pool(x, counts / POOL, normalised(cooling), log_mass)

    def _edge(self, pool: Pool, most: int, rng: Generator) -> tuple[Array, float]:
        """Points on either side of where the simulator begins to fail, and the mass in doubt."""
        x = rng.choice(pool.x, POOL, p=pool.cold)
        x = x + BLUR * rng.standard_normal(x.shape) @ self.region.root.T
        odds = self.failures.log_odds(self.region.standardised(x, self.target.lattice))
        unsure = (np.abs(odds) < EDGE) & (self.target.log_prior(x) > -np.inf)
        return x[unsure][:most], float(unsure.mean())

    def batch(self, pool: Pool, size: int, rng: Generator) -> tuple[Array, float]:
        """The points that most reduce the variance over the pool, and that variance's root now."""
        u = self.region.standardised(pool.x, self.target.lattice)
        covariance, chosen = self.regression.covariance(u), list[int]()
        variances, (edge, unsure) = covariance.diagonal().clip(0), self._edge(pool, size // 2, rng)
        weights = (TAILS * pool.hot + pool.cold) * np.exp(np.sqrt(variances).clip(max=2))
        doubt = float(np.sqrt(pool.cold @ variances + unsure))
        for _ in range(min(size - len(edge), len(u))):
            totals = covariance.diagonal().clip(0) + self.regression.noise
            gains = weights @ covariance**2 / totals
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            column = covariance[chosen[-1]]
            covariance = covariance - np.outer(column, column / totals[chosen[-1]])
        return np.vstack([edge, pool.x[chosen]]), doubt
