"""Find the modes under a budget: by lines that show valleys, and by climbs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points
from pymc_aims.annealing.surrogate.climbing import Climb
from pymc_aims.annealing.surrogate.design import (
    APART,
    CLIMBED,
    FRESH,
    JOINED,
    LINE,
    PATH,
    PROBE,
    Design,
)
from pymc_aims.annealing.surrogate.region import HEAT, Region, knee
from pymc_aims.annealing.surrogate.regression import first_scales
from pymc_aims.base.arrays import Array

MAX_REGIONS = 32  # each is fitted again after every climb
STOPS = np.array([0.25, 0.5, 0.75])  # on the line from a lead to a climb
VALLEY = 0.3  # of its rim's own depth: far down, a straight line dips beside any curved ridge
LINES = 4  # leads that are tried at a time
STARS, CALIBRATED = 3, 6.0  # rounds of steps along the axes, until each curvature is so near one
RESCALING = (1 / 9, 400.0)  # of a curvature in one round


@dataclass(frozen=True)
class Searcher:
    """It may bring the number of known points up to `budget`."""

    meter: Meter
    budget: int
    rng: Generator

    def step(self, design: Design, allowed: int, left: int) -> Design | None:
        """Climb from a lead that a valley keeps apart; or else look for one; or else from any."""
        if len(design.regions) >= MAX_REGIONS:
            return None
        climbs, cost = design.climbs, design.climb_cost
        if len(apart := design.leads(APART)) and (cost <= allowed or climbs == 1):
            return self.climb(design, apart[0], int(min(2 * cost, max(allowed, left / 2))))
        fresh = design.leads(FRESH)[: min(LINES, left // len(STOPS))]
        untried = (cost <= allowed or LINE not in design.owners) and not len(apart)
        if untried and len(fresh) and len(design.leads(JOINED)) < LINES * climbs:
            return self.lines(design, fresh)
        if len(joined := design.leads(JOINED)) and design.unseen > 0 and cost <= allowed:
            return self.climb(design, joined[0], min(int(2 * cost), left))
        return None

    def lines(self, design: Design, rows: Array) -> Design:
        """Look for a valley between each lead and the nearest higher point of a climb."""
        leads = design.points[rows]
        ways = design.points[
            (design.owners == PATH) | (design.owners >= 0) | (design.marks == CLIMBED)
        ]
        gaps = np.linalg.norm((leads.x[:, None] - ways.x) / design.spread, axis=2)
        higher = ways.log_target(1.0) > leads.log_target(1.0)[:, None]
        ends = ways[np.where(higher, gaps, np.inf).argmin(1)]
        x = leads.x[:, None] + STOPS[:, None] * (ends.x - leads.x)[:, None]
        new = self.meter.evaluate(x.reshape(-1, x.shape[2]), self.rng)
        heights = np.hstack(
            [each.log_target(1.0).reshape(len(x), -1) for each in (leads, new, ends)]
        )
        before = np.maximum.accumulate(heights, axis=1)
        after = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
        rims = np.minimum(before, after)
        least = 1 + VALLEY * (ways.log_target(1.0).max() - rims).clip(0)
        falls = ((rims - heights > least) & np.isfinite(heights)).any(1)
        return design.marked(rows, np.where(falls, APART, JOINED)).plus(new, LINE)

    def climb(self, design: Design, row: int, allowed: int) -> Design:
        """From a prior draw to a known region, or to a new one."""
        target, spread, modes = (
            self.meter.target,
            design.spread,
            design.modes(self.meter.target.dim),
        )
        climb = Climb(design.points[row : row + 1], spread, self.meter, self.rng)
        arrived, top = climb.run(allowed, modes), climb.top
        design = design.marked(row, CLIMBED).plus(climb.probes, PROBE).plus(climb.path, PATH)
        reached, height = modes.locate(top.x, top.log_target(1.0))[0], top.log_target(1.0)[0]
        for k, region in enumerate(design.regions):
            expected = design.surrogate(k, target, tune=False).log_likelihood(top.x)[0]
            high = height > design.best(k).log_target(1.0)[0] - knee(target.dim)
            if k == reached or (high and abs(expected - top.log_like[0]) < knee(target.dim) / 2):
                return design.with_region(k, replace(region, hits=region.hits + 1))
        if not arrived and (modes.heights > height + knee(target.dim)).any():
            # It was cut short, and its end is a lead that the test of a valley alone can settle.
            row, design = len(design.points), design.plus(top, PATH)
            paid = self.budget - len(design.points) >= len(STOPS)
            return self.lines(design, np.array([row])) if paid else design.marked(row, APART)
        new, axes = self._calibrated(top, climb.axes, self.budget - len(design.points))
        design = design.plus(new, len(design.regions))
        cells = np.diag(spread.clip(min=1))[:, target.lattice]
        root = np.hstack([axes, cells])
        log_mass = height + np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1]
        region = Region(top.x[0], root / np.sqrt(HEAT), first_scales(target.dim), np.inf, log_mass)
        return design.plus(top, len(design.regions)).with_region(len(design.regions), region)

    def _calibrated(self, top: Points, axes: Array, left: int) -> tuple[Points, Array]:
        """A climb's axes are right only along its path. Scale each to a standard deviation."""
        found = top[:0]
        for _ in range(min(STARS, left // (4 * axes.shape[1]))):
            star = self.meter.evaluate(top.x + np.vstack([axes.T, -axes.T]), self.rng)
            falls = (top.log_target(1.0) - star.log_target(1.0)).reshape(2, -1)
            bends = np.where(np.isfinite(falls).all(0), falls.sum(0), 2 * falls.min(0))
            found, axes = Points.join([found, star]), axes / np.sqrt(bends.clip(*RESCALING))
            if (np.abs(np.log(bends.clip(*RESCALING))) < np.log(CALIBRATED)).all():
                break
        return found, axes
