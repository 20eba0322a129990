"""Evaluate a black box: on a whole batch if it accepts one, and otherwise point by point."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Op, vectorize_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.utils import import_func_from_string

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import black_boxes, unwrap
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.pointwise import (
    compiled_point_function,
    loop_over_points,
    native_mode,
    point_function,
)
from pymc_aims.graph.rules.registry import Builder
from pymc_aims.graph.solver import SolverOp
from pymc_aims.graph.values import Function, PointError
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.optional import optional_analysis, pytensor_may_refuse


def black_box_function(context: NodeContext, build: Builder | None) -> Function:
    """Return the function that computes a node whose Op is, or contains, a black box.

    `build` is the rule for the Op's class, if there is one. It is used for an Op that only
    contains the black box, such as a `Scan`.
    """
    op = context.op
    function = None
    if isinstance(op, HasInnerGraph | Blockwise):
        if build is not None and (function := build(context)) is not None:
            function = _one_column_at_a_time(context, function)
    elif any(context.varying) and takes_batches(op):
        function = _whole_batch_function(context)
    if function is not None:
        return function
    mode = None if isinstance(op, RandomVariable) else native_mode(op, context.mode)
    single = point_function(context) if mode is None else compiled_point_function(context, mode)
    return loop_over_points(context, single, black_box=True)


def takes_batches(op: Op) -> bool:
    """Return whether a black box declares that it can evaluate a stack of points in one call.

    It can do so with `solver(batched=True)`, with a `gufunc_spec`, or by registering with
    PyTensor's `_vectorize_node`.
    """
    if isinstance(op, SolverOp):
        return op.batched
    if isinstance(op, HasInnerGraph) or unwrap(op) is not op:
        return False
    is_registered = _vectorize_node.dispatch(type(op)) is not _vectorize_node.dispatch(Op)
    return is_registered or bool(getattr(op, "gufunc_spec", None))


def _one_column_at_a_time(context: NodeContext, function: Function) -> Function:
    """Return a function that applies a rule's `function` to each point separately.

    When a black box inside the Op fails, this tells which point of the batch is at fault.
    """

    def loop(*inputs: Array) -> Any:
        points: list[Sequence[Array]] = []
        for k in range(batch.n_points(inputs)):
            try:
                result = function(*batch.select_points(inputs, slice(k, k + 1)))
            except Exception as error:
                cause = error.__cause__ if type(error) is PointError else error
                raise PointError(k, points) from cause
            points.append(result if len(context.node.outputs) > 1 else [result])
        return batch.pack_outputs(batch.join_points(points))

    return loop


# If PyTensor cannot vectorise the Op, the decorator catches that error and returns None instead.
@optional_analysis(lambda: None)
def _whole_batch_function(context: NodeContext) -> Function | None:
    """Return a function that passes a whole batch to the Op, or None if that is not possible."""
    node, op = context.node, context.op
    if isinstance(op, SolverOp):
        solve = context.from_stacked(op.on_batch)
        return lambda *inputs: solve(
            *(batch.broadcast_points(v, batch.n_points(inputs)) for v in inputs)
        )
    if not all(type(each.type) is TensorType for each in (*node.inputs, *node.outputs)):
        return None
    if spec := getattr(op, "gufunc_spec", None):
        return context.from_stacked(import_func_from_string(spec[0]))

    # PyTensor builds a graph of stacks, which have the points as their first axis.
    singles = [each.type() for each in node.inputs]
    stacks = [
        pt.tensor(dtype=each.dtype, shape=(None, *each.type.shape)) if varies else each
        for each, varies in zip(singles, context.varying, strict=True)
    ]
    replacements = dict(zip(singles, stacks, strict=True))
    with pytensor_may_refuse(f"vectorise {op}"):
        outputs = vectorize_graph(node.clone_with_new_inputs(singles).outputs, replacements)
    if any(isinstance(each.op, Blockwise) for each in black_boxes(outputs)):
        return None  # A `Blockwise` would only loop over the points.
    tape = context.record(stacks, outputs, ())

    def call(*inputs: Array) -> Any:
        # To the inner tape, the whole stack is the value at a single point.
        arguments = [
            batch.points_first(value)[..., None] if varies else value
            for value, varies in zip(inputs, context.varying, strict=True)
        ]
        try:
            results = tape(*arguments)
        except PointError as error:
            # The point at fault is unknown. An ordinary error makes the outer tape halve the batch.
            raise error if batch.n_points(inputs) == 1 else RuntimeError() from error.__cause__
        return batch.pack_outputs([batch.points_last(each[..., 0]) for each in results])

    return call
