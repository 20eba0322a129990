"""The table of rules, and the test of whether a rule covers a node.

A rule declares the dtypes, and the values of the Op's `__props__`, on which it has been tested
against the Op's own `perform`. It covers no other node. A property that a later PyTensor adds is
undeclared, so it turns the rule off instead of causing a wrong result.
`tests/graph/test_against_perform.py` fails unless it has a case for every declared value.
"""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

from pytensor.graph import Apply, Op

from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.values import Function

# These groups of dtypes are for the `dtypes` argument of `rule`.
SIGNED_INTEGERS = ("int8", "int16", "int32", "int64")
INTEGERS = (*SIGNED_INTEGERS, "uint8", "uint16", "uint32", "uint64")
DISCRETE = ("bool", *INTEGERS)
FLOATS = ("float32", "float64")
REALS = (*DISCRETE, *FLOATS)
NUMBERS = (*REALS, "complex128")

# These are common sets of tested values for a property. `ANY` accepts every value, and is for a
# property with too many values to list, such as an axis.
ANY = ...
TRUE_OR_FALSE = (False, True)
ONLY_FALSE = (False,)

# A subclass that overrides one of these methods may compute something else than its parent does.
EVALUATING_METHODS = ("perform", "impl", "make_thunk")

# A builder returns None for a node that it cannot handle, such as one whose shape varies.
Builder = Callable[[NodeContext], Function | None]


@dataclass(frozen=True)
class Rule:
    """A builder for the nodes of one class of Op, with the dtypes and properties that it covers.

    A `generic` rule does not reimplement the Op, but runs what the Op itself holds, such as its
    inner graph or its `rng_fn`. It therefore also covers any property that a subclass adds.
    """

    op_class: type[Op]
    build: Builder
    dtypes: Collection[str]
    properties: Mapping[str, Collection[Any] | EllipsisType]
    generic: bool

    def covers(self, op: Op, node: Apply) -> bool:
        """Return whether the rule has been tested on this Op, with the dtypes of this node."""
        for method in EVALUATING_METHODS:
            if getattr(type(op), method, None) is not getattr(self.op_class, method, None):
                return False
        for name in getattr(self.op_class if self.generic else op, "__props__", ()):
            tested = self.properties.get(name, ())
            if not isinstance(tested, EllipsisType) and getattr(op, name) not in tested:
                return False
        types = (each.type for each in (*node.inputs, *node.outputs))
        return all(each.dtype in self.dtypes for each in types if hasattr(each, "dtype"))


RULES: dict[type[Op], Rule] = {}


def rule(
    *op_classes: type[Op],
    dtypes: Collection[str],
    generic: bool = False,
    **properties: Collection[Any] | EllipsisType,
) -> Callable[[Builder], Builder]:
    """Return a decorator that registers a builder as the rule for these classes of Op.

    Every input and output of a covered node has one of the `dtypes`. Each further keyword names one
    of the Op's `__props__`, and lists its tested values. `Rule` explains `generic`.
    """

    def register(build: Builder) -> Builder:
        for op_class in op_classes:
            RULES[op_class] = Rule(op_class, build, dtypes, properties, generic)
        return build

    return register


def rule_for(op: Op, node: Apply) -> Rule | None:
    """Return the rule that covers `op`, or None if there is none.

    `op` is either the node's own Op, or the scalar Op inside an `Elemwise` node.
    """
    nearest = next((RULES[each] for each in type(op).__mro__ if each in RULES), None)
    return nearest if nearest is not None and nearest.covers(op, node) else None


def optional_op_class(name: str, *modules: str) -> tuple[type[Op], ...]:
    """Look up the class of an Op that has moved between versions, or that only some versions have.

    Return a tuple of the class from the first of the `modules` that has it, or an empty tuple if
    none does. Either can be passed to `isinstance`, or unpacked into `rule`. Nothing is imported
    here, because importing PyMC has already loaded every module that holds such a class.
    """
    namespaces = (vars(sys.modules[module]) for module in modules if module in sys.modules)
    return next(((each[name],) for each in namespaces if name in each), ())


def linalg_op_class(name: str) -> tuple[type[Op], ...]:
    """Look up an Op of `pytensor.tensor.linalg`, which PyTensor 2 keeps in two other modules."""
    modules = (f"pytensor.tensor.{each}" for each in ("linalg", "slinalg", "nlinalg"))
    return optional_op_class(name, *modules)
