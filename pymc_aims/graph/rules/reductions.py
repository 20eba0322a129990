"""Sums, extremes, softmaxes, running sums and sorts."""

import math
import typing
from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.math import (
    All,
    Any,
    Argmax,
    Max,
    Min,
    Prod,
    ProdWithoutZeros,
    Sum,
    mul_without_zeros,
)
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.registry import ANY, BOTH, FALSE, FLOATS, NUMBERS, REALS, installed, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# From this many terms on, a sum is taken pairwise. Arrays so long come in small batches.
MIN_PAIRWISE_TERMS = 4096
ACCUMULATING: dict[str, typing.Any] = {"axis": ANY, "dtype": ANY, "acc_dtype": ANY}
NOT_ACCUMULATING: dict[str, typing.Any] = {
    "axis": ANY,
    "dtype": (None,),
    "acc_dtype": (None,),
    "upcast_discrete_output": FALSE,
}


def total(x: Array, axes: Sequence[int]) -> Array:
    """Sum in an order that does not depend on the number of points.

    NumPy adds the terms one by one across rows, and pairwise along a row.
    """
    length = math.prod([x.shape[axis] for axis in axes])
    if length <= 1 or (length < MIN_PAIRWISE_TERMS and x.shape[-1] > 1):
        return np.add.reduce(np.ascontiguousarray(x), tuple(axes))
    others = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [x.shape[axis] for axis in others]
    rows = np.ascontiguousarray(x.transpose(*others, *axes)).reshape(*shape, length)
    if length >= MIN_PAIRWISE_TERMS:
        return np.add.reduce(rows, -1)
    return np.add.accumulate(rows, -1)[..., -1]


def _axes(site: Site) -> tuple[int, ...]:
    ndim, axis = site.ndim, site.op.axis
    return tuple(range(ndim) if axis is None else sorted(int(k) % ndim for k in np.ravel(axis)))


@rule(Sum, dtypes=NUMBERS, scalar_op=(ps.add,), upcast_discrete_output=(True,), **ACCUMULATING)
def _sum(site: Site) -> Function:
    axes, dtype, wide = _axes(site), site.dtype, site.op.acc_dtype or site.dtype
    return lambda x: total(x.astype(wide, copy=False), axes).astype(dtype, copy=False)


@rule(Prod, dtypes=REALS, scalar_op=(ps.mul,), no_zeros_in_input=BOTH, **ACCUMULATING)
def _product(site: Site) -> Function:
    axes, dtype, wide = _axes(site), site.dtype, site.op.acc_dtype or site.dtype
    return lambda x: np.ascontiguousarray(x, wide).prod(axes, wide).astype(dtype, copy=False)


@rule(
    ProdWithoutZeros,
    dtypes=REALS,
    scalar_op=(mul_without_zeros,),
    upcast_discrete_output=(True,),
    **ACCUMULATING,
)
def _product_without_zeros(site: Site) -> Function:
    """PyTensor defines it as zero if no factor is left."""
    axes, product = _axes(site), _product(site)
    assert product is not None
    return lambda x: product(np.where(x == 0, 1, x)) * x.any(axes)


@rule(All, dtypes=("bool",), scalar_op=(ps.and_,), **NOT_ACCUMULATING)
@rule(Any, dtypes=("bool",), scalar_op=(ps.or_,), **NOT_ACCUMULATING)
def _logical(site: Site) -> Function:
    ufunc, axes = np.logical_and if isinstance(site.op, All) else np.logical_or, _axes(site)
    return lambda x: ufunc.reduce(np.ascontiguousarray(x), axes)


@rule(Max, dtypes=REALS, scalar_op=(ps.maximum,), initial=BOTH, **NOT_ACCUMULATING)
@rule(Min, dtypes=REALS, scalar_op=(ps.minimum,), initial=BOTH, **NOT_ACCUMULATING)
def _extreme(site: Site) -> Function:
    ufunc, axes = np.maximum if isinstance(site.op, Max) else np.minimum, _axes(site)
    initial = site.op.initial_value(site.dtype) if hasattr(site.op, "initial") else None
    return lambda x: ufunc.reduce(np.ascontiguousarray(x), axes, initial=initial)


@rule(Softmax, LogSoftmax, dtypes=FLOATS, axis=ANY)
def _softmax(site: Site) -> Function:
    axes, logs = _axes(site), isinstance(site.op, LogSoftmax)
    # PyTensor 3 defines these by a graph. PyTensor 2 calls SciPy, which differs at the edges.
    by_scipy = not isinstance(site.op, OpFromGraph)

    def softmax(x: Array) -> Array:
        top = (
            x.max(axes, keepdims=True) if by_scipy else x.max(axes, keepdims=True, initial=-np.inf)
        )
        shifted = x - (np.where(np.isfinite(top), top, 0) if logs and by_scipy else top)
        weights = np.exp(shifted)
        sums = np.expand_dims(total(weights, axes), axes)
        return shifted - np.log(sums) if logs else weights / sums

    return softmax


@rule(*installed("SoftmaxGrad", "pytensor.tensor.special"), dtypes=FLOATS, axis=ANY)
def _softmax_gradient(site: Site) -> Function:
    axes, dtype = _axes(site), site.dtype

    def gradient(output_gradient: Array, y: Array) -> Array:
        weighted = output_gradient * y
        return (weighted - np.expand_dims(total(weighted, axes), axes) * y).astype(
            dtype, copy=False
        )

    return gradient


@rule(CumOp, dtypes=REALS, axis=ANY, mode=("add", "mul"))
def _running(site: Site) -> Function:
    """Like `perform`, this gives 64 bits for booleans and short integers, whatever is declared."""
    running, axis = np.cumsum if site.op.mode == "add" else np.cumprod, site.op.axis
    if axis is None:
        return lambda x: running(x.reshape(-1, x.shape[-1]), 0)
    return lambda x: running(x, axis % (x.ndim - 1))


@rule(
    SortOp, ArgSortOp, dtypes=REALS, kind=("quicksort", "mergesort", "heapsort", "stable"), axis=ANY
)
def _sort(site: Site) -> Function | None:
    if any(site.varying[1:]):
        return None
    sort, op = np.sort if isinstance(site.op, SortOp) else np.argsort, site.op

    def call(x: Array, *axis: Array) -> Array:  # the axis is an input before PyTensor 3
        return sort(x, (axis[0].item() if axis else op.axis) % (x.ndim - 1), op.kind)

    return call


@rule(Argmax, dtypes=REALS, axis=ANY)
def _argmax(site: Site) -> Function:
    axes = _axes(site)

    def argmax(x: Array) -> Array:
        x = np.moveaxis(x, axes, range(len(axes)))
        return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :]).argmax(0)

    return argmax


@rule(SearchsortedOp, dtypes=REALS, side=("left", "right"))
def _search(site: Site) -> Function | None:
    side = site.op.side

    def search(edges: Array, values: Array) -> Array:
        # Among unsorted edges, NumPy's answer for one value depends on the values before it.
        if edges.shape[-1] == 1 and (edges[:-1] <= edges[1:]).all():
            return np.searchsorted(edges[:, 0], values, side)
        n = batch.count([edges, values])
        pairs = zip(
            *(batch.points_first(batch.widened(v, n)) for v in (edges, values)), strict=True
        )
        return batch.points_last(np.array([own.searchsorted(v, side) for own, v in pairs]))

    return search if len(site.node.inputs) == 2 else None  # a third input would be a sorter


@rule(CheckAndRaise, dtypes=NUMBERS, generic=True, msg=ANY, exc_type=ANY)
def _check(site: Site) -> Function:
    op = site.op

    def check(value: Array, *conditions: Array) -> Array:
        if not all(map(np.all, conditions)):
            raise op.exc_type(op.msg)
        return batch.widened(value, batch.count([value, *conditions]))

    return check
