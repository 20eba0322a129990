"""Rules for the Ops that create, reshape and join arrays.

A batched value has the same shape at all points. A builder therefore returns None if an input that
determines the shape may vary.
"""

from typing import Any

import numpy as np
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.tensor.basic import (
    Alloc,
    AllocEmpty,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import FillDiagonal, Repeat
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import ANY, NUMBERS, TRUE_OR_FALSE, rule
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array


@rule(TypeCastingOp, dtypes=NUMBERS, generic=True)
@rule(DeepCopyOp, TensorFromScalar, ScalarFromTensor, dtypes=NUMBERS)
def _identity(context: NodeContext) -> Function | None:
    """Pass a value on unchanged, unless the Op converts between a tensor and another type."""
    same_representation = batch.is_tensor(context.node.inputs[0]) == batch.is_tensor(
        context.node.outputs[0]
    )
    return (lambda x, *ignored: x) if same_representation else None


@rule(Shape, dtypes=NUMBERS)
def _shape(context: NodeContext) -> Function | None:
    if not batch.is_tensor(context.node.inputs[0]):
        return None
    return lambda x: np.array(x.shape[:-1], "int64")[:, None]


@rule(Shape_i, dtypes=NUMBERS, i=ANY)
def _shape_i(context: NodeContext) -> Function | None:
    if not batch.is_tensor(context.node.inputs[0]):
        return None
    return lambda x: np.array([x.shape[context.op.i]], "int64")


@rule(SpecifyShape, dtypes=NUMBERS)
def _specify_shape(context: NodeContext) -> Function | None:
    if any(context.varying[1:]) or not batch.is_tensor(context.node.inputs[0]):
        return None

    def check(x: Array, *lengths: Array) -> Array:
        if any(
            each[0] not in (None, actual) for each, actual in zip(lengths, x.shape, strict=False)
        ):
            declared = tuple(each.item() for each in lengths)
            raise ValueError(f"an array has the shape {x.shape[:-1]}, in place of {declared}")
        return x

    return check


@rule(DimShuffle, dtypes=NUMBERS, input_ndim=ANY, new_order=ANY)
def _dimshuffle(context: NodeContext) -> Function:
    """Permute, drop and insert axes, and leave the axis of the points last."""
    order = [*context.op.shuffle, *context.op.drop, context.ndim]
    key: tuple[Any, ...] = tuple(None if k == "x" else slice(None) for k in context.op.new_order)
    if not context.op.drop and order == sorted(order):
        return lambda x: x[key]
    dropped = tuple(range(len(context.op.shuffle), context.ndim))
    return lambda x: x.transpose(order).squeeze(dropped)[key]


@rule(Reshape, dtypes=NUMBERS, ndim=ANY)
def _reshape(context: NodeContext) -> Function | None:
    if any(context.varying[1:]):
        return None
    return lambda x, *shape: x.reshape(*(k for each in shape for k in each.flat), x.shape[-1])


@rule(Alloc, dtypes=NUMBERS)
def _alloc(context: NodeContext) -> Function | None:
    def alloc(value: Array, *lengths: Array) -> Array:
        shape = [each[0] for each in lengths]
        Alloc._check_runtime_broadcast(context.node, value[..., 0], shape)
        array = np.empty([*shape, value.shape[-1]], value.dtype)
        array[...] = value
        return array

    return None if any(context.varying[1:]) else alloc


@rule(AllocEmpty, dtypes=NUMBERS, dtype=NUMBERS)
def _alloc_empty(context: NodeContext) -> Function | None:
    if any(context.varying):
        return None
    return lambda *lengths: np.zeros([*(each[0] for each in lengths), 1], context.dtype)


@rule(MakeVector, dtypes=NUMBERS, dtype=NUMBERS)
def _make_vector(context: NodeContext) -> Function:
    dtype = context.dtype

    def vector(*elements: Array) -> Array:
        array = np.empty((len(elements), batch.n_points(elements)), dtype)
        for k, element in enumerate(elements):
            array[k] = element
        return array

    return vector


@rule(Join, dtypes=NUMBERS, axis=ANY)
def _join(context: NodeContext) -> Function | None:
    op, dtype = context.op, context.dtype

    def join(axis: int, *arrays: Array) -> Array:
        n = batch.n_points(arrays)
        axis %= arrays[0].ndim - 1  # A negative axis must not count the axis of the points.
        return np.concatenate(
            [batch.broadcast_points(each, n) for each in arrays], axis, dtype=dtype
        )

    # The axis is a property of the Op in PyTensor 3, and the first input in PyTensor 2.
    if hasattr(op, "axis"):
        return lambda *arrays: join(op.axis, *arrays)
    return None if context.varying[0] else lambda axis, *arrays: join(axis.item(), *arrays)


@rule(Split, dtypes=NUMBERS, len_splits=ANY, axis=ANY)
def _split(context: NodeContext) -> Function | None:
    def split(x: Array, *others: Array) -> Any:
        # In PyTensor 2 the axis is an input, which comes before the sizes.
        axis = (others[0].item() if len(others) > 1 else context.op.axis) % (x.ndim - 1)
        sizes = others[-1][:, 0]
        if sizes.sum() != x.shape[axis] or (sizes < 0).any():
            raise ValueError(f"an axis of length {x.shape[axis]} cannot be split into {sizes}")
        return batch.pack_outputs(np.split(x, np.cumsum(sizes[:-1]), axis))

    return None if any(context.varying[1:]) else split


@rule(Repeat, dtypes=NUMBERS, axis=ANY)
def _repeat(context: NodeContext) -> Function | None:
    if context.varying[1] or context.op.axis is None:
        return None
    return lambda x, repeats: np.repeat(x, repeats[..., 0], context.op.axis % context.ndim)


@rule(ExtractDiag, dtypes=NUMBERS, offset=ANY, axis1=ANY, axis2=ANY, view=TRUE_OR_FALSE)
def _extract_diagonal(context: NodeContext) -> Function:
    op, ndim = context.op, context.ndim
    # NumPy puts the diagonal last, so it is swapped with the axis of the points.
    return lambda x: x.diagonal(op.offset, op.axis1 % ndim, op.axis2 % ndim).swapaxes(-1, -2).copy()


@rule(FillDiagonal, dtypes=NUMBERS)
def _fill_diagonal(context: NodeContext) -> Function:
    def fill(x: Array, value: Array) -> Array:
        if x.ndim > 3 and len(set(x.shape[:-1])) > 1:
            raise ValueError(f"an array of the shape {x.shape[:-1]} has no main diagonal")
        x = batch.broadcast_points(x, batch.n_points([x, value])).copy()
        x[(np.arange(min(x.shape[:-1])),) * (x.ndim - 1)] = value
        return x

    return fill
