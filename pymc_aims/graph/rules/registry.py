"""The table of rules, and the test of whether a rule covers a node.

A rule declares the Op properties and the dtypes on which it has been tested against the Op's own
`perform`. It covers no other node, so a property that a later PyTensor adds turns it off.
`tests/graph/test_against_perform.py` fails unless every declared value has a case.
"""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

from pytensor.graph import Apply, Op

from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function

SIGNED = ("int8", "int16", "int32", "int64")
INTEGERS = (*SIGNED, "uint8", "uint16", "uint32", "uint64")
DISCRETE = ("bool", *INTEGERS)
FLOATS = ("float32", "float64")
REALS = (*DISCRETE, *FLOATS)
NUMBERS = (*REALS, "complex128")

ANY = ...  # stands for every value of a property that has too many to list, such as an axis
BOTH, FALSE = (False, True), (False,)
EVALUATING_METHODS = ("perform", "impl", "make_thunk")

# A builder may still return None for a node that it does not cover, as when a shape varies.
Builder = Callable[[Site], Function | None]


@dataclass(frozen=True)
class Rule:
    """Builds the batched function of a node whose Op has the class `op_class`.

    A `generic` rule runs the definition that a subclass supplies, such as its inner graph, and so
    it honours any property that the subclass adds.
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
    """Register a rule for these classes, with the tested values of each of their `__props__`.

    Every input and output of a node must have one of the `dtypes`.
    """

    def register(build: Builder) -> Builder:
        for op_class in op_classes:
            RULES[op_class] = Rule(op_class, build, dtypes, properties, generic)
        return build

    return register


def rule_for(op: Op, node: Apply) -> Rule | None:
    """Return the rule that covers `op`, which is the node's Op or that Op's scalar Op."""
    found = next((RULES[each] for each in type(op).__mro__ if each in RULES), None)
    return found if found is not None and found.covers(op, node) else None


def installed(name: str, *modules: str) -> tuple[type[Op], ...]:
    """Return the class `name` from the first of the modules that has it, or an empty tuple.

    This is for the Ops that have moved between versions of PyTensor, or that only some have.
    Importing PyMC has loaded every module that holds one.
    """
    namespaces = (vars(sys.modules[module]) for module in modules if module in sys.modules)
    return next(((each[name],) for each in namespaces if name in each), ())
