"""Rotate angles so that the two ends of their interval do not cut a mode in two.

PyMC represents a bounded variable by the logit of its *fraction*, which is its relative position in
its interval. For an angle, the two ends of the interval are the same direction, called the *seam*.
A mode on the seam then appears as two modes, at very low and very high logits. Adding a constant to
the fraction, modulo one, moves the seam away from the mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_aims.core.sample import WeightedSample
from pymc_aims.utils.arrays import Array

# An angle is rotated if its mean is within this many circular standard deviations of the seam,
# since some of its mass may then lie on the other side.
MAX_SEAM_DISTANCE = 5.0
# A fraction is kept this far from 0 and 1, so that its logit is finite.
MIN_FRACTION = 1e-15


def _log_expit_derivative(x: Array) -> Array:
    """Return log expit'(x) without overflow. The derivative of the result is −tanh(x/2)."""
    return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True)
class Rotation:
    """The bijector z = logit((expit(x) + shift) mod 1), applied to each of the `columns`."""

    columns: Array
    shifts: Array  # The rotation of each column, as a fraction of a full turn.

    @property
    def parameters(self) -> float:
        """The number of fitted parameters, which is one shift for each angle."""
        return float(len(self.columns))

    def _rotate(self, x: Array, sign: float) -> Array:
        """Return the points (n, dim) rotated forwards if `sign` is 1, or backwards if it is −1."""
        fractions = (expit(x[:, self.columns]) + sign * self.shifts) % 1
        rotated = x.copy()
        rotated[:, self.columns] = logit(fractions.clip(MIN_FRACTION, 1 - MIN_FRACTION))
        return rotated

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z (n, dim) and log |det dz/dx| (n,)."""
        z = self._rotate(x, 1.0)
        x_angles, z_angles = x[:, self.columns], z[:, self.columns]
        return z, (_log_expit_derivative(x_angles) - _log_expit_derivative(z_angles)).sum(1)

    def inverse(self, z: Array) -> Array:
        """Return x (n, dim)."""
        return self._rotate(z, -1.0)

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` (n, dim) of log p(x) to the gradient of log p(z)."""
        x_angles = x[:, self.columns]
        z_angles = self._rotate(x, 1.0)[:, self.columns]
        # Change variables to the fraction, where a rotation leaves the gradient as it is, and then
        # to the new logit. The tanh terms are the derivatives of the two log Jacobians.
        without_jacobian = gradient[:, self.columns] + np.tanh(x_angles / 2)
        grad_fraction = without_jacobian * np.exp(-_log_expit_derivative(x_angles))
        fraction_per_z = np.exp(_log_expit_derivative(z_angles))
        grad_z = gradient.copy()
        grad_z[:, self.columns] = grad_fraction * fraction_per_z - np.tanh(z_angles / 2)
        return grad_z


def fit_rotation(sample: WeightedSample, angles: Sequence[int]) -> Rotation | None:
    """Return a rotation that puts the seam of each angle opposite its circular mean.

    `angles` lists the columns that are angles. Only those with points near the seam are rotated,
    and the result is None if there are no such angles.
    """
    columns = np.array(angles, int)
    resultants = sample.weights @ np.exp(2j * np.pi * expit(sample.x[:, columns]))
    circular_means = np.angle(resultants)  # These are in radians, and the seam is at zero.
    circular_sds = np.sqrt(-2 * np.log(np.abs(resultants).clip(1e-9, 1)))
    near_seam = np.abs(circular_means) < MAX_SEAM_DISTANCE * circular_sds
    if not near_seam.any():
        return None
    return Rotation(columns[near_seam], 0.5 - circular_means[near_seam] / (2 * np.pi))
