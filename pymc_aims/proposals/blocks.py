"""A product of independent blocks of coordinates, each with a mixture of its own.

Where modes multiply, no joint mixture holds them all, while each block has only a few.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.marginal import DISCRETE_CELLS
from pymc_aims.proposals.components import one_component, restructured
from pymc_aims.proposals.em import MIN_POINTS, em, with_best_tails
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array, effective_size, systematic

DEPENDENT = 0.3  # correlation, of places or of widths, whose neglect costs a tenth of the draws
JUDGED = 1000  # points on which dependence is judged
MIN_BLOCKS = 3  # with several modes; fewer make no more than a joint mixture holds
PER_BIN = 16  # effective points in each bin of a margin
VALLEY = 3.5  # standard errors by which a bin must be wider than its sides to be a valley
WIDE_SHARE = 0.02  # of a component that spans all of a block's modes, for those with no point
WIDER = 1.5  # its width, over that of the block's points
MULTIMODAL = 0.12  # gain in mean log density by splitting, beyond what a skew or a tail gives
CHANCE = 4.5  # standard errors of a correlation, which none of many pairs reaches by chance
BINS = (6, 24)  # the least and the most of a margin
TAILS = 0.04  # share that is left out at each end, where gaps are wide anyway


@dataclass(frozen=True)
class ProposalBlock:
    """Real `columns`, and perhaps one `integer` column, whose every cell has a mixture for them."""

    columns: Array
    integer: Array  # of one column, or of none
    lowest: float  # of its cells
    shares: Array  # of the cells
    mixtures: tuple[Mixture, ...]  # none if there are no real columns
    parameters: float
    multimodal: bool

    def log_density(self, x: Array) -> Array:
        cells, out = np.rint(x[:, self.integer]).sum(1) - self.lowest, np.full(len(x), -np.inf)
        for cell, share in enumerate(self.shares):
            out[rows := cells == cell] = np.log(share)
            if self.mixtures:
                out[rows] += self.mixtures[cell].log_density(x[np.ix_(rows, self.columns)])
        return out

    def draw_into(self, x: Array, rng: Generator) -> None:
        cells = rng.choice(len(self.shares), len(x), p=self.shares)
        x[:, self.integer] = (self.lowest + cells + rng.uniform(-0.5, 0.5, len(x)))[:, None]
        for cell, mixture in enumerate(self.mixtures):
            x[np.ix_(cells == cell, self.columns)] = mixture.draw((cells == cell).sum(), rng)


@dataclass(frozen=True)
class ProductDensity:
    blocks: tuple[ProposalBlock, ...]
    dim: int

    @property
    def parameters(self) -> float:
        return sum(block.parameters for block in self.blocks)

    def log_density(self, x: Array) -> Array:
        return np.sum([block.log_density(x) for block in self.blocks], axis=0)

    def draw(self, n: int, rng: Generator) -> Array:
        x = np.empty((n, self.dim))
        for block in self.blocks:
            block.draw_into(x, rng)
        return x


def _groups(sample: WeightedSample, switches: Array) -> list[Array]:
    """Columns that depend on each other, joined from the strongest dependence down.

    No group has two of the `switches` (dim,), the integers of few values, since each value of a
    group's integer gets a mixture. So an indicator goes with the coefficient that it switches.
    """
    x = sample.x[systematic(sample.weights, JUDGED, 0.5)]
    scores, dim = ndtri(rankdata(x, axis=0) / (JUDGED + 1)), x.shape[1]
    correlations = np.abs(np.corrcoef(np.hstack([scores, np.abs(scores)]).T))
    strengths = np.triu(correlations.reshape(2, dim, 2, dim).max((0, 2)), 1)
    pairs = np.argwhere(strengths > max(DEPENDENT, CHANCE / np.sqrt(sample.size)))
    # A switch's own coefficient comes first, though that may depend more on other coefficients.
    priorities = strengths[*pairs.T] + switches[pairs].any(1)
    labels, switched = np.arange(dim), switches.copy()
    for pair in pairs[np.argsort(-priorities)]:
        first, second = labels[pair]
        if first != second and not (switched[first] and switched[second]):
            labels[labels == second] = first
            switched[first] |= switched[second]
    return [np.flatnonzero(labels == k) for k in np.unique(labels)]


def _real_block(sample: WeightedSample, columns: Array, rng: Generator) -> ProposalBlock:
    own = sample.moved(np.ascontiguousarray(sample.x[:, columns]))
    fit = restructured(own, whole := one_component(own), rng)
    multimodal = fit.score > whole.score + MULTIMODAL
    if multimodal:  # a cut may have gone through a mode
        fit = restructured(own, em(own, fit, 2), rng)
    mixture = with_best_tails(own, fit).mixture
    if multimodal:
        wide = replace(whole.mixture, whitenings=whole.mixture.whitenings / WIDER)
        mixture = Mixture.blend([mixture, wide], [1 - WIDE_SHARE, WIDE_SHARE])
    return ProposalBlock(
        columns, columns[:0], 0.0, np.ones(1), (mixture,), fit.parameters, multimodal
    )


def _integer_block(sample: WeightedSample, columns: Array, integer: Array) -> ProposalBlock:
    cells = np.rint(sample.x[:, integer[0]])
    lowest, fits = cells.min(), []
    masses = np.bincount((cells - lowest).astype(int), sample.weights) + 0.5 / sample.size
    own = sample.moved(np.ascontiguousarray(sample.x[:, columns]))
    for cell in range(len(masses) if len(columns) else 0):
        weights, part = sample.weights[rows := cells == lowest + cell], own
        size = rows.any() and effective_size(weights) * sample.size / effective_size(sample.weights)
        if size > MIN_POINTS:
            part = WeightedSample(own.x[rows], weights / weights.sum(), size)
        fits.append(one_component(part))
    parameters = len(masses) - 1 + sum(fit.parameters for fit in fits) / 2
    mixtures = tuple(fit.mixture for fit in fits)
    return ProposalBlock(
        columns, integer, lowest, masses / masses.sum(), mixtures, parameters, True
    )


def _valleys(sample: WeightedSample) -> Array:
    """Marks the columns whose margins have a valley."""
    x = np.sort(sample.x[systematic(sample.weights, JUDGED, 0.5)], axis=0)
    bins = int(np.clip(sample.size / PER_BIN, *BINS))
    gaps = np.diff(
        x[np.linspace(TAILS * JUDGED, (1 - TAILS) * JUDGED, bins + 1).astype(int)], axis=0
    )
    # With one mode, the gaps between quantiles fall and then rise.
    sides = np.maximum(np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1])
    return (gaps > sides * np.exp(VALLEY * np.sqrt(2 * bins / sample.size))).any(0)


def fit_product(sample: WeightedSample, discrete: Array, rng: Generator) -> ProductDensity | None:
    """None unless several blocks have several modes."""
    switches = discrete & (np.ptp(sample.x, axis=0) < DISCRETE_CELLS)

    def fitted(columns: Array) -> ProposalBlock:
        if len(integer := columns[switches[columns]]):
            return _integer_block(sample, np.setdiff1d(columns, integer), integer)
        return _real_block(sample, columns, rng)

    if (likely := discrete | _valleys(sample)).sum() < MIN_BLOCKS:
        return None
    groups = _groups(sample, switches)
    first = [columns for columns in groups if likely[columns].any()]
    blocks = list(map(fitted, first)) if len(first) >= MIN_BLOCKS else []
    if sum(block.multimodal for block in blocks) < MIN_BLOCKS:
        return None
    blocks += [fitted(columns) for columns in groups if not likely[columns].any()]
    return ProductDensity(tuple(blocks), len(discrete))
