"""Build graphs that evaluate a density's elements at many assignments of a discrete variable.

In this file, `piece` is the discrete variable as an expression of the symbolic full vector.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Join, MakeVector, get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_aims.graph.rules.registry import optional_op_class
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.optional import pytensor_may_refuse

# A lookup indexes an array by integer arrays, as in `mu[z]`.
LOOKUP_OPS = (
    AdvancedSubtensor,
    *optional_op_class("AdvancedSubtensor1", "pytensor.tensor.subtensor"),
)


def _is_lookup(node: Apply, inputs: Sequence[Variable]) -> bool:
    """Return whether the node indexes the leading axes of an array that is not being batched."""
    return (
        isinstance(node.op, LOOKUP_OPS)
        and inputs[0] is node.inputs[0]
        and not any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ()))
        and all("int" in getattr(index, "dtype", "") for index in inputs[1:])
    )


def _vectorize_node(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Return the node's outputs for new `inputs`, some of which have a leading batch axis."""
    pairs = list(zip(node.inputs, inputs, strict=True))
    changed = {old: new for old, new in pairs if old is not new}
    # PyTensor would vectorise a lookup with a loop, which takes Numba ten seconds to compile.
    if _is_lookup(node, inputs):
        ndim = max(index.ndim for index in node.inputs[1:])
        indices = [
            pt.expand_dims(new, list(range(1, 1 + ndim - old.ndim))) if new.ndim > old.ndim else new
            for old, new in pairs[1:]
        ]
        return [inputs[0][*indices]]
    with pytensor_may_refuse(f"vectorise {node.op}"):
        return vectorize_graph(node.outputs, changed)


def at_every_value(factors: Sequence[Variable], piece: Variable, settings: Array) -> list[Variable]:
    """Return the `factors`, or parts of factors, with a new first axis over the `settings`.

    `settings` (n, *shape) holds n values of the whole variable, which replace `piece`.
    """
    copies = {piece: pt.constant(settings)}
    for node in toposort(factors, blockers=[piece]):
        if copies.keys() & node.inputs:
            outputs = _vectorize_node(node, [copies.get(each, each) for each in node.inputs])
            copies.update(zip(node.outputs, outputs, strict=True))
    return [
        copies[each] if each in copies else pt.broadcast_to(each, (len(settings), *each.shape))
        for each in factors
    ]


def by_owner(factor: Variable, owners: Array, size: int, n_assignments: int) -> Variable:
    """Return the sums (size, n_assignments) of the elements that each of `size` labels owns.

    The first axis of `factor` runs over the assignments, and `owners` has the rank of each
    element's owner. A NaN becomes −inf, so that an undefined value does not spoil the whole sum.
    """
    factor = pt.switch(pt.isnan(factor), -np.inf, factor)
    # If label k owns exactly the elements `factor[:, k]`, a plain sum replaces the indexed one.
    in_order = np.array_equal(owners, np.arange(size).repeat(len(owners) // size))
    if in_order and factor.type.shape[1:2] == (size,):
        return factor.sum(tuple(range(2, factor.ndim))).T
    columns = factor.reshape((n_assignments, len(owners))).T
    return pt.inc_subtensor(pt.zeros((size, n_assignments), "float64")[owners], columns)


def addends(factor: Variable, piece: Variable) -> list[Variable]:
    """Split a factor into arrays whose elements add up to the factor's total.

    Sums that involve `piece` are undone, because a sum depends on many labels even if each of its
    terms depends on only one.
    """
    node = factor.owner
    if node is None or piece not in ancestors([factor]):
        return [factor]
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    if isinstance(op, Join):  # An input without dimensions is the axis.
        operands = [each for each in node.inputs if each.ndim]
    elif isinstance(op, Sum | DimShuffle | MakeVector) or (
        isinstance(op, ps.Add) and _contains_sum(factor, piece)
    ):
        operands = node.inputs
    elif (
        isinstance(op, ps.Switch)
        and _contains_sum(node.inputs[1], piece)
        and _is_minus_infinity(node.inputs[2])
    ):
        # This is a parameter check. Its condition becomes a separate term, of 0 or −inf.
        operands = [pt.switch(node.inputs[0], np.float64(0), -np.inf), node.inputs[1]]
    else:
        return [factor]
    # A broadcast operand counts several times in the factor, so it cannot be split off. The term
    # for a check is exempt, since repeating 0 or −inf changes nothing.
    summands = operands[1:] if isinstance(op, ps.Switch) else operands
    if isinstance(node.op, Elemwise) and any(
        v.broadcastable != factor.broadcastable for v in summands
    ):
        return [factor]
    return [part for each in operands for part in addends(each, piece)]


def _contains_sum(factor: Variable, piece: Variable) -> bool:
    """Return whether the factor contains a sum that involves `piece`."""
    sums = (v for v in ancestors([factor]) if v.owner and isinstance(v.owner.op, Sum))
    return piece in ancestors(sums)


def _is_minus_infinity(variable: Variable) -> bool:
    return get_underlying_scalar_constant_value(variable, raise_not_constant=False) == -np.inf
