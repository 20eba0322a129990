"""Find which labels each element of the density depends on.

It is read from values, not from the graph, so it holds for any way of writing the model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.discrete.elimination import LabelChain
from pymc_aims.utils.arrays import Array

ASSIGNMENTS = 6  # random ones, tried at each point
TOLERANCE = 1e-9  # relative; a coupling any weaker cannot move a result

Factors = Callable[[Array], Mapping[str, Array]]  # whole flat vectors → each factor, (n, *shape)


def same(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)


@dataclass(frozen=True)
class Prober:
    """Evaluates the `factors` with the labels in `span` set to some of the `values`."""

    factors: Factors
    span: slice
    values: Array

    def parts(self, point: Array, choices: Array) -> list[Array]:
        """Each factor's elements (n, any), for `choices` (n, labels or 1) that index the values."""
        x = np.tile(point, (len(choices), 1))
        x[:, self.span] = self.values[choices]
        return [each.reshape(len(x), -1) for each in self.factors(x).values()]

    def at(self, point: Array, choices: Array) -> Array:
        return np.hstack(self.parts(point, choices))

    def _owners(
        self, row: LabelChain, colour: int, points: Array, tables: Sequence[Array]
    ) -> Array:
        """For each element, the rank in the row of the label of this colour that it follows, or −1.

        Each probe gives one of two values to each such label, by one bit of its rank.
        """
        ranks, colours, assignments = np.argsort(row.places), row.colours, row.assignments
        bits = np.arange(max(len(ranks) - 1, 1).bit_length())[:, None]
        pattern = (ranks >> bits & 1) * (colours == colour)
        lows = np.flatnonzero(assignments[:, colour] < row.count - 1)
        highs, found = lows + row.count ** (row.order - colour), np.full(tables[0].shape[1], -1)
        for point, table in zip(points, tables, strict=True):
            differs = ~same(table[highs], table[lows])
            while (news := differs & (found < 0)).any():
                pair = news.sum(1).argmax()
                choices = assignments[lows[pair], colours] + pattern
                raised = same(self.at(point, choices), table[highs[pair]])
                found = np.where(news[pair], (raised << bits).sum(0) % len(ranks), found)
        return found

    def owners(self, row: LabelChain, points: Array, rng: Generator) -> Array | None:
        """For each element, the rank of the last label that it follows, or −1.

        None unless it follows no other but those in that one's window.
        """
        tables = [self.at(point, row.assignments[:, row.colours]) for point in points]
        each = [self._owners(row, colour, points, tables) for colour in range(row.order + 1)]
        owners = np.max(each, axis=0)
        return owners if self.holds(row, owners.clip(0), points, tables, rng) else None

    def holds(
        self, row: LabelChain, owners: Array, points: Array, tables: Sequence[Array], rng: Generator
    ) -> bool:
        """Whether the tables give each element at random values of the labels."""
        window = owners[:, None] - np.arange(row.order + 1)
        powers = row.count ** (row.order - window % (row.order + 1)) * (window >= 0)
        for point, table in zip(points, tables, strict=True):
            choices = rng.integers(row.count, size=(ASSIGNMENTS, len(row.places)))
            assignments = (choices[:, row.places[window.clip(0)]] * powers).sum(2)
            if not same(self.at(point, choices), np.take_along_axis(table, assignments, 0)).all():
                return False
        return True
