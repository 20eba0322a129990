"""Move points from one mode to another by changing a block of their coordinates.

Each mode has a normal approximation on the block. A jump gives a point the same standardised
position in the new mode that it had in the old one, and leaves its other coordinates alone. So a
jump works however awkward the rest of the posterior is, and the jumps of different blocks combine
to reach modes that were never listed.

`ModeJump` is the Metropolis-Hastings move. `JumpedDensity` uses the same maps to copy one fitted
proposal density to every combination of modes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array

# This share of the proposals is spread evenly over a block's modes, whatever their masses.
# A mode whose mass is small or underestimated is then still proposed often.
EVEN_SHARE = 0.3


@dataclass(frozen=True)
class ModeJump:
    """A Metropolis-Hastings move between the `modes` of the block of coordinates in `columns`.

    The mixture has a component for each mode, and its weights are the probabilities of proposing
    those modes. A point belongs to the mode whose component has the highest responsibility for it.
    """

    columns: Array
    modes: Mixture

    def labels(self, x: Array) -> Array:
        """Return the index of the mode that each point (n, dim) belongs to."""
        return self.modes.labels(x[:, self.columns])

    def transport(self, x: Array, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Map each point (n, dim) from its mode in `sources` (n,) to its mode in `targets` (n,).

        Return the new points, and the log Jacobian determinants (n,) of these affine maps.
        """
        modes = self.modes
        x = x.copy()
        for source in np.unique(sources[sources != targets]):
            rows = np.flatnonzero((sources == source) & (sources != targets))
            block = np.ix_(rows, self.columns)
            z = (x[block] - modes.means[source]) @ modes.whitenings[source].T
            x[block] = modes.means[targets[rows]] + modes.unwhiten(targets[rows], z)
        log_volumes = np.linalg.slogdet(modes.roots)[1]
        return x, log_volumes[targets] - log_volumes[sources]

    def __call__(
        self, states: Points, beta: float, path: CountedPath, rng: Generator
    ) -> tuple[Points, Array]:
        """Return a proposal from each of the `states`, and the Metropolis-Hastings log ratios."""
        probabilities = self.modes.weights
        sources = self.labels(states.x)
        targets = rng.choice(len(probabilities), len(states), p=probabilities)
        x, log_jacobians = self.transport(states.x, sources, targets)
        # A jump that lands outside its target mode could not be reversed, and a jump to the same
        # mode changes nothing. Both are set to NaN, so they are rejected without an evaluation.
        x[(targets == sources) | (self.labels(x) != targets)] = np.nan
        proposed = path.evaluate(x, rng)
        log_ratios = proposed.log_target(beta) - states.log_target(beta) + log_jacobians
        return proposed, log_ratios + np.log(probabilities[sources] / probabilities[targets])


def with_even_share(masses: Array, share: float = EVEN_SHARE) -> Array:
    """Blend the modes' normalised `masses` with a `share` that is spread evenly over them."""
    return (1 - share) * masses + share / len(masses)


@dataclass(frozen=True)
class JumpedDensity:
    """The density of a draw from `inner` that then jumps to a random mode of each block.

    `inner` describes the posterior with every block in its first mode. `probabilities` has an
    array for each of the `jumps`, with the probabilities of that jump's modes.
    """

    jumps: tuple[ModeJump, ...]
    probabilities: tuple[Array, ...]
    # This is None until a density has been fitted to the points that `to_first_modes` returns.
    inner: FittedDensity | None = None

    @classmethod
    def from_points(cls, jumps: tuple[ModeJump, ...], x: Array, weights: Array) -> "JumpedDensity":
        """Estimate the modes' probabilities from posterior points with normalised `weights`."""
        # Each block's even share costs some efficiency. These losses multiply, so the share is
        # smaller if there are more blocks.
        share = EVEN_SHARE / np.sqrt(len(jumps))
        masses = (np.bincount(jump.labels(x), weights, len(jump.modes)) for jump in jumps)
        return cls(jumps, tuple(with_even_share(block, share) for block in masses))

    def with_inner(self, inner: FittedDensity) -> "JumpedDensity":
        """Return a copy that has this `inner` density."""
        return replace(self, inner=inner)

    def to_first_modes(self, x: Array) -> tuple[Array, Array]:
        """Map the points `x` (n, dim) to the first mode of every block.

        Return the mapped points, and the terms (n,) that must be added to the log density of
        `inner` at those points to give this log density at `x`.
        """
        log_factors = np.zeros(len(x))
        for jump, probabilities in zip(self.jumps, self.probabilities, strict=True):
            sources = jump.labels(x)
            x, log_jacobians = jump.transport(x, sources, np.zeros_like(sources))
            log_factors += np.log(probabilities[sources]) + log_jacobians
        return x, log_factors

    def log_density(self, x: Array) -> Array:
        """Return the log density (n,) of the draws.

        The density integrates to less than one if `draw` sets some draws to NaN.
        """
        assert self.inner is not None
        x, log_factors = self.to_first_modes(x)
        return self.inner.log_density(x) + log_factors

    def draw(self, n: int, rng: Generator) -> Array:
        """Return `n` draws (n, dim).

        A draw that lands outside its target mode is set to NaN, because `log_density` does not
        count that way of reaching a point.
        """
        assert self.inner is not None
        x = self.inner.draw(n, rng)
        for jump, probabilities in zip(self.jumps[::-1], self.probabilities[::-1], strict=True):
            targets = rng.choice(len(probabilities), n, p=probabilities)
            x = jump.transport(x, np.zeros_like(targets), targets)[0]
            x[jump.labels(x) != targets] = np.nan
        return x
