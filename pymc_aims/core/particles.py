"""Points with their log densities, and the weighted sets of them that represent a level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.mixing import means_differ
from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import (
    Array,
    effective_size,
    log_sum_exp,
    normalised_weights,
    systematic_resample,
)

# Pruning drops the particles whose weight is below this share of the mean weight.
MIN_RELATIVE_WEIGHT = 1e-4
# Thinning keeps this many points per unit of ESS. More would slow a fit without improving it.
POINTS_PER_EFFECTIVE_DRAW = 2.5
# Thinning keeps this many points in addition, so that small sets of particles stay whole.
EXTRA_THINNED_POINTS = 200


@dataclass(frozen=True)
class Points:
    """Points `x` (n, dim), with their log densities (n,).

    The densities are computed once and travel with the point. A simulated likelihood therefore
    keeps the value that was first simulated.
    """

    x: Array
    log_prior: Array
    log_like: Array
    # log(start / prior), where start is the path's first density. It is zero on the paper's path.
    log_offset: Array

    @classmethod
    def of(cls, x: Array, log_prior: Array, log_like: Array) -> "Points":
        """Return points on the path that starts at the prior, where the offsets are zero."""
        return cls(x, log_prior, log_like, np.zeros(len(x)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Points":
        if isinstance(rows, slice):
            return Points(*(array[rows] for array in vars(self).values()))
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        return Points(*[array.take(rows, 0) for array in vars(self).values()])

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        """Return the concatenation of several sets of points."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*[vars(part).values() for part in parts], strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def log_start(self) -> Array:
        """The log density of the path's start."""
        return self.log_prior + self.log_offset

    @property
    def log_ratio(self) -> Array:
        """log(posterior / start), which β multiplies. From the prior, it is the log likelihood."""
        return self.log_like - self.log_offset

    def log_target(self, beta: float) -> Array:
        """Return the unnormalised log density of the level at `beta` > 0 (equation 6)."""
        if beta == 1:
            return self.log_prior + self.log_like
        return self.log_start + beta * self.log_ratio

    def features(self) -> Array:
        """Return the quantities (n, dim + 2) on which mixing is judged: x and two log densities."""
        return np.column_stack([self.x, self.log_ratio, self.log_start])

    def updated(self, accepted: Array, proposed: "Points") -> "Points":
        """Return these points, with the rows in the mask `accepted` taken from `proposed`."""
        pairs = zip(vars(proposed).values(), vars(self).values(), strict=True)
        return Points(*(np.where(accepted, new.T, old.T).T for new, old in pairs))


class Labels(NamedTuple):
    """The component (n,) of the proposal's mixture to which each point was last assigned.

    The next fit of a proposal starts from these assignments.
    """

    # The component in the mixture that is fitted to the points themselves.
    plain: Array
    # The component in the mixture that is fitted after a bijector.
    transformed: Array

    def take(self, rows: Array) -> "Labels":
        return Labels(self.plain[rows], self.transformed[rows])


@dataclass(frozen=True)
class Particles:
    """Weighted points that represent one level.

    The `log_weights` (n,) need not be normalised. If the points are correlated, `ess` is lower than
    the ESS of the weights alone, which equation 20 gives.
    """

    points: Points
    log_weights: Array
    ess: float
    labels: Labels

    @classmethod
    def of(cls, points: Points, log_weights: Array, size: float | None = None) -> "Particles":
        """Return particles without labels. Their ESS `size` defaults to that of the weights."""
        size = effective_size(normalised_weights(log_weights)) if size is None else size
        return cls(points, log_weights, size, Labels(*np.zeros((2, len(points)), dtype=np.int64)))

    @classmethod
    def from_mcmc_states(cls, states: Points, size: float) -> "Particles":
        """Return particles from consecutive MCMC states, whose ESS is `size`.

        A run of repeated states becomes one particle, with the length of the run as its weight.
        """
        run_starts = np.flatnonzero(np.r_[True, (states.x[1:] != states.x[:-1]).any(1)])
        repeats = np.diff(run_starts, append=len(states))
        return cls.of(states[run_starts], np.log(repeats), min(size, effective_size(repeats * 1.0)))

    @classmethod
    def pooled(cls, particle_sets: Sequence["Particles | None"]) -> "Particles":
        """Merge sets of particles of one level, weighting each set by its ESS. None is skipped."""
        parts = [part for part in particle_sets if part is not None]
        if len(parts) == 1:
            return parts[0]
        return cls(
            Points.join([part.points for part in parts]),
            np.concatenate([np.log(part.weights * part.ess + 1e-300) for part in parts]),
            sum(part.ess for part in parts),
            Labels(*np.concatenate([part.labels for part in parts], axis=1)),
        )

    @cached_property
    def weights(self) -> Array:
        """The weights (n,), normalised to sum to one."""
        return normalised_weights(self.log_weights)

    @property
    def sample(self) -> WeightedSample:
        """The coordinates and the weights, without the densities."""
        return WeightedSample(self.points.x, self.weights, self.ess)

    def pruned(self) -> "Particles":
        """Return the particles without those of negligible weight."""
        keep = self.weights > MIN_RELATIVE_WEIGHT / len(self.weights)
        return Particles(
            self.points[keep], self.log_weights[keep], self.ess, self.labels.take(keep)
        )

    def thinned(self, rng: Generator) -> "Particles":
        """Return fewer particles with about the same ESS, by systematic resampling."""
        count = int(POINTS_PER_EFFECTIVE_DRAW * self.ess) + EXTRA_THINNED_POINTS
        if len(self.points) <= count:
            return self
        rows, repeats = np.unique(
            systematic_resample(self.weights, count, rng.random()), return_counts=True
        )
        size = min(self.ess, effective_size(repeats * 1.0))
        return Particles(self.points[rows], np.log(repeats), size, self.labels.take(rows))

    def log_mean_weight(self, step: float) -> float:
        """Return the log mean of the weights of equation 9, for an increase of β by `step`.

        This estimates the log ratio of the normalising constants at β + `step` and at β.
        """
        new_log_weights = self.log_weights + step * self.points.log_ratio
        return log_sum_exp(new_log_weights) - log_sum_exp(self.log_weights)

    def reweighted(self, step: float) -> "Particles":
        """Return the anchors for the level at β + `step`, with the weights of equation 9."""
        log_ratio = self.points.log_ratio
        log_weights = self.log_weights + step * (log_ratio - log_ratio.max())
        retained_share = effective_size(normalised_weights(log_weights)) / effective_size(
            self.weights
        )
        return replace(
            self, log_weights=log_weights, ess=max(self.ess * retained_share, 1.0)
        ).pruned()

    def means_differ_from(self, other: "Particles", rng: Generator) -> bool:
        """Return whether the means of the two sets differ by more than Monte Carlo error."""
        first, second = (each.thinned(rng) for each in (self, other))
        return means_differ(
            *(each.sample.with_points(each.points.features()) for each in (first, second))
        )

    def resample(self, n: int, rng: Generator) -> Points:
        """Return `n` equally weighted points, in random order."""
        return self.points[rng.permutation(systematic_resample(self.weights, n, rng.random()))]
