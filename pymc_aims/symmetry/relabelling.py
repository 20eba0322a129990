"""Undo label switching for `relabel=True`, by choosing one order of the parts for all chains."""

from collections.abc import Sequence

import numpy as np

from pymc_aims.core.domain import Domain, Pivot, Symmetry
from pymc_aims.core.path import CountedPath
from pymc_aims.core.state import Chain
from pymc_aims.symmetry.detection import N_TEST_POINTS, ModelSymmetryFinder
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, evenly_spaced_indices


def _find_at_draws(finder: ModelSymmetryFinder, target: ModelTarget, x: Array) -> list[Symmetry]:
    """Return the symmetries that hold at the posterior draws `x` (n, dim).

    This serves methods that do not search for symmetries while sampling, such as the one in the
    `laplace` package.
    """
    path = CountedPath(target)
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return finder.find(
            path.evaluate(x[evenly_spaced_indices(len(x), N_TEST_POINTS)], rng), path, rng
        )


def common_domain(
    chains: Sequence[Chain],
    samples: Sequence[Array],
    finder: ModelSymmetryFinder | None,
    target: ModelTarget,
) -> Domain:
    """Return one fundamental domain for the symmetries that any of the chains has found.

    `samples` holds each chain's points (n, dim). The chains search independently, so one may have
    found fewer symmetries than another. If two groups act on the same columns, the larger is used.
    """
    found = [(s, x) for chain, x in zip(chains, samples, strict=True) for s in chain.symmetries]
    # A chain has `draws` once it has finished, and only then are its `samples` from the posterior.
    # A black box is not searched, since its evaluations may be expensive.
    if not found and finder and chains[0].draws and not target.likelihood.black_box:
        found = [(each, samples[0]) for each in _find_at_draws(finder, target, samples[0])]
    # A pivot is the reference point to which the parts are matched to put them in order.
    pivots: list[Pivot] = []
    taken: set[int] = set()
    for symmetry, x in sorted(found, key=lambda pair: -pair[0].log_order):
        columns = symmetry.parts.ravel().tolist()
        if len(x) and taken.isdisjoint(columns):
            taken.update(columns)
            pivots += Domain.fitted([symmetry], x).pivots
    return Domain(tuple(pivots))
