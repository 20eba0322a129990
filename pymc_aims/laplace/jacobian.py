"""J, the derivatives of the predictors by the locals, read from the predictors at a few moves.

Some columns may be a dense block, as a design matrix or a covariance's root is. The other entries
are sparse, and each is a constant times one of a few *scales* that depend on θ, such as the
standard deviation of a non-centred effect. Only the scales, and a dense block that varies, are
read anew at each θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from pymc_aims.laplace.basis import Basis, Probe, responses, tolerance
from pymc_aims.laplace.cholesky import FLOP, PASS
from pymc_aims.laplace.latent import Given, Latent, UnsuitedError, taken
from pymc_aims.laplace.sparsity import coloured, cuts, find_pattern, pattern_of, row_counts
from pymc_aims.utils.arrays import Array

MAX_DENSE_LATENTS = 2500  # one factor then takes a tenth of a second, and a run needs thousands
WIDE = 8  # entries of a row, from which it may be part of the dense block


class Values(NamedTuple):
    """J at n values of the globals."""

    filters: tuple[Array, ...]  # the coefficients of the basis
    scales: Array  # (n, scales); the first is 1
    dense: Array  # (n, rows, columns), or (1, rows, columns) if it is constant


class Reading(NamedTuple):
    """Entries of J, as the `rows` of the responses to the moves with these `colours`."""

    colours: Array
    rows: Array


@dataclass(frozen=True)
class Jacobian:
    """By the coordinates w of the `basis`.

    A sparse *term* is the part of one column that has one scale.
    """

    basis: Basis
    terms: csr_array  # (terms, r): their constants
    term_columns: Array
    term_scales: Array
    dense_rows: Array
    dense_columns: Array
    dense: Array  # (rows, columns), in which those that vary are placeholders
    varying: Array  # among the dense columns
    moves: Array  # (colours, k)
    of_scales: Reading  # each but the first, which is that entry over its constant
    constants: Array
    of_dense: Array  # the colours of the varying columns

    def at(self, latent: Latent, given: Given, n: int) -> Values:
        filters = self.basis.at(latent, given, n)
        scales, dense = np.ones((1 + len(self.constants), n)).T, self.dense[None]
        if len(self.varying):
            dense = np.empty((n, *self.dense.shape[::-1])).mT
            if len(self.varying) < len(self.dense_columns):
                dense[:] = self.dense
        if len(self.varying) or n < len(self.moves):
            for k in range(n):
                own = slice(k, k + 1)
                moves = self.basis.times(taken(filters, own), self.moves)
                found = responses(latent, taken(given, own), moves)
                scales[k, 1:] = found[self.of_scales] / self.constants
                if len(self.varying):
                    dense[k].T[self.varying] = found.T[self.dense_rows].T[self.of_dense]
        else:
            for colour, move in enumerate(self.moves):
                found = responses(latent, given, self.basis.times(filters, np.tile(move, (n, 1))))
                mine = np.flatnonzero(self.of_scales.colours == colour)
                scales[:, 1 + mine] = found[:, self.of_scales.rows[mine]] / self.constants[mine]
        return Values(filters, scales, dense)

    @cached_property
    def _by_column(self) -> csr_array:
        index = np.arange(len(self.term_columns))
        return pattern_of(self.term_columns, index, (self.moves.shape[1], len(index))).astype(float)

    @cached_property
    def _squares(self) -> csr_array:
        return csr_array(self.terms.power(2).T)

    def pull(self, values: Values, grads: Array) -> Array:
        """Jᵀ g (n, k), for each row g of `grads` (n, r)."""
        terms = self.terms @ grads.T * values.scales.T[self.term_scales]
        pulled = (self._by_column @ terms).T
        if len(self.dense_rows):
            own, dense = grads.T[self.dense_rows].T, values.dense
            product = own @ dense[0] if len(dense) == 1 else (own.copy()[:, None] @ dense)[:, 0]
            pulled[:, self.dense_columns] += product
        return pulled

    def push(self, values: Values, w: Array, squared: bool = False) -> Array:
        """J w (n, r), or the same with each entry of J squared."""
        scales, dense = (each**2 if squared else each for each in values[1:])
        terms = scales.T[self.term_scales] * w.T[self.term_columns]
        pushed = ((self._squares if squared else self.terms.T) @ terms).T
        if len(self.dense_rows):
            own = w[:, self.dense_columns]
            product = own @ dense[0].T if len(dense) == 1 else (dense @ own[..., None])[..., 0]
            pushed.T[self.dense_rows] += product.T
        return pushed


def jacobian_pattern(
    latent: Latent, probes: Sequence[Probe], basis: Basis, rng: Generator
) -> csr_array:
    filters = [basis.at(latent, probe.given, 1) for probe in probes]

    def respond(moves: Array) -> Array:
        pairs = zip(probes, filters, strict=True)
        return np.any([probe(latent, basis.times(own, moves)) for probe, own in pairs], axis=0)

    shape = len(probes[0].sizes), len(latent.columns)
    pattern, wide = find_pattern(respond, shape, MAX_DENSE_LATENTS, rng)
    if wide.any():
        raise UnsuitedError(f"over {MAX_DENSE_LATENTS:,} of them all act on each other")
    return pattern


def _dense_block(pattern: csr_array, pairs: Array) -> tuple[Array, Array]:
    """The rows and columns for which Jᵀ W J is quickest. Rows that W couples stay together."""
    r = pattern.shape[0]
    groups = connected_components(pattern_of(pairs[0], pairs[1], (r, r)), directed=False)[1]
    rows = np.flatnonzero(np.isin(groups, groups[row_counts(pattern) >= WIDE]))
    block = pattern[rows].astype(float)
    counts = block.sum(0)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]

    def seconds(cut: int) -> float:
        left = block @ (~np.isin(np.arange(len(counts)), order[:cut]))
        return PASS * (left @ left / 2 + cut * (left.sum() / 2 + len(rows))) + (
            2 * FLOP * len(rows) * cut**2
        )

    cut = min((each for each in cuts(counts[order]) if each <= MAX_DENSE_LATENTS), key=seconds)
    # The entries of a covariance's root may be too small to see here, and larger at another θ.
    if len(order) <= MAX_DENSE_LATENTS and seconds(len(order)) < 2 * seconds(cut):
        cut = len(order)
    return rows[: len(rows) * (cut > 0)], np.sort(order[:cut])


def _scales(values: Array, latent: Latent, merge: bool) -> tuple[Array, Array, Array]:
    """From entries at some θ (n, entries): their constants, their scales, and an entry of each."""
    constants = np.take_along_axis(values, np.abs(values).argmax(0)[None], 0)[0]
    constants[constants == 0] = 1.0
    keys = np.rint(values / constants / (10 * tolerance(latent)))
    varying = np.flatnonzero(np.ptp(keys, axis=0) > 1)
    constants = np.where(np.ptp(keys, axis=0) > 1, constants, values[0])
    scales, firsts = np.zeros(len(constants), int), np.arange(len(varying))
    scales[varying] = 1 + firsts
    if merge and len(varying):
        _, firsts, own = np.unique(keys[:, varying], True, True, axis=1)
        scales[varying] = 1 + own.ravel()
    return constants, scales, varying[firsts]


def _moves(colours: Array, moved: Array) -> Array:
    return 1.0 * (moved & (colours == np.arange(colours[moved].max(initial=-1) + 1)[:, None]))


def find_jacobian(
    latent: Latent,
    probes: Sequence[Probe],
    basis: Basis,
    pattern: csr_array,
    pairs: Array,
    merge: bool,
) -> Jacobian:
    """With `merge`, entries that are proportional at the `probes` share a scale."""
    (r, k), (dense_rows, dense_columns) = pattern.shape, _dense_block(pattern, pairs)
    rows, columns = pattern.nonzero()
    sparse = ~(np.isin(rows, dense_rows) & np.isin(columns, dense_columns))
    rows, columns, block = rows[sparse], columns[sparse], np.meshgrid(dense_rows, dense_columns)
    whole = pattern_of(np.r_[rows, block[0].ravel()], np.r_[columns, block[1].ravel()], (r, k))
    colours, values, dense, varies = coloured(whole), [], None, np.zeros(len(dense_columns), bool)
    for probe in probes:
        moves = _moves(colours, np.ones(k, bool))
        found = probe(latent, basis.times(basis.at(latent, probe.given, 1), moves))
        values.append(found[colours[columns], rows])
        own = found[np.ix_(colours[dense_columns], dense_rows)].T
        dense = own if dense is None else dense
        varies |= ~np.isclose(own, dense, rtol=tolerance(latent), atol=0).all(0)
    assert dense is not None
    constants, scales, samples = _scales(np.array(values), latent, merge)
    keys, terms = np.unique(columns * (scales.max() + 1) + scales, return_inverse=True)
    # Only the columns that vary are moved, and they clash only in the rows that are read.
    moved = np.isin(np.arange(k), np.r_[columns[samples], dense_columns[varies]])
    read = np.union1d(rows[samples], dense_rows[: len(dense_rows) * varies.any()])
    colours[moved] = coloured(whole[read][:, moved])
    return Jacobian(
        basis,
        csr_array(coo_array((constants, (terms, rows)), shape=(len(keys), r))),
        *np.divmod(keys, scales.max() + 1),
        dense_rows,
        dense_columns,
        np.asfortranarray(dense),
        np.flatnonzero(varies),
        _moves(colours, moved),
        Reading(colours[columns[samples]], rows[samples]),
        constants[samples],
        colours[dense_columns[varies]],
    )
