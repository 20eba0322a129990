"""Random variables. Points that share a generator are drawn in one call of it."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_aims.base.arrays import Array
from pymc_aims.evaluation import values as batch
from pymc_aims.evaluation.rules.opaque import by_point, performed
from pymc_aims.evaluation.rules.site import Site, rule
from pymc_aims.evaluation.values import Function, Shared

# Those whose generators are known to take a stack of their vector or matrix parameters.
STACKING = ("MvNormalRV", "DirichletRV", "MultinomialRV", "CategoricalRV")


def _categorical(rng: Generator, p: Array, size: tuple[int, ...]) -> Array:
    """PyTensor's generator loops over the elements."""
    return (p.cumsum(-1) < rng.random(size)[..., None]).sum(-1)


def _dirichlet(rng: Generator, alphas: Array, size: tuple[int, ...]) -> Array:
    """PyTensor's loops too. The gamma draws are made as logarithms, which do not underflow."""
    shape = (*size, alphas.shape[-1])
    logs = np.log(rng.gamma(alphas + 1, size=shape)) - rng.exponential(size=shape) / alphas
    shares = np.exp(logs - logs.max(-1, keepdims=True))
    return shares / shares.sum(-1, keepdims=True)


GENERATORS: dict[str, Function] = {
    "CategoricalRV": _categorical,
    "DirichletRV": _dirichlet,
    "MultinomialRV": lambda rng, n, p, size: rng.multinomial(n, p, size),
}


@rule("RandomVariable")
def _draw(site: Site) -> Function | None:
    op, singly = site.op, by_point(site, performed(site))
    name, cores = type(op).__name__, op.ndims_params
    arrays = any(ndim and varies for ndim, varies in zip(cores, site.varying[2:], strict=True))
    if site.varying[1] or (arrays and name not in STACKING):
        return None
    if not all(map(batch.is_tensor, site.node.inputs[2:])) or (any(cores) and _is_foreign(op)):
        return None
    generate = GENERATORS.get(name, op.rng_fn)

    def draw(rngs: Array, size: Array, *parameters: Array) -> Any:
        if not isinstance(rngs[0], Shared):
            return singly(rngs, size, *parameters)
        shapes = [p.shape[: p.ndim - 1 - ndim] for p, ndim in zip(parameters, cores, strict=True)]
        shape = np.broadcast_shapes(*shapes) if size.dtype == object else tuple(size[:, 0])
        stacks = []
        for p, own, ndim in zip(parameters, shapes, cores, strict=True):
            core = p.shape[len(own) : -1]
            if ndim and name not in STACKING:
                stacks.append(p.reshape(core) if p.size == np.prod(core) else p[..., 0])
            else:
                padding = (1,) * (len(shape) - len(own))
                stacks.append(batch.points_first(p).reshape(p.shape[-1], *padding, *own, *core))
        drawn = generate(rngs[0].generator, *stacks, (len(rngs), *shape))
        return rngs, batch.points_last(np.asarray(drawn, site.dtype))

    return draw


def _is_foreign(op: Any) -> bool:
    """PyTensor's choices and permutations give `size` a meaning of their own."""
    return type(op).__name__ in ("PermutationRV", "ChoiceWithoutReplacement")
