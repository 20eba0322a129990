"""Read from a Potential's graph how far a point is from meeting its hard constraints.

A Potential such as ``switch(a < b, 0, -inf)`` is the same at every point that it excludes, so its
value does not show the way to the points that it allows. The comparisons inside it do.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Any, Prod

from pymc_aims.model.graphs import sum_terms
from pymc_aims.model.rounding import scalar_op


def _is_minus_infinity(variable: Variable) -> bool:
    """Return whether the variable is the constant −inf, perhaps broadcast."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and bool(np.all(variable.data == -np.inf))


def _distance(condition: Variable, wanted: bool) -> Variable:
    """Return, for each element, how far the condition is from having the `wanted` truth value.

    A comparison gives the gap between its two sides. Distances are added where all of several
    conditions are needed, and the smallest is taken where any one suffices. A condition of an
    unknown form gives 0 if it is met and 1 if not.
    """
    scalar = scalar_op(condition)
    op = condition.owner.op if condition.owner else None
    inputs = condition.owner.inputs if condition.owner else []
    if isinstance(scalar, ps.LT | ps.LE | ps.GT | ps.GE):
        gap = inputs[0].astype("float64") - inputs[1]
        return pt.maximum(gap if isinstance(scalar, ps.LT | ps.LE) == wanted else -gap, 0)
    if isinstance(scalar, ps.EQ | ps.NEQ) and isinstance(scalar, ps.EQ) == wanted:
        return abs(inputs[0].astype("float64") - inputs[1])
    if isinstance(scalar, ps.Invert):
        return _distance(inputs[0], not wanted)
    if isinstance(scalar, ps.Cast):
        return _distance(inputs[0], wanted)
    if isinstance(op, DimShuffle):
        return _distance(inputs[0], wanted).dimshuffle(op.new_order)
    if isinstance(scalar, ps.AND | ps.Mul | ps.OR):
        parts = pt.stack(pt.broadcast_arrays(*(_distance(each, wanted) for each in inputs)))
        return parts.min(0) if isinstance(scalar, ps.OR) == wanted else parts.sum(0)
    if isinstance(op, All | Prod | Any):
        parts = _distance(inputs[0], wanted)
        return parts.min(op.axis) if isinstance(op, Any) == wanted else parts.sum(op.axis)
    return pt.neq(pt.neq(condition, 0), int(wanted)).astype("float64")


def _conditions(factors: Sequence[Variable]) -> Iterator[tuple[Variable, bool]]:
    """Yield each condition that guards a value of −inf, with the truth value that avoids it."""
    for node in toposort(factors):
        scalar = scalar_op(node.outputs[0])
        if isinstance(scalar, ps.Switch):
            condition, if_true, if_false = node.inputs
            if _is_minus_infinity(if_true) or _is_minus_infinity(if_false):
                yield condition, _is_minus_infinity(if_false)
        elif isinstance(scalar, ps.Log) and not node.inputs[0].dtype.startswith("float"):
            yield node.inputs[0], True
        elif isinstance(node.op, CheckAndRaise):
            yield from ((condition, True) for condition in node.inputs[1:])


def violation(factors: Sequence[Variable]) -> Variable:
    """Return a scalar that falls to zero as a point nears the region that the `factors` allow.

    The `factors` are elementwise log densities. An infinite or NaN distance is left out, so that it
    does not hide the others.
    """
    distances = (_distance(condition, wanted) for condition, wanted in _conditions(factors))
    return sum_terms(pt.switch(each < np.inf, each, 0).sum() for each in distances)
