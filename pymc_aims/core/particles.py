"""Evaluated points, and weighted populations of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.mixing import shifted
from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array, effective_size, log_sum_exp, normalised, systematic

WEIGHTLESS = 1e-4  # of the mean weight: points below it are dropped
POINTS_PER_DRAW = 2.5  # for each effective draw; more add time to a fit, and no skill
SPARE_POINTS = 200  # beyond those, for small populations


@dataclass(frozen=True)
class Points:
    """Points `x` (n, dim) with their densities (n,). A point keeps the values it was born with."""

    x: Array
    log_prior: Array
    log_like: Array
    log_offset: Array  # log of the path's start over the prior: zero on the paper's path

    @classmethod
    def of(cls, x: Array, log_prior: Array, log_like: Array) -> "Points":
        """On the path from the prior."""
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
        """What β multiplies. On the path from the prior it is the log likelihood."""
        return self.log_like - self.log_offset

    def log_target(self, beta: float) -> Array:
        """The unnormalised log density of the level at `beta` > 0."""
        if beta == 1:
            return self.log_prior + self.log_like
        return self.log_start + beta * self.log_ratio

    def features(self) -> Array:
        """The coordinates and the two densities, (n, dim + 2): what mixing is judged on."""
        return np.column_stack([self.x, self.log_ratio, self.log_start])

    def updated(self, accepted: Array, proposed: "Points") -> "Points":
        """These points, with the `accepted` rows taken from `proposed`."""
        pairs = zip(vars(proposed).values(), vars(self).values(), strict=True)
        return Points(*(np.where(accepted, new.T, old.T).T for new, old in pairs))


class Labels(NamedTuple):
    """The mixture component (n,) that last held each point. The next fit starts from there."""

    plain: Array  # in the fit without warps
    transformed: Array

    def take(self, rows: Array) -> "Labels":
        return Labels(self.plain[rows], self.transformed[rows])


@dataclass(frozen=True)
class Particles:
    """Weighted points, whose effective sample size is `size`."""

    points: Points
    log_weights: Array
    size: float
    labels: Labels

    @classmethod
    def of(cls, points: Points, log_weights: Array, size: float | None = None) -> "Particles":
        """Unlabelled points; independent ones, unless `size` says otherwise."""
        size = effective_size(normalised(log_weights)) if size is None else size
        return cls(points, log_weights, size, Labels(*np.zeros((2, len(points)), dtype=np.int64)))

    @classmethod
    def of_states(cls, states: Points, size: float) -> "Particles":
        """The states of Markov chains, in order, with repeats counted as weight."""
        moved = np.flatnonzero(np.r_[True, (states.x[1:] != states.x[:-1]).any(1)])
        repeats = np.diff(moved, append=len(states))
        return cls.of(states[moved], np.log(repeats), min(size, effective_size(repeats * 1.0)))

    @classmethod
    def pooled(cls, particle_sets: Sequence["Particles | None"]) -> "Particles":
        """Populations of one level, each weighted by its effective size."""
        parts = [part for part in particle_sets if part is not None]
        if len(parts) == 1:
            return parts[0]
        return cls(
            Points.join([part.points for part in parts]),
            np.concatenate([np.log(part.weights * part.size + 1e-300) for part in parts]),
            sum(part.size for part in parts),
            Labels(*np.concatenate([part.labels for part in parts], axis=1)),
        )

    @cached_property
    def weights(self) -> Array:
        return normalised(self.log_weights)

    @property
    def sample(self) -> WeightedSample:
        return WeightedSample(self.points.x, self.weights, self.size)

    def pruned(self) -> "Particles":
        keep = self.weights > WEIGHTLESS / len(self.weights)
        return Particles(
            self.points[keep], self.log_weights[keep], self.size, self.labels.take(keep)
        )

    def thinned(self, rng: Generator) -> "Particles":
        """As good a sample on fewer points: the light ones are resampled."""
        count = int(POINTS_PER_DRAW * self.size) + SPARE_POINTS
        if len(self.points) <= count:
            return self
        rows, repeats = np.unique(systematic(self.weights, count, rng.random()), return_counts=True)
        size = min(self.size, effective_size(repeats * 1.0))
        return Particles(self.points[rows], np.log(repeats), size, self.labels.take(rows))

    def log_mean_weight(self, step: float) -> float:
        """The log of the ratio of the evidences at β + `step` and at β."""
        tilted = self.log_weights + step * self.points.log_ratio
        return log_sum_exp(tilted) - log_sum_exp(self.log_weights)

    def reweighted(self, step: float) -> "Particles":
        """The anchors for the level at β + `step`."""
        log_ratio = self.points.log_ratio
        log_weights = self.log_weights + step * (log_ratio - log_ratio.max())
        loss = effective_size(normalised(log_weights)) / effective_size(self.weights)
        return replace(self, log_weights=log_weights, size=max(self.size * loss, 1.0)).pruned()

    def differs(self, other: "Particles", rng: Generator) -> bool:
        """Whether the two are not of one distribution, as far as their means tell."""
        first, second = (each.thinned(rng) for each in (self, other))
        return shifted(*(each.sample.moved(each.points.features()) for each in (first, second)))

    def resample(self, n: int, rng: Generator) -> Points:
        """`n` equally weighted points, in random order."""
        return self.points[rng.permutation(systematic(self.weights, n, rng.random()))]
