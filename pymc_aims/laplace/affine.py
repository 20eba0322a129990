"""Find the linear predictors in a PyTensor graph.

A linear predictor is an expression that is affine in the latent variables, and that is the input of
a nonlinear operation. Its coefficients may depend on the hyperparameters in any way.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_aims.graph.recording import SHAPES

# The class names of Ops that pass on the values of their first input, perhaps in another shape.
RESHAPING_OPS = ("DimShuffle", "Reshape", "SpecifyShape", "TypeCastingOp", "CheckAndRaise")
# Ops that are affine in several inputs at once, as a sum is. The slice selects those inputs.
JOINTLY_AFFINE_INPUTS: dict[str, slice] = {
    **dict.fromkeys(RESHAPING_OPS, slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    **dict.fromkeys(("Sum", "Alloc", "Split", "Repeat", "ExtractDiag", "TrueDiv"), slice(1)),
    **dict.fromkeys(("Add", "Sub", "Neg", "Identity", "Cast", "Join", "MakeVector"), slice(None)),
    **dict.fromkeys(("Switch", "Second", "IfElse", "SolveBase"), slice(1, None)),
}
# Ops that are linear in any one input while the others are fixed, as a product is.
MULTILINEAR_OPS = ("Mul", "Dot", "BatchedDot", "StructuredDot", "Convolve1d")


def _core_op(op: Op) -> Op | ps.ScalarOp:
    """Return the Op that an Elemwise or a Blockwise wraps, or else the Op itself."""
    return getattr(op, "scalar_op" if isinstance(op, Elemwise) else "core_op", op)


def op_class_names(node: Apply) -> list[str]:
    """Return the class name of the node's core Op, followed by the names of its base classes."""
    return [cls.__name__ for cls in type(_core_op(node.op)).__mro__]


def _is_float(variable: Variable) -> bool:
    return "float" in getattr(variable, "dtype", "")


def _inner_graph_is_affine(node: Apply, dependent: Sequence[bool]) -> bool:
    """Return `is_affine` for an Op with an inner graph. All states of a Scan count as dependent."""
    op = _core_op(node.op)
    inner_dependent = dict(zip(op.inner_inputs, dependent, strict=False))
    if "Scan" in op_class_names(node):
        dependent_inputs = {v for v, depends in zip(node.inputs, dependent, strict=True) if depends}
        inner_dependent = dict.fromkeys(op.inner_inputs, True)
        for outer_inputs, inner_inputs in (
            (op.outer_seqs(node.inputs), op.inner_seqs(op.inner_inputs)),
            (op.outer_non_seqs(node.inputs), op.inner_non_seqs(op.inner_inputs)),
        ):
            for outer, inner in zip(outer_inputs, inner_inputs, strict=True):
                inner_dependent[inner] = outer in dependent_inputs
    roots = {v: "" for v, depends in inner_dependent.items() if depends}
    return classify_dependents(op.inner_outputs, roots).nonlinear.isdisjoint(op.inner_outputs)


def is_affine(node: Apply, dependent: Sequence[bool]) -> bool:
    """Return whether the node's outputs are jointly affine in the inputs that `dependent` marks.

    An Op that is not recognised counts as nonlinear, which is safe but may make W less sparse.
    """
    names = op_class_names(node)
    if "CheckAndRaise" in names:
        return True  # Its conditions do not affect its value.
    if not all(map(_is_float, node.outputs)):
        return False
    if isinstance(_core_op(node.op), HasInnerGraph) and not isinstance(node.op, Elemwise):
        return _inner_graph_is_affine(node, dependent)
    if "CumOp" in names:
        return bool(_core_op(node.op).mode == "add")
    for name in names:
        if name in JOINTLY_AFFINE_INPUTS:
            return sum(dependent[JOINTLY_AFFINE_INPUTS[name]]) == sum(dependent)
    return sum(dependent) == 1 and any(name in MULTILINEAR_OPS for name in names)


def value_inputs(node: Apply) -> Sequence[Variable]:
    """Return the inputs whose values enter the outputs, and not just a shape or a check."""
    names = op_class_names(node)
    if names[0] in SHAPES:
        return ()
    if "CheckAndRaise" in names:
        return node.inputs[:1]
    return node.inputs[1:] if "Second" in names else node.inputs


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
        if not (elementwise or set(RESHAPING_OPS).intersection(op_class_names(node))):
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
        affine_to_terms = enters_nonlinearly.isdisjoint(outputs) and is_affine(node, mask)
        for v in (v for v, depends in zip(node.inputs, mask, strict=True) if depends):
            terms_entered[v] = terms_entered.get(v, frozenset()) | names
            if not affine_to_terms and outputs[0] in dependents.nonlinear:
                enters_nonlinearly.add(v)
                if v in dependents.affine:
                    predictor = _strip_elementwise(v, dependents.affine, latents)
                    found.append(PredictorUse(predictor, dependents.affine[v], names))
    return reversed(found)
