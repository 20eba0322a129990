"""Choose a batch of runs among candidate points."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import Emulator
from pymc_aims.emulation.model import EmulatedModel
from pymc_aims.utils.arrays import Array, robust_spread

SHORTLIST = 8  # promising candidates for each run, among which those far apart are taken


def far_apart(z: Array, count: int, taken: Array | None = None) -> Array:
    """Rows that are each as far as can be from the earlier ones, and from the points `taken`."""
    gaps, rows = np.full(len(z), np.inf) if taken is None else cdist(z, taken).min(1), list[int]()
    while len(rows) < count and gaps.max(initial=0) > 0:
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(z - z[rows[-1]], axis=1))
    return np.array(rows, int)


def _most_telling(covariances: Sequence[Array], noises: Sequence[float], count: int) -> Array:
    """Rows that in turn most reduce the sum of all variances (Cohn, 1996)."""
    covariances, rows = [each.copy() for each in covariances], list[int]()
    for _ in range(min(count, len(covariances[0]))):
        pivots = [
            c.diagonal().clip(0) + noise for c, noise in zip(covariances, noises, strict=True)
        ]
        pairs = list(zip(covariances, pivots, strict=True))
        gains = np.nan_to_num(np.sum([np.einsum("ij,ij->i", c, c) / own for c, own in pairs], 0))
        gains[rows] = -1
        rows.append(row := int(gains.argmax()))
        for covariance, own in pairs:
            covariance -= np.outer(covariance[row], covariance[row] / own[row])
    return np.array(rows, int)


def spread_out(z: Array, count: int) -> Array:
    """Rows that cover the distribution of the points `z` evenly."""
    ranks = rankdata(z, axis=0) / len(z)
    length = np.sqrt(z.shape[1]) / 2 * count ** (-1 / max(z.shape[1], 1))
    return _most_telling([np.exp(-cdist(ranks, ranks) / (length or 1))], [1e-6], count)


def informative(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], x: Array, count: int
) -> Array:
    """Those of a level's points that most reduce the error of its log likelihood."""
    x, covariances, noises = np.unique(x, axis=0), [], []
    for each, u in zip(emulators, emulated_model.inputs(x), strict=True):
        weight = each.fit.nats**2 or 1.0
        covariances.append(weight * each.regression.covariance(each.fit.inputs(u)))
        rounding = 1e-6 * np.abs(covariances[-1]).max() + 1e-300
        noises.append(weight * each.regression.noise + rounding)
    return x[_most_telling(covariances, noises, count)]


def at_edges(x: Array, chances: Array, count: int) -> Array:
    """Choose among the points `x` that have the highest `chances` of being impossible after all."""
    x, rows = np.unique(x, axis=0, return_index=True)
    x = x[np.argsort(-chances[rows])][: 2 * count]
    return x[far_apart(x / robust_spread(x), count)] if count else x


def exploring(emulated_model: EmulatedModel, design: Design, leads: Array, count: int) -> Array:
    """The most plausible `leads`, and of the next those that are far from any run."""
    if not len(leads := leads[: SHORTLIST * count]):
        return leads
    pairs = list(
        zip(emulated_model.priors, emulated_model.inputs(leads), design.tables, strict=True)
    )
    z = np.hstack([prior[-1](u) for prior, u, _ in pairs])
    taken = np.hstack([prior[-1](table.u) for prior, _, table in pairs])
    return leads[far_apart(z, count, taken)]
