"""An event under a density, in coordinates where that density is roughly standard normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_aims.annealing.rare.scores import Scores
from pymc_aims.base.arrays import Array, or_impossible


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
    function: Callable[[Array], tuple[Array, Array]]  # the log density and the margins at points
    scores: Scores
    draws: Array  # (n, dim) scores that follow the density
    normalised: bool
    evaluations: int = 0
    undefined: int = 0  # of those, where the density is positive and a margin is NaN

    @property
    def dim(self) -> int:
        return self.draws.shape[1]

    def at(self, z: Array) -> Trials:
        x, log_det = self.scores.inverse(z)
        heights, margins = self.function(x)
        heights = or_impossible(heights + log_det)
        self.evaluations += len(z)
        self.undefined += int((np.isnan(margins).any(1) & (heights > -np.inf)).sum())
        return Trials(z, heights, margins)
