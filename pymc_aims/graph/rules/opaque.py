"""Ops that are run by their own code: point by point, or on a batch if they take one."""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Op, Variable, vectorize_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.link.c.op import COp
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.utils import import_func_from_string

from pymc_aims.graph import values as batch
from pymc_aims.graph.black_boxes import black_boxes, unwrap
from pymc_aims.graph.rewriting import compiling
from pymc_aims.graph.rules.registry import Builder, installed
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.solver import SolverOp
from pymc_aims.graph.values import PROGRAMMING_ERRORS, Function, PointError, Shared
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import guess, pytensor_may_refuse

Single = Callable[[list[Any]], Sequence[Any]]  # from one point's inputs to its outputs


def own_mode(op: Op, mode: object) -> object:
    """The mode in which a user's Op has code other than Python's, if there is one."""
    op = unwrap(op)
    for backend in ("jax", "numba") if mode == "JAX" else ("numba",):
        if (module := sys.modules.get(f"pytensor.link.{backend}.dispatch.basic")) is not None:
            code = getattr(module, f"{backend}_funcify").registry.get(type(op))
            if code is not None and not code.__module__.startswith("pytensor."):
                return backend.upper()
    if isinstance(op, COp) and pytensor.config.cxx:
        return pytensor.compile.mode.Mode("cvm", None)
    return None


def _compiled(site: Site, mode: object) -> Single:
    """A PyTensor function keeps its work in itself, so threads take turns."""
    inputs, lock = [each.type() for each in site.node.inputs], threading.Lock()

    @cache
    def function() -> Any:
        with compiling():
            outputs = site.node.clone_with_new_inputs(inputs).outputs
            return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def call(arguments: list[Any]) -> Sequence[Any]:
        with lock:
            return function()(*arguments)

    return call


def performed(site: Site) -> Single:
    """Return the Op's own code for one point."""
    node, op = site.node, site.op
    if isinstance(op, HasInnerGraph) or type(op).make_thunk not in (Op.make_thunk, COp.make_thunk):
        return _compiled(site, own_mode(site.op, site.mode) or site.mode)

    def perform(arguments: list[Any]) -> Sequence[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arguments, storage)
        return [cell[0] for cell in storage]

    def draw(arguments: list[Any]) -> Sequence[Any]:
        """A shared generator must advance, whereas `perform` draws from a copy."""
        rng, size, *parameters = arguments
        if not isinstance(rng, Shared):
            return perform(arguments)
        return rng, op.rng_fn(rng.generator, *parameters, None if size is None else tuple(size))

    def solve(arguments: list[Any]) -> Sequence[Any]:
        """For a singular matrix, `perform` gives NaN in the shape of that matrix."""
        (x,), b = perform(arguments), arguments[1]
        return [x if x.shape == b.shape else np.full(b.shape, np.nan)]

    op.prepare_node(node, None, None, "py")
    if isinstance(op, installed("Solve", "pytensor.tensor.linalg", "pytensor.tensor.slinalg")):
        return solve
    return draw if isinstance(op, RandomVariable) else perform


def _each_point(value: Array, variable: Variable, n: int, op: Op) -> list[Any]:
    """Return the Op's argument at each point. The Op may write to an array, so that is a copy.

    Only a random variable advances a shared generator. Any other Op may copy it, and would then
    draw the same numbers at every point, so it gets a new generator for each.
    """
    if value.dtype != object:
        rows, scalar = np.moveaxis(value, -1, 0).copy(), isinstance(variable.type, ScalarType)
        return [rows[k] if scalar else rows[k, ...] for k in range(len(rows))] * (n // len(rows))
    if isinstance(value[0], Shared) and not isinstance(op, RandomVariable):
        return [np.random.default_rng(seed) for seed in value[0].generator.integers(2**63, size=n)]
    return list(batch.widened(value, n))


def _library_error(op: Op, error: Exception, arguments: Sequence[Any]) -> Exception:
    """Translate an error of a library's `perform`, so that the tape treats it rightly."""
    if isinstance(error, PROGRAMMING_ERRORS):  # the Op refuses its inputs; the tape is not at fault
        return ValueError(f"{op} raised {error!r}")
    arrays = (each for each in arguments if isinstance(each, np.ndarray))
    if type(error) is ValueError and not all(np.isfinite(each).all() for each in arrays):
        return FloatingPointError(*error.args)  # SciPy refuses a matrix that has overflowed
    return error


def by_point(site: Site, single: Single, black_box: bool = False) -> Function:
    """Return a function that loops over the points in Python."""
    node = site.node

    def loop(*inputs: Array) -> Any:
        n, points = batch.count(inputs), list[list[Array]]()
        pairs = zip(inputs, node.inputs, strict=True)
        columns = [_each_point(value, each, n, node.op) for value, each in pairs]
        for k in range(n):
            arguments = [column[k] for column in columns]
            try:
                pairs = zip(node.outputs, single(arguments), strict=True)
                points.append([batch.held(each, value).copy() for each, value in pairs])
            except Exception as error:
                if black_box:
                    raise PointError(k, points) from error
                raise _library_error(node.op, error, arguments) from None
        return batch.returned(batch.joined(points))

    return loop


def _column_by_column(site: Site, function: Function) -> Function:
    """A rule's function around a black box, whose errors could not otherwise be placed."""

    def loop(*inputs: Array) -> Any:
        points = list[Sequence[Array]]()
        for k in range(batch.count(inputs)):
            try:
                result = function(*batch.at(inputs, slice(k, k + 1)))
            except Exception as error:
                cause = error.__cause__ if type(error) is PointError else error
                raise PointError(k, points) from cause
            points.append(result if len(site.node.outputs) > 1 else [result])
        return batch.returned(batch.joined(points))

    return loop


def stacked(site: Site, function: Callable[..., Any]) -> Function:
    """From a function of stacks of arrays, with the points first, as NumPy's are."""

    def call(*inputs: Array) -> Any:
        result = function(*map(batch.points_first, inputs))
        pairs = zip(
            result if len(site.node.outputs) > 1 else [result], site.node.outputs, strict=True
        )
        return batch.returned([batch.points_last(np.asarray(v, each.dtype)) for v, each in pairs])

    return call


def takes_batches(op: Op) -> bool:
    """Whether the Op says that it does."""
    if isinstance(op, SolverOp):
        return op.batched
    if isinstance(op, HasInnerGraph) or unwrap(op) is not op:
        return False
    registered = _vectorize_node.dispatch(type(op)) is not _vectorize_node.dispatch(Op)
    return registered or bool(getattr(op, "gufunc_spec", None))


@guess(lambda: None)
def _vectorised(site: Site) -> Function | None:
    """Return a function that gives a whole batch to an Op that takes batches."""
    node = site.node
    if isinstance(site.op, SolverOp):
        whole = stacked(site, site.op.on_batch)
        return lambda *inputs: whole(*(batch.widened(v, batch.count(inputs)) for v in inputs))
    if not all(type(each.type) is TensorType for each in (*node.inputs, *node.outputs)):
        return None
    if spec := getattr(site.op, "gufunc_spec", None):
        return stacked(site, import_func_from_string(spec[0]))
    singles = [each.type() for each in node.inputs]
    stacks = [
        pt.tensor(dtype=each.dtype, shape=(None, *each.type.shape)) if varies else each
        for each, varies in zip(singles, site.varying, strict=True)
    ]
    replacements = dict(zip(singles, stacks, strict=True))
    with pytensor_may_refuse(f"vectorise {site.op}"):
        outputs = vectorize_graph(node.clone_with_new_inputs(singles).outputs, replacements)
    if any(isinstance(each.op, Blockwise) for each in black_boxes(outputs)):
        return None  # PyTensor would loop too
    tape = site.record(stacks, outputs, ())

    def call(*inputs: Array) -> Any:
        pairs = zip(inputs, site.varying, strict=True)
        try:
            results = tape(*(batch.points_first(v)[..., None] if own else v for v, own in pairs))
        except PointError as error:  # the tape then halves the batch, to name the point at fault
            raise error if batch.count(inputs) == 1 else RuntimeError() from error.__cause__
        return batch.returned([batch.points_last(each[..., 0]) for each in results])

    return call


def of_black_box(site: Site, found: Builder | None) -> Function:
    """`found` is the rule for the Op's class. It serves if the Op merely holds the black box."""
    op = site.op
    if isinstance(op, HasInnerGraph | Blockwise):
        if found is not None and (function := found(site)) is not None:
            return _column_by_column(site, function)
    elif any(site.varying) and takes_batches(op) and (function := _vectorised(site)):
        return function
    mode = None if isinstance(op, RandomVariable) else own_mode(site.op, site.mode)
    return by_point(site, performed(site) if mode is None else _compiled(site, mode), True)
