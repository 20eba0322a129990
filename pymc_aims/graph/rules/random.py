"""The rule for random variables.

If the points of a batch share a generator, one call draws the values for all of them. If each point
has its own generator, the values are drawn one point at a time.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from pytensor.tensor.random.basic import (
    CategoricalRV,
    ChoiceWithoutReplacement,
    DirichletRV,
    MultinomialRV,
    MvNormalRV,
    PermutationRV,
)
from pytensor.tensor.random.op import RandomVariable

from pymc_aims.graph import values as batch
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.pointwise import loop_over_points, point_function
from pymc_aims.graph.rules.registry import ANY, ONLY_FALSE, REALS, rule
from pymc_aims.graph.values import Function, SharedGenerator
from pymc_aims.utils.arrays import Array

# These random variables can be drawn for a whole stack of their vector or matrix parameters.
STACKABLE_RVS = (MvNormalRV, DirichletRV, MultinomialRV, CategoricalRV)
# These random variables give `size` a different meaning, so they are drawn point by point.
UNSUPPORTED_RVS = (PermutationRV, ChoiceWithoutReplacement)


def _categorical(rng: Generator, p: Array, size: tuple[int, ...]) -> Array:
    """Draw all elements at once, whereas PyTensor's `rng_fn` would loop over them."""
    return (p.cumsum(-1) < rng.random(size)[..., None]).sum(-1)


def _dirichlet(rng: Generator, alphas: Array, size: tuple[int, ...]) -> Array:
    """Draw all vectors at once, from the logarithms of gamma draws, which do not underflow."""
    shape = (*size, alphas.shape[-1])
    log_gammas = np.log(rng.gamma(alphas + 1, size=shape)) - rng.exponential(size=shape) / alphas
    weights = np.exp(log_gammas - log_gammas.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


# These functions are used in place of the Ops' own `rng_fn`.
VECTORISED_SAMPLERS: dict[type, Function] = {
    CategoricalRV: _categorical,
    DirichletRV: _dirichlet,
    MultinomialRV: lambda rng, n, p, size: rng.multinomial(n, p, size),
}


@rule(
    RandomVariable,
    dtypes=REALS,
    generic=True,
    name=ANY,
    signature=ANY,
    dtype=ANY,
    inplace=ONLY_FALSE,
)
def _random_variable(context: NodeContext) -> Function | None:
    """Draw a random variable, whose inputs are a generator, a size and the parameters."""
    op = context.op
    core_ndims = op.ndims_params
    is_stackable = type(op) in STACKABLE_RVS
    size_varies, parameters_vary = context.varying[1], any(context.varying[2:])
    if size_varies or (any(core_ndims) and parameters_vary and not is_stackable):
        return None
    if not all(map(batch.is_tensor, context.node.inputs[2:])) or isinstance(op, UNSUPPORTED_RVS):
        return None
    sample = VECTORISED_SAMPLERS.get(type(op), op.rng_fn)
    draw_each_point = loop_over_points(context, point_function(context))

    def draw(rngs: Array, size: Array, *parameters: Array) -> Any:
        if not isinstance(rngs[0], SharedGenerator):
            return draw_each_point(rngs, size, *parameters)
        # Each parameter has the shape (*leading, *core, points).
        leading_shapes = [
            value.shape[: value.ndim - 1 - core_ndim]
            for value, core_ndim in zip(parameters, core_ndims, strict=True)
        ]
        size_is_none = size.dtype == object
        shape = np.broadcast_shapes(*leading_shapes) if size_is_none else tuple(size[:, 0])
        arguments = []
        for value, leading in zip(parameters, leading_shapes, strict=True):
            core = value.shape[len(leading) : -1]
            if core and not is_stackable:
                # The parameter is the same at all points, so it is passed without their axis.
                is_single = value.size == np.prod(core)
                arguments.append(value.reshape(core) if is_single else value[..., 0])
            else:
                padding = (1,) * (len(shape) - len(leading))
                stack = batch.points_first(value)
                arguments.append(stack.reshape(len(stack), *padding, *leading, *core))
        draws = sample(rngs[0].generator, *arguments, (len(rngs), *shape))
        return rngs, batch.points_last(np.asarray(draws, context.dtype))

    return draw
