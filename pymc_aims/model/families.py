"""The location and scale of each stored value under its prior, for the families that make funnels.

They only shape a proposal, so rough ones serve. A family that is not here is left to fitted warps,
which open a funnel's mouth but can miss the thin end of its neck.
"""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.model import support

Pair = tuple[Any, Any]  # a location and a scale, which broadcast to the stored value's shape


def _log_gamma(shape: Any) -> Pair:
    """About the mean and variance of a standard gamma variable's logarithm."""
    return pt.log(shape + 0.5) - 1 / shape, 1 / (shape + 0.5) + shape**-2.0


def _given(*parameters: Any) -> Pair:
    return parameters[-2], parameters[-1]


def _skewed(mu: Any, sigma: Any, alpha: Any) -> Pair:
    return mu, sigma


def _zero_sum(sigma: Any, shape: Any) -> Pair:
    return 0.0, sigma


def _multivariate(*parameters: Any) -> Pair:
    return parameters[-2], pt.sqrt(pt.diagonal(parameters[-1], axis1=-2, axis2=-1))


def _gamma(shape: Any, scale: Any) -> Pair:
    mean, variance = _log_gamma(shape)
    return pt.log(scale) + mean, pt.sqrt(variance)


def _inverse_gamma(shape: Any, scale: Any) -> Pair:
    mean, variance = _log_gamma(shape)
    return pt.log(scale) - mean, pt.sqrt(variance)


def _beta(alpha: Any, beta: Any) -> Pair:
    first, second = _log_gamma(alpha), _log_gamma(beta)
    return first[0] - second[0], pt.sqrt(first[1] + second[1])


def _dirichlet(alpha: Any) -> Pair:
    mean, variance = _log_gamma(alpha)
    return (mean - mean.mean(-1, keepdims=True))[..., :-1], pt.sqrt(variance[..., :-1])


# By the name of the distribution's Op, and then those of its transforms.
FAMILIES: dict[tuple[str, ...], Callable[..., Pair]] = {
    **{(name,): _given for name in ("normal", "t", "cauchy", "laplace", "logistic", "gumbel")},
    ("skewnormal",): _skewed,
    ("multivariate_normal",): _multivariate,
    ("multivariate_studentt",): _multivariate,
    ("ZeroSumNormal", "zerosum"): _zero_sum,
    ("lognormal", "log"): _given,
    ("gamma", "log"): _gamma,
    ("invgamma", "log"): _inverse_gamma,
    ("beta", "logodds"): _beta,
    ("dirichlet", "simplex"): _dirichlet,
}


def is_walk(rv: Variable) -> bool:
    """Whether it is a scalar random walk, whose later values hang on its first."""
    return type(rv.owner.op).__name__ == "RandomWalkRV" and rv.owner.op.ndim_supp == 1


def _walk(rv: Variable, shape: tuple[int, ...]) -> Pair | None:
    steps = (shape[-1] - 1, *shape[:-1])  # the innovations have time as their first axis
    if (pair := location_and_scale(rv.owner.inputs[1], steps, [])) is None:
        return None
    drifts, scales = (pt.moveaxis(pt.broadcast_to(v, steps), 0, -1) for v in pair)
    first = rv[..., :1]
    zero = pt.zeros((*shape[:-1], 1))
    return (
        pt.concatenate([zero, first + drifts.cumsum(-1)], axis=-1),
        pt.concatenate([zero + 1, pt.sqrt((scales**2).cumsum(-1))], axis=-1),
    )


def location_and_scale(rv: Variable, shape: tuple[int, ...], transforms: list[str]) -> Pair | None:
    """Expressions of the variable's parents, or None for a family that is not known."""
    if is_walk(rv) and not transforms:
        return _walk(rv, shape)
    op = support.core_op(rv)
    family = FAMILIES.get((getattr(op, "name", ""), *transforms))
    if family is None:
        return None
    if op is rv.owner.op:
        return family(*op.dist_params(rv.owner))
    if op.ndim_supp:
        return None
    return family(  # `pymc.dims` lines parameters up by name
        *(
            v.values.dimshuffle([v.dims.index(dim) if dim in v.dims else "x" for dim in rv.dims])
            for v in rv.owner.inputs[-len(op.ndims_params) :]
        )
    )
