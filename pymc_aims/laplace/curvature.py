"""W, the negative second derivatives of the log density in its predictors, by differences.

Under an elementwise likelihood W is diagonal, and one difference gives all of it. A second
predictor for each row, such as a scale's or a category's, takes one more.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, eye_array, triu
from scipy.stats import norm, zscore

from pymc_aims.laplace.basis import tolerance
from pymc_aims.laplace.latent import Given, Latent, UnsuitedError, taken
from pymc_aims.laplace.sparsity import coloured, cuts, find_pattern, pattern_of, row_counts
from pymc_aims.utils.arrays import Array

MAX_COLOURS = 128  # gradients for one W
NEAR = 0.03  # the moves that find the pattern: short, so that the density stays defined
# The gradient is read at these offsets of the predictors, to see whether the log density is
# quadratic or concave. They grow slowly, so that the valley before a second mode is not skipped.
_DISTANCES = np.geomspace(1 / 16, 256, 37)
OFFSETS = np.r_[-_DISTANCES[::-1], 0, _DISTANCES]
# Standard scores of equal weight, over which a kink is smoothed. Fewer leave its curvature ragged.
NODES = zscore(norm.ppf((np.arange(8) + 1 / 2) / 8))


class Expansion(NamedTuple):
    """The log density to second order in the predictors."""

    grads: Array  # (n, r)
    diagonal: Array  # (n, r): of W
    off: Array  # (n, pairs): its entries at the `pairs`


@dataclass(frozen=True)
class Curvature:
    """The entry of W at each of the `pairs` is read in its first row, from a move of its second."""

    colours: Array  # (r,): predictors of one colour are moved together
    pairs: Array  # (2, pairs)
    curved: Array  # (r,) marks those in which the log density is not quadratic
    concave: bool  # whether it is known to be so, and thus to have one mode

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1

    @cached_property
    def _ends(self) -> tuple[csr_array, ...]:
        """The sums, for each predictor, over the pairs in which it is first, and second."""
        index, shape = np.arange(self.pairs.shape[1]), (len(self.colours), self.pairs.shape[1])
        return tuple(pattern_of(end, index, shape).astype(float) for end in self.pairs)

    def cost(self, smoothing: bool) -> int:
        """The gradients that `expand` takes at one point."""
        return self.n_colours * len(NODES) if smoothing else 1 + self.n_colours

    def expand(
        self, latent: Latent, given: Given, u: Array, widths: Array, smoothing: bool
    ) -> Expansion:
        """By differences over `widths` from `u` (n, r), or by lines fitted over normals so wide."""
        (read, moved), single = self.pairs, self.n_colours == 1
        grads = np.zeros_like(u) if smoothing else latent.grads(given, u)
        diagonal, off = np.zeros_like(u), np.empty((len(read), len(u))).T
        for colour in range(self.n_colours):
            own, entries = self.colours == colour, np.flatnonzero(self.colours[moved] == colour)
            steps = widths if single else widths * own
            if smoothing:
                found = np.array([latent.grads(given, u + node * steps) for node in NODES])
                np.copyto(grads, found.mean(0), where=own)
                falls = -np.tensordot(NODES, found, 1) / len(NODES)
            else:
                falls = grads - latent.grads(given, u + steps)
            np.divide(falls, widths, out=diagonal, where=single or own)
            off[:, entries] = falls[:, read[entries]] / widths[:, moved[entries]]
        for each in (grads, diagonal, off):
            if not np.isfinite(each.sum()):
                each[~np.isfinite(each)] = 0.0  # an undefined slope adds nothing
        # Nor does a convex term alone, as in a heavy tail. But a local's own prior is among its
        # terms, and must not leave it boundless.
        if (convex := (diagonal < 0) & self._alone).any():
            k = len(latent.columns)
            diagonal[convex] *= np.where(convex.nonzero()[1] < k, -1, 0)
        return Expansion(grads, diagonal, off)

    @cached_property
    def _alone(self) -> Array:
        return self.curved & ~np.isin(np.arange(len(self.colours)), self.pairs)

    def times(self, expansion: Expansion, v: Array) -> Array:
        """W v, for each row of `v` (n, r)."""
        product = expansion.diagonal * v
        for sums, other in zip(self._ends, self.pairs[::-1], strict=True):
            if len(other):
                product += (sums @ (expansion.off * v[:, other]).T).T
        return product

    def dominant(self, expansion: Expansion) -> Expansion:
        """With a diagonal that is large enough to make W positive."""
        others = (self._ends[0] + self._ends[1]) @ np.abs(expansion.off).T
        return expansion._replace(diagonal=np.maximum(np.abs(expansion.diagonal), others.T))


def _pattern(latent: Latent, given: Given, u: Array, rng: Generator) -> csr_array:
    """Of W, at the points `u` (n, r). A row that is too wide to probe is read as a column."""
    r, points = u.shape[1], [taken(given, slice(k, k + 1)) for k in range(len(u))]
    bases = latent.grads(given, u)

    def respond(moves: Array) -> Array:
        found = np.zeros(moves.shape, bool)
        for own, centre, base in zip(points, u, bases, strict=True):
            changes = latent.grads(own, centre + NEAR * moves) - base
            found |= np.abs(changes) > tolerance(latent) * np.abs(base)
        return found

    pattern, wide = find_pattern(respond, (r, r), MAX_COLOURS, rng)
    if len(hubs := np.flatnonzero(wide)) > MAX_COLOURS:
        raise UnsuitedError("too many of them act on each other through a nonlinear function")
    among = pattern_of(hubs.repeat(len(hubs)), np.tile(hubs, len(hubs)), (r, r))
    return csr_array(pattern + pattern.T + among + eye_array(r, dtype=bool))


def _colours(pattern: csr_array) -> tuple[Array, Array]:
    """With the pairs. The widest rows each get a colour, and their entries are read elsewhere."""
    counts = row_counts(pattern)
    order = np.argsort(-counts, kind="stable")

    def needed(cut: int) -> int:
        return cut + row_counts(pattern[order[cut:]][:, order[cut:]]).max(initial=0)

    cut = min((each for each in cuts(counts[order]) if each < counts.max()), key=needed)
    colours, rest = np.empty(len(order), int), np.sort(order[cut:])
    colours[order[:cut]], colours[rest] = np.arange(cut), cut + coloured(pattern[rest][:, rest])
    pairs = np.array(triu(pattern, 1).nonzero())
    return colours, np.where(colours[pairs[0]] < cut, pairs[::-1], pairs)


def find_curvature(latent: Latent, given: Given, u: Array, rng: Generator) -> Curvature:
    """From the predictors `u` (n, r) at a few usual points."""
    colours, pairs = _colours(_pattern(latent, given, u, rng))
    if colours.max() >= MAX_COLOURS:
        raise UnsuitedError("too many of them act on each other through a nonlinear function")
    steps = OFFSETS[:, None] * rng.uniform(1, 2, u.shape[1]) * (1 + np.abs(u[0]))
    grads = latent.grads(taken(given, slice(1)), u[0] + steps)
    falls, sizes = -np.diff(grads, axis=0), np.abs(grads[1:]) + np.abs(grads[:-1])
    lines = np.outer(np.diff(OFFSETS), falls.sum(0) / np.ptp(OFFSETS))
    curved = ~(np.abs(falls - lines) <= tolerance(latent) * (sizes + np.abs(lines))).all(0)
    # Far out, where the density underflows, its slope may be given as zero.
    rising = ((falls < -tolerance(latent) * sizes) & (grads[1:] * grads[:-1] != 0)).any(0)
    return Curvature(colours, pairs, curved, not (curved[pairs].any() or (curved & rising).any()))
