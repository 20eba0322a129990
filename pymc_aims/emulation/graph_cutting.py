"""Cut the black boxes out of a model's graph, and leave sockets that emulators are plugged into.

Black boxes that feed one another are one *box*, whose inputs are all that the rest of the model
gives them. So every box's inputs are known without a run.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op, Variable, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType

from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.rewriting import compiling
from pymc_aims.graph.rules.registry import NUMBERS, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.postprocessing import Packing
from pymc_aims.utils.arrays import Array

PENALTY = "/emulators"  # the name of the factor that holds their penalties


class Box(NamedTuple):
    """The `outputs` are expressions of the `inputs`, and of data."""

    inputs: Sequence[Variable]
    outputs: Sequence[Variable]


class EmulatorOp(Op):
    """Gives a box's outputs, and then a penalty, by a `function` of its flattened inputs."""

    function: Callable[[Array], Array]
    shapes: Sequence[tuple[int, ...]]

    def __init__(self, types: Sequence[TensorType]) -> None:
        self.types = types

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [*(each() for each in self.types), pt.dscalar()])

    def on_columns(self, *inputs: Array) -> list[Array]:
        """With the points as the last axis."""
        n = batch.count(inputs)
        u = np.concatenate(
            [batch.widened(v.reshape(-1, v.shape[-1]), n) for v in inputs], dtype=float
        )
        rows = np.ascontiguousarray(self.function(u.T).T)
        *parts, penalty = np.split(rows, np.cumsum([math.prod(each) for each in self.shapes]))
        return [
            (part if "float" in kind.dtype else part.round()).reshape(*shape, n).astype(kind.dtype)
            for part, shape, kind in zip(parts, self.shapes, self.types, strict=False)
        ] + [penalty[0]]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        outputs = self.on_columns(*(np.asarray(each)[..., None] for each in inputs))
        for cell, output in zip(storage, outputs, strict=True):
            cell[0] = output[..., 0]


@rule(EmulatorOp, dtypes=NUMBERS)
def _emulator_op(site: Site) -> batch.Function:
    return site.op.on_columns


def _is_buffer(variable: Variable) -> bool:
    """Whether it is the memory that a `scan` fills, which starts as anything."""
    while variable.owner and type(variable.owner.op).__name__ not in ("AllocEmpty", "Scan"):
        if not variable.owner.inputs:
            return False
        variable = variable.owner.inputs[0]
    return bool(variable.owner) and type(variable.owner.op).__name__ == "AllocEmpty"


def _inputs(nodes: Sequence[Apply], varying: set[Variable], paid: set[Variable]) -> list[Variable]:
    """The last arrays before the nodes that vary, and that no black box has made."""
    found, seen, waiting = [], set[Variable](), [v for node in nodes for v in node.inputs]
    while waiting:
        if (variable := waiting.pop(0)) in varying and variable not in seen:
            seen.add(variable)
            plain = type(variable.type) is TensorType and "complex" not in variable.dtype
            if plain and variable not in paid and not _is_buffer(variable):
                found.append(variable)
            else:
                waiting += variable.owner.inputs
    return found


def _boxes(
    factors: Sequence[Variable], others: Sequence[Variable], roots: Sequence[Variable]
) -> list[Box]:
    """Group the black boxes that `factors` call. Their outputs include what `others` need."""
    varying, paid, groups, calls = (
        set(roots),
        set[Variable](),
        list[list[Apply]](),
        set(black_boxes(factors)),
    )
    for node in toposort([*factors, *others]):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
            if node in calls or paid.intersection(node.inputs):
                paid.update(node.outputs)
            if node in calls:
                before = set(black_boxes(node.inputs))
                joined = [each for group in groups if before & set(group) for each in group]
                groups = [*(each for each in groups if not before & set(each)), [*joined, node]]
    made = [variable for group in groups for node in group for variable in node.outputs]
    used = set(ancestors([*factors, *others], blockers=made))
    return [
        Box(_inputs(group, varying, paid), [v for node in group for v in node.outputs if v in used])
        for group in groups
    ]


def _merged(graphs: Graphs, variables: Sequence[Variable]) -> list[Variable]:
    """With one node for each call of a black box, wherever it was written."""
    blanks = {piece: piece.type() for piece in graphs.pieces.values()}
    outputs = graph_replace(graphs.lowered(list(variables)), blanks, strict=False)
    graph = FunctionGraph(outputs=outputs, copy_inputs=False)
    with compiling():
        rewrite_graph(graph, include=["canonicalize"], clone=False)
    return graph_replace(graph.outputs, {v: k for k, v in blanks.items()}, strict=False)


class Cut(NamedTuple):
    """The `graphs` have a socket for each box."""

    graphs: Graphs
    boxes: Sequence[Box]
    emulator_ops: Sequence[EmulatorOp]


def _with_emulator_ops(
    graphs: Graphs,
    boxes: Sequence[Box],
    factors: Mapping[str, Variable],
    named: Mapping[str, Variable],
) -> Cut:
    emulator_ops, replacements, penalties = [], dict[Variable, Variable](), []
    for box in boxes:
        emulator_ops.append(EmulatorOp([each.type for each in box.outputs]))
        *outputs, penalty = emulator_ops[-1](*box.inputs)
        replacements |= dict(zip(box.outputs, outputs, strict=True))
        penalties.append(penalty)
    every = [*factors.values(), *named.values()]
    every = [replacements.get(each, each) for each in every]
    new = graph_replace([*every, -total(penalties)], replacements, strict=False)
    own = dict(zip([*factors, PENALTY], [*new[: len(factors)], new[-1]], strict=True))
    return Cut(
        graphs.emulated(own, dict(zip(named, new[len(factors) :], strict=False))),
        boxes,
        emulator_ops,
    )


def at_black_boxes(graphs: Graphs, forecasts: Collection[str] = ()) -> Cut | None:
    """Cut out the black boxes of the model's densities, and of the Deterministics in `forecasts`.

    Return None if there are none, or if they do not give arrays of real numbers.
    """
    model = graphs.model
    costly = [v for v in (*model.free_RVs, *model.deterministics) if any(black_boxes([v]))]
    named = {
        k: v
        for k, v in graphs.expressions({v.name: v for v in costly}).items()
        if any(black_boxes([v]))
    }
    factors = {name: v for name, v in graphs.factors.items() if any(black_boxes([v]))}
    if not (factors or forecasts):
        return None
    merged = _merged(graphs, [*factors.values(), *map(as_tensor, named.values())])
    first, others = merged[: len(factors)], merged[len(factors) :]
    called = [*first, *(v for name, v in zip(named, others, strict=True) if name in forecasts)]
    boxes = _boxes(called, others, list(graphs.pieces.values()))
    outputs = [each for box in boxes for each in box.outputs]
    if not boxes or any(type(v.type) is not TensorType or "complex" in v.dtype for v in outputs):
        return None
    factors = graphs.factors | dict(zip(factors, first, strict=True))
    return _with_emulator_ops(graphs, boxes, factors, dict(zip(named, others, strict=True)))


def at_likelihood(
    graphs: Graphs, priors: Sequence[str], auxiliary_outputs: Mapping[str, Variable]
) -> Cut:
    """One box, which gives the log likelihood and then the `auxiliary_outputs`, packed."""
    log_like = total(term for name, term in graphs.terms.items() if name not in priors)
    packed = [
        each.ravel().astype("float64") for each in Packing.outputs(auxiliary_outputs).values()
    ]
    outputs = [log_like, pt.concatenate(packed)] if packed else [log_like]
    read = set(ancestors(outputs))
    pieces = [graphs.pieces[name] for name in graphs.names]
    box = Box([each for each in pieces if each in read] or pieces, outputs)
    emulator_op = EmulatorOp([each.type for each in outputs])
    log_like, *_, penalty = emulator_op(*box.inputs)
    factors = {name: graphs.factors[name] for name in priors} | {PENALTY: log_like - penalty}
    return Cut(graphs.emulated(factors, {}), [box], [emulator_op])
