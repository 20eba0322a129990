"""Rewrite a linear predictor that is written term by term as one matrix product.

`a * x1 + b * x2 + ...` takes two passes over the data for each term, and as many again for its
gradient. Multiplying one design matrix by a whole batch of coefficients is many times faster.

In this file, `varying` is the set of variables in a graph that depend on the flat vector. All other
variables are data. A *column* here is a vector of data, which becomes a column of the matrix.
"""

from collections.abc import Collection, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_aims.model.rounding import scalar_op

# A sum is rewritten only if it has this many products of a coefficient and a column. With fewer,
# stacking the operands costs more than the matrix product saves.
MIN_PRODUCTS = 4


def with_matrix_products(outputs: Sequence[Variable], flat: Variable) -> list[Variable]:
    """Return the expressions of the vector `flat`, with long linear predictors rewritten."""
    varying = {flat}
    # Only outermost sums are rewritten: outputs, and inputs of Ops other than an addition.
    candidates = list(outputs)
    for node in toposort(outputs):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
        if not _is_sum(node.outputs[0]):
            candidates += node.inputs
    replacements = {}
    for candidate in dict.fromkeys(candidates):
        if _is_sum(candidate) and candidate.ndim == 1:
            rewritten = _as_matrix_product(candidate, varying)
            if rewritten is not None:
                replacements[candidate] = rewritten
    if not replacements:
        return list(outputs)
    return graph_replace(list(outputs), replacements, strict=False)


def _is_sum(variable: Variable) -> bool:
    return isinstance(scalar_op(variable), ps.Add)


def _as_matrix_product(predictor: Variable, varying: Collection[Variable]) -> Variable | None:
    """Return a sum as `matrix @ coefficients` plus the rest, or None if it has few products."""
    products, other_addends = [], []
    for addend in _addends(predictor):
        operands = _coefficient_and_column(addend, varying)
        if operands is None:
            other_addends.append(addend)
        else:
            products.append(operands)
    if len(products) < MIN_PRODUCTS:
        return None
    coefficients, columns = zip(*products, strict=True)
    product = pt.stack(columns, axis=1).astype("float64") @ pt.stack(coefficients).astype("float64")
    return predictor.type.filter_variable(sum(other_addends, product))


def _addends(expression: Variable) -> list[Variable]:
    """Return the addends of nested additions, from left to right."""
    addends = []
    stack = [expression]
    while stack:
        variable = stack.pop()
        if _is_sum(variable):
            stack += variable.owner.inputs[::-1]
        else:
            addends.append(variable)
    return addends


def _coefficient_and_column(
    addend: Variable, varying: Collection[Variable]
) -> tuple[Variable, Variable] | None:
    """Split the product of a varying scalar and a vector of data, or else return None."""
    is_product = isinstance(scalar_op(addend), ps.Mul) and len(addend.owner.inputs) == 2
    if not is_product or addend.dtype != "float64":
        return None
    for broadcast, column in (addend.owner.inputs, addend.owner.inputs[::-1]):
        # PyTensor gives a scalar an axis with a DimShuffle before it multiplies a vector.
        if not (broadcast.owner and isinstance(broadcast.owner.op, DimShuffle)):
            continue
        coefficient = broadcast.owner.inputs[0]
        if coefficient.ndim == 0 and broadcast in varying and column not in varying:
            return None if column.broadcastable[0] else (coefficient, column)
    return None
