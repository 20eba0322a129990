"""Read from a graph which expressions are affine in some variables, and which are its predictors.

A *predictor* is an affine expression to which something nonlinear is then done.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_aims.graph.recording import SHAPES

# Ops by name, with the inputs in which they are linear: all together, or else any one of them.
RESHAPING = ("DimShuffle", "Reshape", "SpecifyShape", "TypeCastingOp", "CheckAndRaise")
JOINTLY: dict[str, slice] = {
    **dict.fromkeys(RESHAPING, slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    **dict.fromkeys(("Sum", "Alloc", "Split", "Repeat", "ExtractDiag", "TrueDiv"), slice(1)),
    **dict.fromkeys(("Add", "Sub", "Neg", "Identity", "Cast", "Join", "MakeVector"), slice(None)),
    **dict.fromkeys(("Switch", "Second", "IfElse", "SolveBase"), slice(1, None)),
}
SINGLY = ("Mul", "Dot", "BatchedDot", "StructuredDot", "Convolve1d")


def _core(op: Op) -> Op | ps.ScalarOp:
    return getattr(op, "scalar_op" if isinstance(op, Elemwise) else "core_op", op)


def kinds(node: Apply) -> list[str]:
    """The names of the classes of the Op that does the node's work."""
    return [kind.__name__ for kind in type(_core(node.op)).__mro__]


def _holds_linear(node: Apply, marks: Sequence[bool]) -> bool:
    """For an Op that holds a graph. All the states of a loop count as marked."""
    op = _core(node.op)
    inner = dict(zip(op.inner_inputs, marks, strict=False))
    if "Scan" in kinds(node):
        marked = {each for each, mark in zip(node.inputs, marks, strict=True) if mark}
        inner = dict.fromkeys(op.inner_inputs, True)
        for outside, inside in (
            (op.outer_seqs(node.inputs), op.inner_seqs(op.inner_inputs)),
            (op.outer_non_seqs(node.inputs), op.inner_non_seqs(op.inner_inputs)),
        ):
            inner.update((v, each in marked) for each, v in zip(outside, inside, strict=True))
    found = classify(op.inner_outputs, {v: "" for v, mark in inner.items() if mark})
    return not found.nonlinear.intersection(op.inner_outputs)


def is_linear(node: Apply, marks: Sequence[bool]) -> bool:
    """Whether the node's outputs are affine in the inputs that are marked."""
    names = kinds(node)
    if "CheckAndRaise" in names:
        return True  # its conditions have no say in its value
    if not all("float" in getattr(each, "dtype", "") for each in node.outputs):
        return False
    if isinstance(_core(node.op), HasInnerGraph) and not isinstance(node.op, Elemwise):
        return _holds_linear(node, marks)
    if "CumOp" in names:
        return bool(_core(node.op).mode == "add")
    if name := next((each for each in names if each in JOINTLY), None):
        return sum(marks[JOINTLY[name]]) == sum(marks)
    return sum(marks) == 1 and any(each in SINGLY for each in names)


def operands(node: Apply) -> Sequence[Variable]:
    """The inputs whose values, and not only whose shapes or validity, make its outputs."""
    names = kinds(node)
    if names[0] in SHAPES:
        return ()
    if "CheckAndRaise" in names:
        return node.inputs[:1]
    return node.inputs[1:] if "Second" in names else node.inputs


class Classes(NamedTuple):
    """The expressions that depend on some variables."""

    affine: dict[Variable, frozenset[str]]  # with the names of those variables
    nonlinear: set[Variable]
    nodes: list[Apply]  # that make them, in order

    def marks(self, node: Apply) -> list[bool]:
        own = operands(node)
        return [v in own and (v in self.affine or v in self.nonlinear) for v in node.inputs]


def classify(outputs: Sequence[Variable], variables: Mapping[Variable, str]) -> Classes:
    found = Classes({each: frozenset([name]) for each, name in variables.items()}, set(), [])
    for node in toposort(outputs, blockers=variables):
        if not any(marks := found.marks(node)):
            continue
        found.nodes.append(node)
        own = [each for each, mark in zip(node.inputs, marks, strict=True) if mark]
        if found.nonlinear.isdisjoint(own) and is_linear(node, marks):
            names = frozenset[str]().union(*(found.affine[each] for each in own))
            found.affine.update(dict.fromkeys(node.outputs, names))
        else:
            found.nonlinear.update(node.outputs)
    return found


def _earliest(
    variable: Variable, affine: Collection[Variable], stops: Collection[Variable]
) -> Variable:
    """From before any shifts and scalings of single elements, which may depend on the globals."""
    while variable not in stops:
        node = variable.owner
        own = {each for each in operands(node) if each in affine}
        if len(own) > 1:
            break
        (source,) = own
        same = isinstance(node.op, Elemwise) and source.broadcastable == variable.broadcastable
        if not (same or set(RESHAPING).intersection(kinds(node))):
            break
        variable = source
    return variable


class Use(NamedTuple):
    """A predictor, and the terms that something nonlinear of it enters."""

    predictor: Variable
    variables: frozenset[str]
    terms: frozenset[str]


def uses(terms: Mapping[str, Variable], variables: Mapping[Variable, str]) -> Iterator[Use]:
    """In the graph's order. What is only added to the terms, or only compared, is no predictor."""
    found = classify(list(terms.values()), variables)
    reached = {term: frozenset([name]) for name, term in terms.items()}
    bent, every = set[Variable](), list[Use]()  # those that something nonlinear is done to
    for node in reversed(found.nodes):
        outputs = [v for v in node.outputs if v in reached and "float" in getattr(v, "dtype", "")]
        if not outputs:
            continue
        names, marks = frozenset[str]().union(*map(reached.__getitem__, outputs)), found.marks(node)
        bends = not (bent.isdisjoint(outputs) and is_linear(node, marks))
        for each in (v for v, mark in zip(node.inputs, marks, strict=True) if mark):
            reached[each] = reached.get(each, frozenset()) | names
            if bends and outputs[0] in found.nonlinear:
                bent.add(each)
                if each in found.affine:
                    every.append(
                        Use(_earliest(each, found.affine, variables), found.affine[each], names)
                    )
    return reversed(every)
