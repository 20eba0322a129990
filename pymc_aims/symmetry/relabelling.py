"""Choose the one order in which `relabel=True` shows the exchangeable parts of all chains."""

from collections.abc import Sequence

import numpy as np

from pymc_aims.core.domain import Domain, Pivot, Symmetry
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain
from pymc_aims.symmetry.detection import PROBES, Finder
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, spaced


def _at_draws(finder: Finder, target: ModelTarget, x: Array) -> list[Symmetry]:
    """Search at the draws, for a route that samples without folding, as Laplace's does."""
    path, rng = CountedPath(target), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return finder.find(path.evaluate(x[spaced(len(x), PROBES)], rng), path, rng)


def common_order(
    chains: Sequence[Chain], samples: Sequence[Array], finder: Finder | None, target: ModelTarget
) -> Domain:
    """Return one copy of the posterior under every symmetry that any chain has found.

    `samples` holds each chain's points. Each chain searches by itself, so one may have found less
    than another. Where two symmetries share coordinates, the larger group is used.
    """
    found = [(s, x) for chain, x in zip(chains, samples, strict=True) for s in chain.symmetries]
    if not found and finder and chains[0].draws and not target.likelihood.black_box:
        found = [(each, samples[0]) for each in _at_draws(finder, target, samples[0])]
    pivots, taken = list[Pivot](), set[int]()
    for symmetry, x in sorted(found, key=lambda pair: -pair[0].log_order):
        if len(x) and taken.isdisjoint(columns := symmetry.parts.ravel().tolist()):
            taken.update(columns)
            pivots += Domain.fitted([symmetry], x).pivots
    return Domain(tuple(pivots))
