"""Give each local's standard score the shift, width and skew that Laplace's method leaves out."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array

KNEE = 3.0  # a score from which the map is nearly straight, so that its tails stay normal
LEVEL, BEND = 3.155, 0.145  # the hyperbola's terms in 1 and z² − 1, under a standard normal
MAX_TILT, MAX_CHANGE = 0.8, 0.5  # the first keeps the map rising, and the second a fit stable


class Skew(NamedTuple):
    """z becomes `shifts` + `scales` (z + `tilts` (√(z² + KNEE²) − LEVEL)), each of shape (k,)."""

    shifts: Array
    scales: Array
    tilts: Array

    @classmethod
    def none(cls, k: int) -> "Skew":
        return cls(np.zeros(k), np.ones(k), np.zeros(k))

    def __call__(self, z: Array) -> tuple[Array, Array, Array]:
        """The images, the map's slopes, and the slopes of their logarithms."""
        squares = z * z + KNEE**2
        roots = np.sqrt(squares)
        leans = self.tilts / roots
        rises = 1 + leans * z
        images = self.shifts + self.scales * (z + self.tilts * (roots - LEVEL))
        return images, self.scales * rises, KNEE**2 * leans / (squares * rises)

    def improved(self, z: Array, forces: Array) -> "Skew":
        """From the gradients (n, k) of the log ratio of the posterior to a normal, at normal z.

        To first order, moving z by a Hermite polynomial of degree j adds j + 1 times that
        polynomial to the gradient.
        """
        terms = np.stack([np.ones_like(z.T), z.T, z.T**2 - 1], axis=1)
        fitted = np.linalg.solve(terms @ terms.mT, terms @ forces.T[..., None])[..., 0]
        shift, growth, bend = np.nan_to_num(fitted / [1, 2, 3]).clip(-MAX_CHANGE, MAX_CHANGE).T
        tilts = (self.tilts + bend / BEND).clip(-MAX_TILT, MAX_TILT)
        return Skew(self.shifts + self.scales * shift, self.scales * np.exp(growth), tilts)
