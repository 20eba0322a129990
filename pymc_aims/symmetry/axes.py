"""List the ways in which a model's coordinates line up as parts: its possible symmetries."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.core.domain import Symmetry
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.model.support import core_op
from pymc_aims.utils.arrays import Array

MAX_PARTS = 12  # more are a hierarchy's effects, which their data tell apart
MAX_SUBSETS = 40  # of the axes of one length, tried from all of them and from single ones inwards
MAX_SHARES = 3  # scalars that are tried as such; a model with more has them for other ends
NUMBERING = re.compile(r"\d+|(?<=_)[a-zA-Z]$")  # what tells mu1 from mu2, or mu_a from mu_b


class Axis(NamedTuple):
    """Lifted columns, (K, m), or (p, K, K) where they run over the parts twice."""

    columns: Array

    @property
    def length(self) -> int:
        return self.columns.shape[-2]


class Axes:
    """Of the sampled variables, whose `blocks` are their lifted columns in their own shapes."""

    def __init__(self, graphs: Graphs) -> None:
        slots = [slot for slot in graphs.layout if slot.name in graphs.names]
        self.dim = sum(math.prod(slot.shape) for slot in slots)
        self.blocks, self.kinds = dict[str, Array](), dict[str, type]()
        self.shares: list[Array] = []  # each scalar that may be one of two shares, with the other
        sums, start = list[Array](), 0

        def lift(block: Array) -> Array:
            new = self.dim + len(sums) + np.arange(math.prod(block.shape[:-1]))
            sums.extend(block.reshape(len(new), -1))
            return np.concatenate([block, new.reshape(*block.shape[:-1], 1)], axis=-1)

        for slot in slots:
            block = start + np.arange(math.prod(slot.shape)).reshape(slot.shape)
            start, rv = start + block.size, graphs.model[slot.name]
            links = transform_names(graphs.transforms[rv])
            if block.size == 1 and links in (["logodds"], ["interval"]):
                self.shares.append(lift(block.reshape(1)))
            if block.size:
                self.blocks[slot.name] = lift(block) if links == ["simplex"] else block
                self.kinds[slot.name] = type(core_op(rv))
        self.sums = sums

    def runs(self) -> list[Array]:
        """Like variables, stacked: those named alike, and of the rest those of one family."""
        named, alike = (defaultdict[tuple[object, ...], list[Array]](list) for _ in range(2))
        for name, block in self.blocks.items():
            named[NUMBERING.sub("", name), block.shape, self.kinds[name]].append(block)
        for (_, *kind), blocks in named.items():
            alike[*kind] += blocks if len(blocks) == 1 else []
        return [np.array(each) for each in (*named.values(), *alike.values()) if len(each) > 1]

    def by_length(self) -> dict[int, list[Axis]]:
        found = [Axis(run.reshape(len(run), -1)) for run in self.runs()]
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

    def with_shares(self, axes: list[Axis]) -> list[list[Axis]]:
        """The axes alone, and beside each scalar that may give two parts their shares."""
        shares = self.shares[:MAX_SHARES] if axes[0].length == 2 else []
        return [axes, *([*axes, Axis(pair[:, None])] for pair in shares)]

    def stored(self, columns: Array) -> set[int]:
        """The stored columns behind some lifted ones."""
        behind = [self.sums[j - self.dim] if j >= self.dim else [j] for j in columns.ravel()]
        return {int(j) for each in behind for j in each}

    def symmetry(
        self, parts: Array, flips: Array | None = None, pairs: Sequence[Array] = ()
    ) -> Symmetry:
        count, sums = len(parts), np.zeros((len(self.sums), self.dim))
        for row, columns in zip(sums, self.sums, strict=True):
            row[columns] = 1
        twice = np.concatenate([np.empty((0, count, count), int), *pairs])
        lifts = max(parts.max(), twice.max(initial=0)) + 1 - self.dim
        flips = np.zeros(parts.shape[1], bool) if flips is None else flips
        return Symmetry(parts, flips, twice, sums[: max(lifts, 0)])

    def exchange(self, axes: Sequence[Axis], chosen: Sequence[int]) -> Symmetry | None:
        """Of the `chosen` positions along all of the axes. None if they overlap."""
        behind = [self.stored(axis.columns) for axis in axes]
        if sum(map(len, behind)) > len(set().union(*behind)):
            return None
        rows, parts, pairs = np.array(chosen), [], []
        for (columns,) in axes:
            if columns.ndim == 2:
                parts.append(columns[rows])
                continue
            others = np.setdiff1d(np.arange(columns.shape[1]), rows)
            parts.append(columns[:, rows, rows].T)
            parts += [each[:, rows][:, :, others].swapaxes(0, 1) for each in (columns, columns.mT)]
            pairs.append(columns[:, rows][:, :, rows])
        return self.symmetry(
            np.hstack([each.reshape(len(rows), -1) for each in parts]), None, pairs
        )

    def names(self, columns: Array) -> list[str]:
        return [name for name, block in self.blocks.items() if np.isin(block, columns).any()]


def subsets(count: int) -> Iterator[tuple[int, ...]]:
    """Of `count` things: all of them, then all but one and single ones, and so on inwards."""
    sizes = sorted(range(count, 0, -1), key=lambda size: min(size, count - size))
    every = (each for size in sizes for each in itertools.combinations(range(count), size))
    return itertools.islice(every, MAX_SUBSETS)
