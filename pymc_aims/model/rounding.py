"""Remove or detect the failures that rounding causes in PyMC's log densities at valid points.

Annealing starts from the prior, so it visits extreme values that MCMC on the posterior rarely sees.
Two failures occur there. The check that a `ZeroSumNormal` sums to zero fails at large scales, and a
truncated density becomes +inf when its normalising probability rounds to zero. Neither failure says
anything about the model. The check is removed. The truncated density is left as it is, and an
edited copy serves only to tell whether rounding caused an infinite value.
"""

from collections.abc import Callable, Collection, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

# This floor is below the logarithm of any positive double, so in effect it changes only log(0).
LOG_FLOOR = -1000.0


def scalar_op(variable: Variable) -> ps.ScalarOp | None:
    """Return the elementwise operation that computes the variable, or None if there is none."""
    op = variable.owner and variable.owner.op
    return op.scalar_op if isinstance(op, Elemwise) else None


def without_zero_sum_checks(
    factors: Sequence[Variable], values: Collection[Variable]
) -> list[Variable]:
    """Remove PyMC's check that a `ZeroSumNormal` sums to zero, where a transform ensures that.

    `values` are the stored values that have such a transform. The check has an absolute tolerance
    of 1e-9, so rounding alone fails it at most points once the scale reaches 1e8.
    """
    if not values:
        return list(factors)
    checks = {
        node
        for node in toposort(factors)
        # All of PyMC's checks have the same class, so only the message identifies this one.
        if isinstance(node.op, CheckParameterValue) and "zerosum" in node.op.msg
        if not set(values).isdisjoint(ancestors(node.inputs[1:]))
    }
    # The first input of a check is the log density that it guards, and the others are conditions.
    return _replace_nodes(factors, checks, lambda check: check.inputs[0])


def with_bounded_logarithms(
    terms: Sequence[Variable], continuous: Collection[Variable]
) -> list[Variable] | None:
    """Return the terms with a floor under each logarithm whose argument may round to zero.

    A truncated density divides by a probability, and becomes +inf if that rounds to zero. A term
    that is +inf without the floor and finite with it is therefore infinite only from rounding. The
    result is None if no such logarithm depends on the `continuous` variables.
    """
    varying = set(continuous)  # This grows to all float expressions of the continuous variables.
    logarithms = set()
    for node in toposort(terms, blockers=continuous):
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(each for each in node.outputs if "float" in getattr(each, "dtype", ""))
        op = scalar_op(node.outputs[0])
        if isinstance(op, ps.Log1p | ps.Log1mexp) or (
            isinstance(op, ps.Log) and _may_round_to_zero(node.inputs[0], varying)
        ):
            logarithms.add(node)

    def with_floor(node: Apply) -> Variable:
        return pt.maximum(node.outputs[0], LOG_FLOOR).astype(node.outputs[0].dtype)

    return _replace_nodes(terms, logarithms, with_floor) if logarithms else None


def _may_round_to_zero(variable: Variable, varying: Collection[Variable]) -> bool:
    """Return whether the variable is a multiple of a sum, a difference or a special function.

    Sums and differences may cancel, and a special function, such as a tail probability, may
    underflow. Only the `varying` expressions count, which depend on the continuous variables.
    """
    if variable not in varying or variable.owner is None:
        return False
    op = scalar_op(variable)
    inputs = variable.owner.inputs
    is_scaling = isinstance(op, ps.Mul | ps.TrueDiv | ps.Neg)
    if is_scaling or isinstance(variable.owner.op, DimShuffle):
        # An array of data may hold an exact zero, which is not caused by rounding.
        data = [each for each in inputs if each not in varying and not all(each.broadcastable)]
        return not data and any(_may_round_to_zero(each, varying) for each in inputs)
    # Special functions, such as erfc and gammainc, share a module but no base class of their own.
    is_special_function = type(op).__module__ == ps.math.__name__
    return is_special_function or isinstance(op, ps.Add | ps.Sub | ps.Expm1)


def _replace_nodes(
    outputs: Sequence[Variable], nodes: Collection[Apply], edit: Callable[[Apply], Variable]
) -> list[Variable]:
    """Return the graph with `edit(node)` in place of the single output of each of the `nodes`.

    The nodes may depend on each other. `edit` gets a node whose inputs have already been edited.
    """
    if not nodes:
        return list(outputs)
    replacements: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [replacements.get(each, each) for each in node.inputs]
        new_node = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        new_outputs = [edit(new_node)] if node in nodes else new_node.outputs
        replacements.update(zip(node.outputs, new_outputs, strict=True))
    return [replacements.get(each, each) for each in outputs]
