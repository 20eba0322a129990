"""Cut the black boxes out of a model's graph, and put an `EmulatorOp` in their place.

Black boxes that feed one another form one `SolverGroup`. A group's inputs come only from the rest
of the model, so they can be computed without running any solver.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op, Variable, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.basic import AllocEmpty

from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.rewriting import pytensor_settings
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import NUMBERS, rule
from pymc_aims.model.graphs import Graphs, sum_terms
from pymc_aims.model.postprocessing import Packing
from pymc_aims.utils.arrays import Array

# The name of the factor of the model's density that holds the emulators' penalties.
PENALTY = "/emulators"


class SolverGroup(NamedTuple):
    """Black boxes that are emulated together. The `outputs` depend only on `inputs` and on data."""

    inputs: Sequence[Variable]
    outputs: Sequence[Variable]


class EmulatorOp(Op):
    """Returns a solver group's outputs, and then a penalty, by calling a replaceable `function`.

    The function maps flattened inputs (n, p) to an array (n, m + 1). It and the outputs' `shapes`
    are set after the graph is built, so that one graph serves every emulator.
    """

    function: Callable[[Array], Array]
    shapes: Sequence[tuple[int, ...]]

    def __init__(self, types: Sequence[TensorType]) -> None:
        self.types = types

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [*(each() for each in self.types), pt.dscalar()])

    def on_columns(self, *inputs: Array) -> list[Array]:
        """Return the outputs and the penalty for a batch, whose points are the last axis."""
        n = batch.n_points(inputs)
        u = np.concatenate(
            [batch.broadcast_points(v.reshape(-1, v.shape[-1]), n) for v in inputs], dtype=float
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
def _emulator_op(context: NodeContext) -> batch.Function:
    return context.op.on_columns


def _is_scan_buffer(variable: Variable) -> bool:
    """Return whether the variable is memory that a `scan` fills, which starts uninitialised."""
    while variable.owner and not isinstance(variable.owner.op, AllocEmpty | Scan):
        if not variable.owner.inputs:
            return False
        variable = variable.owner.inputs[0]
    return bool(variable.owner) and isinstance(variable.owner.op, AllocEmpty)


def _group_inputs(
    nodes: Sequence[Apply], varying: set[Variable], downstream: set[Variable]
) -> list[Variable]:
    """Return the nearest ancestors of `nodes` that can serve as an emulator's inputs.

    These are real arrays that depend on the free variables (`varying`), and not on a black box
    (`downstream`).
    """
    found = []
    seen: set[Variable] = set()
    queue = [v for node in nodes for v in node.inputs]
    while queue:
        variable = queue.pop(0)
        if variable in varying and variable not in seen:
            seen.add(variable)
            is_real_array = type(variable.type) is TensorType and "complex" not in variable.dtype
            if is_real_array and variable not in downstream and not _is_scan_buffer(variable):
                found.append(variable)
            else:
                queue += variable.owner.inputs
    return found


def _solver_groups(
    factors: Sequence[Variable], others: Sequence[Variable], roots: Sequence[Variable]
) -> list[SolverGroup]:
    """Return the groups of black boxes that `factors` call, given the free variables `roots`.

    A group's outputs also include those that only the expressions `others` use.
    """
    calls = set(black_boxes(factors))
    varying = set(roots)  # The variables that depend on the free variables.
    downstream: set[Variable] = set()  # The variables that depend on one of the `calls`.
    groups: list[list[Apply]] = []
    for node in toposort([*factors, *others]):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
            if node in calls or downstream.intersection(node.inputs):
                downstream.update(node.outputs)
            if node in calls:
                upstream = set(black_boxes(node.inputs))
                joined = [each for group in groups if upstream & set(group) for each in group]
                groups = [*(each for each in groups if not upstream & set(each)), [*joined, node]]
    made = [variable for group in groups for node in group for variable in node.outputs]
    used = set(ancestors([*factors, *others], blockers=made))
    return [
        SolverGroup(
            _group_inputs(group, varying, downstream),
            [v for node in group for v in node.outputs if v in used],
        )
        for group in groups
    ]


def _merge_duplicate_calls(graphs: Graphs, variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables, rewritten so that equal calls of a black box share one node."""
    # `graphs.pieces` holds each free variable as a slice of the flat vector. Placeholders keep the
    # rewrite from changing those slices.
    placeholders = {piece: piece.type() for piece in graphs.pieces.values()}
    outputs = graph_replace(graphs.lower_dims(list(variables)), placeholders, strict=False)
    graph = FunctionGraph(outputs=outputs, copy_inputs=False)
    with pytensor_settings():
        rewrite_graph(graph, include=["canonicalize"], clone=False)
    return graph_replace(graph.outputs, {v: k for k, v in placeholders.items()}, strict=False)


class CutGraph(NamedTuple):
    """A model's `graphs`, in which each `SolverGroup` in `boxes` is replaced by an `EmulatorOp`."""

    graphs: Graphs
    boxes: Sequence[SolverGroup]
    emulator_ops: Sequence[EmulatorOp]


def _with_emulator_ops(
    graphs: Graphs,
    groups: Sequence[SolverGroup],
    factors: Mapping[str, Variable],
    named: Mapping[str, Variable],
) -> CutGraph:
    """Replace each group in `factors` and in the `named` variables, and add the penalty factor."""
    emulator_ops, replacements, penalties = [], dict[Variable, Variable](), []
    for group in groups:
        emulator_ops.append(EmulatorOp([each.type for each in group.outputs]))
        *outputs, penalty = emulator_ops[-1](*group.inputs)
        replacements |= dict(zip(group.outputs, outputs, strict=True))
        penalties.append(penalty)
    expressions = [*factors.values(), *named.values()]
    expressions = [replacements.get(each, each) for each in expressions]
    new = graph_replace([*expressions, -sum_terms(penalties)], replacements, strict=False)
    new_factors = dict(zip([*factors, PENALTY], [*new[: len(factors)], new[-1]], strict=True))
    return CutGraph(
        graphs.with_emulators(new_factors, dict(zip(named, new[len(factors) :], strict=False))),
        groups,
        emulator_ops,
    )


def cut_at_black_boxes(graphs: Graphs, forecasts: Collection[str] = ()) -> CutGraph | None:
    """Cut out the black boxes of the model's densities, and of the Deterministics in `forecasts`.

    Return None if there are none, or if they do not give arrays of real numbers.
    """
    model = graphs.model
    with_black_boxes = [
        v for v in (*model.free_RVs, *model.deterministics) if any(black_boxes([v]))
    ]
    named = {
        k: v
        for k, v in graphs.expressions({v.name: v for v in with_black_boxes}).items()
        if any(black_boxes([v]))
    }
    factors = {name: v for name, v in graphs.factors.items() if any(black_boxes([v]))}
    if not (factors or forecasts):
        return None
    merged = _merge_duplicate_calls(graphs, [*factors.values(), *map(as_tensor, named.values())])
    merged_factors, others = merged[: len(factors)], merged[len(factors) :]
    called = [
        *merged_factors,
        *(v for name, v in zip(named, others, strict=True) if name in forecasts),
    ]
    groups = _solver_groups(called, others, list(graphs.pieces.values()))
    outputs = [each for group in groups for each in group.outputs]
    if not groups or any(type(v.type) is not TensorType or "complex" in v.dtype for v in outputs):
        return None
    factors = graphs.factors | dict(zip(factors, merged_factors, strict=True))
    return _with_emulator_ops(graphs, groups, factors, dict(zip(named, others, strict=True)))


def cut_at_likelihood(
    graphs: Graphs, priors: Sequence[str], auxiliary_outputs: Mapping[str, Variable]
) -> CutGraph:
    """Replace the whole likelihood by one `EmulatorOp`, and keep the factors named in `priors`.

    The Op returns the log likelihood, and then the packed `auxiliary_outputs`.
    """
    log_like = sum_terms(term for name, term in graphs.terms.items() if name not in priors)
    packed = [
        each.ravel().astype("float64") for each in Packing.outputs(auxiliary_outputs).values()
    ]
    outputs = [log_like, pt.concatenate(packed)] if packed else [log_like]
    read = set(ancestors(outputs))
    pieces = [graphs.pieces[name] for name in graphs.names]
    group = SolverGroup([each for each in pieces if each in read] or pieces, outputs)
    emulator_op = EmulatorOp([each.type for each in outputs])
    log_like, *_, penalty = emulator_op(*group.inputs)
    factors = {name: graphs.factors[name] for name in priors} | {PENALTY: log_like - penalty}
    return CutGraph(graphs.with_emulators(factors, {}), [group], [emulator_op])
