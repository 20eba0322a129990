"""Sum out an integer variable whose elements are independent given the rest, and draw it back.

Labels, flags and counts are like this. With K values, the density's elements make a table (size, K)
of log weights. The rows' sums replace the variable, and the rows are what it is drawn from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum
from scipy.special import log_softmax, softmax

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation.batched import Batched
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.layout import Slot
from pymc_aims.model.names import Packing
from pymc_aims.structure.checks import elementwise
from pymc_aims.structure.owners import Factors, Prober
from pymc_aims.structure.tables import at_every_value, by_owner

VALUES_PER_ELEMENT = 16  # with more, moving the integers is cheaper than trying every value
MAX_VALUES = 500  # the same for any number of elements
MAX_CELLS = 10_000_000  # values times elements of the density, in memory at once
MARGIN = 8  # values tried beyond the prior's draws, besides as many again as those span
PROBES = 3  # prior draws at which the elements' owners are found


def _factors(graphs: Graphs, variables: Mapping[str, Variable]) -> Factors:
    function = graphs.function(Packing.outputs(variables))
    return lambda x: Packing(variables).unpack(function(x))


def storable(values: Array, slot: Slot) -> Array:
    """Those that the variable's dtype can hold."""
    low, high = (0, 1) if slot.dtype == "bool" else attrgetter("min", "max")(np.iinfo(slot.dtype))
    return values[(low <= values) & (values <= high)]


def dependents(graphs: Graphs, name: str) -> dict[str, Variable]:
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
    """`graphs` are those of the model without the variable, and `before` those with it."""

    slot: Slot
    before: Graphs
    graphs: Graphs
    values: Array
    table: Batched

    def log_weights(self, x: Array) -> Array:
        """(n, elements, values), at whole flat vectors."""
        shape = self.slot.size, len(self.values)
        return self.table.or_nan(x, shape[0] * shape[1]).reshape(len(x), *shape)

    def _parts(self, x: Array) -> list[Array]:
        cells = len(x) * self.slot.size * len(self.values)
        return np.array_split(x, min(1 + cells // MAX_CELLS, len(x)))

    def restored(self, x: Array, rng: Generator) -> Array:
        """Whole flat vectors, with the variable drawn given the rest."""
        for part in self._parts(x := x.copy()):
            edges = np.cumsum(softmax(self.log_weights(part), axis=2), axis=2)[..., :-1]
            choices = (edges < rng.random((*edges.shape[:2], 1))).sum(2)
            part[:, self.slot.span] = self.values[choices]
        return x

    def log_chance(self, x: Array) -> Array:
        """Of the variable's values in whole flat vectors, given the rest."""
        chances = []
        for part in self._parts(x):
            choices = (part[:, self.slot.span, None] - self.values[0]).astype(int)
            table = log_softmax(self.log_weights(part), axis=2)
            chances.append(np.take_along_axis(table, choices, 2).sum((1, 2)))
        return np.concatenate(chances)


def _values(own: Factors, slot: Slot, draws: Array, covered: Sequence[int], most: int) -> Array:
    """The whole support if it has at `most` so many values, and else a range within it.

    That holds the prior's draws with room to spare, and the values that are to be `covered`.
    """
    low, high = int(draws[:, slot.span].min()), int(draws[:, slot.span].max())
    outer = storable(np.r_[high - most : low, high + 1 : low + most + 1], slot)
    possible = np.array([low, high])
    for x in draws[: PROBES if len(outer) else 0]:
        possible = np.r_[possible, outer[(Prober(own, slot.span, outer).table(x) > -np.inf).any(1)]]
    if np.ptp(possible) >= most:
        reach = high - low + MARGIN
        possible = possible.clip(min([low - reach, *covered]), max([high + reach, *covered]))
    return np.arange(possible.min(), possible.max() + 1)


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


def sum_out(
    graphs: Graphs, slot: Slot, draws: Array, covered: Sequence[int], rng: Generator
) -> Summed | None:
    """None if it cannot be done, or would not pay. `draws` (n, dim) follow the prior, roughly.

    A range that an audit has asked to be `covered` is summed over even where that is slow.
    """
    name, size, piece = slot.name, slot.size, graphs.pieces[slot.name]
    most = min(MAX_VALUES if covered else VALUES_PER_ELEMENT * size, MAX_VALUES, MAX_CELLS // size)
    factors = dependents(graphs, name)
    children = [other for other in graphs.names if other in factors and other != name]
    if np.ptp(draws[:, slot.span]) >= most or len(children) > 1 or name not in factors:
        return None
    if not {name, *children} <= set(graphs.priors()):
        return None
    if children and piece in ancestors(
        graphs.of_flat(graphs.of_values([graphs.model[children[0]]]))
    ):
        return None  # it moves the child's bounds
    factors = {other: elementwise(factor, piece) for other, factor in factors.items()}
    values = _values(_factors(graphs, {name: factors[name]}), slot, draws, covered, most)
    prober, points = Prober(_factors(graphs, factors), slot.span, values), draws[:PROBES]
    sizes = [each.size for each in prober.factors(points[:1]).values()]
    if not 1 < len(values) <= min(most, MAX_CELLS / sum(sizes)):
        return None
    seen = [prober.table(point) for point in points]
    owners = dict(
        zip(factors, np.split(prober.owners(points, seen), np.cumsum(sizes)[:-1]), strict=True)
    )
    if len(owners[name]) == size:  # its own prior may be the same at every value
        owners[name] = np.where(owners[name] < 0, np.arange(size), owners[name])
    # A factor that never seemed to care, such as a constraint on a total, may care elsewhere.
    if size > 1 and any((each < 0).all() for each in owners.values()):
        return None
    if not prober.holds(np.concatenate(list(owners.values())).clip(0), points, seen, rng):
        return None
    every = np.multiply.outer(values, np.ones(slot.shape)).astype(slot.dtype)
    batched = at_every_value(list(factors.values()), piece, every)
    tables = {
        other: by_owner(factor, owners[other].clip(0), size, len(values))
        for other, factor in zip(factors, batched, strict=True)
    }
    reduced, whole = _reduced(graphs, name, tables, next(iter(children), None))
    summed = Summed(slot, graphs, reduced, values, graphs.function({name: whole}))
    summed.table(points)  # a table that cannot be evaluated is no shortcut
    return summed
