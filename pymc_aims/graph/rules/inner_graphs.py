"""Rules for `OpFromGraph` and `Blockwise`, which contain a graph or another Op.

The contents get a tape of their own, which runs once on the whole batch.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.blockwise import Blockwise

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import is_black_box
from pymc_aims.graph.rewriting import rewrite_graph
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import ANY, NUMBERS, rule
from pymc_aims.graph.tape import Tape
from pymc_aims.graph.values import Function, RaggedError
from pymc_aims.utils.arrays import Array


def record_inner_graph(context: NodeContext, varying: Sequence[bool]) -> Tape:
    """Return a tape of the Op's inner graph. `varying` says of each inner input if it varies."""
    graph = context.op.fgraph
    if hasattr(graph, "unfreeze"):  # PyTensor 3 stores inner graphs in an immutable form.
        graph = graph.unfreeze()
    inputs, outputs = rewrite_graph(graph.inputs, graph.outputs)
    varying_inputs = [each for each, varies in zip(inputs, varying, strict=True) if varies]
    return context.record(inputs, outputs, varying_inputs)


def run_inner_tape(tape: Tape, inputs: Sequence[Array]) -> list[Array]:
    """Return the outputs of an inner tape.

    A `RaggedError` holds the outputs of an inner step, which the outer tape cannot use. It is
    replaced by an ordinary error, which makes the outer tape halve the batch.
    """
    try:
        return tape(*inputs)
    except RaggedError as error:
        raise ValueError(*error.args) from None


@rule(OpFromGraph, dtypes=NUMBERS, generic=True)
def _op_from_graph(context: NodeContext) -> Function:
    tape = record_inner_graph(context, context.varying)

    def call(*inputs: Array) -> Any:
        n = batch.n_points(inputs)
        return batch.pack_outputs(
            [batch.broadcast_points(v, n) for v in run_inner_tape(tape, inputs)]
        )

    return call


@rule(Blockwise, dtypes=NUMBERS, core_op=ANY, signature=ANY)
def _blockwise(context: NodeContext) -> Function | None:
    """Apply the core Op once, with the Op's own leading axes merged into the axis of the points.

    A value (*leading, *core, points) becomes (*core, merged), and the outputs are converted back.
    """
    op, node = context.op, context.node
    n_leading = op.batch_ndim(node)
    core_node = op._create_dummy_core_node(node.inputs)
    core_inputs: list[Variable] = [each.type() for each in core_node.inputs]
    if not all(map(batch.is_tensor, core_inputs)):
        return None
    # For the core Op, an input also varies if it differs along one of the leading axes.
    varying = [
        varies or not all(each.broadcastable[:n_leading])
        for each, varies in zip(node.inputs, context.varying, strict=True)
    ]
    core_outputs = core_node.clone_with_new_inputs(core_inputs).outputs
    tape = context.record(core_inputs, core_outputs, list(compress(core_inputs, varying)))

    def empty_outputs(values: Sequence[Array], leading: Sequence[int], n: int) -> Any:
        """Return empty outputs, whose core shapes are found by applying the Op to zeros."""
        if is_black_box(op):
            raise ValueError(f"{op} cannot be applied to an empty array")
        zeros = [np.zeros((*[1] * n_leading, *v.shape[n_leading:-1], 1), v.dtype) for v in values]
        examples = call(*zeros) if len(node.outputs) > 1 else [call(*zeros)]
        return batch.pack_outputs(
            [np.empty((*leading, *each.shape[n_leading:-1], n), each.dtype) for each in examples]
        )

    def call(*values: Array) -> Any:
        leading = np.broadcast_shapes(*(value.shape[:n_leading] for value in values))
        n = batch.n_points(values)
        n_merged = math.prod(leading) * n
        if not n_merged:
            return empty_outputs(values, leading, n)
        merged = []
        for value, varies in zip(values, varying, strict=True):
            core_shape = value.shape[n_leading:-1]
            value = value.transpose(*range(n_leading, value.ndim - 1), *range(n_leading), -1)
            if varies:
                value = np.ascontiguousarray(np.broadcast_to(value, (*core_shape, *leading, n)))
            merged.append(value.reshape(*core_shape, n_merged if varies else 1))
        results = []
        for value in run_inner_tape(tape, merged):
            n_core = value.ndim - 1
            value = batch.broadcast_points(value, n_merged).reshape(*value.shape[:-1], *leading, n)
            results.append(value.transpose(*range(n_core, n_core + n_leading), *range(n_core), -1))
        return batch.pack_outputs(results)

    return call
