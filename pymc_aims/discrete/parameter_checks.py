"""Rewrite PyMC's parameter checks as conditions on single elements.

PyMC gives a whole array zero density if any one parameter is invalid. The total log density is the
same either way, but a table must show which element is at fault. Otherwise one label's impossible
value would rule that value out for all labels.

In this file, `piece` is the discrete variable as an expression of the symbolic full vector.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, applys_between, toposort
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All

from pymc_aims.utils.optional import pytensor_may_refuse

# PyMC uses these Ops to combine several conditions into one scalar.
COMBINING_OPS = (All, MakeVector, ScalarFromTensor, TensorFromScalar)


def _conditions(combined: Sequence[Variable]) -> Iterator[Variable]:
    """Yield the boolean arrays that PyMC reduced to the scalar conditions `combined`."""
    for each in combined:
        node = each.owner
        op = node.op if node else None
        if isinstance(op, Join):  # One of its inputs may be the axis.
            yield from _conditions([v for v in node.inputs if v.dtype == "bool"])
        elif isinstance(op, COMBINING_OPS) or (isinstance(op, DimShuffle) and not op.input_ndim):
            yield from _conditions(node.inputs)
        else:
            yield pt.as_tensor(each)


def _is_check(node: Apply) -> bool:
    return isinstance(node.op, CheckParameterValue)


def elementwise(factor: Variable, piece: Variable) -> Variable:
    """Return the factor, with each check that depends on `piece` applied element by element."""
    copies, dependent = dict[Variable, Variable](), {piece}
    for node in toposort([factor], blockers=[piece]):
        if not dependent.intersection(node.inputs):
            continue
        inputs = [copies.get(each, each) for each in node.inputs]
        if _is_check(node):
            value = inputs[0]
            for condition in _conditions(inputs[1:]):
                # A condition that does not involve the labels still applies to the whole array.
                # Any other condition is reduced only over its axes beyond those of the density.
                n_kept_axes = value.ndim if piece in ancestors([condition]) else 0
                valid = condition.all(range(n_kept_axes, condition.ndim))
                with pytensor_may_refuse("broadcast a check against its density"):
                    value = pt.switch(valid, value, -np.inf)
            outputs = [value]
        else:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        copies.update(zip(node.outputs, outputs, strict=True))
        dependent.update(node.outputs)
    return copies.get(factor, factor)


def validity(factor: Variable, piece: Variable) -> Variable | None:
    """Return a scalar that is 0 if the factor's parameters are valid, and −inf otherwise.

    Return None if any of the checks depends on `piece`.
    """
    checks = [node for node in applys_between([], [factor]) if _is_check(node)]
    conditions = [each.all() for node in checks for each in _conditions(node.inputs[1:])]
    if piece in ancestors(conditions):
        return None
    return pt.switch(pt.all([np.array(True), *conditions]), np.float64(0), -np.inf)
