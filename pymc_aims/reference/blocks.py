"""A product of independent blocks of coordinates, each with a mixture of its own.

Where modes multiply, no joint mixture holds them all, while each block has only a few.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_aims.base.arrays import Array, effective_size, systematic
from pymc_aims.reference.components import one_component, restructured
from pymc_aims.reference.em import MIN_POINTS, em, with_best_tails
from pymc_aims.reference.mixture import Mixture
from pymc_aims.reference.sample import Sample
from pymc_aims.reference.warps.margin import LATTICE_CELLS

TIED = 0.3  # correlation, of places or of widths, whose neglect would cost a tenth of the draws
JUDGED = 1000  # points on which the ties are
MIN_BLOCKS = 3  # with several modes; fewer make no more than a joint mixture holds
PER_BIN, VALLEY = 16, 3.5  # effective points of a bin, and standard errors that make it a valley
WIDE_SHARE, WIDER = 0.02, 1.5  # of a density over all of a block's modes, for those with no point
TOOTH_DF = 3.0  # heavy tails, since a slight peak is far wider at its foot than at its top
HUMPED = 0.12  # gain in mean log density by splitting, beyond what a skew or a tail gives
CHANCE = 4.5  # standard errors of a correlation, which none of many pairs reaches by chance
BINS, TAILS = (6, 24), 0.04  # of a margin, less this share at each end, where gaps are wide anyway


@dataclass(frozen=True)
class Block:
    """Real `columns`, and perhaps one `integer` column, whose every cell has a mixture for them."""

    columns: Array
    integer: Array  # of one column, or of none
    lowest: float  # of its cells
    shares: Array  # of the cells
    mixtures: tuple[Mixture, ...]  # none if there are no real columns
    parameters: float
    humped: bool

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
class Product:
    blocks: tuple[Block, ...]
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


def _groups(sample: Sample, partners: Array) -> list[Array]:
    """Columns that depend on each other. An integer with `partners` keeps to them alone."""
    x = sample.x[systematic(sample.weights, JUDGED, 0.5)]
    scores, dim = ndtri(rankdata(x, axis=0) / (JUDGED + 1)), x.shape[1]
    ties = np.abs(np.corrcoef(np.hstack([scores, np.abs(scores)]).T)).reshape(2, dim, 2, dim)
    tied = ties.max((0, 2)) > max(TIED, CHANCE / np.sqrt(sample.size))
    paired = np.isin(np.arange(dim), partners)
    tied[paired] = tied[:, paired] = False
    tied[*partners.T] = True
    count, labels = connected_components(tied, directed=False)
    return [np.flatnonzero(labels == k) for k in range(count)]


def _real_block(sample: Sample, columns: Array, rng: Generator) -> Block:
    own = sample.moved(np.ascontiguousarray(sample.x[:, columns]))
    fit = restructured(own, whole := one_component(own), rng)
    humped = fit.score > whole.score + HUMPED
    if humped:  # a cut may have gone through a mode
        fit = restructured(own, em(own, fit, 2), rng)
    mixture = with_best_tails(own, fit).mixture
    if humped:
        wide = replace(whole.mixture, whitenings=whole.mixture.whitenings / WIDER)
        mixture = Mixture.blend([mixture, wide], [1 - WIDE_SHARE, WIDE_SHARE])
    return Block(columns, columns[:0], 0.0, np.ones(1), (mixture,), fit.parameters, humped)


def _integer_block(sample: Sample, columns: Array, integer: Array) -> Block:
    cells = np.rint(sample.x[:, integer[0]])
    lowest, fits = cells.min(), []
    masses = np.bincount((cells - lowest).astype(int), sample.weights) + 0.5 / sample.size
    own = sample.moved(np.ascontiguousarray(sample.x[:, columns]))
    for cell in range(len(masses) if len(columns) else 0):
        weights, part = sample.weights[rows := cells == lowest + cell], own
        size = rows.any() and effective_size(weights) * sample.size / effective_size(sample.weights)
        if size > MIN_POINTS:
            part = Sample(own.x[rows], weights / weights.sum(), size)
        fits.append(one_component(part))
    parameters = len(masses) - 1 + sum(fit.parameters for fit in fits) / 2
    mixtures = tuple(fit.mixture for fit in fits)
    return Block(columns, integer, lowest, masses / masses.sum(), mixtures, parameters, True)


def fit_margins_alone(sample: Sample, rng: Generator) -> Product:
    """It ignores every dependence, and so covers combinations that the points lack."""
    dim = sample.x.shape[1]
    return Product(tuple(_real_block(sample, np.array([j]), rng) for j in range(dim)), dim)


def combed(margins: Product, columns: Array, peaks: Mixture) -> Product:
    """The `margins`, but those of the `columns` have a tooth of equal mass at each of the peaks."""
    widths = WIDER * np.linalg.norm(np.linalg.inv(peaks.whitenings), axis=2)
    blocks, shares = list(margins.blocks), np.full(len(peaks), 1 / len(peaks))
    for j in columns:
        teeth = Mixture(shares, peaks.means[:, [j]], 1 / widths[:, j, None, None], TOOTH_DF)
        blocks[j] = replace(blocks[j], mixtures=(teeth,))
    return replace(margins, blocks=tuple(blocks))


def _valleys(sample: Sample) -> Array:
    """Marks the columns whose margins have a valley."""
    x = np.sort(sample.x[systematic(sample.weights, JUDGED, 0.5)], axis=0)
    bins = int(np.clip(sample.size / PER_BIN, *BINS))
    gaps = np.diff(
        x[np.linspace(TAILS * JUDGED, (1 - TAILS) * JUDGED, bins + 1).astype(int)], axis=0
    )
    # With one mode, the gaps between quantiles fall and then rise.
    sides = np.maximum(np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1])
    return (gaps > sides * np.exp(VALLEY * np.sqrt(2 * bins / sample.size))).any(0)


def fit_product(sample: Sample, lattice: Array, partners: Array, rng: Generator) -> Product | None:
    """None unless several blocks have several modes. `partners` (pairs, 2) go together."""

    def fitted(columns: Array) -> Block:
        integer = columns[lattice[columns]]
        if len(integer) == 1 and np.ptp(sample.x[:, integer]) < LATTICE_CELLS:
            return _integer_block(sample, np.setdiff1d(columns, integer), integer)
        return _real_block(sample, columns, rng)

    if (likely := lattice | _valleys(sample)).sum() < MIN_BLOCKS:
        return None
    groups = _groups(sample, partners)
    first = [columns for columns in groups if likely[columns].any()]
    blocks = list(map(fitted, first)) if len(first) >= MIN_BLOCKS else []
    if sum(block.humped for block in blocks) < MIN_BLOCKS:
        return None
    blocks += [fitted(columns) for columns in groups if not likely[columns].any()]
    return Product(tuple(blocks), len(lattice))
