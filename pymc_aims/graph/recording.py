"""Turn a graph into a tape, by ordering its nodes and finding a NumPy function for each.

Only `ifelse` needs special treatment. One of its branches may be undefined at the points that take
the other, so each branch gets a tape of its own, which runs only on the points that take it.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import applys_between
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules import batched_function
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.indexing import READ_OPS, WRITE_OPS
from pymc_aims.graph.rules.registry import optional_op_class
from pymc_aims.graph.tape import Tape, TapeStep
from pymc_aims.utils.arrays import Array

# The outputs of these Ops are the same at all points of a batch, even if their inputs are not.
# (A tape splits a batch whose points differ in shape.)
SHAPE_OPS = (Shape, Shape_i)
IF_ELSE = optional_op_class("IfElse", "pytensor.ifelse", "pytensor.conditional.op")


def _conditions(
    outputs: Sequence[Variable], given: Collection[Variable]
) -> dict[Apply, list[Variable]]:
    """Map each `ifelse` node between `given` and `outputs` to a list that holds its condition."""
    nodes = applys_between(given, outputs)
    return {node: node.inputs[:1] for node in nodes if isinstance(node.op, IF_ELSE)}


def _sort_nodes(
    outputs: Sequence[Variable],
    given: Collection[Variable],
    dependencies: dict[Apply, list[Variable]],
) -> Iterator[Apply]:
    """Yield the nodes that compute `outputs` from `given`, each after the nodes it depends on.

    A node depends on its inputs, unless `dependencies` lists other variables for it.
    """
    computed = set(given)
    stack = list(outputs)[::-1]
    while stack:
        node = stack[-1].owner
        if node is None or stack[-1] in computed:
            stack.pop()
            continue
        missing = [v for v in dependencies.get(node, node.inputs) if v.owner and v not in computed]
        if missing:
            stack += missing[::-1]
        else:
            computed.update(node.outputs)
            yield node


def unconditional_variables(
    outputs: Sequence[Variable], given: Collection[Variable] = ()
) -> set[Variable]:
    """Return the computed variables that the outputs need whichever branch each `ifelse` takes."""
    nodes = _sort_nodes(outputs, given, _conditions(outputs, given))
    return {variable for node in nodes for variable in node.outputs}


def has_guarded_nodes(outputs: Sequence[Variable], flat: Variable) -> bool:
    """Return whether a branch of an `ifelse` contains an index or a check.

    Such a node could fail at the points that do not take its branch. Slices of the flat parameter
    vector `flat` are fixed and cannot fail, so they do not count.
    """
    unconditional = unconditional_variables(outputs)
    return any(
        isinstance(node.op, (*READ_OPS, *WRITE_OPS, CheckAndRaise)) and node.inputs[0] is not flat
        for node in applys_between([], outputs)
        if node.outputs[0] not in unconditional
    )


def _branch_inputs(node: Apply, available: Collection[Variable]) -> list[Variable]:
    """Return the `available` variables that the branches of an `ifelse` read, except constants."""
    branch_nodes = _sort_nodes(node.inputs[1:], available, {})
    used = [*node.inputs[1:], *(variable for each in branch_nodes for variable in each.inputs)]
    return list(dict.fromkeys(v for v in used if v in available and not isinstance(v, Constant)))


def _ifelse_step(
    node: Apply, inputs: Sequence[Variable], varying: Collection[Variable], mode: object
) -> TapeStep:
    """Return a step that computes each branch from `inputs`, only at the points that take it."""
    size = len(node.outputs)
    branches = [record(inputs, node.inputs[k : k + size], varying, mode) for k in (1, 1 + size)]

    def ifelse(condition: Array, *values: Array) -> object:
        n = batch.n_points([condition, *values])
        is_true = batch.broadcast_points(condition.reshape(-1), n) != 0
        parts = []
        for branch, taken in zip(branches, (is_true, ~is_true), strict=True):
            columns = np.flatnonzero(taken)
            if not len(columns):
                continue
            try:
                parts.append((columns, branch(*batch.select_points(values, columns))))
            except batch.PointError as error:
                raise batch.PointError(columns[error.column]) from error.__cause__
            except batch.RaggedError as error:
                # The error holds the outputs of an inner step, which the outer tape cannot use.
                # An ordinary error makes the outer tape halve the batch instead.
                raise ValueError(*error.args) from None
        return batch.pack_outputs(batch.merge_parts(parts))

    return TapeStep(ifelse, [node.inputs[0], *inputs], node.outputs)


def record(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    varying: Collection[Variable],
    mode: object = None,
) -> Tape:
    """Return a tape that computes `outputs` from `inputs`.

    `varying` lists the inputs that may differ between the points of a batch. Random generators
    always count as varying. `mode` is the PyTensor mode for any Op that has to be compiled.
    """
    varying = set(varying) | {each for each in inputs if isinstance(each.type, RandomType)}
    # An `ifelse` waits only for its condition, and for the values that its branches share with the
    # rest of the graph. The branches' own nodes thus stay off this tape.
    dependencies = _conditions(outputs, inputs)
    if dependencies:
        available = {*inputs, *unconditional_variables(outputs, inputs)}
        for node in dependencies:
            dependencies[node] += _branch_inputs(node, available)
    steps = []
    for node in _sort_nodes(outputs, inputs, dependencies):
        if isinstance(node.op, IF_ELSE):
            step = _ifelse_step(node, dependencies[node][1:], varying, mode)
        else:
            context = NodeContext(
                node, tuple(each in varying for each in node.inputs), record, mode
            )
            step = TapeStep(batched_function(context), node.inputs, node.outputs)
        steps.append(step)
        if varying.intersection(step.inputs) and not isinstance(node.op, SHAPE_OPS):
            varying.update(node.outputs)
    return Tape(inputs, steps, outputs)
