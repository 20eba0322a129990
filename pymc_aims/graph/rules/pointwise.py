"""Evaluate a node without a rule, by running the Op's own code at one point after another."""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
from pytensor.graph import Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.link.c.op import COp
from pytensor.scalar import ScalarType
from pytensor.tensor.random.op import RandomVariable

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import unwrap
from pymc_aims.graph.rewriting import pytensor_settings
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import linalg_op_class
from pymc_aims.graph.values import PROGRAMMING_ERRORS, Function, PointError, SharedGenerator
from pymc_aims.utils.arrays import Array

# Maps the values of a node's inputs at one point to the values of its outputs there.
PointFunction = Callable[[list[Any]], Sequence[Any]]

SOLVE = linalg_op_class("Solve")


def native_mode(op: Op, mode: object) -> object:
    """Return a PyTensor mode in which a user's Op has JAX, Numba or C code, or else None.

    JAX is considered only if `mode` asks for it.
    """
    op = unwrap(op)
    for backend in ("jax", "numba") if mode == "JAX" else ("numba",):
        # A user who registered code with a backend has imported its dispatch module already.
        module = sys.modules.get(f"pytensor.link.{backend}.dispatch.basic")
        if module is not None:
            code = getattr(module, f"{backend}_funcify").registry.get(type(op))
            if code is not None and not code.__module__.startswith("pytensor."):
                return backend.upper()
    if isinstance(op, COp) and pytensor.config.cxx:
        return pytensor.compile.mode.Mode("cvm", None)
    return None


def compiled_point_function(context: NodeContext, mode: object) -> PointFunction:
    """Return a function of one point that compiles the node on its own when it is first called."""
    inputs = [each.type() for each in context.node.inputs]
    lock = threading.Lock()

    @cache
    def compile_node() -> Any:
        with pytensor_settings():
            outputs = context.node.clone_with_new_inputs(inputs).outputs
            return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def call(arguments: list[Any]) -> Sequence[Any]:
        # A PyTensor function stores its intermediate values in itself, so threads must take turns.
        with lock:
            return compile_node()(*arguments)

    return call


def point_function(context: NodeContext) -> PointFunction:
    """Return a function that runs the Op's own code at one point.

    That is the Op's `perform`, except for an Op with an inner graph or its own `make_thunk`, which
    has to be compiled.
    """
    node, op = context.node, context.op
    if isinstance(op, HasInnerGraph) or type(op).make_thunk not in (Op.make_thunk, COp.make_thunk):
        return compiled_point_function(context, native_mode(op, context.mode) or context.mode)

    def perform(arguments: list[Any]) -> Sequence[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arguments, storage)
        return [cell[0] for cell in storage]

    def draw(arguments: list[Any]) -> Sequence[Any]:
        """Draw from a `SharedGenerator` directly, since `perform` would advance only a copy."""
        rng, size, *parameters = arguments
        if not isinstance(rng, SharedGenerator):
            return perform(arguments)
        return rng, op.rng_fn(rng.generator, *parameters, None if size is None else tuple(size))

    def solve(arguments: list[Any]) -> Sequence[Any]:
        """Correct the shape of the NaN that `perform` can return for a singular matrix."""
        (solution,) = perform(arguments)
        shape = arguments[1].shape
        return [solution if solution.shape == shape else np.full(shape, np.nan)]

    op.prepare_node(node, None, None, "py")
    if isinstance(op, SOLVE):
        return solve
    return draw if isinstance(op, RandomVariable) else perform


def _split_argument(value: Array, variable: Variable, n: int, op: Op) -> list[Any]:
    """Return the Op's argument at each of `n` points, given the batched `value` of an input."""
    if value.dtype != object:
        stack = np.moveaxis(value, -1, 0).copy()  # The Op might write to its arguments.
        is_scalar = isinstance(variable.type, ScalarType)
        arguments = [stack[k] if is_scalar else stack[k, ...] for k in range(len(stack))]
        return arguments if len(stack) == n else arguments * n
    if isinstance(value[0], SharedGenerator) and not isinstance(op, RandomVariable):
        # Only a random variable is known to advance a shared generator. Another Op might copy it,
        # and so draw the same numbers at every point. Each point gets a new generator instead.
        return [np.random.default_rng(seed) for seed in value[0].generator.integers(2**63, size=n)]
    return list(batch.broadcast_points(value, n))


def _translate_error(op: Op, error: Exception, arguments: Sequence[Any]) -> Exception:
    """Convert an error from a library's `perform` to a class that the tape handles correctly."""
    if isinstance(error, PROGRAMMING_ERRORS):
        # The Op rejects its inputs, which the tape must not mistake for a bug in a rule.
        return ValueError(f"{op} raised {error!r}")
    arrays = (each for each in arguments if isinstance(each, np.ndarray))
    if type(error) is ValueError and not all(np.isfinite(each).all() for each in arrays):
        # SciPy rejects a matrix that has overflowed. That should only make the point NaN.
        return FloatingPointError(*error.args)
    return error


def loop_over_points(
    context: NodeContext, function: PointFunction, black_box: bool = False
) -> Function:
    """Return a function of batched values that calls `function` at each point in turn.

    If the Op is a `black_box`, an error is raised as a `PointError` with the results so far.
    """
    node = context.node

    def loop(*inputs: Array) -> Any:
        n = batch.n_points(inputs)
        arguments_by_input = [
            _split_argument(value, variable, n, node.op)
            for value, variable in zip(inputs, node.inputs, strict=True)
        ]
        points: list[list[Array]] = []
        for k in range(n):
            arguments = [each[k] for each in arguments_by_input]
            try:
                outputs = zip(node.outputs, function(arguments), strict=True)
                points.append([batch.from_single(each, value).copy() for each, value in outputs])
            except Exception as error:
                if black_box:
                    raise PointError(k, points) from error
                raise _translate_error(node.op, error, arguments) from None
        return batch.pack_outputs(batch.join_points(points))

    return loop
