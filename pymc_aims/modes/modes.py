"""The modes found, and their normal approximations at any temperature."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pymc_aims.core.domain import Domain, Symmetry
from pymc_aims.proposals.mixture import Mixture, lightest_tails, triangular_whitenings
from pymc_aims.utils.arrays import Array, normalised

MAJOR = 6.0  # log mass below the best mode's, down to which a mode can matter to the result
KEPT = 15.0  # and down to which it is proposed, in case its approximation understates it
RIDGE = 1.5  # standard deviations of each of two modes, within which they are one
EVEN_SHARE = 0.3  # of the proposals go evenly to the major modes, whatever their masses now
MINOR = 0.1  # of a major mode's even share, for each of the others
SLOPE = 4  # squared distance beyond the typical, up to which a point may be on a mode's slope
FORESEEN = 0.2  # relative error of the height that the mode's approximation gives such a point


@dataclass(frozen=True)
class Modes:
    """Around mode k, x = `x[k]` + `axes[k]` @ z makes the log posterior −|z|²/2 plus a constant.

    The axes are turned so that the log prior is Σ `grads` z − `curvatures` z²/2 plus a constant.
    The likelihood is the difference, so every level's density has a quadratic expansion too.
    Of a mode's copies, only the one in the `domain` is listed.
    """

    x: Array  # (modes, dim)
    axes: Array  # (modes, dim, dim)
    grads: Array  # (modes, dim)
    curvatures: Array  # (modes, dim)
    log_start: Array  # (modes,), as in `Points`
    log_ratio: Array
    hits: Array  # how many climbs ended there
    domain: Domain = field(default_factory=Domain, kw_only=True)

    @classmethod
    def none(cls, dim: int, domain: Domain | None = None) -> "Modes":
        rows, values = np.empty((0, dim)), np.empty(0)
        axes = np.empty((0, dim, dim))
        return cls(rows, axes, rows, rows, values, values, values, domain=domain or Domain())

    @property
    def arrays(self) -> dict[str, Array]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Modes":
        return Modes(*(array[rows] for array in self.arrays.values()), domain=self.domain)

    def folded(self, domain: Domain) -> "Modes":
        x, axes = domain.fold_normals(self.x, self.axes)
        return replace(self, x=x, axes=axes, domain=domain)

    def copied(self, symmetry: Symmetry) -> bool:
        """Whether some mode that is proposed has a copy elsewhere."""
        modes = replace(self.best(len(self), KEPT), domain=Domain())
        images = symmetry.turned(modes.x) if len(modes) else []
        return any((modes.locate(x) != np.arange(len(x))).any() for x in images)

    def joined(self, other: "Modes") -> "Modes":
        pairs = zip(self.arrays.values(), other.folded(self.domain).arrays.values(), strict=True)
        return Modes(*map(np.concatenate, pairs), domain=self.domain)

    def best(self, count: int, within: float = np.inf) -> "Modes":
        """The heaviest modes: at most `count`, and `within` this log mass of the first."""
        rows = np.argsort(-self.log_masses)[:count]
        rows = rows[self.log_masses[rows] >= self.log_masses.max(initial=-np.inf) - within]
        return self[rows]

    def hit(self, rows: Array) -> "Modes":
        """The modes after a climb has ended on each of these `rows`."""
        counted = replace(self, hits=self.hits + np.bincount(rows, minlength=len(self)))
        counted.__dict__.update(log_masses=self.log_masses, _whitenings=self._whitenings)
        return counted

    @property
    def logps(self) -> Array:
        """The log posterior at each mode."""
        return self.log_start + self.log_ratio

    @cached_property
    def log_masses(self) -> Array:
        """Laplace's estimate of each mode's part of the evidence."""
        volume = np.linalg.slogdet(self.axes)[1] + self.x.shape[1] / 2 * np.log(2 * np.pi)
        return self.logps + volume

    @property
    def major(self) -> Array:
        return self.log_masses > self.log_masses.max(initial=-np.inf) - MAJOR

    @cached_property
    def _whitenings(self) -> Array:
        return np.linalg.inv(self.axes)

    def distances(self, x: Array) -> Array:
        """Return the squared Mahalanobis distances (modes, n) from the modes to the points."""
        return (((self.domain.fold(x) - self.x[:, None]) @ self._whitenings.mT) ** 2).sum(2)

    def locate(self, x: Array, logps: Array | None = None) -> Array:
        """The mode on whose top each point lies, or −1.

        A point whose log posterior is given may lie lower, if the approximation predicts that.
        """
        if not len(self):
            return np.full(len(x), -1)
        distances = self.distances(x)
        near = distances < 1
        if logps is not None:
            drops = self.logps[:, None] - logps
            near |= (distances < SLOPE + x.shape[1]) & (
                np.abs(2 * drops - distances) < FORESEEN * distances
            )
        return np.where(near.any(0), np.where(near, distances, np.inf).argmin(0), -1)

    def on_ridge(self, other: "Modes") -> int:
        """The mode on whose curved ridge the one `other` lies, or −1.

        Climbs stall all along a ridge, too far apart for its normal but within its margins.
        """
        other = other.folded(self.domain)
        reach = sum(np.sqrt((each.axes**2).sum(2)) for each in (self, other))
        drops = self.logps - other.logps
        near = (np.abs(self.x - other.x) < RIDGE * reach).all(1) & (np.abs(drops) < RIDGE**2)
        return int(near.argmax()) if near.any() else -1

    def at(self, beta: float) -> Mixture | None:
        """The approximations of the level at `beta`, weighted by their masses there."""
        if not len(self):
            return None
        modes = self.best(len(self), KEPT)
        precisions = beta + (1 - beta) * np.maximum(modes.curvatures, 0)
        shifts = (1 - beta) * modes.grads / precisions
        log_masses = modes.log_masses - (1 - beta) * modes.log_ratio
        log_masses = log_masses + (precisions * shifts**2 - np.log(precisions)).sum(1) / 2
        roots = modes.axes / np.sqrt(precisions)[:, None]
        means = modes.x + (modes.axes @ shifts[..., None])[..., 0]
        even = np.where(modes.major, 1.0, MINOR)
        weights = (1 - EVEN_SHARE) * normalised(log_masses) + EVEN_SHARE * even / even.sum()
        if not np.isfinite(weights).all():
            return None
        return Mixture(weights, means, triangular_whitenings(roots), lightest_tails(len(means[0])))
