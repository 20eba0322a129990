"""Find which entries of a matrix are not zero, from its products with few vectors.

Columns that share no row can be probed together (Curtis, Powell and Reid, 1974). So the pattern
is first found for wide blocks of columns, and the blocks are then split until they are columns.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator
from scipy.sparse import coo_array, csr_array

from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.utils.arrays import Array

PARTS = 4  # of a block; more would take more probes, and fewer would take more colourings
MAX_ENTRIES = 30_000_000  # of a pattern, which then takes some hundreds of megabytes
BATCH = 2_000_000  # numbers in the probes that are made at once
CUT_GROWTH = 1.5  # between the counts that `cuts` gives

# From moves (m, columns), to which rows respond to each of them (m, rows).
Response = Callable[[Array], Array]


def pattern_of(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    return csr_array(coo_array((np.ones(len(rows), bool), (rows, columns)), shape=shape))


def row_counts(pattern: csr_array) -> Array:
    return np.diff(pattern.indptr)


def coloured(pattern: csr_array) -> Array:
    """A colour for each column, so that no row has two columns of one colour."""
    by_column, colours = pattern.tocsc(), np.zeros(pattern.shape[1], int)
    counts, widest = np.diff(by_column.indptr), row_counts(pattern).max(initial=0)
    if widest <= 1:
        return colours
    if widest == np.count_nonzero(counts):
        return (np.cumsum(counts > 0) - 1).clip(0)
    seen = [0] * pattern.shape[0]  # each row's colours, as bits
    for column in np.argsort(-counts, kind="stable").tolist():
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        used = 0
        for row in rows:
            used |= seen[row]
        free = ~used & (used + 1)
        colours[column] = free.bit_length() - 1
        for row in rows:
            seen[row] |= free
    return colours


def cuts(sizes: Array) -> Iterator[int]:
    """Numbers of leading items that are worth trying to set apart, given their falling `sizes`."""
    count = len(sizes)
    steps = np.rint(CUT_GROWTH ** np.arange(np.log(count + 1) / np.log(CUT_GROWTH)))
    falls = 1 + np.flatnonzero(sizes[:-1] > CUT_GROWTH * sizes[1:])
    yield from np.unique(np.r_[0, steps.clip(max=count), falls, count]).astype(int).tolist()


def _responses(respond: Response, probes: Array, rows: int, rng: Generator) -> Array:
    """To the moves of all columns with the same number in `probes`, by uneven amounts."""
    sizes, numbers = rng.uniform(1, 2, len(probes)), np.arange(probes.max() + 1)
    count = min(1 + len(numbers) * rows // BATCH, len(numbers))
    return np.vstack(
        [respond((probes == own[:, None]) * sizes) for own in np.array_split(numbers, count)]
    )


def find_pattern(
    respond: Response, shape: tuple[int, int], widest: int, rng: Generator
) -> tuple[csr_array, Array]:
    """The pattern, and a mask of the rows that it leaves out for having over `widest` entries."""
    (n_rows, n_columns), width = shape, 1
    while width < n_columns:
        width *= PARTS
    pattern = pattern_of(np.arange(n_rows), np.zeros(n_rows, int), (n_rows, 1))
    index, wide = np.arange(n_columns), np.zeros(n_rows, bool)
    while width > 1:
        colours, width = coloured(pattern), width // PARTS
        parts = np.arange((n_columns - 1) // width + 1)
        probes = colours[parts // PARTS] * PARTS + parts % PARTS
        hits = _responses(respond, probes[index // width], n_rows, rng)
        rows, blocks = pattern.nonzero()
        rows, parts = rows.repeat(PARTS), (blocks[:, None] * PARTS + np.arange(PARTS)).ravel()
        rows, parts = rows[parts < len(probes)], parts[parts < len(probes)]
        found = hits[probes[parts], rows]
        wide |= np.bincount(rows[found], minlength=n_rows) > widest
        found &= ~wide[rows]
        if found.sum() > MAX_ENTRIES:
            raise UnsuitedError(f"they act on the data in over {MAX_ENTRIES:,} ways")
        pattern = pattern_of(rows[found], parts[found], (n_rows, len(probes)))
    return pattern, wide
