"""What a rule is told about a node, and the table in which rules are found by the Op's name.

Names serve where classes would not, since the classes move between versions of PyTensor.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from pytensor.graph import Apply, Variable

from pymc_aims.evaluation.tape import Tape
from pymc_aims.evaluation.values import Function


class Site(NamedTuple):
    node: Apply
    varying: tuple[bool, ...]  # whether each input differs between the points of a batch
    recorder: Callable[..., Tape]
    mode: object

    @property
    def op(self) -> Any:
        return self.node.op

    @property
    def dtype(self) -> str:
        return self.node.outputs[-1].dtype

    @property
    def ndim(self) -> int:
        """Of the first input at one point."""
        return self.node.inputs[0].ndim

    def record(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], varying: Collection[Variable]
    ) -> Tape:
        """A tape of a graph that the Op holds."""
        return self.recorder(inputs, outputs, varying, self.mode)


# A rule returns None for a use of its Op that it does not cover, which is then run point by point.
Rule = Callable[[Site], Function | None]

RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Enter a rule for the Ops of these classes and of their subclasses."""

    def enter(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return enter
