"""Undo `relabel=True`, which shows only one of a posterior's symmetric copies.

A result does not store its symmetries. They are found again at its draws, and each draw is then
moved to a random copy, as the sampler does by default.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_aims.core.domain import Symmetry, shuffled
from pymc_aims.core.path import CountedPath
from pymc_aims.model.graphs import Graphs
from pymc_aims.run.reductions import ReducedModel, Shortcuts
from pymc_aims.symmetry.axes import Axes
from pymc_aims.symmetry.detection import COSTLY_PROBES, PROBES, SymmetrySearch
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import remembering
from pymc_aims.target.prior_mass import normalise
from pymc_aims.utils.arrays import Array, spaced


class _EverySymmetry(SymmetrySearch):
    """Keeps the symmetries that would not speed sampling up too, since any of them is harmless."""

    def separable(self, symmetry: Symmetry) -> bool:
        return False


def reduced_as_fitted(
    graphs: Graphs, x: Array, attrs: Mapping[str, Any], kept: Collection[str] = ()
) -> ReducedModel:
    """Sum out the integers that the fit with these `attrs` summed out, except the `kept` ones.

    The sums cover the values in the fit's whole flat vectors `x`.
    """
    integers, structure = [s for s in graphs.layout if s.discrete], attrs.get("structure", "")
    summed = [
        s for s in integers if f"{s.name!r} is summed out" in structure and s.name not in kept
    ]
    shortcuts = Shortcuts(
        unsummed=[slot.name for slot in integers if slot not in summed],
        ranges={s.name: [round(x[:, s.span].min()), round(x[:, s.span].max())] for s in summed},
        folding=False,
    )
    return ReducedModel.of(graphs, shortcuts)


def unlabelled(reduction: ReducedModel, x: Array, rng: Generator) -> Array:
    """Spread the whole flat vectors `x` evenly over the copies of the posterior.

    Integers that are summed out, such as a mixture's labels, are drawn again to match.
    """
    target = ModelTarget(reduction.graphs, remembering(normalise), gradient=False)
    path, x = CountedPath(target), x[:, reduction.columns]
    probes = COSTLY_PROBES if target.likelihood.black_box else PROBES
    with np.errstate(all="ignore"):
        points = path.evaluate(x[spaced(len(x), probes)], rng)
        symmetries = _EverySymmetry(Axes(reduction.graphs), points, probes, path, rng).exact()
        return reduction.whole(shuffled(symmetries, x, rng), rng)
