"""The information that a rule receives about the node for which it builds a function."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Variable

from pymc_aims.graph import values as batch
from pymc_aims.graph.tape import Tape
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array


class NodeContext(NamedTuple):
    """A node, in the context of the tape that is being recorded.

    `varying` says of each input whether it may differ between the points of a batch. `recorder` is
    `recording.record`, which is passed in because that module imports the rules. `mode` is the
    PyTensor mode for any Op that has to be compiled.
    """

    node: Apply
    varying: tuple[bool, ...]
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
        """The number of axes that the node's first input has at one point."""
        return self.node.inputs[0].ndim

    def record(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], varying: Collection[Variable]
    ) -> Tape:
        """Return a tape for a graph inside the Op, of which the inputs `varying` may vary."""
        return self.recorder(inputs, outputs, varying, self.mode)

    def from_stacked(self, function: Callable[..., Any]) -> Function:
        """Adapt a function whose arrays have the points first, as in `np.linalg`, to this node."""
        outputs = self.node.outputs

        def call(*inputs: Array) -> Any:
            result = function(*map(batch.points_first, inputs))
            stacks = zip(result if len(outputs) > 1 else [result], outputs, strict=True)
            return batch.pack_outputs(
                [batch.points_last(np.asarray(stack, output.dtype)) for stack, output in stacks]
            )

        return call
