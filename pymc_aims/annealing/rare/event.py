"""An event under a density, in coordinates where that density is roughly standard normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_aims.base.arrays import Array, or_impossible

PER_DIM = 10  # draws for each dimension, with fewer of which their correlations are shrunk away


class Trials(NamedTuple):
    """Points `z` (n, dim), with their log density (n,) there and their margins (n, k)."""

    z: Array
    heights: Array
    margins: Array

    @property
    def least(self) -> Array:
        """A margin that is undefined does not fail."""
        return np.where(
            self.heights > -np.inf, np.nan_to_num(self.margins, nan=-np.inf).min(1), -np.inf
        )

    @property
    def in_event(self) -> Array:
        """The log density, and −inf outside the event."""
        return np.where(self.least > 0, self.heights, -np.inf)

    def take(self, rows: Array) -> "Trials":
        return Trials(*(each[rows] for each in self))

    @classmethod
    def join(cls, parts: "list[Trials]") -> "Trials":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class Event:
    """`function` gives the log density and the margins at points x = `centre` + z `root`ᵀ."""

    function: Callable[[Array], tuple[Array, Array]]
    draws: Array  # (n, dim) values of z that follow the density
    centre: Array
    root: Array
    normalised: bool
    lattice: Array  # (dim,) marks the integers
    evaluations: int = 0
    undefined: int = 0  # of those, where the density is positive and a margin is NaN

    @classmethod
    def of(
        cls, function: Callable[[Array], tuple[Array, Array]], x: Array, normalised: bool, lattice: Array
    ) -> "Event":
        n, dim = x.shape
        covariance = np.atleast_2d(np.cov(x.T))
        own = np.diag(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        shrinkage = 1e-9 + np.clip(PER_DIM * dim / n - 1, 0, 1)
        root = np.linalg.cholesky(covariance + shrinkage * (own - covariance))
        return cls(
            function, np.linalg.solve(root, (x - x.mean(0)).T).T, x.mean(0), root, normalised, lattice
        )

    @property
    def dim(self) -> int:
        return len(self.centre)

    def at(self, z: Array) -> Trials:
        heights, margins = self.function(self.centre + z @ self.root.T)
        heights = or_impossible(heights) + np.log(self.root.diagonal()).sum()
        self.evaluations += len(z)
        self.undefined += int((np.isnan(margins).any(1) & (heights > -np.inf)).sum())
        return Trials(z, heights, margins)
