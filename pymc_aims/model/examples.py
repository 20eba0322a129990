"""Plausible values of expressions in a model that is still being built."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_aims.graph.batched import Batched, DataError, RowError
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import NotApplicableError

DRAWS = 5  # from the prior, which are tried after its centre


def _is_random(variable: Variable) -> bool:
    return (
        bool(variable.owner)
        and isinstance(variable.owner.op, MeasurableOp)
        and hasattr(variable, "ndim")
    )


def _centred(variables: Sequence[Variable]) -> list[Variable]:
    """With PyMC's starting value in place of each random variable."""
    while (random := next(filter(_is_random, ancestors(variables)), None)) is not None:
        centre = random.type.filter_variable(support_point(random).astype(random.dtype))
        variables = [centre if each is random else each for each in variables]
        variables = graph_replace(variables, {random: centre}, strict=False)
    return list(variables)


def _values(variables: Sequence[Variable], seed: int) -> list[Array]:
    """Inputs that are not yet known, as a density's are, get ones."""
    unknown = [v for v in explicit_graph_inputs(variables) if not isinstance(v, SharedVariable)]
    if any(None in getattr(each.type, "shape", [None]) for each in unknown):
        raise NotApplicableError("an input has no known shape")
    ones = {each: pt.ones(each.type.shape, each.dtype) for each in unknown}
    named = {str(k): v for k, v in enumerate(graph_replace(list(variables), ones, strict=False))}
    function = Batched(pt.tensor(shape=(1,), dtype="float64"), named)
    values = function.arrays(np.zeros((1, 1)), np.random.default_rng(seed))
    return [each[0, ...] for each in values.values()]


def examples(variables: Sequence[Variable]) -> Iterator[list[Array]]:
    """At the centre of the prior, and then at some of its draws, as far as there are any."""
    for seed in range(1 + DRAWS):
        values = None
        with suppress(NotApplicableError, NotImplementedError, DataError, RowError):
            values = _values(variables if seed else _centred(variables), seed)
        if values is not None:
            yield values
