"""Elementwise Ops, and the scalar graphs that some of them hold.

Each scalar Op has a rule of its own, which serves both alone and inside an `Elemwise`.
"""

from collections.abc import Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.dist_math import I0e, I1e
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import applys_between
from pytensor.scalar.basic import ScalarInnerGraphOp
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.utils import import_func_from_string
from scipy import special

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.registry import (
    ANY,
    DISCRETE,
    FLOATS,
    INTEGERS,
    NUMBERS,
    REALS,
    SIGNED,
    installed,
    rule,
    rule_for,
)
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# Above this many values, it pays to ask whether a `switch` takes the same side everywhere.
MIN_SIZE_TO_SKIP_SWITCH = 4096
COMPARISONS = (ps.LT, ps.GT, ps.LE, ps.GE, ps.EQ, ps.NEQ, ps.IsNan, ps.IsInf)
LOGICAL = (ps.AND, ps.OR, ps.XOR, ps.Invert)


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Most switches check a distribution's support, and then they pass everywhere."""
    for kept, passes in ((first, condition.size), (second, 0)):
        if (
            kept.size > MIN_SIZE_TO_SKIP_SWITCH
            and np.count_nonzero(condition) == passes
            and kept.shape == np.broadcast(condition, first, second).shape
        ):
            return kept
    return np.where(condition, first, second)


def _power(base: Array, exponent: Array) -> Array:
    """Avoid NumPy's shortcut for a repeated exponent, which rounds differently."""
    return np.power(base, np.broadcast_to(exponent, np.broadcast(base, exponent).shape).copy())


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    result, near = np.empty_like(x), x > -np.log(2)
    result[near], result[~near] = np.log(-np.expm1(x[near])), np.log1p(-np.exp(x[~near]))
    return result


def _complex(real: Array, imaginary: Array) -> Array:
    """Set the two parts separately, since `1j * inf` has a real part of NaN."""
    result = np.empty(np.broadcast(real, imaginary).shape, complex)
    result.real, result.imag = real.real, imaginary.real
    return result


def _scalar_op(site: Site) -> Any:
    return getattr(site.op, "scalar_op", site.op)


def _with_declared_dtype(function: Function, node: Apply, uncast: Collection[int]) -> Function:
    """Compute in the output's dtype. NumPy would take the logarithm of an int8 in half precision.

    The inputs at the positions `uncast` keep their own dtypes.
    """
    dtype = np.dtype(node.outputs[0].dtype)
    casts = [
        k
        for k, each in enumerate(node.inputs)
        if each.dtype != dtype and k not in uncast and np.can_cast(each.dtype, dtype, "same_kind")
    ]

    def call(*inputs: Array) -> Array:
        own = list(inputs)
        for k in casts:
            own[k] = own[k].astype(dtype)
        return function(*own).astype(dtype, copy=False)

    operands = {each.dtype for k, each in enumerate(node.inputs) if k not in uncast}
    all_double = dtype == "float64" and operands == {"float64"}
    op = getattr(node.op, "scalar_op", node.op)
    logical = dtype == "bool" and isinstance(op, COMPARISONS + LOGICAL)
    return function if all_double or logical else call


def _scalar_rule(
    *op_classes: type[Op],
    dtypes: Collection[str],
    function: Function | None = None,
    uncast: Collection[int] = (),
    **properties: Any,
) -> None:
    """Register scalar Ops. The default `function` is the one that their `perform` calls."""

    def build(site: Site) -> Function:
        own = function or import_func_from_string(_scalar_op(site).nfunc_spec[0])
        if isinstance(own, np.ufunc) and len(site.node.inputs) != own.nin:
            return _with_declared_dtype(lambda *inputs: reduce(own, inputs), site.node, uncast)
        return _with_declared_dtype(own, site.node, uncast)

    rule(*op_classes, dtypes=dtypes, **properties)(build)


def _in_some_versions(name: str) -> tuple[type[Op], ...]:
    return installed(name, "pytensor.scalar.basic", "pytensor.scalar.math")


NOT_BOOLEAN = (*INTEGERS, *FLOATS)
COMPLEX_FUNCTIONS = (ps.Exp, ps.Log, ps.Sqrt, ps.Sin, ps.Cos)
REAL_FUNCTIONS = (
    *(ps.Exp2, ps.Expm1, ps.Log2, ps.Log10, ps.Log1p, ps.Ceil, ps.Floor, ps.Trunc),
    *(ps.Tan, ps.ArcSin, ps.ArcCos, ps.ArcTan, ps.ArcTan2),
    *(ps.Sinh, ps.Cosh, ps.Tanh, ps.ArcSinh, ps.ArcCosh, ps.ArcTanh),
    *(ps.Maximum, ps.Minimum, *_in_some_versions("Deg2Rad"), *_in_some_versions("Rad2Deg")),
)
SPECIAL_FUNCTIONS = (
    *(ps.Erf, ps.Erfc, ps.Erfcx, ps.Erfinv, ps.Erfcinv, ps.Owens_t, *_in_some_versions("NdtriExp")),
    *(ps.Gamma, ps.GammaLn, ps.Psi, ps.GammaInc, ps.GammaIncC, ps.GammaIncInv, ps.GammaIncCInv),
    *(ps.J0, ps.J1, ps.Jv, ps.I0, ps.I1, I0e, I1e, ps.Ive, ps.Kve, *_in_some_versions("Iv")),
    *(ps.BetaInc, ps.BetaIncInv, ps.Hyp2F1),
)

_scalar_rule(ps.Add, ps.Mul, ps.Sub, ps.TrueDiv, ps.Abs, ps.Sqr, *COMPLEX_FUNCTIONS, dtypes=NUMBERS)
_scalar_rule(*REAL_FUNCTIONS, *SPECIAL_FUNCTIONS, ps.IntDiv, ps.Mod, dtypes=REALS)
_scalar_rule(*COMPARISONS, dtypes=REALS)
_scalar_rule(*LOGICAL, dtypes=DISCRETE)
_scalar_rule(ps.Neg, dtypes=(*NOT_BOOLEAN, "complex128"))
_scalar_rule(ps.Sign, dtypes=NOT_BOOLEAN)
_scalar_rule(ps.RoundHalfToEven, dtypes=FLOATS)
_scalar_rule(ps.Imag, ps.Conj, dtypes=("float64", "complex128"))
_scalar_rule(ps.Real, dtypes=("float64", "complex128"), function=np.real)
_scalar_rule(ps.Complex, dtypes=("float64", "complex128"), function=_complex, uncast=(0, 1))
_scalar_rule(ps.Identity, ps.Cast, dtypes=NUMBERS, function=lambda x: x, uncast=(0,), o_type=ANY)
_scalar_rule(ps.Switch, dtypes=NUMBERS, function=_switch, uncast=(0,))
_scalar_rule(ps.Pow, dtypes=NUMBERS, function=_power)
_scalar_rule(ps.Reciprocal, dtypes=NUMBERS, function=lambda x: 1 / x)
_scalar_rule(ps.Sigmoid, dtypes=REALS, function=lambda x: 1 / (1 + np.exp(-x)))
_scalar_rule(ps.Softplus, dtypes=(*SIGNED, *FLOATS), function=_softplus)
_scalar_rule(ps.Log1mexp, dtypes=REALS, function=_log1mexp)
_scalar_rule(ps.TriGamma, dtypes=REALS, function=lambda x: special.polygamma(1, x))
_scalar_rule(ps.PolyGamma, dtypes=NOT_BOOLEAN, uncast=(0,))
_scalar_rule(
    ps.Second,
    dtypes=NUMBERS,
    function=lambda x, y: np.broadcast_to(y, np.broadcast(x, y).shape).copy(),
    uncast=(0,),
)
_scalar_rule(
    ps.Clip,
    dtypes=[each for each in REALS if each != "uint64"],
    function=lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
)
_scalar_rule(
    ps.RoundHalfAwayFromZero,
    dtypes=FLOATS,
    function=lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
)
_scalar_rule(
    *_in_some_versions("GammaU"),
    dtypes=FLOATS,
    function=lambda k, x: special.gammaincc(k, x) * special.gamma(k),
)
_scalar_rule(
    *_in_some_versions("GammaL"),
    dtypes=FLOATS,
    function=lambda k, x: special.gammainc(k, x) * special.gamma(k),
)


def _inner_graph_is_covered(op: ScalarInnerGraphOp) -> bool:
    """Return whether every inner node has a rule. A scalar's `perform` cannot take an array."""
    return all(
        rule_for(node.op, node) is not None
        and (not isinstance(node.op, ScalarInnerGraphOp) or _inner_graph_is_covered(node.op))
        for node in applys_between(op.inputs, op.outputs)
    )


@rule(ScalarLoop, dtypes=REALS, fgraph=ANY)
def _loop(site: Site) -> Function | None:
    """These loops occur in the gradients of special functions. Each element stops on its own."""
    if not _inner_graph_is_covered(op := _scalar_op(site)):
        return None
    body = site.record(op.inputs, op.outputs, op.inputs)
    carried = len(op.outputs) - op.is_while

    def loop(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        steps, *state = (np.broadcast_to(each, shape).ravel() for each in inputs)
        if not op.is_while and (steps < 0).any():
            raise ValueError("a scalar loop cannot take a negative number of steps")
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


@rule(ps.Composite, dtypes=NUMBERS, fgraph=ANY)
def _composite(site: Site) -> Function | None:
    if not _inner_graph_is_covered(op := _scalar_op(site)):
        return None
    body = site.record(op.inputs, op.outputs, op.inputs)

    def call(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        return batch.returned([np.broadcast_to(each, shape).copy() for each in body(*inputs)])

    return call


def _checking_lengths(function: Function, unknown: Sequence[tuple[int, int]]) -> Function:
    """NumPy broadcasts any axis of length 1, but PyTensor only one that is declared to be so."""

    def call(*inputs: Array) -> Any:
        for k, axis in unknown:
            if inputs[k].shape[axis] == 1 and any(each.shape[axis] != 1 for each in inputs):
                shapes = ", ".join(str(each.shape[:-1]) for each in inputs)
                raise ValueError(f"arrays of the shapes {shapes} cannot be broadcast together")
        return function(*inputs)

    return call


@rule(Elemwise, dtypes=NUMBERS, scalar_op=ANY, inplace_pattern=({},))
def _elementwise(site: Site) -> Function | None:
    found = rule_for(site.op.scalar_op, site.node)
    if found is None or (function := found.build(site)) is None:
        return None
    shapes = [each.type.shape for each in site.node.inputs]
    unknown = [
        (k, axis)
        for k, shape in enumerate(shapes)
        for axis, length in enumerate(shape)
        if length is None and sum(other[axis] != 1 for other in shapes) > 1
    ]
    return _checking_lengths(function, unknown) if unknown else function
