"""Find the labels on which each element of the log density depends.

An element's *owner* is the last such label in the order of elimination. The dependence is found by
changing labels and comparing values. The graph is not inspected, so it does not matter how the
model is written.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_aims.discrete.elimination import LabelChain
from pymc_aims.utils.arrays import Array

# The owners are verified with this many random assignments of the labels at each point.
N_RANDOM_ASSIGNMENTS = 6
# Two log densities are equal within this relative and absolute tolerance. A weaker dependence
# cannot affect a result.
TOLERANCE = 1e-9

# A function from full vectors (n, dim) to the elements (n, *shape) of each part of the factors.
# In this file, a part is treated as a factor of its own.
Factors = Callable[[Array], Mapping[str, Array]]


def _is_close(first: Array, second: Array) -> Array:
    """Return a mask of the elements that are equal within the tolerance, or are both NaN."""
    return np.isclose(first, second, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)


@dataclass(frozen=True)
class Prober:
    """Evaluates the `factors` at chosen values of the labels.

    The labels are the columns `span` of a full vector, and `values` holds their possible values.
    """

    factors: Factors
    span: slice
    values: Array

    def parts(self, point: Array, choices: Array) -> list[Array]:
        """Return each factor's elements (n, size) at one full vector, for n sets of labels.

        `choices` (n, labels) indexes `values`, and is in the variable's flat order, not in the
        order of elimination. With the shape (n, 1), all labels get the same value.
        """
        x = np.tile(point, (len(choices), 1))
        x[:, self.span] = self.values[choices]
        return [each.reshape(len(x), -1) for each in self.factors(x).values()]

    def at(self, point: Array, choices: Array) -> Array:
        """Return the elements of all factors side by side, as (n, elements)."""
        return np.hstack(self.parts(point, choices))

    def _owners_of_colour(
        self, chain: LabelChain, colour: int, points: Array, probes: Sequence[Array]
    ) -> Array:
        """Return the rank of the label of this colour on which each element depends, or −1.

        Two assignments are chosen that differ only in this colour, and between which the element
        changes. In evaluation b, the labels whose rank has bit b set follow the second assignment,
        and the others follow the first. The element then changes only if bit b is set in the rank
        of the label on which it depends, so log₂(labels) evaluations give that rank in binary.

        `probes` has, for each point, the elements at every assignment of values to the colours.
        """
        ranks, colours, assignments = np.argsort(chain.places), chain.colours, chain.assignments
        bits = np.arange(max(len(ranks) - 1, 1).bit_length())[:, None]
        increments = (ranks >> bits & 1) * (colours == colour)
        # These pairs of rows of `assignments` differ only in this colour's value, by one.
        lows = np.flatnonzero(assignments[:, colour] < chain.count - 1)
        highs = lows + chain.count ** (chain.order - colour)
        found = np.full(probes[0].shape[1], -1)
        for point, probe in zip(points, probes, strict=True):
            differs = ~_is_close(probe[highs], probe[lows])
            while (unresolved := differs & (found < 0)).any():
                # Take the pair of assignments that resolves the most remaining elements.
                pair = unresolved.sum(1).argmax()
                choices = assignments[lows[pair], colours] + increments
                bit_is_set = _is_close(self.at(point, choices), probe[highs[pair]])
                # If `chain` is wrong, the bits may spell no valid rank. The modulo keeps the result
                # in bounds, and `predicts_elements` tests it.
                found = np.where(unresolved[pair], (bit_is_set << bits).sum(0) % len(ranks), found)
        return found

    def owners(self, chain: LabelChain, points: Array, rng: Generator) -> Array | None:
        """Return the rank of each element's owner, or −1 if the element depends on no label.

        Return None if any element depends on a label outside its owner's window, so that `chain`
        does not describe the model.
        """
        probes = [self.at(point, chain.assignments[:, chain.colours]) for point in points]
        ranks_by_colour = [
            self._owners_of_colour(chain, colour, points, probes)
            for colour in range(chain.order + 1)
        ]
        owners = np.max(ranks_by_colour, axis=0)
        return (
            owners if self.predicts_elements(chain, owners.clip(0), points, probes, rng) else None
        )

    def predicts_elements(
        self,
        chain: LabelChain,
        owners: Array,
        points: Array,
        probes: Sequence[Array],
        rng: Generator,
    ) -> bool:
        """Return whether the `owners` and `probes` predict every element at random labels.

        `probes` has, for each point, the elements at every assignment of values to the colours.
        """
        window = owners[:, None] - np.arange(chain.order + 1)
        # The values in an element's window, weighted by these powers, add up to a row of `probe`.
        powers = chain.count ** (chain.order - window % (chain.order + 1)) * (window >= 0)
        for point, probe in zip(points, probes, strict=True):
            choices = rng.integers(chain.count, size=(N_RANDOM_ASSIGNMENTS, len(chain.places)))
            rows = (choices[:, chain.places[window.clip(0)]] * powers).sum(2)
            if not _is_close(self.at(point, choices), np.take_along_axis(probe, rows, 0)).all():
                return False
        return True
