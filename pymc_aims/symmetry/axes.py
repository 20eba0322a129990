"""Build candidate group actions from the shapes and names of a model's variables.

A permutation may act along an axis of an array, along both axes of a square matrix, or across
similar variables such as `mu1` and `mu2`. This file only lists such candidates, and `detection.py`
tests them. Column numbers refer to the lifted point, which has the omitted last coordinate of each
simplex appended (see `core.domain.Symmetry`).
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.core.domain import Symmetry
from pymc_aims.model.distributions import core_op
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.utils.arrays import Array

# Longer axes are not tried. They usually hold the effects of a hierarchical model, which cannot be
# swapped because each effect has its own data.
MAX_PARTS = 12
# At most this many subsets of a set of axes or variables are tried, since their number grows
# exponentially.
MAX_SUBSETS = 40
# At most this many bounded scalars are tried as the weight p of a two-component mixture (p, 1 − p).
MAX_BINARY_WEIGHTS = 3
# This matches the part of a name that tells `mu1` from `mu2`, or `mu_a` from `mu_b`.
NUMBERING = re.compile(r"\d+|(?<=_)[a-zA-Z]$")


class Axis(NamedTuple):
    """An index over K parts, along which a permutation may act.

    `columns` has the shape (K, m) if each part has m columns. It has the shape (q, K, K) for q
    square matrices whose rows and columns are permuted together, such as a transition matrix.
    """

    columns: Array

    @property
    def length(self) -> int:
        """The number of parts, K."""
        return self.columns.shape[-2]


class Axes:
    """The axes of a model's sampled variables, and the candidate symmetries along them.

    Attributes
    ----------
    dim : int
        The number of stored columns. Higher column numbers are those that lifting appends.
    blocks : dict
        The lifted columns of each variable, in the variable's shape.
    kinds : dict
        The class of each variable's distribution.
    binary_weights : list
        For each bounded scalar, its column and an appended column for its negative. Swapping the
        two turns the log odds of p into those of 1 − p.
    sums : list
        For each appended column, an array of stored columns. The appended value is minus their sum.
    """

    def __init__(self, graphs: Graphs) -> None:
        slots = [slot for slot in graphs.layout if slot.name in graphs.names]
        self.dim = sum(math.prod(slot.shape) for slot in slots)
        self.blocks: dict[str, Array] = {}
        self.kinds: dict[str, type] = {}
        self.binary_weights: list[Array] = []
        sums: list[Array] = []
        start = 0

        def lift(block: Array) -> Array:
            """Return the block with a new column appended along its last axis."""
            new = self.dim + len(sums) + np.arange(math.prod(block.shape[:-1]))
            sums.extend(block.reshape(len(new), -1))
            return np.concatenate([block, new.reshape(*block.shape[:-1], 1)], axis=-1)

        for slot in slots:
            block = start + np.arange(math.prod(slot.shape)).reshape(slot.shape)
            start += block.size
            rv = graphs.model[slot.name]
            transforms = transform_names(graphs.transforms[rv])
            if block.size == 1 and transforms in (["logodds"], ["interval"]):
                self.binary_weights.append(lift(block.reshape(1)))
            if block.size:
                self.blocks[slot.name] = lift(block) if transforms == ["simplex"] else block
                self.kinds[slot.name] = type(core_op(rv))
        self.sums = sums

    def similar_variables(self) -> list[Array]:
        """Return the stacked columns (K, *shape) of each set of similar variables.

        Variables are similar if they have the same shape and distribution, and their names differ
        only in their numbering. Variables that match no other by name are then grouped by shape and
        distribution alone.
        """
        by_name = defaultdict[tuple[object, ...], list[Array]](list)
        unmatched = defaultdict[tuple[object, ...], list[Array]](list)
        for name, block in self.blocks.items():
            by_name[NUMBERING.sub("", name), block.shape, self.kinds[name]].append(block)
        for (_, *shape_and_kind), blocks in by_name.items():
            unmatched[*shape_and_kind] += blocks if len(blocks) == 1 else []
        return [
            np.array(each) for each in (*by_name.values(), *unmatched.values()) if len(each) > 1
        ]

    def by_length(self) -> dict[int, list[Axis]]:
        """Return all axes of 2 to `MAX_PARTS` parts, grouped by length with the longest first."""
        found = [Axis(stack.reshape(len(stack), -1)) for stack in self.similar_variables()]
        for block in self.blocks.values():
            if block.ndim > 1 and block.shape[-1] == block.shape[-2]:
                found.append(Axis(block.reshape(-1, *block.shape[-2:])))
            found += [
                Axis(np.moveaxis(block, axis, 0).reshape(length, -1))
                for axis, length in enumerate(block.shape)
            ]
        grouped = defaultdict(list)
        for axis in (axis for axis in found if 1 < axis.length <= MAX_PARTS):
            grouped[axis.length].append(axis)
        return dict(sorted(grouped.items(), reverse=True))

    def with_binary_weights(self, axes: list[Axis]) -> list[list[Axis]]:
        """Return the lists of axes to try: `axes`, then `axes` plus each binary weight if K = 2."""
        binary_weights = self.binary_weights[:MAX_BINARY_WEIGHTS] if axes[0].length == 2 else []
        return [axes, *([*axes, Axis(pair[:, None])] for pair in binary_weights)]

    def stored_columns(self, columns: Array) -> set[int]:
        """Return the stored columns on which the given lifted `columns` depend."""
        sources = [self.sums[j - self.dim] if j >= self.dim else [j] for j in columns.ravel()]
        return {int(j) for each in sources for j in each}

    def symmetry(
        self, parts: Array, flips: Array | None = None, pairs: Sequence[Array] = ()
    ) -> Symmetry:
        """Return the group that permutes the `parts` (K, m), and the matrices in `pairs`.

        `flips` (m,) marks the columns of a part that may change sign. By default none may. Each
        array in `pairs` (q, K, K) holds the columns of q matrices with one entry per pair of parts.
        """
        count = len(parts)
        sums = np.zeros((len(self.sums), self.dim))
        for row, columns in zip(sums, self.sums, strict=True):
            row[columns] = 1
        matrices = np.concatenate([np.empty((0, count, count), int), *pairs])
        # The group lifts a point only as far as the last appended column that it moves.
        n_appended = max(parts.max(), matrices.max(initial=0)) + 1 - self.dim
        flips = np.zeros(parts.shape[1], bool) if flips is None else flips
        return Symmetry(parts, flips, matrices, sums[: max(n_appended, 0)])

    def permutation_group(self, axes: Sequence[Axis], chosen: Sequence[int]) -> Symmetry | None:
        """Return the group that permutes the `chosen` positions along all the `axes` at once.

        Return None if two of the axes share a stored column.
        """
        sources = [self.stored_columns(axis.columns) for axis in axes]
        if sum(map(len, sources)) > len(set().union(*sources)):
            return None
        rows, parts, pairs = np.array(chosen), [], []
        for (columns,) in axes:
            if columns.ndim == 2:
                parts.append(columns[rows])
                continue
            # In a square matrix, a part takes its diagonal entry, and its entries in the rows and
            # columns that stay fixed. Entries between two chosen positions move with both, so they
            # go into `pairs`.
            others = np.setdiff1d(np.arange(columns.shape[1]), rows)
            parts.append(columns[:, rows, rows].T)
            parts += [each[:, rows][:, :, others].swapaxes(0, 1) for each in (columns, columns.mT)]
            pairs.append(columns[:, rows][:, :, rows])
        return self.symmetry(
            np.hstack([each.reshape(len(rows), -1) for each in parts]), None, pairs
        )

    def names(self, columns: Array) -> list[str]:
        """Return the names of the variables that have any of these columns."""
        return [name for name, block in self.blocks.items() if np.isin(block, columns).any()]


def subsets(count: int) -> Iterator[tuple[int, ...]]:
    """Yield up to `MAX_SUBSETS` non-empty subsets of `range(count)`, the most promising first.

    The whole set comes first. Then come the subsets that omit one item or have one item, then those
    that omit two or have two, and so on.
    """
    sizes = sorted(range(count, 0, -1), key=lambda size: min(size, count - size))
    every = (each for size in sizes for each in itertools.combinations(range(count), size))
    return itertools.islice(every, MAX_SUBSETS)
