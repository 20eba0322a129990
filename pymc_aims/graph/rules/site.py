"""What a rule is told about a node."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from pytensor.graph import Apply, Variable

from pymc_aims.graph.tape import Tape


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
        """The dtype of the node's last output."""
        return self.node.outputs[-1].dtype

    @property
    def ndim(self) -> int:
        """The number of axes that the first input has at one point."""
        return self.node.inputs[0].ndim

    def record(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], varying: Collection[Variable]
    ) -> Tape:
        """Return a tape of a graph that the Op holds."""
        return self.recorder(inputs, outputs, varying, self.mode)
