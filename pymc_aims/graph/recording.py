"""Turn a graph into a tape, by finding for each node the NumPy function that does its work."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import applys_between
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules import function_of
from pymc_aims.graph.rules.indexing import READS, WRITES
from pymc_aims.graph.rules.registry import installed
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.tape import Step, Tape
from pymc_aims.utils.arrays import Array

SHAPE_OPS = (Shape, Shape_i)  # their values are the same at all points of a batch
SHAPES = tuple(each.__name__ for each in SHAPE_OPS)
IF_ELSE = installed("IfElse", "pytensor.ifelse", "pytensor.conditional.op")


def _is_branch(node: Apply) -> bool:
    return isinstance(node.op, IF_ELSE)


def _in_order(
    outputs: Sequence[Variable], given: Collection[Variable], needs: dict[Apply, list[Variable]]
) -> Iterator[Apply]:
    """Each node after those of its inputs, or of what it `needs` in their place."""
    done, waiting = set(given), list(outputs)[::-1]
    while waiting:
        if (node := waiting[-1].owner) is None or waiting[-1] in done:
            waiting.pop()
        elif missing := [v for v in needs.get(node, node.inputs) if v.owner and v not in done]:
            waiting += missing[::-1]
        else:
            done.update(node.outputs)
            yield node


def unconditional(outputs: Sequence[Variable], given: Collection[Variable] = ()) -> set[Variable]:
    """Return the computed variables that the outputs need whichever side each `ifelse` takes."""
    needs = {node: node.inputs[:1] for node in applys_between(given, outputs) if _is_branch(node)}
    return {variable for node in _in_order(outputs, given, needs) for variable in node.outputs}


def has_guarded_nodes(outputs: Sequence[Variable], flat: Variable) -> bool:
    """Return whether an `ifelse` guards an index or a check, which could fail on the other side.

    The fixed slices of the vector `flat` cannot fail.
    """
    always = unconditional(outputs)
    return any(
        isinstance(node.op, (*READS, *WRITES, CheckAndRaise)) and node.inputs[0] is not flat
        for node in applys_between([], outputs)
        if node.outputs[0] not in always
    )


def _branching(node: Apply, inputs: Sequence[Variable], varying: Collection[Variable]) -> Step:
    """Each side of an `ifelse` is evaluated only at the points that take it."""
    size = len(node.outputs)
    sides = [record(inputs, node.inputs[k : k + size], varying) for k in (1, 1 + size)]

    def branch(condition: Array, *values: Array) -> object:
        n = batch.count([condition, *values])
        taken = batch.widened(condition.reshape(-1), n) != 0
        parts = []
        for side, columns in zip(sides, map(np.flatnonzero, (taken, ~taken)), strict=True):
            try:
                parts += [(columns, side(*batch.at(values, columns)))] if len(columns) else []
            except batch.PointError as error:
                raise batch.PointError(columns[error.column]) from error.__cause__
            except batch.RaggedError as error:
                raise ValueError(*error.args) from None
        return batch.returned(batch.gathered(parts))

    return Step(branch, [node.inputs[0], *inputs], node.outputs)


def record(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    varying: Collection[Variable],
    mode: object = None,
) -> Tape:
    """`varying` are the inputs that differ between points. `mode` is for Ops with no Python."""
    varying = set(varying) | {each for each in inputs if isinstance(each.type, RandomType)}
    branches = [node for node in applys_between(inputs, outputs) if _is_branch(node)]
    needs = {node: node.inputs[:1] for node in branches}
    always = {*inputs, *unconditional(outputs, inputs)} if branches else set()
    for node in branches:
        own = _in_order(node.inputs[1:], always, {})
        read = [*node.inputs[1:], *(variable for each in own for variable in each.inputs)]
        needs[node] += dict.fromkeys(v for v in read if v in always and not isinstance(v, Constant))
    steps = []
    for node in _in_order(outputs, inputs, needs):
        if _is_branch(node):
            steps.append(_branching(node, needs[node][1:], varying))
        else:
            site = Site(node, tuple(each in varying for each in node.inputs), record, mode)
            steps.append(Step(function_of(site), node.inputs, node.outputs))
        if varying.intersection(steps[-1].inputs) and not isinstance(node.op, SHAPE_OPS):
            varying.update(node.outputs)
    return Tape(inputs, steps, outputs)
