"""The design of a run under a budget: its evaluations, and the regions that they have shown."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.search.modes import MAJOR, Modes
from pymc_aims.annealing.surrogate.region import HEAT, Region, Surrogate, knee
from pymc_aims.annealing.target import Target
from pymc_aims.base.arrays import Array, robust_spread

SAME = 0.3  # radii of each of two regions, within which their centres are one
CERTAINTY = 10.0  # climbs for each mode; one that draws a quarter of them is then seldom missed

# The owners of points that no region chose: prior draws, those on a line to a summit, a climb's
# steps and its differences, and the candidates of the last test.
PRIOR, LINE, PATH, PROBE, TEST = range(-5, 0)
# Marks of a prior draw: a valley does or does not lie between it and a summit, or it was climbed.
FRESH, APART, JOINED, CLIMBED = range(4)


@dataclass(frozen=True)
class Design:
    """Every evaluation, and what has been made of them."""

    points: Points
    owners: Array  # (n,): the region that chose each
    marks: Array  # (n,)
    regions: tuple[Region, ...] = ()

    @classmethod
    def none(cls, dim: int) -> "Design":
        return cls(Points.of(np.empty((0, dim)), np.empty(0), np.empty(0)), *np.empty((2, 0), int))

    def plus(self, new: Points, owner: int) -> "Design":
        return replace(
            self,
            points=Points.join([self.points, new]),
            owners=np.r_[self.owners, np.full(len(new), owner)],
            marks=np.r_[self.marks, np.full(len(new), FRESH)],
        )

    def with_region(self, k: int, region: Region) -> "Design":
        return replace(self, regions=(*self.regions[:k], region, *self.regions[k + 1 :]))

    def merged(self, k: int, lattice: Array) -> "Design":
        """Without region k, if it has turned out to hold the same mode as another."""
        own = self.regions[k]
        for j, other in enumerate(self.regions):
            pairs = (own, other), (other, own)
            if j != k and all(a.distances(b.centre[None], lattice) < SAME for a, b in pairs):
                surer = min(own, other, key=lambda each: each.error)
                regions = self.with_region(j, replace(surer, hits=own.hits + other.hits)).regions
                owners = np.where(self.owners == k, j, self.owners)
                return replace(
                    self, owners=owners - (owners > k), regions=regions[:k] + regions[k + 1 :]
                )
        return self

    def marked(self, rows: Array | int, marks: Array | int) -> "Design":
        (all_marks := self.marks.copy())[rows] = marks
        return replace(self, marks=all_marks)

    @property
    def climbs(self) -> int:
        return int((self.marks == CLIMBED).sum())

    @property
    def climb_cost(self) -> float:
        return 1 + np.isin(self.owners, [PROBE, PATH]).sum() / self.climbs

    @property
    def spread(self) -> Array:
        return robust_spread(self.points.x[self.owners == PRIOR])

    def population(self) -> Population:
        """Every point, so that the chain keeps them. Only the prior draws have weight."""
        return Population.of(self.points, np.where(self.owners == PRIOR, 0.0, -np.inf))

    def reopened(self) -> "Design":
        """With the test's candidates free to be fitted."""
        return replace(self, owners=np.where(self.owners == TEST, PATH, self.owners))

    def best(self, k: int) -> Points:
        """The points of a region, the highest first."""
        own = self.points[(self.owners == k) & (self.points.log_like > -np.inf)]
        return own[np.argsort(-own.log_target(1.0))]

    @property
    def major(self) -> list[int]:
        """The regions that may have mass, for all that their errors allow."""
        masses, errors = np.reshape([(r.log_mass, r.error) for r in self.regions], (-1, 2)).T
        least = (masses - errors.clip(max=MAJOR)).max(initial=-np.inf) - MAJOR
        return np.flatnonzero(masses + errors.clip(max=MAJOR) >= least).tolist()

    def surrogate(self, k: int, target: Target, tune: bool = True) -> Surrogate:
        """Points outside its ball that another region holds are left to that one."""
        distances = np.array(
            [each.distances(self.points.x, target.lattice) for each in self.regions]
        )
        own = (distances[k] < 1) | (distances.min(0) > 1)
        rows = np.flatnonzero(own & ~np.isin(self.owners, [PROBE, TEST]) | (self.owners == k))
        found = Surrogate.fitted(self.regions[k], target, self.points[rows], self.best(k)[:1], tune)
        return replace(found, rows=rows[found.rows])

    def modes(self, dim: int) -> Modes:
        """The summits, at which a climb may stop."""
        modes = Modes.none(dim)
        for k, region in enumerate(self.regions):
            top, axes = self.best(k)[:1], np.sqrt(HEAT) * region.root[None]
            level = 0 * top.x
            modes = modes.joined(
                Modes(top.x, axes, level, level, top.log_prior, top.log_like, np.ones(1))
            )
        return modes

    def leads(self, mark: int) -> Array:
        """The prior draws that have this mark, those first that may well lead to a new mode.

        They are in turn far from any higher draw, and high for their distance from the regions.
        """
        rows = np.flatnonzero((self.owners == PRIOR) & (self.points.log_like > -np.inf))
        rows = rows[np.argsort(-self.points[rows].log_target(1.0))]
        x, heights = self.points.x[rows], self.points[rows].log_target(1.0)
        dim = x.shape[1]
        if len(rows) and self.regions:
            gaps = cdist(*[x / self.spread] * 2) + np.triu(np.full((len(x),) * 2, np.inf))
            lonely = np.argsort(-gaps.min(1) / np.sqrt(1 + np.arange(len(x))))
            radii = [each.distances(x, np.zeros(dim, bool)) * each.radius for each in self.regions]
            depths = self.points.log_target(1.0).max() - heights + knee(dim)
            high = np.argsort(depths / (np.min(radii, axis=0) ** 2 / (2 * HEAT) + knee(dim)))
            rows = rows[list(dict.fromkeys(np.column_stack([lonely, high]).ravel()))]
        return rows[self.marks[rows] == mark]

    @property
    def unseen(self) -> float:
        """How many more climbs should end on the known summits before one believes them all."""
        hits = [self.regions[k].hits for k in self.major]
        return len(hits) * (math.log(max(len(hits), 1)) + CERTAINTY) - sum(hits)
