"""Undo `relabel=True`, under which a result shows only one of a posterior's symmetric copies.

A symmetry, such as exchanging a mixture's components, maps each mode to an equivalent *copy*.
A result does not store the model's symmetries. They are detected again at its draws, and each draw
is then moved to a random copy, as the sampler does when `relabel` is False.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_aims.core.domain import Symmetry, unfold_randomly
from pymc_aims.core.path import CountedPath
from pymc_aims.model.graphs import Graphs
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.reduction.shortcuts import Shortcuts
from pymc_aims.symmetry.axes import Axes
from pymc_aims.symmetry.detection import N_BLACK_BOX_TEST_POINTS, N_TEST_POINTS, SymmetrySearch
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import with_cache
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils.arrays import Array, evenly_spaced_indices


class _FullSymmetrySearch(SymmetrySearch):
    """A search that also keeps the symmetries between independent parts of a model.

    The base class drops a symmetry if `has_independent_part` is true, as when it exchanges two
    independent parameters, because it would not help the sampler. Applying an exact symmetry to
    draws never does harm, so that test is turned off here.
    """

    def has_independent_part(self, symmetry: Symmetry) -> bool:
        return False


def reduced_as_fitted(
    graphs: Graphs, x: Array, attrs: Mapping[str, Any], kept: Collection[str] = ()
) -> ReducedModel:
    """Return the model with the integer variables summed out that the fit summed out.

    `attrs` are the attributes of the fit's `sample_stats`, which name those variables. The ones
    named in `kept` are not summed out. Each sum covers the range of the variable's values in `x`,
    the fit's draws as flat vectors of all free variables.
    """
    structure = attrs.get("structure", "")
    unsummed, ranges = [], {}
    for slot in graphs.layout:
        if not slot.discrete:
            continue
        if f"{slot.name!r} is summed out" in structure and slot.name not in kept:
            values = x[:, slot.span]
            ranges[slot.name] = [round(values.min()), round(values.max())]
        else:
            unsummed.append(slot.name)
    # `folding=False` turns off the sampler's own search for symmetries.
    return ReducedModel.of(graphs, Shortcuts(unsummed=unsummed, ranges=ranges, folding=False))


def undo_relabelling(reduction: ReducedModel, x: Array, rng: Generator) -> Array:
    """Return the draws `x` (n, dim), each moved to a random symmetric copy of the posterior.

    `x` holds flat vectors of all free variables. Integers that the `reduction` sums out, such as a
    mixture's labels, are drawn again so that they match the moved values.
    """
    target = ModelTarget(reduction.graphs, with_cache(normalise_density), gradient=False)
    path = CountedPath(target)
    x = x[:, reduction.columns]
    n_test_points = N_BLACK_BOX_TEST_POINTS if target.likelihood.black_box else N_TEST_POINTS
    with np.errstate(all="ignore"):
        points = path.evaluate(x[evenly_spaced_indices(len(x), n_test_points)], rng)
        search = _FullSymmetrySearch(Axes(reduction.graphs), points, n_test_points, path, rng)
        return reduction.full_vectors(unfold_randomly(search.find_all(), x, rng), rng)
