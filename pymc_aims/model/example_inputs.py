"""Find plausible values of expressions in a model that is still being built.

A solver that does not declare the shape of its output is run on such values to find that shape.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_aims.graph.batched import BatchedFunction, DataError, RowError
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.optional import NotApplicableError

# The number of prior draws that are tried after the support point, in case a solver fails there.
N_PRIOR_DRAWS = 5


def example_values(variables: Sequence[Variable]) -> Iterator[list[Array]]:
    """Yield values of the `variables`, first at PyMC's support point and then at prior draws.

    A point at which they cannot be evaluated is skipped, so there may be no values at all.
    """
    for seed in range(1 + N_PRIOR_DRAWS):
        try:
            expressions = _at_support_point(variables) if seed == 0 else variables
            values = _evaluate(expressions, seed)
        except (NotApplicableError, NotImplementedError, DataError, RowError):
            continue
        yield values


def _is_random_variable(variable: Variable) -> bool:
    """Return whether the variable is a distribution's draw, as opposed to its updated generator."""
    return (
        bool(variable.owner)
        and isinstance(variable.owner.op, MeasurableOp)
        and hasattr(variable, "ndim")
    )


def _at_support_point(variables: Sequence[Variable]) -> list[Variable]:
    """Return the expressions with each random variable replaced by PyMC's starting value for it."""
    # A support point may depend on other random variables, so the search restarts each time.
    while (rv := next(filter(_is_random_variable, ancestors(variables)), None)) is not None:
        point = rv.type.filter_variable(support_point(rv).astype(rv.dtype))
        variables = [point if each is rv else each for each in variables]
        variables = graph_replace(variables, {rv: point}, strict=False)
    return list(variables)


def _evaluate(variables: Sequence[Variable], seed: int) -> list[Array]:
    """Evaluate the expressions once, drawing any random variables with the given seed.

    An input that has no value, such as an argument of a CustomDist's `logp`, is filled with ones.
    """
    inputs = [v for v in explicit_graph_inputs(variables) if not isinstance(v, SharedVariable)]
    if any(None in getattr(each.type, "shape", [None]) for each in inputs):
        raise NotApplicableError("an input has no known shape")
    ones = {each: pt.ones(each.type.shape, each.dtype) for each in inputs}
    outputs = graph_replace(list(variables), ones, strict=False)
    unused_input = pt.tensor(shape=(1,), dtype="float64")  # `BatchedFunction` requires one input.
    function = BatchedFunction(
        unused_input, {str(index): each for index, each in enumerate(outputs)}
    )
    values = function.arrays(np.zeros((1, 1)), np.random.default_rng(seed))
    return [batch[0, ...] for batch in values.values()]
