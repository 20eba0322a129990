"""Write a random variable as a function of a standard normal one, through its own CDF.

With x = F⁻¹(Φ(u)), where F is conditional on the variable's parents, a prior becomes exactly
standard normal however far out its tails are followed (Rosenblatt, 1952).
"""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ARange
from pytensor.tensor.random.basic import BernoulliRV, NormalRV

from pymc_aims.model.rebuilding import rebuilt

# Probabilities are kept within these, so that a quantile is finite.
MIN_PROBABILITY, MAX_PROBABILITY = 1e-300, 1 - 2.0**-53
# The least and greatest magnitudes that bisection tries, and its steps. A real variable needs 1 for
# the sign, 10 for the exponent and 53 for the digits. An integer is exact up to 2**25.
REAL_SEARCH, INTEGER_SEARCH = (1e-100, 1e100, 64), (0.5, 1e15, 32)
# A mixture's weights may fall short of one by this much, from rounding in single precision.
MAX_LOST_MASS = 1e-6


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _parameters(rv: Variable, parents: Collection[Variable]) -> list[Variable]:
    """List the expressions of `parents` that enter the distribution or its unnamed components."""
    found, pending = [], list(rv.owner.inputs)
    while pending:
        behind = list(ancestors([variable := pending.pop()], parents))
        if any(_is_random(each) and each not in parents for each in behind):
            pending += variable.owner.inputs
        elif any(each in parents for each in behind):
            found.append(variable)
    return list(dict.fromkeys(found))


def _nan_if_invalid(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Give NaN for invalid parameters, where PyMC's quantile functions raise."""
    if not isinstance(node.op, CheckParameterValue):
        return None
    value, *conditions = inputs
    return [pt.switch(pt.all(conditions), value, np.nan)]


def _by_bisection(rv: Variable, log_p: Variable) -> Variable:
    """Find the least x at which the log CDF reaches `log_p`. It is exact at a point mass too."""
    discrete = not rv.dtype.startswith("float")
    least, most, steps = INTEGER_SEARCH if discrete else REAL_SEARCH
    value = pt.tensor(dtype=rv.dtype if discrete else "float64", shape=log_p.type.shape)
    try:
        graph = pm.logcdf(rv, value, warn_rvs=False)
    except TypeError as error:  # PyMC's CDFs that sum the masses take only a scalar
        raise NotImplementedError from error
    ranges = [
        each for each in ancestors([graph]) if each.owner and isinstance(each.owner.op, ARange)
    ]
    if value in ancestors(ranges):
        raise NotImplementedError("This CDF sums the masses, so its cost grows with the value.")

    def logcdf(x: Variable) -> Variable:
        x = (pt.floor(x) if discrete else x).astype(value.dtype)
        return graph_replace(graph, {value: value.type.filter_variable(x)})

    def halve(low: Variable, high: Variable, goal: Variable) -> list[Variable]:
        small = pt.maximum(pt.minimum(abs(low), abs(high)), least)
        large = pt.maximum(abs(low), abs(high))
        geometric = pt.sign(low + high) * pt.sqrt(small * large)
        middle = pt.switch((low * high < 0) | (large <= 2 * small), (low + high) / 2, geometric)
        found = logcdf(middle)
        reached = pt.switch(pt.isnan(found), middle > 0, found >= goal)  # NaN is an overflow
        return [pt.switch(reached, low, middle), pt.switch(reached, middle, high)]

    top = pt.full(log_p.type.shape, most, dtype="float64")
    total = logcdf(top)
    goal = log_p + pt.switch(abs(total) < MAX_LOST_MASS, total, 0)
    _, highs = pytensor.scan(
        halve, outputs_info=[-top, top], non_sequences=[goal], n_steps=steps, return_updates=False
    )
    # The search stays at the top if the parameters are invalid.
    return pt.switch(highs[-1] < most, pt.floor(highs[-1]) if discrete else highs[-1], np.nan)


def _quantile(rv: Variable, u: Variable) -> Variable:
    op, p = rv.owner.op, pt.clip(pt.erfc(-u / np.sqrt(2)) / 2, MIN_PROBABILITY, MAX_PROBABILITY)
    if isinstance(op, NormalRV):
        mu, sigma = op.dist_params(rv.owner)
        return pt.switch(sigma > 0, mu + sigma * u, np.nan)
    if isinstance(op, BernoulliRV):
        return pt.erfc(u / np.sqrt(2)) / 2 < op.dist_params(rv.owner)[0]
    try:
        return rebuilt([pm.icdf(rv, p, warn_rvs=False)], _nan_if_invalid)[0]
    except NotImplementedError:
        return _by_bisection(rv, pt.log(p))


def from_normal(rv: Variable, u: Variable, parents: Collection[Variable]) -> Variable | None:
    """Return F⁻¹(Φ(`u`)) for the distribution of `rv`, or None if PyMC has no CDF for it.

    `u` has the variable's shape, which must be static. `parents` holds the model's other random
    variables, on which the distribution may depend.
    """
    if not isinstance(rv, pt.TensorVariable) or getattr(rv.owner.op, "ndim_supp", None) != 0:
        return None
    # PyMC may copy the graph that it is given, so the parents are kept out of that.
    blanks = {each: each.type() for each in [*_parameters(rv, parents), u]}
    (alone,) = rebuilt([rv], lambda node, inputs: None, blanks)
    try:
        value = _quantile(alone, blanks[u])
    except NotImplementedError:
        return None
    if any(map(_is_random, ancestors([value]))):
        return None
    back = {blank: each for each, blank in blanks.items()}
    (value,) = rebuilt([value], lambda node, inputs: None, back)
    return pt.specify_shape(value.astype(rv.dtype), u.type.shape)
