"""The modes found, and their normal approximations at any temperature."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pymc_aims.annealing.state import Notes
from pymc_aims.arrays import Array, normalised
from pymc_aims.reference.mixture import Mixture, lightest_tails, triangular_whitenings

WEIGHTY = 6.0  # log mass below the best mode's, down to which a mode can matter to the result
KEPT = 15.0  # and down to which it is proposed, in case its approximation understates it
EVEN_SHARE = 0.3  # of the proposals go evenly to the weighty modes, whatever their masses now


@dataclass(frozen=True)
class Modes:
    """Around mode k, x = `x[k]` + `axes[k]` @ z makes the log posterior −|z|²/2 plus a constant.

    The axes are turned so that the log prior is Σ `slopes` z − `curvatures` z²/2 plus a constant.
    The likelihood is the difference, so every level's density has a quadratic expansion too.
    """

    x: Array  # (modes, dim)
    axes: Array  # (modes, dim, dim)
    slopes: Array  # (modes, dim)
    curvatures: Array  # (modes, dim)
    log_prior: Array  # (modes,)
    log_like: Array
    hits: Array  # how many climbs ended there

    @classmethod
    def from_notes(cls, notes: Notes, dim: int) -> "Modes":
        shapes = [(0, dim), (0, dim, dim), (0, dim), (0, dim), (0,), (0,), (0,)]
        pairs = zip(fields(cls), shapes, strict=True)
        return cls(*(notes.get(f"modes.{f.name}", np.empty(shape)) for f, shape in pairs))

    def to_notes(self) -> Notes:
        return {f"modes.{f.name}": getattr(self, f.name) for f in fields(self)}

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Modes":
        return Modes(*(array[rows] for array in self.to_notes().values()))

    def joined(self, other: "Modes") -> "Modes":
        pairs = zip(self.to_notes().values(), other.to_notes().values(), strict=True)
        return Modes(*map(np.concatenate, pairs))

    def best(self, count: int, within: float = np.inf) -> "Modes":
        """The heaviest modes: at most `count`, and `within` this log mass of the first."""
        rows = np.argsort(-self.log_masses)[:count]
        rows = rows[self.log_masses[rows] >= self.log_masses.max(initial=-np.inf) - within]
        return self[rows]

    def hit(self, mode: int) -> "Modes":
        """The modes after one more climb has ended on `mode`."""
        counted = replace(self, hits=self.hits + (np.arange(len(self)) == mode))
        counted.__dict__.update(log_masses=self.log_masses, _whitenings=self._whitenings)
        return counted

    @cached_property
    def log_masses(self) -> Array:
        """Laplace's estimate of each mode's part of the evidence."""
        volume = np.linalg.slogdet(self.axes)[1] + self.x.shape[1] / 2 * np.log(2 * np.pi)
        return self.log_prior + self.log_like + volume

    @property
    def weighty(self) -> Array:
        return self.log_masses > self.log_masses.max(initial=-np.inf) - WEIGHTY

    @cached_property
    def _whitenings(self) -> Array:
        return np.linalg.inv(self.axes)

    def locate(self, x: Array, heights: Array | None = None) -> Array:
        """The mode on whose top each point lies, or −1.

        A point whose log posterior is given may lie lower, if the approximation predicts that.
        """
        if not len(self):
            return np.full(len(x), -1)
        distances = (((x - self.x[:, None]) @ self._whitenings.mT) ** 2).sum(2)
        near = distances < 1
        if heights is not None:
            drops = (self.log_prior + self.log_like)[:, None] - heights
            near |= (distances < 4 + x.shape[1]) & (np.abs(2 * drops - distances) < 0.2 * distances)
        return np.where(near.any(0), np.where(near, distances, np.inf).argmin(0), -1)

    def at(self, beta: float) -> Mixture | None:
        """The approximations of the level at `beta`, weighted by their masses there."""
        if not len(self):
            return None
        modes = self.best(len(self), KEPT)
        precisions = beta + (1 - beta) * np.maximum(modes.curvatures, 0)
        shifts = (1 - beta) * modes.slopes / precisions
        log_masses = modes.log_masses - (1 - beta) * modes.log_like
        log_masses = log_masses + (precisions * shifts**2 - np.log(precisions)).sum(1) / 2
        roots = modes.axes / np.sqrt(precisions)[:, None]
        means = modes.x + (modes.axes @ shifts[..., None])[..., 0]
        even = np.where(modes.weighty, 1.0, 0.1)
        weights = (1 - EVEN_SHARE) * normalised(log_masses) + EVEN_SHARE * even / even.sum()
        if not np.isfinite(weights).all():
            return None
        return Mixture(weights, means, triangular_whitenings(roots), lightest_tails(len(means[0])))
