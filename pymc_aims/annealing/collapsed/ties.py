"""Find which locals are tied by their Hessian, and how few gradients give all of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_aims.annealing.collapsed.envelope import Envelope
from pymc_aims.base.arrays import Array, greedy_colours

GROUPINGS = 4  # two place a tie, and the others weed out the false pairings of those
# Shares of a local's greatest response that count as a tie. The second is for a model that is
# dense at the first, as under a zero-sum constraint: what it ignores is corrected at β = 1.
STRENGTHS = (1e-9, 0.05)
MAX_PAIRINGS = 2500  # of a local that is not probed by itself

# From the numbers of some locals, to how the gradient (k,) changes when those move.
Response = Callable[[Array], Array]


@dataclass(frozen=True)
class Ties:
    """The Hessian's entry at each of `rows` is read from a move of the same one of `moved`.

    Locals of one colour move together (Coleman and Moré, 1984). All are numbered by their place
    among the `columns`, an order that keeps the envelope small.
    """

    columns: Array  # (k,)
    colours: Array  # (k,)
    rows: Array  # (entries,)
    moved: Array

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1

    @property
    def _lower(self) -> tuple[Array, Array]:
        return np.maximum(self.rows, self.moved), np.minimum(self.rows, self.moved)

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(*self._lower)

    @cached_property
    def readings(self) -> list[tuple[Array, Array, Array]]:
        """For each colour: the rows read, the locals moved, and the places in the envelope."""
        places, colours = self.envelope.places(*self._lower), self.colours[self.moved]
        masks = (colours == colour for colour in range(self.n_colours))
        return [(self.rows[mask], self.moved[mask], places[mask]) for mask in masks]


def _pattern(
    response: Response, groups: Array, responds: Array, strength: float, most: int
) -> csr_array | None:
    """`responds` (groupings, groups, k) says which locals answer to each group's move."""
    k, side = groups.shape[1], responds.shape[1]
    hubs = responds[0].sum(0) * responds[1].sum(0) > min(MAX_PAIRINGS, k // 2)
    if hubs.sum() > most:
        return None
    rows, columns = [], []
    for i in range(k):
        if hubs[i]:
            changes = np.abs(response(np.array([i])))
            others = np.flatnonzero(hubs & (changes > strength * changes[i]))
        else:
            first, second = (np.flatnonzero(each[:, i]) for each in responds[:2])
            others = (first[:, None] * side + second).ravel()
            others = others[others < k]
            for grouping in range(2, GROUPINGS):
                others = others[responds[grouping, groups[grouping, others], i]]
        rows.append(np.full(len(others), i))
        columns.append(others)
    entries = np.concatenate(rows), np.concatenate(columns)
    found = coo_array((np.ones(len(entries[0])), entries), shape=(k, k))
    return csr_array(found + found.T + eye_array(k))


def _coloured(pattern: csr_array, columns: Array, most: int) -> Ties | None:
    """Each tie is read at its end that has fewer, so that a hub's neighbours can share a colour."""
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    busiest = np.argsort(-np.diff(pattern.indptr), kind="stable")
    ranks, (rows, moved) = np.argsort(busiest), pattern.nonzero()
    read = ranks[rows] >= ranks[moved]
    rows, moved = rows[read], moved[read]
    if np.bincount(rows).max() > most:
        return None
    clashes = coo_array((np.ones(len(rows)), (moved, rows)), shape=pattern.shape) @ pattern
    colours = greedy_colours(csr_array(clashes + clashes.T), busiest)
    return Ties(columns[order], colours, rows, moved) if colours.max() < most else None


def find_ties(response: Response, columns: Array, most: int, rng: Generator) -> Ties | None:
    """None if it takes over `most` colours. Locals move in groups, so k cost 4 √k gradients."""
    k = len(columns)
    side, index = math.isqrt(k - 1) + 1, np.arange(k)
    shuffled = [rng.permutation(k) // side for _ in range(GROUPINGS - 2)]
    groups = np.array([index // side, index % side, *shuffled])
    sizes = np.abs([[response(index[each == g]) for g in range(side)] for each in groups])
    for strength in STRENGTHS:
        responds = sizes > strength * sizes.max((0, 1))
        pattern = _pattern(response, groups, responds, strength, most**2)
        if pattern is not None and (ties := _coloured(pattern, columns, most)) is not None:
            return ties
    return None
