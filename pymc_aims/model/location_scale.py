"""Match a conditional prior that has no gradient with a normal of the same location and scale.

Funnels are opened by Newton's method on a variable's conditional prior, which needs a gradient.
Most hierarchical priors are location-scale families, and a few dozen evaluations show which of a
black box's inputs are the location and the scale. The normal density only shapes proposals.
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

POINTS = 3  # values of the parents at which a candidate must give the same standardised density
TOLERANCE = 1e-4  # of that log density, for each element
MAX_PARAMETERS = 4  # that are tried, which limits the evaluations to about 250
POWERS = (1.0, 0.5, -0.5, -1.0)  # of a scale, a variance, a precision and a rate
WIDTHS = np.geomspace(1e-3, 1e3, 31)  # multiples of the scale, among which the width is chosen


def _parameters(graphs: Graphs, term: Variable, piece: Variable, x: Array) -> Iterator[Variable]:
    """Yield the expressions of the parents alone that the term combines with the child."""
    reading, found = {piece}, dict[Variable, None]()
    for node in toposort([term], blockers=[piece]):
        if reading.intersection(node.inputs):
            reading.update(node.outputs)
            found |= dict.fromkeys(each for each in node.inputs if each not in reading)
    for each in found:
        real = getattr(each, "dtype", "").startswith("float") and each.ndim <= piece.ndim
        if real and graphs.flat in ancestors([each]) and not any(black_boxes([each])):
            broadcast = pt.zeros(piece.type.shape) + each
            values = graphs.function({"parameter": broadcast}).or_nan(x, 1)
            if np.isfinite(values).all():
                yield broadcast


def normal_like(graphs: Graphs, name: str, term: Variable, drawn: Array) -> Variable | None:
    """Return a normal log density of the named variable, with the location and scale of `term`.

    The result is None unless the term is a location-scale family. `drawn` are whole flat vectors
    with typical values of the parents.
    """
    piece, columns = graphs.pieces[name], graphs.layout.mask([name])
    size, drawn = int(columns.sum()), np.nan_to_num(drawn)
    x = drawn[np.abs(drawn - np.median(drawn, axis=0)).sum(1).argsort()[:POINTS]]
    parameters = list(_parameters(graphs, term, piece, x))[:MAX_PARAMETERS]
    z, logp = ndtri((np.arange(size) + 0.7) / (size + 0.7)), graphs.function({name: term})
    values = {each: graphs.function({name: each})(x) for each in parameters}
    values[zero := pt.zeros(piece.type.shape)] = np.zeros((len(x), size))

    def standardised(points: Array, location: Array, scale: Array) -> Array:
        points = points.copy()
        points[:, columns] = location + scale * z
        return logp.or_nan(points, 1)[:, 0] + np.log(scale).sum(1)

    for location, parameter, power in product([*parameters, zero], parameters, POWERS):
        if location is parameter or values[parameter].shape[1] != size:
            continue
        if not (values[parameter] > 0).all() or values[location].shape[1] != size:
            continue
        scale = values[parameter] ** power
        if np.ptp(standardised(x, values[location], scale)) < TOLERANCE * size:
            points = x[:1].repeat(len(WIDTHS), 0)
            fits = standardised(points, values[location][:1], WIDTHS[:, None] * scale[:1])
            width = WIDTHS[np.nan_to_num(fits, nan=-np.inf).argmax()] * parameter**power
            return -(((piece - location) / width) ** 2 / 2 + pt.log(width)).sum()
    return None
