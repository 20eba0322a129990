"""Compute W, the negative Hessian of the log density with respect to the linear predictors.

W comes from finite differences of the gradient, with one difference for each colour of a graph
colouring (Coleman and Moré, 1984). Under an elementwise likelihood W is diagonal, and a single
difference gives all of it. Each further predictor of an observation, such as a scale or another
category's logit, adds one colour.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, eye_array, triu
from scipy.stats import norm, zscore

from pymc_aims.laplace.batches import take_rows
from pymc_aims.laplace.latent import LatentDensity, Precomputed, UnsuitedError
from pymc_aims.laplace.probing import relative_tolerance
from pymc_aims.laplace.sparsity import (
    candidate_splits,
    colour_columns,
    find_pattern,
    pattern_from_indices,
    row_counts,
)
from pymc_aims.utils.arrays import Array

# The most colours that W may need. Each costs one gradient in every Newton step.
MAX_COLOURS = 128
# The message of an `UnsuitedError`, in which "them" means the latent variables.
TOO_MANY_COLOURS = "too many of them act on each other through a nonlinear function"
# The length of the steps that find W's pattern. They are short so that the density stays defined.
PATTERN_STEP = 0.03
# The gradient is evaluated at these offsets of the predictors, to test whether the log density is
# quadratic or concave. They grow slowly, so that the valley before a second mode is not skipped.
_SCAN_DISTANCES = np.geomspace(1 / 16, 256, 37)
SCAN_OFFSETS = np.r_[-_SCAN_DISTANCES[::-1], 0, _SCAN_DISTANCES]
# Equally weighted quadrature nodes for a standard normal, over which smoothing averages the
# gradient. With fewer nodes, the smoothed curvature of a kink is ragged.
SMOOTHING_NODES = zscore(norm.ppf((np.arange(8) + 1 / 2) / 8))


class Expansion(NamedTuple):
    """The second-order Taylor expansion of the log density in the predictors, at n points."""

    grads: Array  # (n, r)
    diagonal: Array  # (n, r): the diagonal of W
    off_diagonal: Array  # (n, n_pairs): the entries of W at `PredictorHessian.pairs`


@dataclass(frozen=True)
class PredictorHessian:
    """The sparsity pattern and colouring of W, from which its entries are computed at any point.

    `pairs` lists each symmetric pair of off-diagonal entries once. The entry (i, j) is read from
    the change in the gradient's component i when predictor j is perturbed.
    """

    colours: Array  # (r,): predictors of one colour are perturbed together
    pairs: Array  # (2, n_pairs)
    non_quadratic: Array  # (r,): marks the predictors in which the log density is not quadratic
    concave: bool  # whether the log density appears concave, so that it has a single mode

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1

    @property
    def n_predictors(self) -> int:
        return len(self.colours)

    @cached_property
    def _incidence(self) -> tuple[csr_array, ...]:
        """Two matrices (r, n_pairs), which add each pair to its first and its second predictor."""
        n_pairs = self.pairs.shape[1]
        shape = self.n_predictors, n_pairs
        return tuple(
            pattern_from_indices(end, np.arange(n_pairs), shape).astype(float) for end in self.pairs
        )

    @cached_property
    def _uncoupled_non_quadratic(self) -> Array:
        """A mask (r,) of the non-quadratic predictors that have no off-diagonal entry in W."""
        return self.non_quadratic & ~np.isin(np.arange(self.n_predictors), self.pairs)

    def n_gradients(self, smoothing: bool) -> int:
        """Return the number of gradients that `expand` evaluates for one point."""
        return self.n_colours * len(SMOOTHING_NODES) if smoothing else 1 + self.n_colours

    def expand(
        self,
        density: LatentDensity,
        precomputed: Precomputed,
        u: Array,
        widths: Array,
        smoothing: bool,
    ) -> Expansion:
        """Return the expansion at the predictors `u` (n, r).

        Without `smoothing`, the `widths` (n, r) are the steps of forward differences. With it, they
        are the standard deviations of normals around `u`, over which a line is fitted to the
        gradient. The line's value and slope then replace the first and second derivatives.
        """
        read, perturbed = self.pairs
        one_colour = self.n_colours == 1
        grads = np.zeros_like(u) if smoothing else density.predictor_grads(precomputed, u)
        diagonal = np.zeros_like(u)
        off_diagonal = np.empty((len(read), len(u))).T
        for colour in range(self.n_colours):
            has_colour = self.colours == colour
            steps = widths if one_colour else widths * has_colour
            if smoothing:
                nodes = SMOOTHING_NODES
                at_nodes = np.array(
                    [density.predictor_grads(precomputed, u + node * steps) for node in nodes]
                )
                np.copyto(grads, at_nodes.mean(0), where=has_colour)
                decreases = -np.tensordot(nodes, at_nodes, 1) / len(nodes)
            else:
                decreases = grads - density.predictor_grads(precomputed, u + steps)
            np.divide(decreases, widths, out=diagonal, where=one_colour or has_colour)
            pairs = np.flatnonzero(self.colours[perturbed] == colour)
            off_diagonal[:, pairs] = decreases[:, read[pairs]] / widths[:, perturbed[pairs]]
        # An undefined derivative is treated as zero.
        for derivatives in (grads, diagonal, off_diagonal):
            if not np.isfinite(derivatives.sum()):
                derivatives[~np.isfinite(derivatives)] = 0.0
        # Where an uncoupled term is convex, as in a heavy tail, its curvature is set to zero. The
        # first k predictors carry the latent variables' own priors, and zero curvature could leave
        # a variable with infinite variance, so these take the absolute value instead.
        convex = (diagonal < 0) & self._uncoupled_non_quadratic
        if convex.any():
            is_latent = convex.nonzero()[1] < len(density.columns)
            diagonal[convex] *= np.where(is_latent, -1, 0)
        return Expansion(grads, diagonal, off_diagonal)

    def multiply(self, expansion: Expansion, v: Array) -> Array:
        """Return W v for each row of `v` (n, r)."""
        product = expansion.diagonal * v
        for incidence, other_end in zip(self._incidence, self.pairs[::-1], strict=True):
            if len(other_end):
                product += (incidence @ (expansion.off_diagonal * v[:, other_end]).T).T
        return product

    def make_diagonally_dominant(self, expansion: Expansion) -> Expansion:
        """Return the expansion with a diagonal large enough to make W positive semidefinite."""
        row_sums = (self._incidence[0] + self._incidence[1]) @ np.abs(expansion.off_diagonal).T
        return expansion._replace(diagonal=np.maximum(np.abs(expansion.diagonal), row_sums.T))


def _hessian_pattern(
    density: LatentDensity, precomputed: Precomputed, u: Array, rng: Generator
) -> csr_array:
    """Return the union of W's sparsity patterns at the predictors `u` (n, r)."""
    r = u.shape[1]
    at_points = [take_rows(precomputed, slice(i, i + 1)) for i in range(len(u))]
    grads = density.predictor_grads(precomputed, u)

    def nonzero_products(vectors: Array) -> Array:
        changed = np.zeros(vectors.shape, bool)
        for at_point, centre, grad in zip(at_points, u, grads, strict=True):
            changes = density.predictor_grads(at_point, centre + PATTERN_STEP * vectors) - grad
            changed |= np.abs(changes) > relative_tolerance(density) * np.abs(grad)
        return changed

    pattern, too_dense = find_pattern(nonzero_products, (r, r), MAX_COLOURS, rng)
    dense_rows = np.flatnonzero(too_dense)
    n_dense = len(dense_rows)
    if n_dense > MAX_COLOURS:
        raise UnsuitedError(TOO_MANY_COLOURS)
    # By symmetry, a row that was too dense to probe is known from its column. Only the entries
    # between two such rows are unknown, and they are assumed to be nonzero.
    between = pattern_from_indices(dense_rows.repeat(n_dense), np.tile(dense_rows, n_dense), (r, r))
    return csr_array(pattern + pattern.T + between + eye_array(r, dtype=bool))


def _colour_symmetric(pattern: csr_array) -> tuple[Array, Array]:
    """Return the `colours` and `pairs` of a `PredictorHessian` with this pattern.

    A dense row would force all its columns to have different colours. So each of the densest
    predictors gets a colour to itself, and its row is read from its column, by symmetry.
    """
    counts = row_counts(pattern)
    order = np.argsort(-counts, kind="stable")

    def min_colours(split: int) -> int:
        return split + row_counts(pattern[order[split:]][:, order[split:]]).max(initial=0)

    splits = (split for split in candidate_splits(counts[order]) if split < counts.max())
    n_dense = min(splits, key=min_colours)
    rest = np.sort(order[n_dense:])
    colours = np.empty(len(order), int)
    colours[order[:n_dense]] = np.arange(n_dense)
    colours[rest] = n_dense + colour_columns(pattern[rest][:, rest])
    pairs = np.array(triu(pattern, 1).nonzero())
    return colours, np.where(colours[pairs[0]] < n_dense, pairs[::-1], pairs)


def find_hessian(
    density: LatentDensity, precomputed: Precomputed, u: Array, rng: Generator
) -> PredictorHessian:
    """Return the structure of W, found from the predictors `u` (n, r) at a few typical points."""
    colours, pairs = _colour_symmetric(_hessian_pattern(density, precomputed, u, rng))
    if colours.max() >= MAX_COLOURS:
        raise UnsuitedError(TOO_MANY_COLOURS)

    # Scan the gradient along a line through the first point. The gradient of a quadratic is linear
    # along it, and the gradient of a concave term never increases.
    steps = SCAN_OFFSETS[:, None] * rng.uniform(1, 2, u.shape[1]) * (1 + np.abs(u[0]))
    grads = density.predictor_grads(take_rows(precomputed, slice(1)), u[0] + steps)
    tolerance = relative_tolerance(density)
    decreases = -np.diff(grads, axis=0)
    sizes = np.abs(grads[1:]) + np.abs(grads[:-1])
    if_linear = np.outer(np.diff(SCAN_OFFSETS), decreases.sum(0) / np.ptp(SCAN_OFFSETS))
    quadratic = (np.abs(decreases - if_linear) <= tolerance * (sizes + np.abs(if_linear))).all(0)
    # Gradients of zero are ignored, because they may come from underflow far out in a tail.
    increases = ((decreases < -tolerance * sizes) & (grads[1:] * grads[:-1] != 0)).any(0)
    non_quadratic = ~quadratic
    # One line cannot show that coupled non-quadratic terms are concave.
    concave = not (non_quadratic[pairs].any() or (non_quadratic & increases).any())
    return PredictorHessian(colours, pairs, non_quadratic, concave)
