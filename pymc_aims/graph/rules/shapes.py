"""Ops that make, reshape and join arrays. A shape must be the same at all points."""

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
from pymc_aims.graph.rules.registry import ANY, BOTH, NUMBERS, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array


@rule(TypeCastingOp, dtypes=NUMBERS, generic=True)
@rule(DeepCopyOp, TensorFromScalar, ScalarFromTensor, dtypes=NUMBERS)
def _unchanged(site: Site) -> Function | None:
    held_alike = batch.is_tensor(site.node.inputs[0]) == batch.is_tensor(site.node.outputs[0])
    return (lambda x, *ignored: x) if held_alike else None


@rule(Shape, dtypes=NUMBERS)
def _shape(site: Site) -> Function | None:
    if not batch.is_tensor(site.node.inputs[0]):
        return None
    return lambda x: np.array(x.shape[:-1], "int64")[:, None]


@rule(Shape_i, dtypes=NUMBERS, i=ANY)
def _length(site: Site) -> Function | None:
    if not batch.is_tensor(site.node.inputs[0]):
        return None
    return lambda x: np.array([x.shape[site.op.i]], "int64")


@rule(SpecifyShape, dtypes=NUMBERS)
def _specify_shape(site: Site) -> Function | None:
    if any(site.varying[1:]) or not batch.is_tensor(site.node.inputs[0]):
        return None

    def check(x: Array, *lengths: Array) -> Array:
        if any(each[0] not in (None, own) for each, own in zip(lengths, x.shape, strict=False)):
            declared = tuple(each.item() for each in lengths)
            raise ValueError(f"an array has the shape {x.shape[:-1]}, in place of {declared}")
        return x

    return check


@rule(DimShuffle, dtypes=NUMBERS, input_ndim=ANY, new_order=ANY)
def _shuffle(site: Site) -> Function:
    order = [*site.op.shuffle, *site.op.drop, site.ndim]
    key: tuple[Any, ...] = tuple(None if k == "x" else slice(None) for k in site.op.new_order)
    if not site.op.drop and order == sorted(order):
        return lambda x: x[key]
    dropped = tuple(range(len(site.op.shuffle), site.ndim))
    return lambda x: x.transpose(order).squeeze(dropped)[key]


@rule(Reshape, dtypes=NUMBERS, ndim=ANY)
def _reshape(site: Site) -> Function | None:
    if any(site.varying[1:]):
        return None
    return lambda x, *shape: x.reshape(*(k for each in shape for k in each.flat), x.shape[-1])


@rule(Alloc, dtypes=NUMBERS)
def _alloc(site: Site) -> Function | None:
    def alloc(value: Array, *lengths: Array) -> Array:
        shape = [each[0] for each in lengths]
        Alloc._check_runtime_broadcast(site.node, value[..., 0], shape)
        array = np.empty([*shape, value.shape[-1]], value.dtype)
        array[...] = value
        return array

    return None if any(site.varying[1:]) else alloc


@rule(AllocEmpty, dtypes=NUMBERS, dtype=NUMBERS)
def _empty(site: Site) -> Function | None:
    if any(site.varying):
        return None
    return lambda *lengths: np.zeros([*(each[0] for each in lengths), 1], site.dtype)


@rule(MakeVector, dtypes=NUMBERS, dtype=NUMBERS)
def _vector(site: Site) -> Function:
    dtype = site.dtype

    def vector(*elements: Array) -> Array:
        array = np.empty((len(elements), batch.count(elements)), dtype)
        for k, element in enumerate(elements):
            array[k] = element
        return array

    return vector


@rule(Join, dtypes=NUMBERS, axis=ANY)
def _join(site: Site) -> Function | None:
    op, dtype = site.op, site.dtype

    def join(axis: int, *arrays: Array) -> Array:
        n, axis = batch.count(arrays), axis % (arrays[0].ndim - 1)
        return np.concatenate([batch.widened(each, n) for each in arrays], axis, dtype=dtype)

    if hasattr(op, "axis"):
        return lambda *arrays: join(op.axis, *arrays)
    return None if site.varying[0] else lambda axis, *arrays: join(axis.item(), *arrays)


@rule(Split, dtypes=NUMBERS, len_splits=ANY, axis=ANY)
def _split(site: Site) -> Function | None:
    def split(x: Array, *others: Array) -> Any:  # the axis is an input before PyTensor 3
        axis = (others[0].item() if len(others) > 1 else site.op.axis) % (x.ndim - 1)
        sizes = others[-1][:, 0]
        if sizes.sum() != x.shape[axis] or (sizes < 0).any():
            raise ValueError(f"an axis of length {x.shape[axis]} cannot be split into {sizes}")
        return batch.returned(np.split(x, np.cumsum(sizes[:-1]), axis))

    return None if any(site.varying[1:]) else split


@rule(Repeat, dtypes=NUMBERS, axis=ANY)
def _repeat(site: Site) -> Function | None:
    if site.varying[1] or site.op.axis is None:
        return None
    return lambda x, repeats: np.repeat(x, repeats[..., 0], site.op.axis % site.ndim)


@rule(ExtractDiag, dtypes=NUMBERS, offset=ANY, axis1=ANY, axis2=ANY, view=BOTH)
def _diagonal(site: Site) -> Function:
    op, ndim = site.op, site.ndim
    return lambda x: x.diagonal(op.offset, op.axis1 % ndim, op.axis2 % ndim).swapaxes(-1, -2).copy()


@rule(FillDiagonal, dtypes=NUMBERS)
def _fill_diagonal(site: Site) -> Function:
    def fill(x: Array, value: Array) -> Array:
        if x.ndim > 3 and len(set(x.shape[:-1])) > 1:
            raise ValueError(f"an array of the shape {x.shape[:-1]} has no main diagonal")
        x = batch.widened(x, batch.count([x, value])).copy()
        x[(np.arange(min(x.shape[:-1])),) * (x.ndim - 1)] = value
        return x

    return fill
