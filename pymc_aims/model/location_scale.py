"""Approximate a conditional prior that has no gradient by a normal of the same location and scale.

A funnel is reparameterised with Newton's method on the children's conditional prior, which needs a
gradient. A black box may have none. Most hierarchical priors are location-scale families, however,
and a few dozen evaluations show which of the black box's inputs are the location and the scale: for
the right pair, ``logp(location + scale * z) + log(scale)`` does not depend on the parents.

The normal density only shapes proposals, so a poor approximation cannot bias the result.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy.special import ndtri

from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.graphs import Graphs
from pymc_aims.utils.arrays import Array

# The standardised log density is compared at this many values of the parents.
N_TEST_POINTS = 3
# It counts as constant if it varies by less than this for each element of the child.
LOG_DENSITY_TOLERANCE = 1e-4
# At most this many parameters are tried as the location or the scale, which limits the number of
# evaluations to about 250.
MAX_PARAMETERS = 4
# These powers turn a standard deviation, a variance, a precision and a rate into a scale.
SCALE_POWERS = (1.0, 0.5, -0.5, -1.0)
# The normal's standard deviation is the one of these multiples of the family's scale at which
# the normal's quantiles are most probable under the family's density.
SCALE_MULTIPLES = np.geomspace(1e-3, 1e3, 31)


def matching_normal_logp(
    graphs: Graphs, name: str, term: Variable, draws: Array
) -> Variable | None:
    """Return a normal log density of the named variable, with the location and scale of `term`.

    The density is a scalar expression of the flat vector, and omits its constant. The result is
    None unless the term is a location-scale family. The flat vectors `draws` (n, dim) supply
    typical values of the parents.
    """
    child = graphs.pieces[name]
    columns = graphs.layout.mask([name])
    size = int(columns.sum())
    x = _most_central(draws, N_TEST_POINTS)
    parameters = list(_candidate_parameters(graphs, term, child, x))[:MAX_PARAMETERS]
    # The standardised values are normal quantiles. The arbitrary 0.7 moves them off centre, since a
    # scalar child would otherwise be tested only at z = 0, where the scale does not move it.
    z = ndtri((np.arange(size) + 0.7) / (size + 0.7))
    logp = graphs.function({name: term})
    values = {parameter: graphs.function({name: parameter})(x) for parameter in parameters}
    zero = pt.zeros(child.type.shape)  # This is the location of a family that has only a scale.
    values[zero] = np.zeros((len(x), size))

    def standardised_logp(points: Array, location: Array, scale: Array) -> Array:
        """Return the log density (n,) of `z`, where the child is `location + scale * z`."""
        points = points.copy()
        points[:, columns] = location + scale * z
        return logp.or_nan(points, 1)[:, 0] + np.log(scale).sum(1)

    for location, parameter, power in product([*parameters, zero], parameters, SCALE_POWERS):
        if location is parameter or values[parameter].shape[1] != size:
            continue
        if not (values[parameter] > 0).all() or values[location].shape[1] != size:
            continue
        scale = values[parameter] ** power
        if np.ptp(standardised_logp(x, values[location], scale)) < LOG_DENSITY_TOLERANCE * size:
            # Choose the multiple of the scale at which the normal quantiles are most probable.
            points = x[:1].repeat(len(SCALE_MULTIPLES), 0)
            scales = SCALE_MULTIPLES[:, None] * scale[:1]
            logps = standardised_logp(points, values[location][:1], scales)
            sd = SCALE_MULTIPLES[np.nan_to_num(logps, nan=-np.inf).argmax()] * parameter**power
            return -(((child - location) / sd) ** 2 / 2 + pt.log(sd)).sum()
    return None


def _most_central(draws: Array, n: int) -> Array:
    """Return the `n` rows of `draws` that are nearest to their median."""
    draws = np.nan_to_num(draws)
    distances = np.abs(draws - np.median(draws, axis=0)).sum(1)
    return draws[distances.argsort()[:n]]


def _candidate_parameters(
    graphs: Graphs, term: Variable, child: Variable, x: Array
) -> Iterator[Variable]:
    """Yield the expressions that may be the location or the scale, broadcast against the child.

    A candidate is a float expression of the parents alone that the term combines with the child. It
    must call no black box, and must be finite at the flat vectors `x`.
    """
    depend_on_child = {child}
    operands: dict[Variable, None] = {}  # The keys serve as an ordered set.
    for node in toposort([term], blockers=[child]):
        if depend_on_child.intersection(node.inputs):
            depend_on_child.update(node.outputs)
            operands |= dict.fromkeys(each for each in node.inputs if each not in depend_on_child)
    for operand in operands:
        if not getattr(operand, "dtype", "").startswith("float") or operand.ndim > child.ndim:
            continue
        if graphs.flat in ancestors([operand]) and not any(black_boxes([operand])):
            broadcast = pt.zeros(child.type.shape) + operand
            values = graphs.function({"parameter": broadcast}).or_nan(x, 1)
            if np.isfinite(values).all():
                yield broadcast
