"""Random variables. Points that share a generator are drawn in one call of it."""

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
from pymc_aims.graph.rules.opaque import by_point, performed
from pymc_aims.graph.rules.registry import ANY, FALSE, REALS, rule
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function, Shared
from pymc_aims.utils.arrays import Array

# These generators take a stack of their vector or matrix parameters.
STACKING = (MvNormalRV, DirichletRV, MultinomialRV, CategoricalRV)
# These give `size` a meaning of their own.
UNSUPPORTED = (PermutationRV, ChoiceWithoutReplacement)


def _categorical(rng: Generator, p: Array, size: tuple[int, ...]) -> Array:
    """Draw all elements at once, where PyTensor's generator would loop over them."""
    return (p.cumsum(-1) < rng.random(size)[..., None]).sum(-1)


def _dirichlet(rng: Generator, alphas: Array, size: tuple[int, ...]) -> Array:
    """Draw all rows at once. The gamma draws are made as logarithms, which do not underflow."""
    shape = (*size, alphas.shape[-1])
    logs = np.log(rng.gamma(alphas + 1, size=shape)) - rng.exponential(size=shape) / alphas
    shares = np.exp(logs - logs.max(-1, keepdims=True))
    return shares / shares.sum(-1, keepdims=True)


GENERATORS: dict[type, Function] = {
    CategoricalRV: _categorical,
    DirichletRV: _dirichlet,
    MultinomialRV: lambda rng, n, p, size: rng.multinomial(n, p, size),
}


@rule(RandomVariable, dtypes=REALS, generic=True, name=ANY, signature=ANY, dtype=ANY, inplace=FALSE)
def _draw(site: Site) -> Function | None:
    op, cores, stacking = site.op, site.op.ndims_params, type(site.op) in STACKING
    if site.varying[1] or (any(cores) and any(site.varying[2:]) and not stacking):
        return None
    if not all(map(batch.is_tensor, site.node.inputs[2:])) or isinstance(op, UNSUPPORTED):
        return None
    generate, singly = GENERATORS.get(type(op), op.rng_fn), by_point(site, performed(site))

    def draw(rngs: Array, size: Array, *parameters: Array) -> Any:
        if not isinstance(rngs[0], Shared):
            return singly(rngs, size, *parameters)
        shapes = [p.shape[: p.ndim - 1 - ndim] for p, ndim in zip(parameters, cores, strict=True)]
        shape = np.broadcast_shapes(*shapes) if size.dtype == object else tuple(size[:, 0])
        stacks = []
        for p, own, ndim in zip(parameters, shapes, cores, strict=True):
            core = p.shape[len(own) : -1]
            if ndim and not stacking:
                stacks.append(p.reshape(core) if p.size == np.prod(core) else p[..., 0])
            else:
                padding = (1,) * (len(shape) - len(own))
                stacks.append(batch.points_first(p).reshape(p.shape[-1], *padding, *own, *core))
        drawn = generate(rngs[0].generator, *stacks, (len(rngs), *shape))
        return rngs, batch.points_last(np.asarray(drawn, site.dtype))

    return draw
