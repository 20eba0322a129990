"""Tell the failures of PyMC's densities that come from rounding from facts about the model."""

from collections.abc import Callable, Collection, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

LOG_FLOOR = -1000.0  # under the logarithm of any positive double


def scalar_op(variable: Variable) -> ps.ScalarOp | None:
    """Return the elementwise operation that computes the variable, if there is one."""
    op = variable.owner and variable.owner.op
    return op.scalar_op if isinstance(op, Elemwise) else None


def _rebuilt(
    outputs: Sequence[Variable], nodes: Collection[Apply], edit: Callable[[Apply], Variable]
) -> list[Variable]:
    """Return the graph with `edit(node)` in place of each of the `nodes`, which may be nested."""
    copies: dict[Variable, Variable] = {}
    for node in toposort(outputs) if nodes else ():
        inputs = [copies.get(each, each) for each in node.inputs]
        copy = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        copies.update(
            zip(node.outputs, [edit(copy)] if node in nodes else copy.outputs, strict=True)
        )
    return [copies.get(each, each) for each in outputs]


def without_zero_sum_checks(
    factors: Sequence[Variable], values: Collection[Variable]
) -> list[Variable]:
    """Remove PyMC's check that a `ZeroSumNormal` sums to zero, where a transform ensures that.

    `values` are the stored values that have such a transform. The check has an absolute tolerance
    of 1e-9, so rounding alone fails it at most points from a scale of 1e8 on.
    """
    checks = {
        node
        for node in (toposort(factors) if values else ())
        if isinstance(node.op, CheckParameterValue) and "zerosum" in node.op.msg
        if not set(values).isdisjoint(ancestors(node.inputs[1:]))
    }
    return _rebuilt(factors, checks, lambda check: check.inputs[0])


def _may_round_to_zero(variable: Variable, varying: Collection[Variable]) -> bool:
    """Return whether it is a difference or a tail probability that varies continuously."""
    if variable not in varying or variable.owner is None:
        return False
    scalar, inputs = scalar_op(variable), variable.owner.inputs
    if isinstance(scalar, ps.Mul | ps.TrueDiv | ps.Neg) or isinstance(
        variable.owner.op, DimShuffle
    ):
        # An array of data may hold an exact zero, which is no matter of rounding.
        data = [each for each in inputs if each not in varying and not all(each.broadcastable)]
        return not data and any(_may_round_to_zero(each, varying) for each in inputs)
    special = type(scalar).__module__ == ps.math.__name__
    return special or isinstance(scalar, ps.Add | ps.Sub | ps.Expm1)


def with_bounded_logarithms(
    terms: Sequence[Variable], continuous: Collection[Variable]
) -> list[Variable] | None:
    """Return the terms with a floor under each logarithm whose argument may round to zero.

    A truncated density divides by such a probability, and so becomes +inf far in a tail. A term
    that is finite with the floor was infinite from rounding alone. The result is None if there is
    no such logarithm of the `continuous` variables.
    """
    varying, logarithms = set(continuous), set()
    for node in toposort(terms, blockers=continuous):
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(each for each in node.outputs if "float" in getattr(each, "dtype", ""))
        scalar = scalar_op(node.outputs[0])
        if isinstance(scalar, ps.Log1p | ps.Log1mexp) or (
            isinstance(scalar, ps.Log) and _may_round_to_zero(node.inputs[0], varying)
        ):
            logarithms.add(node)

    def bounded(node: Apply) -> Variable:
        return pt.maximum(node.outputs[0], LOG_FLOOR).astype(node.outputs[0].dtype)

    return _rebuilt(terms, logarithms, bounded) if logarithms else None
