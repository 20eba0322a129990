"""Find exchangeable parts and sign flips, by whether they leave both densities as they are.

The prior is asked first, as it is free. Most guesses that pass it fail at their first evaluation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.random import Generator

from pymc_aims.core.domain import Symmetry
from pymc_aims.core.particles import Points
from pymc_aims.core.path import CountedPath
from pymc_aims.symmetry.axes import MAX_PARTS, Axes, Axis, subsets
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array

PRIOR_PROBES = 32  # The prior must stay the same at this many points.
PROBES = 32  # So must the likelihood. At a single point, a part may have no effect by chance.
COSTLY_PROBES = 4  # A black box is tried at fewer points, since the audit tries more at the end.
ROUNDING = 1e4  # A reordered sum may differ by this multiple of a coordinate's rounding error.


def _same(first: Array, second: Array, path: CountedPath) -> bool:
    tolerance = min(ROUNDING * path.target.resolution, 1e-5) + 1e-9
    return np.allclose(first, second, rtol=tolerance, atol=tolerance)


@dataclass
class SymmetrySearch:
    """`points` are prior draws, the best first. `taken` are columns that have a symmetry."""

    axes: Axes
    points: Points
    probes: int
    path: CountedPath
    rng: Generator

    def __post_init__(self) -> None:
        self.taken = set[int]()
        self._known = dict[bytes, Array]()

    def _log_likelihood(self, x: Array) -> Array:
        """Evaluate each batch once. A group shares its generators with the guesses before it."""
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self.path.evaluate(x, self.rng).log_like
        return self._known[key]

    def holds(self, symmetry: Symmetry | None, prior_only: bool = False) -> bool:
        """Whether the densities stay the same. One point goes first, and rejects most guesses."""
        if symmetry is None or self.axes.stored(symmetry.parts) & self.taken:
            return False
        points, path = self.points[:PRIOR_PROBES], self.path
        images = symmetry.turned(points.x)
        priors = (path.target.log_prior(x) for x in images)
        if not all(_same(each, points.log_prior, path) for each in priors):
            return False
        return prior_only or all(
            _same(self._log_likelihood(x[rows]), points.log_like[rows], path)
            for rows in (slice(1), slice(1, self.probes))
            for x in images[::-1]
        )

    def separable(self, symmetry: Symmetry) -> bool:
        """Whether a part is independent of the rest, so that a product is simpler than folding.

        Two points then keep their summed log density when they exchange that part. Components
        that lie far apart do too, as long as both points have them in the same order. So each
        point is paired with its own images, and with other points in a random order.
        """
        count = min(self.probes // 2, len(self.points) - 1)
        first, others = self.points[:count], self.points[1 : count + 1]
        images = symmetry.turned(first.x) if len(symmetry.parts) > 1 else []
        partners = np.vstack([symmetry.shuffled(others.x, self.rng), *images[:2]])
        own, repeats = list(self.axes.stored(symmetry.parts[0])), len(partners) // count
        x = np.array([np.tile(first.x, (repeats, 1)), partners])
        x[:, :, own] = x[::-1, :, own]

        def logp(points: Points) -> Array:
            return points.log_like + points.log_prior

        crossed = logp(self.path.evaluate(np.vstack([*x]), self.rng)).reshape(2, repeats, count)
        plain = logp(first) + np.array([logp(others), *[logp(first)] * (repeats - 1)])
        return _same(crossed.sum(0), plain, self.path)

    def same_outputs(self, symmetry: Symmetry) -> bool:
        """Whether a simulator's recorded outputs serve every copy of a point."""
        target = cast(ModelTarget, self.path.target)
        if not target.likelihood.auxiliary_outputs:
            return True
        images = np.vstack([self.points.x[:1], *symmetry.turned(self.points.x[:1])])
        self.path.charge(len(images))
        return _same(rows := target.auxiliary_outputs(images), rows[:1], self.path)

    def accepted(self, symmetry: Symmetry) -> list[Symmetry]:
        if not self.holds(symmetry):
            return []
        useful = not self.separable(symmetry) and self.same_outputs(symmetry)
        self.taken |= self.axes.stored(symmetry.parts)
        return [symmetry] * useful

    def with_flips(self, symmetry: Symmetry) -> Symmetry | None:
        """The symmetry, if each part can also change the sign of some of its variables."""
        first, x = symmetry.parts[0], np.sin(1 + np.arange(self.axes.dim) ** 1.5)
        masks = [
            np.isin(first, block) & (first < self.axes.dim) for block in self.axes.blocks.values()
        ]
        masks = [mask for mask in masks if mask.any()]
        for chosen in subsets(len(masks)):
            flips = np.any([masks[k] for k in chosen], axis=0)
            flipping = replace(symmetry, flips=flips)
            if self.holds(self.axes.symmetry(first[None], flips)) and flipping.counts_right(x):
                return flipping
        return None

    def exchanges(self, axes: Sequence[Axis]) -> list[Symmetry]:
        """Of the positions along the axes that can swap with the second, or with the last."""
        length = axes[0].length
        for seed, other in dict.fromkeys([(1, 0), (length - 1, length - 2)]):
            if self.holds(self.axes.exchange(axes, [seed, other])):
                rest = set(range(length)) - {seed, other}
                chosen = [k for k in rest if self.holds(self.axes.exchange(axes, [seed, k]))]
                symmetry = self.axes.exchange(axes, sorted([seed, other, *chosen]))
                assert symmetry is not None
                return self.accepted(self.with_flips(symmetry) or symmetry)
        return []

    def flips(self, columns: Array) -> list[Symmetry]:
        """Of some of the variables that have these columns, all at once."""
        free = columns[(columns < self.axes.dim) & ~np.isin(columns, list(self.taken))]
        found = self.with_flips(self.axes.symmetry(free[None])) if len(free) else None
        if found is None:
            return []
        flipped = found.parts[:, found.flips]
        return self.accepted(self.axes.symmetry(flipped, np.ones(flipped.size, bool)))

    def all_exchanges(self) -> list[Symmetry]:
        """Axes along which the prior alone is exchangeable are the likeliest, and come first."""
        found = []
        for axes in self.axes.by_length().values():
            last = [axes[0].length - 2, axes[0].length - 1]
            fair = [
                k
                for k, axis in enumerate(axes)
                if self.holds(self.axes.exchange([axis], last), prior_only=True)
            ]
            choices = [tuple(fair[k] for k in chosen) for chosen in subsets(len(fair))]
            for chosen in dict.fromkeys([*choices, *subsets(len(axes))]):
                for each in self.axes.with_shares([axes[k] for k in chosen]):
                    found += self.exchanges(each)
        return found

    def find_all(self) -> list[Symmetry]:
        found, lengths = self.all_exchanges(), self.axes.by_length()
        found += self.flips(np.arange(self.axes.dim))
        slices = [
            np.unique(np.concatenate([each.columns[k] for each in axes if each.columns.ndim == 2]))
            for length, axes in lengths.items()
            for k in range(length)
        ]
        for columns in slices if self.probes == PROBES or self.axes.dim <= MAX_PARTS else ():
            found += self.flips(columns)
        return found


@dataclass(frozen=True)
class Finder:
    """See `annealing.adaptive.kernel.SymmetryFinder`."""

    axes: Axes

    def _probes(self, path: CountedPath) -> int:
        return COSTLY_PROBES if cast(ModelTarget, path.target).likelihood.black_box else PROBES

    def find(self, prior: Points, path: CountedPath, rng: Generator) -> list[Symmetry]:
        # Far down, an asymmetry is lost in the rounding of a huge log likelihood.
        alive = np.flatnonzero(prior.log_like > -np.inf)
        ranked = alive[np.argsort(-prior.log_like[alive])]
        points = prior[ranked[:: 1 + len(ranked) // (2 * PROBES)]]
        if len(points) < 2 or path.target.random:
            return []
        search = SymmetrySearch(self.axes, points, self._probes(path), path, rng)
        with path.probing():
            return search.find_all()

    def describe(self, symmetry: Symmetry) -> str:
        names, count = ", ".join(map(repr, self.axes.names(symmetry.parts))), len(symmetry.parts)
        if count == 1:
            return f"a change of sign in {names} makes no difference"
        return f"{count} parts of {names} are exchangeable" + ", and can change sign" * bool(
            symmetry.flips.any()
        )
