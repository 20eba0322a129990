"""Find the permutations and sign flips that leave both the prior and the likelihood invariant.

Each candidate group is tested numerically, by applying its generators to some prior draws. The
prior is tested first, because it costs no evaluations of the likelihood. Most false candidates that
pass that test fail at the first evaluation of the likelihood. `ModelSymmetryFinder` is the entry
point.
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

# The prior must be invariant at this many points.
N_PRIOR_TEST_POINTS = 32
# The likelihood must be invariant at this many points. One point is too few, since the parts that a
# candidate moves may happen to have no effect there.
N_TEST_POINTS = 32
# A black box is tested at fewer points, since `audit.py` tests more at the end.
N_BLACK_BOX_TEST_POINTS = 4
# A permutation reorders the terms of a log density, which changes its rounding. The tolerance for
# this is the following multiple of `Target.resolution`, the machine epsilon of the coordinates.
MAX_ROUNDINGS = 1e4


def _is_close(first: Array, second: Array, path: CountedPath) -> bool:
    """Return whether two arrays are equal up to the rounding error of the path's target."""
    # The cap keeps the test strict in single precision. The added term matters only in double
    # precision, where the multiple of the machine epsilon is about 2e-12.
    tolerance = min(MAX_ROUNDINGS * path.target.resolution, 1e-5) + 1e-9
    return np.allclose(first, second, rtol=tolerance, atol=tolerance)


@dataclass
class SymmetrySearch:
    """One search for the symmetry groups of a model, which act on disjoint sets of columns.

    `points` are the evaluated test points, which are usually prior draws in order of decreasing
    likelihood. `probes` is a count: the likelihood is tested at `points[:probes]`.
    `path` evaluates the densities and counts the evaluations against the budget. `taken` holds the
    stored columns on which a group has already been found to act.
    """

    axes: Axes
    points: Points
    probes: int
    path: CountedPath
    rng: Generator

    def __post_init__(self) -> None:
        self.taken = set[int]()
        self._cache = dict[bytes, Array]()

    def _log_likelihood(self, x: Array) -> Array:
        """Return the log likelihood, cached because successive candidates share generators."""
        if (key := x.tobytes()) not in self._cache:
            self._cache[key] = self.path.evaluate(x, self.rng).log_like
        return self._cache[key]

    def is_invariant(self, symmetry: Symmetry | None, prior_only: bool = False) -> bool:
        """Return whether the densities are invariant under each generator of the group.

        A candidate that is None, or that acts on columns that are taken, is rejected. The
        likelihood is first tested at a single point, which rejects most false candidates cheaply.
        """
        if symmetry is None or self.axes.stored_columns(symmetry.parts) & self.taken:
            return False
        points = self.points[:N_PRIOR_TEST_POINTS]
        path = self.path
        images = symmetry.generator_images(points.x)
        priors = (path.target.log_prior(x) for x in images)
        if not all(_is_close(each, points.log_prior, path) for each in priors):
            return False
        # The generators are a swap, a cyclic shift and a sign flip, if the group has them. They are
        # tried in reverse, since the swap has usually passed in a smaller candidate.
        return prior_only or all(
            _is_close(self._log_likelihood(x[rows]), points.log_like[rows], path)
            for rows in (slice(1), slice(1, self.probes))
            for x in images[::-1]
        )

    def has_independent_part(self, symmetry: Symmetry) -> bool:
        """Return whether the first part is independent of all other coordinates.

        If so, no fundamental domain is needed, because the sampler can fit a separate proposal to
        each independent set of coordinates (see `proposals/blocks.py`).

        Under independence, two points keep the sum of their log densities when they exchange that
        part. Well-separated mixture components would wrongly pass this test if both points had them
        in the same order. So each point is paired with points in other orders: its own images under
        the first two generators (see `is_invariant`), and a random image of another point.
        """
        count = min(self.probes // 2, len(self.points) - 1)
        first, others = self.points[:count], self.points[1 : count + 1]
        images = symmetry.generator_images(first.x) if len(symmetry.parts) > 1 else []
        partners = np.vstack([symmetry.random_images(others.x, self.rng), *images[:2]])
        part_columns = list(self.axes.stored_columns(symmetry.parts[0]))
        repeats = len(partners) // count
        x = np.array([np.tile(first.x, (repeats, 1)), partners])
        # Exchange the part between each point and its partner.
        x[:, :, part_columns] = x[::-1, :, part_columns]

        def logp(points: Points) -> Array:
            return points.log_like + points.log_prior

        crossed = logp(self.path.evaluate(np.vstack([*x]), self.rng)).reshape(2, repeats, count)
        original = logp(first) + np.array([logp(others), *[logp(first)] * (repeats - 1)])
        return _is_close(crossed.sum(0), original, self.path)

    def outputs_are_invariant(self, symmetry: Symmetry) -> bool:
        """Return whether the outputs that are recorded from a black box are invariant too.

        They are recorded at the point in the fundamental domain, and are not recomputed when the
        draw is moved to a random image.
        """
        target = cast(ModelTarget, self.path.target)
        if not target.likelihood.auxiliary_outputs:
            return True
        images = np.vstack([self.points.x[:1], *symmetry.generator_images(self.points.x[:1])])
        self.path.charge(len(images))
        outputs = target.auxiliary_outputs(images)
        return _is_close(outputs, outputs[:1], self.path)

    def accept(self, symmetry: Symmetry) -> list[Symmetry]:
        """Return `[symmetry]` if the sampler should use it, or else `[]`.

        A symmetry that holds is not used if its parts are independent, or if it changes a black
        box's outputs. Its columns are marked as taken even then.
        """
        if not self.is_invariant(symmetry):
            return []
        useful = not self.has_independent_part(symmetry) and self.outputs_are_invariant(symmetry)
        self.taken |= self.axes.stored_columns(symmetry.parts)
        return [symmetry] if useful else []

    def with_flips(self, symmetry: Symmetry) -> Symmetry | None:
        """Return the group extended by a sign flip within each part, or None if no flip holds.

        Subsets of the variables are tried in turn, by negating their stored columns in the first
        part. The permutations carry a flip of the first part to every other part.
        """
        first = symmetry.parts[0]
        # A flip may be the same map as a swap, as for the log odds of (p, 1 − p), and the group's
        # order would then be overstated. Counting the images of this arbitrary point detects that.
        x = np.sin(1 + np.arange(self.axes.dim) ** 1.5)
        masks = [
            np.isin(first, block) & (first < self.axes.dim) for block in self.axes.blocks.values()
        ]
        masks = [mask for mask in masks if mask.any()]
        for chosen in subsets(len(masks)):
            flips = np.any([masks[k] for k in chosen], axis=0)
            flipping = replace(symmetry, flips=flips)
            if self.is_invariant(
                self.axes.symmetry(first[None], flips)
            ) and flipping.has_expected_image_count(x):
                return flipping
        return None

    def find_permutations(self, axes: Sequence[Axis]) -> list[Symmetry]:
        """Return a list of at most one permutation group that acts along all the `axes` at once.

        A swap of the first two positions is tested or, if that fails, a swap of the last two. The
        group permutes that pair, `base` and `other`, and every position that can swap with `base`.
        """
        length = axes[0].length
        for base, other in dict.fromkeys([(1, 0), (length - 1, length - 2)]):
            if self.is_invariant(self.axes.permutation_group(axes, [base, other])):
                rest = set(range(length)) - {base, other}
                chosen = [
                    k
                    for k in rest
                    if self.is_invariant(self.axes.permutation_group(axes, [base, k]))
                ]
                symmetry = self.axes.permutation_group(axes, sorted([base, other, *chosen]))
                assert symmetry is not None
                return self.accept(self.with_flips(symmetry) or symmetry)
        return []

    def find_sign_flip(self, columns: Array) -> list[Symmetry]:
        """Return a list of at most one sign flip, which negates a subset of `columns`.

        Columns that belong to the same variable are negated together or not at all.
        """
        free = columns[(columns < self.axes.dim) & ~np.isin(columns, list(self.taken))]
        found = self.with_flips(self.axes.symmetry(free[None])) if len(free) else None
        if found is None:
            return []
        flipped = found.parts[:, found.flips]
        return self.accept(self.axes.symmetry(flipped, np.ones(flipped.size, bool)))

    def find_all_permutations(self) -> list[Symmetry]:
        """Return the permutation groups, from trying subsets of the axes of each length.

        An axis is tried first if swapping its last two positions leaves the prior invariant.
        """
        found = []
        for axes in self.axes.by_length().values():
            last = [axes[0].length - 2, axes[0].length - 1]
            exchangeable_in_prior = [
                k
                for k, axis in enumerate(axes)
                if self.is_invariant(self.axes.permutation_group([axis], last), prior_only=True)
            ]
            choices = [
                tuple(exchangeable_in_prior[k] for k in chosen)
                for chosen in subsets(len(exchangeable_in_prior))
            ]
            for chosen in dict.fromkeys([*choices, *subsets(len(axes))]):
                for each in self.axes.with_binary_weights([axes[k] for k in chosen]):
                    found += self.find_permutations(each)
        return found

    def find_all(self) -> list[Symmetry]:
        """Return all groups: permutations, then sign flips of whole variables, then of slices.

        A slice holds the columns at one position of all axes of the same length, such as the
        loadings and scores of one factor.
        """
        found = self.find_all_permutations()
        lengths = self.axes.by_length()
        found += self.find_sign_flip(np.arange(self.axes.dim))
        slices = [
            np.unique(np.concatenate([each.columns[k] for each in axes if each.columns.ndim == 2]))
            for length, axes in lengths.items()
            for k in range(length)
        ]
        # Each slice costs evaluations, so a black box (which has fewer `probes`) gets this step
        # only in a small model. `MAX_PARTS` doubles as the limit on the dimension.
        if self.probes == N_TEST_POINTS or self.axes.dim <= MAX_PARTS:
            for columns in slices:
                found += self.find_sign_flip(columns)
        return found


@dataclass(frozen=True)
class ModelSymmetryFinder:
    """Finds a model's symmetries. It implements the protocol `samplers.adaptive.SymmetryFinder`."""

    axes: Axes

    def _n_test_points(self, path: CountedPath) -> int:
        """Return the number of points at which to test the likelihood."""
        return (
            N_BLACK_BOX_TEST_POINTS
            if cast(ModelTarget, path.target).likelihood.black_box
            else N_TEST_POINTS
        )

    def find(self, prior: Points, path: CountedPath, rng: Generator) -> list[Symmetry]:
        """Return the symmetries that hold at the `prior` draws.

        Posterior draws may be passed instead. No symmetries are returned if the likelihood is
        stochastic, since its values at two points cannot be compared exactly.
        """
        # The best draws come first. Where the log likelihood is hugely negative, rounding can hide
        # an asymmetry.
        possible = np.flatnonzero(prior.log_like > -np.inf)
        ranked = possible[np.argsort(-prior.log_like[possible])]
        # Thin the draws evenly over all ranks, to at most twice `N_TEST_POINTS`.
        points = prior[ranked[:: 1 + len(ranked) // (2 * N_TEST_POINTS)]]
        if len(points) < 2 or path.target.random:
            return []
        search = SymmetrySearch(self.axes, points, self._n_test_points(path), path, rng)
        # A NaN under a false candidate says nothing about the model, so NaNs are not counted.
        with path.probing():
            return search.find_all()

    def describe(self, symmetry: Symmetry) -> str:
        """Return a phrase that describes the symmetry to the user."""
        names = ", ".join(map(repr, self.axes.names(symmetry.parts)))
        count = len(symmetry.parts)
        if count == 1:
            return f"a change of sign in {names} makes no difference"
        suffix = ", and can change sign" if symmetry.flips.any() else ""
        return f"{count} parts of {names} are exchangeable{suffix}"
