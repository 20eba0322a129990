"""PyMC's checks of parameters, as conditions on single elements.

PyMC gives a whole array zero density if any one parameter is invalid. Their sum is the same either
way, but a table of the elements must show which of them is at fault.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, applys_between, toposort

from pymc_aims.utils.guesses import pytensor_may_refuse

GATHERING = ("All", "MakeVector", "Join", "ScalarFromTensor", "TensorFromScalar")


def _conditions(gathered: Sequence[Variable]) -> Iterator[Variable]:
    """The arrays that must be true throughout."""
    for each in gathered:
        node = each.owner
        name = type(node.op).__name__ if node else ""
        if name in GATHERING or (name == "DimShuffle" and not node.inputs[0].ndim):
            yield from _conditions([v for v in node.inputs if v.dtype == "bool" or name != "Join"])
        else:
            yield pt.as_tensor(each)


def _is_check(node: Apply) -> bool:
    return isinstance(node.op, CheckParameterValue)


def elementwise(factor: Variable, piece: Variable) -> Variable:
    """The factor, with each check that depends on `piece` made element by element."""
    copies, moved = dict[Variable, Variable](), {piece}
    for node in toposort([factor], blockers=[piece]):
        if not moved.intersection(node.inputs):
            continue
        inputs = [copies.get(each, each) for each in node.inputs]
        if _is_check(node):
            value = inputs[0]
            for condition in _conditions(inputs[1:]):
                own = value.ndim if piece in ancestors([condition]) else 0
                valid = condition.all(range(own, condition.ndim))
                with pytensor_may_refuse("broadcast a check against its density"):
                    value = pt.switch(valid, value, -np.inf)
            outputs = [value]
        else:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        copies.update(zip(node.outputs, outputs, strict=True))
        moved.update(node.outputs)
    return copies.get(factor, factor)


def validity(factor: Variable, piece: Variable) -> Variable | None:
    """0 where the factor's parameters are valid, and −inf elsewhere. None if `piece` has a say."""
    checks = [node for node in applys_between([], [factor]) if _is_check(node)]
    conditions = [each.all() for node in checks for each in _conditions(node.inputs[1:])]
    if piece in ancestors(conditions):
        return None
    return pt.switch(pt.all([np.array(True), *conditions]), np.float64(0), -np.inf)
