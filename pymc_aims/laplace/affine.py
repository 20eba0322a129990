"""Find the linear predictors in a PyTensor graph.

A linear predictor is an expression that is affine in the latent variables, and that is the input of
a nonlinear operation. Its coefficients may depend on the hyperparameters in any way.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d

from pymc_aims.graph.recording import SHAPE_OPS
from pymc_aims.graph.rules.registry import optional_op_class

# These Ops pass on the values of their first input, perhaps in another shape.
RESHAPING_OPS = (DimShuffle, Reshape, SpecifyShape, TypeCastingOp, CheckAndRaise)
INDEXING_OPS = (
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    *optional_op_class("AdvancedSubtensor1", subtensor.__name__),
)
INCREMENTING_OPS = (
    subtensor.IncSubtensor,
    subtensor.AdvancedIncSubtensor,
    *optional_op_class("AdvancedIncSubtensor1", subtensor.__name__),
)
SELECTING_OPS = (
    ps.Switch,
    ps.Second,
    *optional_op_class("IfElse", "pytensor.conditional.op", "pytensor.ifelse"),
)
SOLVING_OPS = optional_op_class(
    "SolveBase", "pytensor.tensor.linalg.solvers.core", "pytensor.tensor.slinalg"
)
# These Ops are affine in several inputs at once, as a sum is. The slice selects those inputs.
JOINTLY_AFFINE_INPUTS: dict[tuple[type, ...], slice] = {
    (*RESHAPING_OPS, *INDEXING_OPS, Sum, Alloc, Split, Repeat, ExtractDiag, ps.TrueDiv): slice(1),
    INCREMENTING_OPS: slice(2),
    (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Cast, Join, MakeVector): slice(None),
    (*SELECTING_OPS, *SOLVING_OPS): slice(1, None),
}
# These Ops are linear in any one input while the others are fixed, as a product is.
MULTILINEAR_OPS = (ps.Mul, Dot, BatchedDot, Convolve1d)


def _is_linear_sparse_op(op: Op) -> bool:
    """Return whether the Op is a sparse one that is linear in each of its inputs.

    The classes are looked up here, because `pytensor.sparse` is loaded only if a model uses it.
    """
    modules = ("pytensor.sparse.math", "pytensor.sparse.basic")
    names = ("Dot", "StructuredDot", "Neg", "Cast")
    return any(isinstance(op, optional_op_class(name, *modules)) for name in names)


def wrapped_op(op: Op) -> Op | ps.ScalarOp:
    """Return the Op that an Elemwise or a Blockwise wraps, or else the Op itself."""
    return getattr(op, "scalar_op" if isinstance(op, Elemwise) else "core_op", op)


def _is_float(variable: Variable) -> bool:
    return "float" in getattr(variable, "dtype", "")


def _inner_graph_is_affine(node: Apply, dependent: Sequence[bool]) -> bool:
    """Return `is_affine` for an Op with an inner graph.

    Every value that a Scan carries from one step to the next counts as dependent.
    """
    op = wrapped_op(node.op)
    inner_dependent = dict(zip(op.inner_inputs, dependent, strict=False))
    if isinstance(op, Scan):
        dependent_inputs = {v for v, depends in zip(node.inputs, dependent, strict=True) if depends}
        inner_dependent = dict.fromkeys(op.inner_inputs, True)
        for outer_inputs, inner_inputs in (
            (op.outer_seqs(node.inputs), op.inner_seqs(op.inner_inputs)),
            (op.outer_non_seqs(node.inputs), op.inner_non_seqs(op.inner_inputs)),
        ):
            for outer, inner in zip(outer_inputs, inner_inputs, strict=True):
                inner_dependent[inner] = outer in dependent_inputs
    roots = {v: "" for v, depends in inner_dependent.items() if depends}  # No names are needed.
    return classify_dependents(op.inner_outputs, roots).nonlinear.isdisjoint(op.inner_outputs)


def is_affine(node: Apply, dependent: Sequence[bool]) -> bool:
    """Return whether the node's outputs are jointly affine in the inputs that `dependent` marks.

    An Op that is not recognised counts as nonlinear, which is safe but may make W less sparse.
    """
    op = wrapped_op(node.op)
    if isinstance(op, CheckAndRaise):
        return True  # Its conditions do not affect its value.
    if not all(map(_is_float, node.outputs)):
        return False
    if isinstance(op, HasInnerGraph) and not isinstance(node.op, Elemwise):
        return _inner_graph_is_affine(node, dependent)
    if isinstance(op, CumOp):
        return bool(op.mode == "add")
    for classes, inputs in JOINTLY_AFFINE_INPUTS.items():
        if isinstance(op, classes):
            return sum(dependent[inputs]) == sum(dependent)
    return sum(dependent) == 1 and (isinstance(op, MULTILINEAR_OPS) or _is_linear_sparse_op(op))


def value_inputs(node: Apply) -> Sequence[Variable]:
    """Return the inputs whose values enter the outputs, and not just a shape or a check."""
    op = wrapped_op(node.op)
    if isinstance(op, SHAPE_OPS):
        return ()
    if isinstance(op, CheckAndRaise):
        return node.inputs[:1]
    return node.inputs[1:] if isinstance(op, ps.Second) else node.inputs


class Dependents(NamedTuple):
    """The expressions that depend on the latent variables, split into affine and nonlinear ones."""

    affine: dict[Variable, frozenset[str]]  # maps each to the names of the variables that it uses
    nonlinear: set[Variable]
    nodes: list[Apply]  # the nodes that compute these expressions, in topological order

    def input_mask(self, node: Apply) -> list[bool]:
        """Return, for each input of the node, whether it passes on a value that is dependent."""
        used = value_inputs(node)
        return [v in used and (v in self.affine or v in self.nonlinear) for v in node.inputs]


def classify_dependents(outputs: Sequence[Variable], latents: Mapping[Variable, str]) -> Dependents:
    """Classify the expressions between the `latents`, which map to their names, and `outputs`."""
    dependents = Dependents({v: frozenset([name]) for v, name in latents.items()}, set(), [])
    for node in toposort(outputs, blockers=latents):
        mask = dependents.input_mask(node)
        if not any(mask):
            continue
        dependents.nodes.append(node)
        inputs = [v for v, depends in zip(node.inputs, mask, strict=True) if depends]
        if dependents.nonlinear.isdisjoint(inputs) and is_affine(node, mask):
            names = frozenset[str]().union(*(dependents.affine[v] for v in inputs))
            dependents.affine.update(dict.fromkeys(node.outputs, names))
        else:
            dependents.nonlinear.update(node.outputs)
    return dependents


def _strip_elementwise(
    variable: Variable, affine: Collection[Variable], latents: Collection[Variable]
) -> Variable:
    """Return the affine expression that `variable` reshapes, or shifts and scales elementwise.

    For example, (x − μ) / σ gives x. Such shifts and scales often depend on the hyperparameters,
    and leaving them out of the predictor keeps more of J constant.
    """
    while variable not in latents:
        node = variable.owner
        sources = {v for v in value_inputs(node) if v in affine}
        if len(sources) > 1:
            break
        (source,) = sources
        elementwise = (
            isinstance(node.op, Elemwise) and source.broadcastable == variable.broadcastable
        )
        if not (elementwise or isinstance(wrapped_op(node.op), RESHAPING_OPS)):
            break
        variable = source
    return variable


class PredictorUse(NamedTuple):
    """One use of a linear predictor by a nonlinear operation."""

    predictor: Variable
    variables: frozenset[str]  # the names of the latent variables in the predictor
    terms: frozenset[str]  # the names of the log density's terms that the operation enters


def find_predictor_uses(
    terms: Mapping[str, Variable], latents: Mapping[Variable, str]
) -> Iterator[PredictorUse]:
    """Return every use of a linear predictor in the log density's `terms`, in topological order.

    An affine expression that is only added to the terms has no curvature, and one that is only
    compared has no gradient, so neither counts as a predictor.
    """
    dependents = classify_dependents(list(terms.values()), latents)
    # Walk back from the terms, and record which terms each expression enters.
    terms_entered = {term: frozenset([name]) for name, term in terms.items()}
    enters_nonlinearly = set[Variable]()
    found = list[PredictorUse]()
    for node in reversed(dependents.nodes):
        outputs = [v for v in node.outputs if v in terms_entered and _is_float(v)]
        if not outputs:
            continue
        names = frozenset[str]().union(*(terms_entered[v] for v in outputs))
        mask = dependents.input_mask(node)
        # Whether only affine operations lie between the node's inputs and the terms.
        affine_to_terms = enters_nonlinearly.isdisjoint(outputs) and is_affine(node, mask)
        for v in (v for v, depends in zip(node.inputs, mask, strict=True) if depends):
            terms_entered[v] = terms_entered.get(v, frozenset()) | names
            if not affine_to_terms and outputs[0] in dependents.nonlinear:
                enters_nonlinearly.add(v)
                if v in dependents.affine:
                    predictor = _strip_elementwise(v, dependents.affine, latents)
                    found.append(PredictorUse(predictor, dependents.affine[v], names))
    return reversed(found)
