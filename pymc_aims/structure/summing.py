"""Sum out an integer variable whose elements are independent given the rest, and draw it back.

Labels, flags and counts are like this. With K values, the density's elements make a table (size, K)
of log weights. The rows' sums replace the variable, and the rows are what it is drawn from.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum
from scipy.special import logsumexp, softmax

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation.batched import Batched
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.layout import Slot
from pymc_aims.model.names import Packing
from pymc_aims.structure.owners import Factors, Prober, same
from pymc_aims.structure.tables import at_every_value, by_owner

VALUES_PER_ELEMENT = 16  # with more, moving the integers is cheaper than trying every value
MAX_VALUES = 500  # the same for any number of elements
MAX_CELLS = 10_000_000  # values times elements of the density, in memory at once
MARGIN = 8  # values tried beyond the prior's draws, besides as many again as those span
PROBES, LAST_PROBES = 3, 32  # points at which independence is verified: of prior and of posterior
ROUNDING = 1e-6  # between compiled and interpreted code
EDGE = 1e-4  # probability of a last value, from which those left out beyond it may matter


def interpreted(graphs: Graphs, variables: Mapping[str, Variable]) -> Factors:
    """For a few calls, which would not repay compiling."""
    function = Batched(graphs.flat, Packing.outputs(variables))
    return lambda x: Packing(variables).unpack(function(x))


def _dependents(graphs: Graphs, name: str) -> dict[str, Variable]:
    """The factors that the variable enters, from under any sum that a Potential ends in."""
    found = {}
    for other, factor in graphs.factors.items():
        while factor.owner and isinstance(factor.owner.op, Sum):
            factor = factor.owner.inputs[0]
        if graphs.pieces[name] in ancestors([factor]):
            found[other] = factor
    return found


@dataclass(frozen=True)
class Summed:
    """`graphs` are those of the model without the variable."""

    slot: Slot
    graphs: Graphs
    table: Batched  # of the log weights
    prober: Prober
    own: Prober  # of the variable's own prior, at the two values beyond the last ones

    def _weights(self, x: Array) -> Array:
        return softmax(self.table(x).reshape(len(x), self.prober.size, -1), axis=2)

    def restored(self, x: Array, rng: Generator) -> Array:
        """Whole flat vectors, with the variable drawn given the rest."""
        x, values = x.copy(), self.prober.values
        for part in np.array_split(x, 1 + len(x) * self.prober.size * len(values) // MAX_CELLS):
            edges = np.cumsum(self._weights(part), axis=2)[..., :-1]
            part[:, self.slot.span] = values[(edges < rng.random((*edges.shape[:2], 1))).sum(2)]
        return x

    def holds(self, x: Array) -> bool:
        """Whether its table is the density at these restored draws, with no mass out of reach."""
        pressed = self._weights(x)[..., [0, -1]].mean(0).T > EDGE
        beyond = np.any([self.own.table(point) > -np.inf for point in x[:PROBES]], axis=0)
        x = x[:LAST_PROBES]
        choices = (x[:, self.slot.span, None] - self.prober.values[0]).astype(int)
        chosen = np.take_along_axis(self.table(x).reshape(*choices.shape[:2], -1), choices, 2)
        whole = sum(each.reshape(len(x), -1).sum(1) for each in self.prober.factors(x).values())
        return not (pressed & beyond).any() and np.allclose(
            chosen.sum((1, 2)), whole, ROUNDING, ROUNDING
        )


def _values(own: Factors, slot: Slot, draws: Array) -> Array:
    """A range that holds the prior's draws with room to spare, as far as the support goes."""
    low, high = int(draws[:, slot.span].min()), int(draws[:, slot.span].max())
    reach = high - low + MARGIN
    outer = np.r_[low - reach : low, high + 1 : high + reach + 1]
    prober = Prober(own, slot.span, outer)
    possible = outer[np.any([prober.table(x) > -np.inf for x in draws[:2]], axis=(0, 2))]
    return np.arange(possible.min(initial=low), possible.max(initial=high) + 1)


def _reduced(
    graphs: Graphs, name: str, tables: Mapping[str, Variable], child: str | None
) -> tuple[Graphs, Variable]:
    """The graphs with sums in place of the `tables`, and the whole table.

    A free `child` gets its marginal prior, so that the rest is still a likelihood.
    """
    factors = {other: each for other, each in graphs.factors.items() if other not in tables}
    whole, rest = total(tables.values()), [other for other in tables if other not in (name, child)]
    if child is None:
        factors[(rest or [name])[0]] = pt.logsumexp(whole, axis=1)
    else:
        factors[child] = pt.logsumexp(tables[name] + tables[child], axis=1)
        if rest:
            factors[rest[0]] = pt.logsumexp(whole, axis=1) - factors[child]
    return graphs.without(name, factors), whole


def sum_out(graphs: Graphs, slot: Slot, draws: Array, rng: Generator) -> Summed | None:
    """None if it cannot be done, or would not pay. `draws` (n, dim) follow the prior, roughly."""
    name, size, piece = slot.name, slot.span.stop - slot.start, graphs.pieces[slot.name]
    most, factors = min(VALUES_PER_ELEMENT * size, MAX_VALUES), _dependents(graphs, name)
    children = [other for other in graphs.names if other in factors and other != name]
    if np.ptp(draws[:, slot.span]) >= most or len(children) > 1 or name not in factors:
        return None
    if not {name, *children} <= set(graphs.priors()):
        return None
    if children and piece in ancestors(
        graphs.of_flat(graphs.of_values([graphs.model[children[0]]]))
    ):
        return None  # it moves the child's bounds
    own = interpreted(graphs, {name: factors[name]})
    values, points = _values(own, slot, draws), draws[:PROBES]
    prober = Prober(interpreted(graphs, factors), slot.span, values)
    sizes = [each.size for each in prober.factors(points[:1]).values()]
    if not 1 < len(values) <= min(most, MAX_CELLS / sum(sizes)):
        return None
    seen = [prober.table(point) for point in points]
    owners, ends = prober.owners(points, seen), np.cumsum(sizes)[:-1]
    # A factor that never seemed to care, such as a constraint on a total, may care elsewhere.
    if size > 1 and any((each < 0).all() for each in np.split(owners, ends)):
        return None
    if not prober.holds(owners := owners.clip(0), points, seen, rng):
        return None
    every = np.multiply.outer(values, np.ones(slot.shape)).astype(slot.dtype)
    batched = at_every_value(list(factors.values()), piece, every)
    tables = {
        other: by_owner(factor, whose, size, len(values))
        for other, factor, whose in zip(factors, batched, np.split(owners, ends), strict=True)
    }
    reduced, whole = _reduced(graphs, name, tables, next(iter(children), None))
    expected = np.zeros((size, len(values)))
    np.add.at(expected, owners, seen[0].T)
    sums = logsumexp(interpreted(graphs, {name: whole})(points[:1])[name][0], axis=1)
    if not same(sums, logsumexp(expected, axis=1)).all():
        return None
    beyond = Prober(own, slot.span, values[[0, -1]] + [-1, 1])
    return Summed(slot, reduced, graphs.function({name: whole}), prober, beyond)
