"""Turn a graph into a tape, by finding for each node the NumPy function that does its work."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import applys_between
from pytensor.tensor.random.type import RandomType

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation import values as batch
from pymc_aims.evaluation.rules import function_of
from pymc_aims.evaluation.rules.site import Site
from pymc_aims.evaluation.tape import Step, Tape

SHAPES = ("Shape", "Shape_i")  # they are the same at all points of a batch


def _is_branch(node: Apply) -> bool:
    return type(node.op).__name__ == "IfElse"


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
    always = {*inputs, *(v for node in _in_order(outputs, inputs, needs) for v in node.outputs)}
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
        if varying.intersection(steps[-1].inputs) and type(node.op).__name__ not in SHAPES:
            varying.update(node.outputs)
    return Tape(inputs, steps, outputs)
