"""The surrogate of all regions together, and its test on fresh candidates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.blending import reference_for
from pymc_aims.annealing.adaptive.state import Adaptation
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Points, Population
from pymc_aims.annealing.run import Kernel
from pymc_aims.annealing.state import Chain, Level
from pymc_aims.annealing.surrogate.design import Design
from pymc_aims.annealing.surrogate.region import Surrogate
from pymc_aims.annealing.target import FunctionTarget, Hints, Target
from pymc_aims.base.arrays import Array, effective_size, normalised

EVEN_SHARE = 0.3  # of the candidates go evenly to the regions, whatever their masses
TRIAL_DRAWS = 2000  # before a test; as many as a run has find whatever mass it would
EDGE_SLACK = 0.02  # standard deviations; an edge misplaced by less moves under 1% of the mass
POOL_SIZE = 200.0  # effective draws in a region's pool


class Validation(NamedTuple):
    """What the test showed. `misfit` is the root mean square error in nats, while that is small."""

    correction: float = 0.0  # to the log evidence
    se: float = np.inf
    misfit: float = np.inf
    size: float = 0.0  # effective candidates
    log_z: float = np.nan  # of the surrogate, as far as its mass was found and tested


@dataclass(frozen=True)
class Emulator:
    """Each point takes its value from the region to whose centre it is nearest."""

    exact: Target
    parts: list[Surrogate]

    @classmethod
    def of(cls, design: Design, exact: Target) -> "Emulator":
        return cls(exact, [replace(design.surrogate(k, exact), wary=True) for k in design.major])

    def nearest(self, x: Array) -> Array:
        return np.argmin([each.region.distances(x, self.exact.lattice) for each in self.parts], 0)

    def log_likelihood(self, x: Array) -> Array:
        values, nearest = np.empty(len(x)), self.nearest(x)
        for k, part in enumerate(self.parts):
            values[nearest == k] = part.log_likelihood(x[nearest == k])
        return values

    @property
    def target(self) -> FunctionTarget:
        exact = self.exact
        return FunctionTarget(
            exact.dim,
            exact.draw_prior,
            exact.log_prior,
            self.log_likelihood,
            exact.lattice,
            hints=Hints(layers=exact.hints.layers),
            exact_prior=exact.exact_prior,
            resolution=exact.resolution,
        )

    def _anchors(self, rng: Generator) -> tuple[Population, Population]:
        """Of the posterior; and for a test, hotter ones that are spread more evenly."""
        pools = [part.pool(rng) for part in self.parts]
        masses = normalised(np.array([each.log_mass for each in pools]))
        points = Meter(self.target).evaluate(np.vstack([each.x for each in pools]), rng)

        def population(masses: Array, shares: list[Array]) -> Population:
            weights = np.concatenate([a * b for a, b in zip(masses, shares, strict=True)])
            rows = (points.log_like > -np.inf) & (weights > 0)
            size = min(POOL_SIZE * effective_size(masses), effective_size(weights))
            return Population.of(points[rows], np.log(weights[rows]), size)

        warm = [np.sqrt(each.hot * each.cold) for each in pools]
        even = masses + EVEN_SHARE * masses.mean()
        return population(masses, [each.cold for each in pools]), population(even, warm)

    def _level(self, anchors: Population, kernel: Kernel, draws: int, rng: Generator) -> Level:
        first, unsearched = {"beta": 0.0, "log_mean_weight": np.nan}, Adaptation(explored=True)
        chain = Chain(0, statistics=(first,), population=anchors, kernel_state=unsearched)
        level = kernel.sample_level(chain, anchors, 1.0, draws, Meter(self.target), rng)
        return replace(
            level, statistics=level.statistics | {"beta": 1, "weights_ess": anchors.size}
        )

    def posterior(self, kernel: Kernel, draws: int, rng: Generator) -> Level:
        """An ordinary last level, at no evaluations of the model."""
        return self._level(self._anchors(rng)[0], kernel, draws, rng)

    def _expected(self, points: Points, rng: Generator) -> Points:
        """The surrogate at the points, or just beside one that is on the wrong side of an edge.

        One candidate in a sliver at the edge would otherwise count as a fiftieth of the mass.
        """
        expected = Meter(self.target).evaluate(points.x, rng)
        values, possible = expected.log_like.copy(), points.log_like > -np.inf
        for row in np.flatnonzero(possible != (values > -np.inf)):
            x = points.x[[row]]
            steps = EDGE_SLACK * self.parts[self.nearest(x)[0]].region.root.T
            beside = self.log_likelihood(x + np.vstack([steps, -steps]))
            values[row] = beside.max() if possible[row] else beside.min()
        return replace(expected, log_like=values)

    def test(
        self, size: int, kernel: Kernel, meter: Meter, rng: Generator
    ) -> tuple[Points, Validation]:
        """The candidates go where the draws will, and with heavy tails look past the balls too."""
        anchors, warm = self._anchors(rng)
        trial = self._level(anchors, kernel, TRIAL_DRAWS, rng)
        assert trial.draws is not None
        anchors = Population.pooled([warm, trial.population])
        reference = reference_for(anchors, Meter(self.target), rng).without_start()
        points = meter.evaluate(reference.draw(size, rng), rng)
        expected = self._expected(points, rng)
        ratios = np.array([reference.log_ratios(each, 1.0) for each in (points, expected)])
        if size < 2 or not np.isfinite(ratios).any(1).all():
            return points, Validation()
        real, foreseen = np.exp(ratios - ratios.max())
        gain = real.sum() / foreseen.sum()
        se = np.sqrt(size) * (real - gain * foreseen).std(ddof=1) / real.sum()
        # Twice Hellinger's distance, which also counts what only one of the two allows.
        misfit = 2 * np.sqrt(((np.sqrt(real) - np.sqrt(foreseen)) ** 2).sum() / foreseen.sum())
        effective = effective_size(real)
        # A few candidates understate a skewed error, so it is at least what the misfit implies.
        se = max(se, misfit / np.sqrt(effective))
        return points, Validation(np.log(gain), se, misfit, effective, trial.draws.log_z)
