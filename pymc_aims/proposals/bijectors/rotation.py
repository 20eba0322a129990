"""Turns mend angles that are stored as logits, so that a mode on the seam is whole again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array

NEAR = 5.0  # standard deviations from a seam, within which some mass may lie across it
EDGE = 1e-15  # of a share; keeps its logit finite


def _log_slope(x: Array) -> Array:
    return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True)
class Turn:
    """Each column's share of its interval is shifted, modulo one."""

    columns: Array
    shifts: Array

    @property
    def parameters(self) -> float:
        return 1.0 * len(self.columns)

    def _turned(self, x: Array, way: float) -> Array:
        out, shares = x.copy(), (expit(x[:, self.columns]) + way * self.shifts) % 1
        out[:, self.columns] = logit(shares.clip(EDGE, 1 - EDGE))
        return out

    def forward(self, x: Array) -> tuple[Array, Array]:
        z = self._turned(x, 1.0)
        return z, (_log_slope(x[:, self.columns]) - _log_slope(z[:, self.columns])).sum(1)

    def inverse(self, z: Array) -> Array:
        return self._turned(z, -1.0)

    def pullback(self, x: Array, gradient: Array) -> Array:
        own, turned, out = (
            x[:, self.columns],
            self._turned(x, 1.0)[:, self.columns],
            gradient.copy(),
        )
        by_share = (gradient[:, self.columns] + np.tanh(own / 2)) * np.exp(-_log_slope(own))
        out[:, self.columns] = by_share * np.exp(_log_slope(turned)) - np.tanh(turned / 2)
        return out


def fit_turn(sample: WeightedSample, angles: Sequence[int]) -> Turn | None:
    """It puts the seam of each angle opposite to its points. None if they keep away from it."""
    columns = np.array(angles, int)
    means = sample.weights @ np.exp(2j * np.pi * expit(sample.x[:, columns]))
    near = np.abs(np.angle(means)) < NEAR * np.sqrt(-2 * np.log(np.abs(means).clip(1e-9, 1)))
    return Turn(columns[near], 0.5 - np.angle(means[near]) / (2 * np.pi)) if near.any() else None
