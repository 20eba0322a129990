"""Move points from one mode to another by changing a block of their coordinates.

Each mode has a normal approximation on the block. A jump gives a point the same standardised
position in the new mode that it had in the old one, and leaves its other coordinates alone. So a
jump works however awkward the rest of the posterior is, and the jumps of different blocks combine
to reach modes that were never listed.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array

# The share of the proposals that is spread evenly over a block's modes, whatever their masses.
# A mode whose mass is small or underestimated is then still proposed often.
EVEN_SHARE = 0.3


@dataclass(frozen=True)
class ModeJump:
    """Jumps between the `modes` of the block of coordinates in `columns`.

    The mixture has a component for each mode, and its weights are the chances of proposing them.
    A point belongs to the mode whose component is the most responsible for it.
    """

    columns: Array
    modes: Mixture

    def labels(self, x: Array) -> Array:
        """Return the index of the mode that each point (n, dim) belongs to."""
        return self.modes.labels(x[:, self.columns])

    def moved(self, x: Array, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Map each point from its source mode to its target mode. Also return the log Jacobians."""
        modes, x = self.modes, x.copy()
        for source in np.unique(sources[sources != targets]):
            rows = np.flatnonzero((sources == source) & (sources != targets))
            block = np.ix_(rows, self.columns)
            scores = (x[block] - modes.means[source]) @ modes.whitenings[source].T
            x[block] = modes.means[targets[rows]] + modes.coloured(targets[rows], scores)
        log_volumes = np.linalg.slogdet(modes.roots)[1]
        return x, log_volumes[targets] - log_volumes[sources]

    def __call__(
        self, states: Points, beta: float, path: CountedPath, rng: Generator
    ) -> tuple[Points, Array]:
        """Propose a jump from each state, and return the Metropolis-Hastings log ratios too."""
        chances, sources = self.modes.weights, self.labels(states.x)
        targets = rng.choice(len(chances), len(states), p=chances)
        x, log_jacobians = self.moved(states.x, sources, targets)
        # A jump that lands outside its target mode could not be reversed. Such a point, and one
        # that stays where it is, is made NaN so that it is rejected without an evaluation.
        x[(targets == sources) | (self.labels(x) != targets)] = np.nan
        proposed = path.evaluate(x, rng)
        gains = proposed.log_target(beta) - states.log_target(beta) + log_jacobians
        return proposed, gains + np.log(chances[sources] / chances[targets])


def with_even_share(masses: Array, share: float = EVEN_SHARE) -> Array:
    """Blend the modes' normalised `masses` with a `share` that is spread evenly over them."""
    return (1 - share) * masses + share / len(masses)


@dataclass(frozen=True)
class JumpedDensity:
    """The density of a draw from `inner` that then jumps to a random mode of each block.

    `inner` describes the posterior with every block in its first mode. `chances` has, for each of
    the `jumps`, the probabilities of its modes.
    """

    jumps: tuple[ModeJump, ...]
    chances: tuple[Array, ...]
    inner: FittedDensity | None = None  # None until it has been fitted to the `gathered` points

    @classmethod
    def for_points(cls, jumps: tuple[ModeJump, ...], x: Array, weights: Array) -> "JumpedDensity":
        """Take the modes' probabilities from weighted points of the posterior."""
        share = EVEN_SHARE / np.sqrt(len(jumps))  # the blocks' losses of efficiency multiply
        masses = (np.bincount(jump.labels(x), weights, len(jump.modes)) for jump in jumps)
        return cls(jumps, tuple(with_even_share(each, share) for each in masses))

    def around(self, inner: FittedDensity) -> "JumpedDensity":
        return replace(self, inner=inner)

    def gathered(self, x: Array) -> tuple[Array, Array]:
        """Map the points to the first mode of every block.

        Also return the log of the factor between the density at `x` and `inner`'s at the result.
        """
        log_factors = np.zeros(len(x))
        for jump, chances in zip(self.jumps, self.chances, strict=True):
            sources = jump.labels(x)
            x, log_jacobians = jump.moved(x, sources, np.zeros_like(sources))
            log_factors += np.log(chances[sources]) + log_jacobians
        return x, log_factors

    def log_density(self, x: Array) -> Array:
        assert self.inner is not None
        x, log_factors = self.gathered(x)
        return self.inner.log_density(x) + log_factors

    def draw(self, n: int, rng: Generator) -> Array:
        """Draws that land outside their target mode are NaN, as `log_density` leaves them out."""
        assert self.inner is not None
        x = self.inner.draw(n, rng)
        for jump, chances in zip(self.jumps[::-1], self.chances[::-1], strict=True):
            targets = rng.choice(len(chances), n, p=chances)
            x = jump.moved(x, np.zeros_like(targets), targets)[0]
            x[jump.labels(x) != targets] = np.nan
        return x
