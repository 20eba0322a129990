"""Rules for elementwise Ops, and for the scalar graphs that some of them contain.

NumPy's broadcasting already handles the axis of the points, so most of these rules are plain
ufuncs. Each scalar Op has a rule of its own, which is used both inside an `Elemwise` and for the
nodes of a scalar graph.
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
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import (
    ANY,
    DISCRETE,
    FLOATS,
    INTEGERS,
    NUMBERS,
    REALS,
    SIGNED_INTEGERS,
    optional_op_class,
    rule,
    rule_for,
)
from pymc_aims.graph.values import Function
from pymc_aims.utils.arrays import Array

# Above this many elements, it is worth testing whether a `switch` takes one branch everywhere.
MIN_SIZE_TO_SKIP_SWITCH = 4096
COMPARISON_OPS = (ps.LT, ps.GT, ps.LE, ps.GE, ps.EQ, ps.NEQ, ps.IsNan, ps.IsInf)
LOGICAL_OPS = (ps.AND, ps.OR, ps.XOR, ps.Invert)


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Return `np.where(condition, first, second)`, without a copy if one branch is always taken.

    Most switches check a distribution's support, and that check usually passes everywhere.
    """
    for branch, n_true in ((first, condition.size), (second, 0)):
        if (
            branch.size > MIN_SIZE_TO_SKIP_SWITCH
            and np.count_nonzero(condition) == n_true
            and branch.shape == np.broadcast(condition, first, second).shape
        ):
            return branch
    return np.where(condition, first, second)


def _power(base: Array, exponent: Array) -> Array:
    """Return the power without NumPy's shortcut for a scalar exponent, which rounds differently."""
    return np.power(base, np.broadcast_to(exponent, np.broadcast(base, exponent).shape).copy())


def _softplus(x: Array) -> Array:
    """Return log(1 + exp(x)) without overflow."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    """Return log(1 − exp(x)), by the formula that is accurate for each x."""
    result = np.empty_like(x)
    near_zero = x > -np.log(2)
    result[near_zero] = np.log(-np.expm1(x[near_zero]))
    result[~near_zero] = np.log1p(-np.exp(x[~near_zero]))
    return result


def _complex(real: Array, imaginary: Array) -> Array:
    """Set the two parts separately, because `1j * inf` has a real part of NaN."""
    result = np.empty(np.broadcast(real, imaginary).shape, complex)
    result.real, result.imag = real.real, imaginary.real
    return result


def _scalar_op(node: Apply) -> Any:
    """Return the scalar Op of a node that is either an `Elemwise` or part of a scalar graph."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else node.op


def _with_declared_dtype(function: Function, node: Apply, uncast: Collection[int]) -> Function:
    """Return a version of `function` that computes in the dtype of the node's output.

    NumPy would otherwise take the logarithm of an int8, for example, in half precision. The inputs
    at the positions `uncast` keep their own dtypes.
    """
    dtype = np.dtype(node.outputs[0].dtype)
    to_cast = [
        k
        for k, each in enumerate(node.inputs)
        if each.dtype != dtype and k not in uncast and np.can_cast(each.dtype, dtype, "same_kind")
    ]

    def call(*inputs: Array) -> Array:
        arguments = list(inputs)
        for k in to_cast:
            arguments[k] = arguments[k].astype(dtype)
        return function(*arguments).astype(dtype, copy=False)

    # The commonest nodes need no conversion, so they are spared the extra call.
    operand_dtypes = {each.dtype for k, each in enumerate(node.inputs) if k not in uncast}
    all_double = dtype == "float64" and operand_dtypes == {"float64"}
    is_logical = dtype == "bool" and isinstance(_scalar_op(node), COMPARISON_OPS + LOGICAL_OPS)
    return function if all_double or is_logical else call


def _register_scalar_ops(
    *op_classes: type[Op],
    dtypes: Collection[str],
    function: Function | None = None,
    uncast: Collection[int] = (),
    **properties: Any,
) -> None:
    """Register a rule that computes these scalar Ops with `function`.

    By default each Op uses the NumPy or SciPy function that its `nfunc_spec` names. `uncast` lists
    the positions of the inputs that must not be converted to the output's dtype.
    """

    def build(context: NodeContext) -> Function:
        node = context.node
        compute = function or import_func_from_string(_scalar_op(node).nfunc_spec[0])
        if isinstance(compute, np.ufunc) and len(node.inputs) != compute.nin:
            # PyTensor's `Add` and `Mul` take any number of inputs, but NumPy's take two.
            return _with_declared_dtype(lambda *inputs: reduce(compute, inputs), node, uncast)
        return _with_declared_dtype(compute, node, uncast)

    rule(*op_classes, dtypes=dtypes, **properties)(build)


def _optional_scalar_op(name: str) -> tuple[type[Op], ...]:
    return optional_op_class(name, "pytensor.scalar.basic", "pytensor.scalar.math")


NOT_BOOLEAN = (*INTEGERS, *FLOATS)
# The rules for these functions also cover complex numbers.
COMPLEX_FUNCTIONS = (ps.Exp, ps.Log, ps.Sqrt, ps.Sin, ps.Cos)
REAL_FUNCTIONS = (
    *(ps.Exp2, ps.Expm1, ps.Log2, ps.Log10, ps.Log1p, ps.Ceil, ps.Floor, ps.Trunc),
    *(ps.Tan, ps.ArcSin, ps.ArcCos, ps.ArcTan, ps.ArcTan2),
    *(ps.Sinh, ps.Cosh, ps.Tanh, ps.ArcSinh, ps.ArcCosh, ps.ArcTanh),
    *(ps.Maximum, ps.Minimum, *_optional_scalar_op("Deg2Rad"), *_optional_scalar_op("Rad2Deg")),
)
SPECIAL_FUNCTIONS = (
    *(
        ps.Erf,
        ps.Erfc,
        ps.Erfcx,
        ps.Erfinv,
        ps.Erfcinv,
        ps.Owens_t,
        *_optional_scalar_op("NdtriExp"),
    ),
    *(ps.Gamma, ps.GammaLn, ps.Psi, ps.GammaInc, ps.GammaIncC, ps.GammaIncInv, ps.GammaIncCInv),
    *(ps.J0, ps.J1, ps.Jv, ps.I0, ps.I1, I0e, I1e, ps.Ive, ps.Kve, *_optional_scalar_op("Iv")),
    *(ps.BetaInc, ps.BetaIncInv, ps.Hyp2F1),
)

_register_scalar_ops(
    ps.Add, ps.Mul, ps.Sub, ps.TrueDiv, ps.Abs, ps.Sqr, *COMPLEX_FUNCTIONS, dtypes=NUMBERS
)
_register_scalar_ops(*REAL_FUNCTIONS, *SPECIAL_FUNCTIONS, ps.IntDiv, ps.Mod, dtypes=REALS)
_register_scalar_ops(*COMPARISON_OPS, dtypes=REALS)
_register_scalar_ops(*LOGICAL_OPS, dtypes=DISCRETE)
_register_scalar_ops(ps.Neg, dtypes=(*NOT_BOOLEAN, "complex128"))
_register_scalar_ops(ps.Sign, dtypes=NOT_BOOLEAN)
_register_scalar_ops(ps.RoundHalfToEven, dtypes=FLOATS)
_register_scalar_ops(ps.Imag, ps.Conj, dtypes=("float64", "complex128"))
_register_scalar_ops(ps.Real, dtypes=("float64", "complex128"), function=np.real)
_register_scalar_ops(ps.Complex, dtypes=("float64", "complex128"), function=_complex, uncast=(0, 1))
_register_scalar_ops(
    ps.Identity, ps.Cast, dtypes=NUMBERS, function=lambda x: x, uncast=(0,), o_type=ANY
)
_register_scalar_ops(ps.Switch, dtypes=NUMBERS, function=_switch, uncast=(0,))
_register_scalar_ops(ps.Pow, dtypes=NUMBERS, function=_power)
_register_scalar_ops(ps.Reciprocal, dtypes=NUMBERS, function=lambda x: 1 / x)
_register_scalar_ops(ps.Sigmoid, dtypes=REALS, function=lambda x: 1 / (1 + np.exp(-x)))
_register_scalar_ops(ps.Softplus, dtypes=(*SIGNED_INTEGERS, *FLOATS), function=_softplus)
_register_scalar_ops(ps.Log1mexp, dtypes=REALS, function=_log1mexp)
_register_scalar_ops(ps.TriGamma, dtypes=REALS, function=lambda x: special.polygamma(1, x))
_register_scalar_ops(ps.PolyGamma, dtypes=NOT_BOOLEAN, uncast=(0,))
_register_scalar_ops(
    ps.Second,
    dtypes=NUMBERS,
    function=lambda x, y: np.broadcast_to(y, np.broadcast(x, y).shape).copy(),
    uncast=(0,),
)
_register_scalar_ops(
    ps.Clip,
    dtypes=[each for each in REALS if each != "uint64"],
    function=lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
)
_register_scalar_ops(
    ps.RoundHalfAwayFromZero,
    dtypes=FLOATS,
    function=lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
)
_register_scalar_ops(
    *_optional_scalar_op("GammaU"),
    dtypes=FLOATS,
    function=lambda k, x: special.gammaincc(k, x) * special.gamma(k),
)
_register_scalar_ops(
    *_optional_scalar_op("GammaL"),
    dtypes=FLOATS,
    function=lambda k, x: special.gammainc(k, x) * special.gamma(k),
)


def _inner_graph_is_covered(op: ScalarInnerGraphOp) -> bool:
    """Return whether every node of a scalar graph has a rule.

    There is no fallback inside such a graph, because a scalar Op's `perform` cannot take an array.
    """
    return all(
        rule_for(node.op, node) is not None
        and (not isinstance(node.op, ScalarInnerGraphOp) or _inner_graph_is_covered(node.op))
        for node in applys_between(op.inputs, op.outputs)
    )


@rule(ScalarLoop, dtypes=REALS, fgraph=ANY)
def _scalar_loop(context: NodeContext) -> Function | None:
    """Run a scalar loop on all elements together, and drop each element when its loop ends.

    Such loops occur in the gradients of special functions.
    """
    op = _scalar_op(context.node)
    if not _inner_graph_is_covered(op):
        return None
    body = context.record(op.inputs, op.outputs, op.inputs)
    # The last output of a `while` loop is its stopping condition.
    n_states = len(op.outputs) - 1 if op.is_while else len(op.outputs)

    def loop(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        # `steps` has the greatest number of steps that each element may take.
        # `state` has the `n_states` values that each step updates, and then the loop's constants.
        steps, *state = (np.broadcast_to(each, shape).ravel() for each in inputs)
        if not op.is_while and (steps < 0).any():
            raise ValueError("a scalar loop cannot take a negative number of steps")
        # The extra result is for the stopping condition, which only a `while` loop returns.
        results = [each.copy() for each in state[:n_states]] + [np.zeros(steps.shape, bool)]
        active = np.flatnonzero(steps > 0)
        step = 0
        state = [each[active] for each in state]
        while len(active):
            outputs = [batch.broadcast_points(each, len(active)) for each in body(*state)]
            state[:n_states] = outputs[:n_states]
            step += 1
            done = steps[active] <= step
            if op.is_while:
                done = done | outputs[-1]
            if done.any():
                for result, output in zip(results, outputs, strict=False):
                    result[active[done]] = output[done]
                active = active[~done]
                state = [each[~done] for each in state]
        return batch.pack_outputs([each.reshape(shape) for each in results[: len(op.outputs)]])

    return loop


@rule(ps.Composite, dtypes=NUMBERS, fgraph=ANY)
def _composite(context: NodeContext) -> Function | None:
    op = _scalar_op(context.node)
    if not _inner_graph_is_covered(op):
        return None
    body = context.record(op.inputs, op.outputs, op.inputs)

    def call(*inputs: Array) -> Any:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        return batch.pack_outputs([np.broadcast_to(each, shape).copy() for each in body(*inputs)])

    return call


def _with_broadcast_check(function: Function, unknown_axes: Sequence[tuple[int, int]]) -> Function:
    """Return a version of `function` that rejects the broadcasts that PyTensor rejects.

    NumPy broadcasts any axis of length 1, but PyTensor does so only if that length is declared.
    `unknown_axes` lists the axes to check, as pairs of an input's position and an axis.
    """

    def call(*inputs: Array) -> Any:
        for k, axis in unknown_axes:
            if inputs[k].shape[axis] == 1 and any(each.shape[axis] != 1 for each in inputs):
                shapes = ", ".join(str(each.shape[:-1]) for each in inputs)
                raise ValueError(f"arrays of the shapes {shapes} cannot be broadcast together")
        return function(*inputs)

    return call


@rule(Elemwise, dtypes=NUMBERS, scalar_op=ANY, inplace_pattern=({},))
def _elementwise(context: NodeContext) -> Function | None:
    scalar_rule = rule_for(context.op.scalar_op, context.node)
    function = scalar_rule.build(context) if scalar_rule else None
    if function is None:
        return None
    shapes = [each.type.shape for each in context.node.inputs]
    # An axis of unknown length needs a check if it has to match the same axis of another input.
    unknown_axes = [
        (k, axis)
        for k, shape in enumerate(shapes)
        for axis, length in enumerate(shape)
        if length is None and sum(other[axis] != 1 for other in shapes) > 1
    ]
    return _with_broadcast_check(function, unknown_axes) if unknown_axes else function
