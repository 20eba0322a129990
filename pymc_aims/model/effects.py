"""Find non-centred effects in the graph: arrays that act only through `location + scale * x`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, graph_replace
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.shape import Shape, Shape_i

from pymc_aims.base.arrays import Array
from pymc_aims.base.guesses import guess
from pymc_aims.evaluation.batched import Batched
from pymc_aims.evaluation.black_boxes import black_boxes
from pymc_aims.model import support
from pymc_aims.model.density import LogDensity
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.hierarchy import MIN_LEAF

UNCHANGING = ("SpecifyShape", "TypeCastingOp", "ViewOp")
PICKING = ("AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle")
STANDARD = ("NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV")

Line = tuple[Variable, Variable]  # location and scale


def _through(node: Apply, current: Variable, line: Line, others: Sequence[Variable]) -> Line | None:
    """The line after an elementwise sum, product or quotient with the `others`."""
    (a, b), op = line, getattr(node.op, "scalar_op", None)
    if isinstance(op, ps.Add):
        return pt.add(a, *others), b
    if isinstance(op, ps.Mul):
        return pt.mul(a, *others), pt.mul(b, *others)
    if isinstance(op, ps.Sub):
        return (a - others[0], b) if node.inputs[0] is current else (others[0] - a, -b)
    if isinstance(op, ps.TrueDiv) and node.inputs[0] is current:
        return a / others[0], b / others[0]
    return None


def _line(piece: Variable, clients: Mapping[Variable, list[Apply]], shape: tuple[int, ...]) -> Line:
    """Follow an array for as long as it has one use, and each element stays a line of its own."""
    current, picked = piece, False
    line: Line = (pt.zeros(shape, "float64"), pt.ones(shape, "float64"))
    while len(uses := clients[current]) == 1:
        node, others = uses[0], [each for each in uses[0].inputs if each is not current]
        kind, output = type(node.op).__name__, node.outputs[0]
        if kind not in (*PICKING, *UNCHANGING, "Elemwise"):
            break
        if kind == "DimShuffle" and not picked and sorted(node.op.shuffle) == list(node.op.shuffle):
            line = node.op(line[0]), node.op(line[1])
        elif kind in PICKING and node.inputs[0] is current:
            picked = True
        elif kind not in UNCHANGING and not isinstance(
            getattr(node.op, "scalar_op", 0), ps.Identity
        ):
            wider = any(np.less(output.broadcastable, current.broadcastable))
            if (picked or wider) and not all(all(each.broadcastable) for each in others):
                break
            others = [each.squeeze() for each in others] if picked or wider else others
            if (longer := _through(node, current, line, others)) is None:
                break
            line = longer
        current = output
    return line


class ModelEffects:
    """See `reference.warps.centring.Effects`. Its functions are made on first use."""

    def __init__(self, graphs: Graphs, lines: Mapping[str, Line], density: LogDensity) -> None:
        self.columns = np.flatnonzero(graphs.layout.mask(lines)[density.columns])
        self._density, self._graphs = density, graphs
        parts = [line[k].ravel() for k in (0, 1) for line in lines.values()]
        self._name, self._joined = ", ".join(lines), pt.concatenate(parts)
        # The gradient by a point, of that point followed by the gradients in the lines.
        flat, dim = graphs.flat, graphs.layout.dim
        self._longer = pt.tensor(shape=(dim + 2 * len(self.columns),), dtype="float64")
        pulled = pytensor.grad(None, flat, known_grads={self._joined: self._longer[dim:]})
        self._pulled = graph_replace(pulled, {flat: self._longer[:dim]})

    @cached_property
    def _lines(self) -> Batched:
        return self._graphs.function({self._name: self._joined})

    @cached_property
    def _pull(self) -> Batched:
        return self._graphs.function({self._name: self._pulled}, self._longer)

    def lines(self, x: Array) -> tuple[Array, Array]:
        a, b = np.hsplit(self._lines.or_nan(self._density.embedded(x), 2 * len(self.columns)), 2)
        return a, b

    def pullback(self, x: Array, by_a: Array, by_b: Array) -> Array:
        longer, columns = np.hstack([self._density.embedded(x), by_a, by_b]), self._density.columns
        return self._pull.or_nan(longer, len(columns))[:, columns]


@guess(lambda: None)
def effects(graphs: Graphs, density: LogDensity) -> ModelEffects | None:
    """Arrays with a fixed, symmetric prior, whose scales depend on other variables."""
    model, lines = graphs.model, dict[str, Line]()
    slots = [s for s in graphs.layout if s.name in graphs.names and np.prod(s.shape) >= MIN_LEAF]
    for slot in sorted(slots, key=lambda each: -np.prod(each.shape)):
        rv, piece = model[slot.name], graphs.pieces[slot.name]
        if type(support.core_op(rv)).__name__ not in STANDARD or support.parents(model, rv):
            continue
        clients = defaultdict(list)
        for node in applys_between(
            [], [f for name, f in graphs.factors.items() if name != rv.name]
        ):
            for each in node.inputs if not isinstance(node.op, Shape | Shape_i) else ():
                clients[each].append(node)
        line = _line(piece, clients, slot.shape)
        taken = {graphs.pieces[name] for name in lines}
        crossed = taken & set(ancestors(line)) or any(
            piece in ancestors(each) for each in lines.values()
        )
        scaled = any(graphs.pieces[name] in ancestors(line[1:]) for name in graphs.names)
        if scaled and not (crossed or any(black_boxes(line))):
            lines[slot.name] = line
    in_order = {slot.name: lines[slot.name] for slot in graphs.layout if slot.name in lines}
    return ModelEffects(graphs, in_order, density) if lines else None
