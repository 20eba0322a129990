"""Sums, extremes, softmaxes, running sums and sorts."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation import values as batch
from pymc_aims.evaluation.rules.site import Site, rule
from pymc_aims.evaluation.values import Function

LONG = 4096  # terms, from which a sum is taken pairwise; arrays so long come in small batches
UFUNCS = {
    "Mul": np.multiply,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMaximum": np.maximum,
    "ScalarMinimum": np.minimum,
    "AND": np.logical_and,
    "OR": np.logical_or,
}


def total(x: Array, axes: Sequence[int]) -> Array:
    """A sum in an order that does not depend on the number of points.

    NumPy adds the terms one by one across rows, and pairwise along a row.
    """
    length = math.prod([x.shape[axis] for axis in axes])
    if length <= 1 or (length < LONG and x.shape[-1] > 1):
        return np.add.reduce(np.ascontiguousarray(x), tuple(axes))
    others = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [x.shape[axis] for axis in others]
    rows = np.ascontiguousarray(x.transpose(*others, *axes)).reshape(*shape, length)
    if length >= LONG:
        return np.add.reduce(rows, -1)
    return np.add.accumulate(rows, -1)[..., -1]


def _axes(site: Site) -> tuple[int, ...]:
    ndim, axis = site.ndim, site.op.axis
    return tuple(range(ndim) if axis is None else sorted(int(k) % ndim for k in np.ravel(axis)))


@rule("CAReduce")
def _reduce(site: Site) -> Function | None:
    name, axes, dtype = type(site.op.scalar_op).__name__, _axes(site), site.dtype
    wide = getattr(site.op, "acc_dtype", None) or dtype
    if name == "Add":
        return lambda x: total(x.astype(wide, copy=False), axes).astype(dtype, copy=False)
    if name == "MulWithoutZeros":
        return lambda x: (np.where(x == 0, 1, x).prod(axes) * x.any(axes)).astype(dtype)
    if name not in UFUNCS or (name in ("AND", "OR") and dtype != "bool"):
        return None
    ufunc = UFUNCS[name]
    return lambda x: ufunc.reduce(np.ascontiguousarray(x), axes, wide).astype(dtype, copy=False)


@rule("Softmax", "LogSoftmax")
def _softmax(site: Site) -> Function:
    axes, logs, dtype = _axes(site), type(site.op).__name__ == "LogSoftmax", site.dtype

    def softmax(x: Array) -> Array:
        x = x.astype(dtype, copy=False)
        shifted = x - x.max(axes, keepdims=True)
        weights = np.exp(shifted)
        sums = np.expand_dims(total(weights, axes), axes)
        return shifted - np.log(sums) if logs else weights / sums

    return softmax


@rule("SoftmaxGrad")
def _softmax_gradient(site: Site) -> Function:
    axes = _axes(site)
    return lambda slopes, y: y * (slopes - np.expand_dims(total(slopes * y, axes), axes))


@rule("CumOp")
def _running(site: Site) -> Function:
    ufunc, axis, dtype = np.add if site.op.mode == "add" else np.multiply, site.op.axis, site.dtype
    if axis is None:
        return lambda x: ufunc.accumulate(x.reshape(-1, x.shape[-1]), 0, dtype)
    return lambda x: ufunc.accumulate(x, axis % (x.ndim - 1), dtype)


@rule("SortOp", "ArgSortOp")
def _sort(site: Site) -> Function | None:
    if any(site.varying[1:]):
        return None
    sort, op = np.sort if type(site.op).__name__ == "SortOp" else np.argsort, site.op

    def call(x: Array, *axis: Array) -> Array:  # the axis is an input before PyTensor 3
        return sort(x, (axis[0].item() if axis else op.axis) % (x.ndim - 1), op.kind)

    return call


@rule("Argmax")
def _argmax(site: Site) -> Function:
    axes = _axes(site)

    def argmax(x: Array) -> Array:
        x = np.moveaxis(x, axes, range(len(axes)))
        return x.reshape(-1, *x.shape[len(axes) :]).argmax(0)

    return argmax


@rule("SearchsortedOp")
def _search(site: Site) -> Function | None:
    side = site.op.side
    if len(site.varying) > 2:
        return None
    if not site.varying[0]:
        return lambda x, values: np.searchsorted(x[:, 0], values, side)
    below = np.less if side == "left" else np.less_equal
    return lambda x, values: below(x, values[..., None, :]).sum(-2)


@rule("CheckAndRaise")
def _check(site: Site) -> Function:
    op = site.op

    def check(value: Array, *conditions: Array) -> Array:
        if not all(map(np.all, conditions)):
            raise op.exc_type(op.msg)
        return batch.widened(value, batch.count([value, *conditions]))

    return check
