"""Solve a statement's equalities for some elements of the model's free variables.

Only equalities that are linear in those elements, with constant coefficients, are solved. Such
equalities have a single solution, and the Jacobian of the substitution is a constant that cancels
when the restricted prior is normalised. A product such as ``scale * offset == 0`` has neither
property.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from scipy import linalg, special

from pymc_aims.model import distributions
from pymc_aims.model.rebuilding import rebuild_graph
from pymc_aims.utils.arrays import Array

# These Ops select or rearrange the elements of their first input.
SELECTIONS = (ViewOp, DimShuffle, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor, Alloc)
# These Ops are linear in all of their inputs together.
SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Identity, Sum, Join, MakeVector)
# These Ops are linear in one input if the other inputs are constant.
PRODUCTS = (ps.Mul, Dot)
# Monotone Ops (called links below) and their inverses. ``exp(x) == 1`` is solved as ``x == 0``.
INVERSES = {ps.Exp: np.log, ps.Log: np.exp, ps.Sigmoid: special.logit}
# A column depends on the earlier ones if all but this share of its length lies in their span.
RANK_TOLERANCE = 1e-10


class UnsolvableError(ValueError):
    """The equalities cannot be solved. The message is a clause that says why."""


class Solution(NamedTuple):
    """The elements of one free variable that the equalities determine.

    Attributes
    ----------
    positions : array (k,)
        The elements, as positions in the flattened variable.
    weights : dict
        For each variable that the elements depend on linearly, a matrix (k, size of that
        variable). The columns of determined elements are zero.
    offset : vector (k,)
        What is added to those linear terms to give the elements' values. It may depend nonlinearly
        on other variables.
    """

    positions: Array
    weights: dict[Variable, Array]
    offset: Variable


def variables_read(model: pm.Model, expressions: Sequence[Variable]) -> list[Variable]:
    """Return the random variables that the expressions read directly, in the model's order."""
    reached = set(ancestors(expressions, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in reached]


def replace_variables(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """Return the outputs with some variables replaced. The original graphs are not changed."""

    def clone_with_names(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
            return None
        clones = node.clone_with_new_inputs(inputs, strict=False).outputs
        for clone, output in zip(clones, node.outputs, strict=True):
            clone.name = output.name
        return clones

    return rebuild_graph(outputs, clone_with_names, replacements)


def compile_expressions(
    outputs: Sequence[Variable], variables: Iterable[Variable]
) -> Callable[[Mapping[Variable, Array]], list[Array]]:
    """Return a function that evaluates the expressions, given a value for each of the variables.

    Any other random variable is drawn given its parents, with the same random numbers in each call.
    """
    inputs = {variable: variable.type() for variable in variables}
    outputs = replace_variables(outputs, inputs)
    function = pytensor.function(
        list(inputs.values()), outputs, mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def call(point: Mapping[Variable, Array]) -> list[Array]:
        with np.errstate(all="ignore"):
            return function(*(np.asarray(point[each], each.dtype) for each in inputs))

    return call


def evaluate(outputs: Sequence[Variable], point: Mapping[Variable, Array]) -> list[Array]:
    """Evaluate expressions once, with the given values of the model's free variables."""
    return compile_expressions(outputs, point)(point)


def _core_op(node: Apply) -> object:
    """Return the Op that an Elemwise or a Blockwise applies, or else the node's own Op."""
    if isinstance(node.op, pt.elemwise.Elemwise):
        return node.op.scalar_op
    return node.op.core_op if isinstance(node.op, Blockwise) else node.op


def _remove_links(model: pm.Model, side: Variable, value: float) -> tuple[Variable, float]:
    """Rewrite ``side == value`` without the link functions on the outside of `side`.

    A monotone function changes the prior and posterior densities by the same factor.
    """
    if side.owner is None or side in model.basic_RVs:
        return side, value
    op = _core_op(side.owner)
    if type(op) in INVERSES:
        with np.errstate(all="ignore"):
            inverse = float(INVERSES[type(op)](value))
        if not np.isfinite(inverse):
            raise UnsolvableError(f"the quantity never takes the value {value:g}")
        return _remove_links(model, side.owner.inputs[0], inverse)
    if isinstance(op, (*SELECTIONS, ps.Identity)):
        first, *others = side.owner.inputs
        inner, value = _remove_links(model, first, value)
        return side.owner.op(inner, *others), value
    return side, value


def _residual(model: pm.Model, left: Variable, right: Variable) -> Variable:
    """Return a vector that is zero where the two sides are equal."""
    for side, other in ((left, right), (right, left)):
        if other.ndim == 0 and not variables_read(model, [other]):
            side, value = _remove_links(model, side, float(evaluate([other], {})[0]))
            return (side - np.float64(value)).ravel()
    return (left - right).ravel()


def residual_vector(model: pm.Model, equalities: Sequence[tuple[Variable, Variable]]) -> Variable:
    """Return a vector that is zero where all of the equalities hold."""
    return pt.concatenate([_residual(model, *sides) for sides in equalities])


def _is_linear(model: pm.Model, residual: Variable, rv: Variable) -> bool:
    """Return whether `residual` is a constant matrix times `rv`, plus something without `rv`."""
    random, dependent = set(model.basic_RVs), {rv}
    for node in toposort([residual], blockers=model.basic_RVs):
        op = _core_op(node)
        if isinstance(op, Shape | Shape_i) or random.isdisjoint(node.inputs):
            continue
        random.update(node.outputs)
        if dependent.isdisjoint(node.inputs):
            continue
        dependent.update(node.outputs)
        is_cast = isinstance(op, ps.Cast) and node.outputs[0].dtype.startswith("float")
        is_running_sum = isinstance(op, CumOp) and op.mode == "add"
        if isinstance(op, SUMS) or is_cast or is_running_sum:
            linear = True
        elif isinstance(op, PRODUCTS):
            linear = sum(each in random for each in node.inputs) == 1
        else:
            linear = isinstance(op, (*SELECTIONS, ps.TrueDiv))
            linear = linear and random.isdisjoint(node.inputs[1:])
        if not linear:
            return False
    return True


def _coefficients(
    residual: Variable, unknowns: Sequence[Variable], point: Mapping[Variable, Array]
) -> Array:
    """Return the Jacobian (rows, elements) of the residual in the flattened `unknowns`."""
    # New inputs keep the gradient from flowing through a random variable to its parents.
    inputs = {rv: rv.type() for rv in point}
    (residual,) = replace_variables([residual], inputs)
    values = {inputs[rv]: value for rv, value in point.items()}
    row = residual.type()  # a unit vector, which selects one row of the Jacobian
    gradients = pt.grad(
        (row * residual).sum(), [inputs[rv] for rv in unknowns], disconnected_inputs="ignore"
    )
    joined = pt.concatenate([each.ravel() for each in gradients])
    gradient = compile_expressions([joined], [row, *values])
    (size,) = evaluate([residual.size], values)
    return np.array([gradient(values | {row: unit})[0] for unit in np.eye(size)])


def _independent_columns(matrix: Array, order: Iterable[int]) -> list[int]:
    """Return the first columns in `order` that together span all the columns of the matrix."""
    chosen: list[int] = []
    remainders = matrix.copy()  # each column less its projection on the chosen columns
    norms = np.linalg.norm(matrix, axis=0)
    for column in order:
        length = np.linalg.norm(remainders[:, column])
        if length > RANK_TOLERANCE * norms[column]:
            chosen.append(int(column))
            direction = remainders[:, column] / length
            remainders -= np.outer(direction, direction @ remainders)
    return chosen


def _order_of_preference(
    model: pm.Model, unknowns: Sequence[Variable], matrix: Array, draws: Mapping[Variable, Array]
) -> Array:
    """Order the elements of the `unknowns` by how well they suit being solved for.

    A child comes before its parents, since computing a parent from its child would make a cycle.
    Next, an unbounded variable comes before a bounded one. Ties go to the element that moves the
    residuals the most. Solving for an element with a tiny coefficient would confine the other
    elements to a thin slice of their prior.
    """
    sizes = [draws[rv][0].size for rv in unknowns]
    n_descendants = [
        sum(rv in distributions.free_ancestors(model, other) for other in unknowns)
        for rv in unknowns
    ]
    bounded = [model.rvs_to_transforms[rv] is not None for rv in unknowns]
    scales = np.concatenate([draws[rv].std(0).ravel() for rv in unknowns])
    influence = np.linalg.norm(matrix, axis=0) * scales
    return np.lexsort((-influence, np.repeat(bounded, sizes), np.repeat(n_descendants, sizes)))


def solve_equalities(
    model: pm.Model,
    equalities: Sequence[tuple[Variable, Variable]],
    draws: Mapping[Variable, Array],
) -> dict[Variable, Solution]:
    """Solve the equalities, and return the `Solution` of each variable that they determine.

    `draws` has each free variable's posterior draws (draws, *shape).
    """
    point = {rv: each[0] for rv, each in draws.items()}
    residual = residual_vector(model, equalities)
    unknowns = [
        rv
        for rv in variables_read(model, [residual])
        if rv.dtype.startswith("float") and _is_linear(model, residual, rv)
    ]
    not_linear = UnsolvableError(
        "it is not linear in a free variable, with constant coefficients (for non-centred effects, "
        "test that their scale is zero)"
    )
    if not all(isinstance(rv, pt.TensorVariable) for rv in variables_read(model, [residual])):
        raise UnsolvableError("it reads a variable of `pymc.dims`")
    if not unknowns:
        raise not_linear
    # The constraint of a ZeroSumNormal is one more equality, which holds already.
    for rv in unknowns:
        transform = model.rvs_to_transforms[rv]
        if isinstance(transform, ZeroSumTransform):
            sums = [rv.sum(axis).ravel() for axis in transform.zerosum_axes]
            residual = pt.concatenate([residual, *sums])

    # Write the equalities as ``matrix @ elements + rest == 0``, where `elements` are those of the
    # unknowns, and `rest` is the residual with the unknowns set to zero.
    matrix = _coefficients(residual, unknowns, point)
    zeros = {rv: pt.constant(np.zeros(np.shape(point[rv]), rv.dtype)) for rv in unknowns}
    (rest,) = replace_variables([residual], zeros)
    (rest_at_point,) = evaluate([rest], point)
    if not (np.isfinite(matrix).all() and np.isfinite(rest_at_point).all()):
        raise UnsolvableError("it has a number that is not finite")
    is_constant = not variables_read(model, [rest])
    columns = _independent_columns(matrix, _order_of_preference(model, unknowns, matrix, draws))
    # With fewer independent columns than equalities, the unknowns cancel from some combination of
    # the equalities. That leaves a condition on the variables in `rest`, which is not solved.
    if not columns or (len(columns) < len(matrix) and not is_constant):
        raise not_linear
    rows = _independent_columns(matrix[:, columns].T, range(len(matrix)))
    inverse = -linalg.inv(matrix[np.ix_(rows, columns)])
    offset = inverse @ rest_at_point[rows]
    if not np.allclose(matrix[:, columns] @ offset, -rest_at_point, atol=1e-9 * abs(offset).max()):
        raise UnsolvableError("its equalities contradict each other or the variable's constraint")
    offset = pt.constant(offset) if is_constant else pt.dot(inverse, rest[rows])
    weights = inverse @ matrix[rows]
    weights[:, columns] = 0

    starts = np.cumsum([0, *(np.size(point[rv]) for rv in unknowns)])
    blocks = dict(zip(unknowns, np.split(weights, starts[1:-1], axis=1), strict=True))
    solutions = {}
    for rv, start, stop in zip(unknowns, starts, starts[1:], strict=False):
        own = [k for k, column in enumerate(columns) if start <= column < stop]
        if own:
            own_weights = {other: block[own] for other, block in blocks.items() if block[own].any()}
            solutions[rv] = Solution(np.array(columns)[own] - start, own_weights, offset[own])
    return solutions
