"""A graph made ready for any values of its data: rewritten, split and recorded."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.compiled import Program, indexes_by
from pymc_aims.graph.recording import has_guarded_nodes, record, unconditional
from pymc_aims.graph.rewriting import compiling

logger = logging.getLogger("pymc")

WIDE = 8  # rows and columns, from which a product outweighs the passes over its result


def _of_data_alone(
    outputs: Sequence[Variable], data: Sequence[Variable], point: Sequence[Variable]
) -> list[Variable]:
    """Return the last expressions of the `data` alone, on which the rest of the graph draws.

    What only one side of an `ifelse` needs is left there, as it may be undefined on the other.
    """
    varying, fixed, found = set(point), set(data), list[Variable]()
    always = unconditional(outputs)
    for node in toposort(outputs):
        if varying.intersection(node.inputs) or node.outputs[0] not in always:
            varying.update(node.outputs)
            found += [each for each in node.inputs if each in fixed]
        elif fixed.intersection(node.inputs):
            fixed.update(node.outputs)
    return list(dict.fromkeys(found + [each for each in outputs if each in fixed]))


class Body:
    """What is computed for every point. `inputs` are the point, the generators and the data."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
    ) -> None:
        self.inputs, self.outputs, self.options = inputs, outputs, options
        self.mode = options.get("mode")
        self.tape = record(inputs, outputs, inputs[:1], self.mode)
        self.n_rngs = sum(isinstance(each.type, RandomType) for each in inputs)
        self.black_box = any(black_boxes(outputs))
        self._programs: list[Program | None] = []

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """The nodes come first and in order, so that pickling a deep graph does not recurse."""
        return _unpickled, (list(toposort(self.outputs)), self.inputs, self.outputs, self.options)  # type: ignore[return-value]

    @cached_property
    def compilable(self) -> bool:
        """Whether compiled code would be safe, and would give the tape's values sooner.

        It would not speed a black box, nor draw the same numbers. It checks no index, and it
        evaluates both sides of an `ifelse`.
        """
        if self.black_box or self.n_rngs or has_guarded_nodes(self.outputs, self.inputs[0]):
            return False
        return not indexes_by(self.outputs, self.inputs[:1])

    @cached_property
    def has_products(self) -> bool:
        """Whether it multiplies by a large matrix, which BLAS does best for many points at once."""
        products = (node for node in toposort(self.outputs) if isinstance(node.op, Dot))
        shapes = (each.type.shape for node in products for each in node.inputs)
        return any(min(length or WIDE for length in shape) >= WIDE for shape in shapes)

    def program(self, example: Sequence[Any]) -> Program | None:
        """Compiled on first use. None if that fails, unless the user has named a backend."""
        if not self._programs:
            with compiling():
                self._programs = self._programs or [self._compile(example)]
        return self._programs[0]

    def _compile(self, example: Sequence[Any]) -> Program | None:
        try:
            return Program(self.inputs, self.outputs, example, self.options)
        except Exception as error:
            if self.options:
                raise
            logger.debug("AIMS goes on without compiling: %s", error)
            return None


def _unpickled(nodes: object, *arguments: Any) -> Body:
    return Body(*arguments)


class Prepared:
    """A rewritten graph of a point, of generators and of data, in this order.

    The `prelude` computes once whatever depends on the data alone, such as the Cholesky factor
    of a fixed covariance. Its outputs are the data of the `body`.
    """

    def __init__(
        self,
        point: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        options: Mapping[str, Any],
    ) -> None:
        fixed = _of_data_alone(outputs, data, point)
        self.prelude = record(data, fixed, (), options.get("mode"))
        fresh = {each: each.type() for each in fixed}
        outputs = clone_replace(list(outputs), fresh) if fresh else outputs
        self.body = Body([*point, *fresh.values()], outputs, options)
