"""Elementwise Ops, and the scalar graphs that some of them hold."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor.utils import import_func_from_string
from scipy import special

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation import values as batch
from pymc_aims.evaluation.rules.site import Site, rule
from pymc_aims.evaluation.values import Function

WORTH_A_LOOK = 4096  # values, from which a `switch` first asks whether it has anything to switch


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Most are checks of a support, which pass everywhere."""
    for kept, passes in ((first, condition.size), (second, 0)):
        if (
            kept.size > WORTH_A_LOOK
            and np.count_nonzero(condition) == passes
            and kept.shape == np.broadcast(condition, first, second).shape
        ):
            return kept
    return np.where(condition, first, second)


def _power(base: Array, exponent: Array) -> Array:
    """NumPy has a shortcut for a repeated exponent, which rounds differently."""
    return np.power(base, np.broadcast_to(exponent, np.broadcast(base, exponent).shape).copy())


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    result, near = np.empty_like(x), x > -np.log(2)
    result[near], result[~near] = np.log(-np.expm1(x[near])), np.log1p(-np.exp(x[~near]))
    return result


def _many(function: Function) -> Function:
    return lambda *inputs: reduce(function, inputs)


# Those with no NumPy function of their own, or with one that is slow or that takes two inputs only.
FUNCTIONS: dict[str, Function] = {
    "Add": _many(np.add),
    "Mul": _many(np.multiply),
    "AND": _many(np.bitwise_and),
    "OR": _many(np.bitwise_or),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda x, y: np.broadcast_to(y, np.broadcast(x, y).shape).copy(),
    "Switch": _switch,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "RoundHalfAwayFromZero": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
    "TriGamma": lambda x: special.polygamma(1, x),
    "PolyGamma": special.polygamma,
    "GammaU": lambda k, x: special.gammaincc(k, x) * special.gamma(k),
    "GammaL": lambda k, x: special.gammainc(k, x) * special.gamma(k),
    "Complex": lambda real, imaginary: real + 1j * imaginary,
}


def _loop(op: Any, site: Site) -> Function:
    """A `ScalarLoop`, as in the gradient of a special function. Each element stops on its own."""
    body = site.record(op.inputs, op.outputs, op.inputs)
    carried = len(op.outputs) - op.is_while

    def loop(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        steps, *state = (np.broadcast_to(each, shape).ravel() for each in inputs)
        results = [each.copy() for each in state[:carried]] + [np.zeros(steps.shape, bool)]
        active, step = np.flatnonzero(steps > 0), 0
        state = [each[active] for each in state]
        while len(active):
            outputs = [batch.widened(each, len(active)) for each in body(*state)]
            state[:carried], step = outputs[:carried], step + 1
            done = (steps[active] <= step) | (outputs[-1] if op.is_while else False)
            if done.any():
                for result, output in zip(results, outputs, strict=False):
                    result[active[done]] = output[done]
                active, state = active[~done], [each[~done] for each in state]
        return batch.returned([each.reshape(shape) for each in results[: len(op.outputs)]])

    return loop


def _composite(op: Any, site: Site) -> Function:
    body = site.record(op.inputs, op.outputs, op.inputs)

    def call(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        return batch.returned([np.broadcast_to(each, shape).copy() for each in body(*inputs)])

    return call


def _function(op: Any) -> Function:
    if (name := type(op).__name__) in FUNCTIONS:
        return FUNCTIONS[name]
    if spec := getattr(op, "nfunc_spec", None):
        return import_func_from_string(spec[0])
    return np.vectorize(op.impl, [complex if "complex" in str(op) else float])


def _typed(function: Function, node: Apply, name: str) -> Function:
    """NumPy would choose other dtypes: it takes the logarithm of an int8 in half precision."""
    dtype = np.dtype(node.outputs[0].dtype)
    casts = [
        k
        for k, each in enumerate(node.inputs)
        if each.dtype != dtype
        and dtype.kind != "b"
        and (np.can_cast(each.dtype, dtype, "same_kind") and name != "Cast")
        and not (k == 0 and name in ("Switch", "Second", "PolyGamma"))
    ]

    def call(*inputs: Array) -> Array:
        own = list(inputs)
        for k in casts:
            own[k] = own[k].astype(dtype)
        return function(*own).astype(dtype, copy=False)

    plain = dtype.name in ("float64", "bool") and name not in ("Cast", "Switch", "Add", "Mul")
    same = all(each.dtype == dtype for each in node.inputs)
    return function if not casts and (plain or (same and name in FUNCTIONS)) else call


def _checking_lengths(function: Function, unknown: Sequence[tuple[int, int]]) -> Function:
    """NumPy repeats any axis of length 1, and PyTensor only one that is declared so."""

    def call(*inputs: Array) -> Any:
        for k, axis in unknown:
            if inputs[k].shape[axis] == 1 and any(each.shape[axis] != 1 for each in inputs):
                shapes = ", ".join(str(each.shape[:-1]) for each in inputs)
                raise ValueError(f"arrays of the shapes {shapes} cannot be broadcast together")
        return function(*inputs)

    return call


@rule("Elemwise", "ScalarOp")
def _elementwise(site: Site) -> Function:
    op, inputs = getattr(site.op, "scalar_op", site.op), site.node.inputs
    name = type(op).__name__
    nested: dict[str, Callable[[Any, Site], Function]] = {
        "ScalarLoop": _loop,
        "Composite": _composite,
    }
    if name in nested:
        return nested[name](op, site)
    function = _function(op)
    if len(inputs) == 2 and name in ("Add", "Mul"):
        function = np.add if name == "Add" else np.multiply
    function = _typed(function, site.node, name)
    shapes = [getattr(each.type, "shape", ()) for each in inputs]
    unknown = [
        (k, axis)
        for k, shape in enumerate(shapes)
        for axis, length in enumerate(shape)
        if length is None and sum(other[axis] != 1 for other in shapes) > 1
    ]
    return _checking_lengths(function, unknown) if unknown else function
