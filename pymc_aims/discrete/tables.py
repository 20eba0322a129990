"""Graphs of a density's elements, at several assignments of an integer variable."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import pytensor_may_refuse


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
    with pytensor_may_refuse(f"vectorise {node.op}"):
        return vectorize_graph(node.outputs, changed)


def at_every_value(factors: Sequence[Variable], piece: Variable, every: Array) -> list[Variable]:
    """The factors with a first axis, along which `piece` takes `every` (values, *shape)."""
    copies = {piece: pt.constant(every)}
    for node in toposort(factors, blockers=[piece]):
        if copies.keys() & node.inputs:
            outputs = _batched(node, [copies.get(each, each) for each in node.inputs])
            copies.update(zip(node.outputs, outputs, strict=True))
    return [
        copies[each] if each in copies else pt.broadcast_to(each, (len(every), *each.shape))
        for each in factors
    ]


def by_owner(factor: Variable, owners: Array, size: int, count: int) -> Variable:
    """From a factor at `count` assignments, the sums (size, count) of each owner's elements.

    A value at which the factor is undefined has zero density, and must not spoil the others.
    """
    factor = pt.switch(pt.isnan(factor), -np.inf, factor)
    in_order = np.array_equal(owners, np.arange(size).repeat(len(owners) // size))
    if in_order and factor.type.shape[1:2] == (size,):
        return factor.sum(tuple(range(2, factor.ndim))).T
    columns = factor.reshape((count, len(owners))).T
    return pt.inc_subtensor(pt.zeros((size, count), "float64")[owners], columns)


def addends(factor: Variable, piece: Variable) -> list[Variable]:
    """Arrays whose elements add up to the factor's, from under the sums that involve `piece`."""
    node = factor.owner
    if node is None or piece not in ancestors([factor]):
        return [factor]
    name = type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__
    if name in ("Sum", "DimShuffle", "Join", "MakeVector"):
        own = [each for each in node.inputs if "float" in each.dtype or name != "Join"]
    elif name == "Add" and _holds_sum(factor, piece):
        own = node.inputs
    elif name == "Switch" and _holds_sum(node.inputs[1], piece) and _is_void(node.inputs[2]):
        own = [pt.switch(node.inputs[0], np.float64(0), -np.inf), node.inputs[1]]  # a check
    else:
        return [factor]
    # An operand that is broadcast would count several times.
    if name in ("Add", "Switch") and any(
        v.broadcastable != factor.broadcastable for v in own[name == "Switch" :]
    ):
        return [factor]
    return [part for each in own for part in addends(each, piece)]


def _holds_sum(factor: Variable, piece: Variable) -> bool:
    """Whether its elements may each involve many labels."""
    gathering = (v for v in ancestors([factor]) if v.owner and isinstance(v.owner.op, Sum))
    return piece in ancestors(gathering)


def _is_void(variable: Variable) -> bool:
    return get_underlying_scalar_constant_value(variable, raise_not_constant=False) == -np.inf
