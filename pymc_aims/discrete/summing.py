"""Sum out an integer variable, and draw it back.

Its elements, the *labels*, may be independent given the rest, as flags and counts often are, or a
Markov chain along one axis. The density's elements then make the tables of `elimination.py`.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum

from pymc_aims.discrete.elimination import LabelChain
from pymc_aims.discrete.owners import Factors, Prober
from pymc_aims.discrete.parameter_checks import elementwise
from pymc_aims.discrete.tables import addends, at_every_value, by_owner
from pymc_aims.graph.batched import Batched
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.layout import Slot
from pymc_aims.model.postprocessing import Packing
from pymc_aims.utils.arrays import Array

VALUES_PER_ELEMENT = 16  # with more, moving the integers is cheaper than trying every value
MAX_VALUES = 500  # the same for any number of elements
MAX_CELLS = 10_000_000  # values times elements of the density, in memory at once
MARGIN = 8  # values tried beyond the prior's draws, besides as many again as those span
MAX_ORDER = 3  # labels before one in a chain, on which it may depend
PROBES = 3  # prior draws at which the elements' owners are found

Parts = Mapping[tuple[str, int], Variable]  # the addends of factors, by name and number


def _factors(graphs: Graphs, parts: Parts, point: Array) -> Factors:
    """Those that raise, as at an index out of bounds, are NaN. `point` is one where none does."""
    variables = {f"{name}/{number}": part for (name, number), part in parts.items()}
    function = graphs.function(Packing.outputs(variables))
    sound = function(point[None])

    def factors(x: Array) -> Mapping[str, Array]:
        rows, packing = function.or_nan(x, sound.shape[1]), Packing(variables)
        if (failed := np.isnan(rows).all(1)).any():
            rows[failed] = sound
        parts = packing.unpack(rows).items()
        return {name: np.where(failed, np.nan, each.T).T for name, each in parts}

    return factors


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
    row: LabelChain
    table: Batched

    @property
    def cells(self) -> int:
        """Of one table."""
        return self.slot.size * self.row.states * self.row.count

    def tables(self, x: Array) -> Array:
        """At whole flat vectors."""
        return self.table.or_nan(x, self.cells).reshape(len(x), self.slot.size, -1)

    def _parts(self, x: Array) -> list[Array]:
        return np.array_split(x, min(1 + len(x) * self.cells // MAX_CELLS, len(x)))

    def _choices(self, x: Array) -> Array:
        return (x[:, self.slot.start + self.row.places] - self.values[0]).astype(int)

    def restored(self, x: Array, rng: Generator) -> Array:
        """Whole flat vectors, with the variable drawn given the rest."""
        for part in self._parts(x := x.copy()):
            choices = self.row.draw(self.tables(part), rng)
            part[:, self.slot.start + self.row.places] = self.values[choices]
        return x

    def log_weights(self, x: Array) -> Array:
        """(n, labels, values): of each label given all else in whole flat vectors."""
        weights = self.row.conditionals(self.tables(x), self._choices(x))
        return weights[:, np.argsort(self.row.places)]

    def log_chance(self, x: Array) -> Array:
        """Of the variable's values in whole flat vectors, given the rest."""
        chances = []
        for part in self._parts(x):
            tables, windows = self.tables(part), self.row.windows(self._choices(part))
            own = np.take_along_axis(tables, windows[..., None], 2).sum((1, 2))
            chances.append(own - self.row.log_total(tables))
        return np.concatenate(chances)


def _values(own: Factors, slot: Slot, draws: Array, covered: Sequence[int], most: int) -> Array:
    """The whole support if it has at `most` so many values, and else a range within it.

    That holds the prior's draws with room to spare, and the values that are to be `covered`.
    """
    low, high = int(draws[:, slot.span].min()), int(draws[:, slot.span].max())
    outer = storable(np.r_[high - most : low, high + 1 : low + most + 1], slot)
    possible = np.array([low, high])
    for x in draws[: PROBES if len(outer) else 0]:
        parts = Prober(own, slot.span, outer).parts(x, np.arange(len(outer))[:, None])
        possible = np.r_[possible, outer[np.all([(v > -np.inf).any(1) for v in parts], axis=0)]]
    if np.ptp(possible) >= most:
        reach = high - low + MARGIN
        possible = possible.clip(min([low - reach, *covered]), max([high + reach, *covered]))
    return np.arange(possible.min(), possible.max() + 1)


def _reduced(
    graphs: Graphs, name: str, row: LabelChain, tables: Mapping[str, Variable], child: str | None
) -> tuple[Graphs, Variable]:
    """The graphs with sums in place of the `tables`, and the whole table.

    A free `child` gets its marginal prior, so that the rest is still a likelihood.
    """
    factors = {other: each for other, each in graphs.factors.items() if other not in tables}
    whole, rest = total(tables.values()), [other for other in tables if other not in (name, child)]
    if child is None:
        factors[(rest or [name])[0]] = row.log_sums(whole)
    else:
        factors[child] = row.log_sums(tables[name] + tables[child])
        if rest:
            factors[rest[0]] = row.log_sums(whole) - factors[child]
    return graphs.without(name, factors), whole


def _rows(slot: Slot, count: int, elements: int) -> Iterator[LabelChain]:
    """Independent labels, and then chains along each axis, as long as their tables stay small."""
    index = np.arange(slot.size)
    yield LabelChain(index, count, 0)
    for order in range(1, MAX_ORDER + 1):
        if count ** (order + 1) <= min(MAX_VALUES, MAX_CELLS / elements):
            for axis in np.flatnonzero(np.greater(slot.shape, order))[::-1]:
                yield LabelChain(
                    np.moveaxis(index.reshape(slot.shape), axis, -1).ravel(), count, order
                )


def _tables(
    parts: Parts, owners: Sequence[Array], row: LabelChain, piece: Variable, every: Array
) -> dict[str, Variable]:
    """One for each factor, from its `parts` at `every` assignment (any, *shape)."""
    tables = defaultdict[str, list[Variable]](list)
    batched = at_every_value([*parts.values()], piece, every)
    for (name, _), part, own in zip(parts, batched, owners, strict=True):
        tables[name].append(by_owner(part, own.clip(0), len(row.places), len(every)))
    return {name: row.by_window(total(each)) for name, each in tables.items()}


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
    if any(other in factors for other in graphs.prior_potentials):
        return None  # the sum would merge a part of the prior with the likelihood
    if children and piece in ancestors(
        graphs.of_flat(graphs.of_values([graphs.model[children[0]]]))
    ):
        return None  # it moves the child's bounds
    parts = {
        (other, number): part
        for other, factor in factors.items()
        for number, part in enumerate(addends(elementwise(factor, piece), piece))
    }
    own, points = {key: part for key, part in parts.items() if key[0] == name}, draws[:PROBES]
    values = _values(_factors(graphs, own, points[0]), slot, draws, covered, most)
    prober = Prober(_factors(graphs, parts, points[0]), slot.span, values)
    sizes = [each.size for each in prober.factors(points[:1]).values()]
    if not 1 < len(values) <= min(most, MAX_CELLS / sum(sizes)):
        return None
    for row in _rows(slot, len(values), sum(sizes)):
        if (found := prober.owners(row, points, rng)) is not None:
            break
    else:
        return None
    owners = np.split(found, np.cumsum(sizes)[:-1])
    for (other, _), each in zip(parts, owners, strict=True):
        if other == name and len(each) == size:  # its own prior may be the same at every value
            np.copyto(each, np.argsort(row.places), where=each < 0)
    # A factor that never seemed to care, such as a constraint on a total, may care elsewhere.
    caring = {other for (other, _), each in zip(parts, owners, strict=True) if (each >= 0).any()}
    if size > 1 and caring != set(factors):
        return None
    every = values[row.assignments[:, row.colours]].reshape(-1, *slot.shape).astype(slot.dtype)
    tables = _tables(parts, owners, row, piece, every)
    reduced, whole = _reduced(graphs, name, row, tables, next(iter(children), None))
    summed = Summed(slot, graphs, reduced, values, row, graphs.function({name: whole}))
    summed.table(points)  # a table that cannot be evaluated is no shortcut
    return summed
