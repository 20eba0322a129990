"""Graphs of a density's elements at every value of an integer variable."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_aims.base.arrays import Array


def _looks_up(node: Apply, inputs: Sequence[Variable]) -> bool:
    """Whether it indexes the first axes of an array that is the same for all values."""
    return (
        type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")
        and inputs[0] is node.inputs[0]
        and not any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ()))
        and all("int" in getattr(index, "dtype", "") for index in inputs[1:])
    )


def _batched(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    pairs = list(zip(node.inputs, inputs, strict=True))
    changed = {old: new for old, new in pairs if old is not new}
    if _looks_up(node, inputs):  # PyTensor would loop, which takes Numba ten seconds to compile
        ndim = max(index.ndim for index in node.inputs[1:])
        indices = [
            pt.expand_dims(new, list(range(1, 1 + ndim - old.ndim))) if new.ndim > old.ndim else new
            for old, new in pairs[1:]
        ]
        return [inputs[0][*indices]]
    return vectorize_graph(node.outputs, changed)


def at_every_value(factors: Sequence[Variable], piece: Variable, every: Array) -> list[Variable]:
    """The factors with a first axis, along which `piece` takes `every` (values, *shape)."""
    copies = {piece: pt.constant(every)}
    for node in toposort(factors, blockers=[piece]):
        if copies.keys() & node.inputs:
            outputs = _batched(node, [copies.get(each, each) for each in node.inputs])
            copies.update(zip(node.outputs, outputs, strict=True))
    return [copies[factor] for factor in factors]


def by_owner(factor: Variable, owners: Array, size: int, count: int) -> Variable:
    """From a factor at each of `count` values, the sums (size, count) of each owner's elements.

    A value at which the factor is undefined has zero density, and must not spoil the others.
    """
    factor = pt.switch(pt.isnan(factor), -np.inf, factor)
    in_order = np.array_equal(owners, np.arange(size).repeat(len(owners) // size))
    if in_order and factor.type.shape[1:2] == (size,):
        return factor.sum(tuple(range(2, factor.ndim))).T
    columns = factor.reshape((count, len(owners))).T
    return pt.inc_subtensor(pt.zeros((size, count), "float64")[owners], columns)
