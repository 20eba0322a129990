"""Prepare a graph for evaluation with any data: rewrite it, split it and record its tapes.

The data are the graph's shared variables, other than random generators. They become inputs, so a
prepared graph can be cached and used again after `pm.set_data`.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.compiled import CompiledGraph, has_varying_index
from pymc_aims.graph.keys import structure_key
from pymc_aims.graph.recording import has_guarded_nodes, record, unconditional_variables
from pymc_aims.graph.rewriting import pytensor_settings, rewrite_graph
from pymc_aims.utils.caching import ResultCache

logger = logging.getLogger("pymc")

# A model has five to ten graphs. Each cached graph keeps its constants in memory.
MAX_CACHED_GRAPHS = 32
# With at least this many rows and columns, a matrix product is taken to cost more than the
# elementwise operations on its result.
MIN_LARGE_MATRIX_SIDE = 8


def _data_expressions(
    outputs: Sequence[Variable], data: Sequence[Variable], point_inputs: Sequence[Variable]
) -> list[Variable]:
    """Return the expressions of the `data` alone that are outputs or feed the rest of the graph.

    An expression that only one branch of an `ifelse` needs stays in that branch, since it may be
    undefined when the other branch is taken.
    """
    in_body, data_only = set(point_inputs), set(data)
    expressions: list[Variable] = []
    unconditional = unconditional_variables(outputs)
    for node in toposort(outputs):
        if in_body.intersection(node.inputs) or node.outputs[0] not in unconditional:
            in_body.update(node.outputs)
            expressions += [each for each in node.inputs if each in data_only]
        elif data_only.intersection(node.inputs):
            data_only.update(node.outputs)
    return list(dict.fromkeys(expressions + [each for each in outputs if each in data_only]))


class GraphBody:
    """The part of a graph that is evaluated at every point, with its tape and compiled code.

    `inputs` are the point, the random generators and the outputs of the prelude, in that order.
    `options` are keyword arguments for `pytensor.function`.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
    ) -> None:
        self.inputs, self.outputs, self.options = inputs, outputs, options
        self.mode = options.get("mode")
        self.tape = record(inputs, outputs, inputs[:1], self.mode)
        self.n_rngs = sum(isinstance(each.type, RandomType) for each in inputs)
        self.has_black_box = any(black_boxes(outputs))
        self._program: CompiledGraph | None = None
        self._tried_compiling = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the graph. Listing its nodes first, in order, avoids a deep recursion."""
        nodes = list(toposort(self.outputs))
        return _unpickle_body, (nodes, self.inputs, self.outputs, self.options)

    @cached_property
    def compilable(self) -> bool:
        """Whether compiled code would be safe, and could give the tape's values faster.

        Compiling does not speed up a black box, and compiled code draws different random numbers.
        It also does not check the bounds of indices, so no index may vary. It evaluates both
        branches of an `ifelse`, so neither may contain an index or a check that could fail.
        """
        if self.has_black_box or self.n_rngs or has_guarded_nodes(self.outputs, self.inputs[0]):
            return False
        return not has_varying_index(self.outputs, self.inputs[:1])

    @cached_property
    def has_large_products(self) -> bool:
        """Whether the graph multiplies by a large matrix, which BLAS does best on a whole batch.

        An axis of unknown length counts as large.
        """
        products = (node for node in toposort(self.outputs) if isinstance(node.op, Dot))
        return any(
            all(not length or length >= MIN_LARGE_MATRIX_SIDE for length in factor.type.shape)
            for node in products
            for factor in node.inputs
        )

    def program(self, example_data: Sequence[Any]) -> CompiledGraph | None:
        """Return the compiled body, which the first call compiles for data like `example_data`.

        If compiling fails, return None, unless the user gave options such as a backend. In that
        case the error is raised.
        """
        if not self._tried_compiling:
            with pytensor_settings():
                # Another thread may have compiled the body while this one waited for the lock.
                if not self._tried_compiling:
                    self._program = self._compile(example_data)
                    self._tried_compiling = True
        return self._program

    def _compile(self, example_data: Sequence[Any]) -> CompiledGraph | None:
        try:
            return CompiledGraph(self.inputs, self.outputs, example_data, self.options)
        except Exception as error:
            if self.options:
                raise
            logger.debug("AIMS could not compile a graph, and continues with NumPy: %s", error)
            return None


def _unpickle_body(nodes: object, *arguments: Any) -> GraphBody:
    """Rebuild a body. The `nodes` were pickled only to set the order of pickling."""
    return GraphBody(*arguments)


class PreparedGraph:
    """A rewritten graph, split into a prelude and a body.

    The `prelude` is a tape that computes whatever depends on the `data` alone, such as the Cholesky
    factor of a fixed covariance. Its outputs are the last inputs of the `body`. `point_inputs`
    are the body's other inputs: the point and the random generators.
    """

    def __init__(
        self,
        point_inputs: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        options: Mapping[str, Any],
    ) -> None:
        expressions = _data_expressions(outputs, data, point_inputs)
        self.prelude = record(data, expressions, (), options.get("mode"))
        placeholders = {each: each.type() for each in expressions}
        if placeholders:
            outputs = clone_replace(list(outputs), placeholders)
        self.body = GraphBody([*point_inputs, *placeholders.values()], outputs, options)


_cache = ResultCache[PreparedGraph](MAX_CACHED_GRAPHS)


def prepare_graph(
    point_inputs: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
) -> tuple[PreparedGraph, list[SharedVariable]]:
    """Return the prepared graph, and the shared variables whose values its prelude takes.

    A graph with the same structure as a recent one is taken from the cache.
    """
    shared = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
    point_inputs = [*point_inputs, *(each for each in shared if isinstance(each.type, RandomType))]
    data = [each for each in shared if each not in point_inputs]
    check_bounds = getattr(pm.Model.get_context(error_if_none=False), "check_bounds", True)

    def prepare() -> PreparedGraph:
        inputs, new_outputs = rewrite_graph([*point_inputs, *data], outputs, check_bounds)
        return PreparedGraph(
            inputs[: len(point_inputs)], inputs[len(point_inputs) :], new_outputs, options
        )

    key = structure_key([*point_inputs, *data], outputs, options.get("mode"))
    if key is not None:
        key = (key, len(point_inputs), check_bounds, pytensor.config.floatX, repr(options))
    return _cache.get(key, prepare), data
