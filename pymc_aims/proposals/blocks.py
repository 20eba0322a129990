"""A product density over independent blocks of coordinates, each with its own mixture.

If ten independent blocks have two modes each, the posterior has 1,024 modes. A joint mixture would
need a component for every one, whereas a product needs only two components for each block.

An integer coordinate that takes few values is called a *switch* here, since it often selects the
distribution of other coordinates, as an indicator does for its regression coefficient. The sampler
adds uniform noise to integers, so each value k is represented by the *cell* from k − ½ to k + ½.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.bijectors.marginal import MAX_DISCRETE_VALUES
from pymc_aims.proposals.components import fit_one_component, merge_and_split
from pymc_aims.proposals.em import MIN_COMPONENT_SIZE, fit_degrees_of_freedom, run_em
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array, effective_size, systematic_resample

# A product is used only if this many blocks are multimodal. With fewer, a joint mixture can afford
# a component for every combination of their modes.
MIN_MULTIMODAL_BLOCKS = 3
# The sample is resampled to this many equally weighted points, to test for dependence and valleys.
RESAMPLE_SIZE = 1000

# Two coordinates count as dependent above this correlation. Ignoring such a correlation would lose
# about a tenth of the effective draws.
MIN_CORRELATION = 0.3
# The correlation must also exceed this many standard errors, which is unlikely to happen by chance
# even among many pairs.
MIN_CORRELATION_Z_SCORE = 4.5

# To look for valleys, a marginal is divided into bins of equal mass with about this effective size.
POINTS_PER_BIN = 16
# The number of bins stays within these limits.
MIN_BINS = 6
MAX_BINS = 24
# This share of the mass is left out at each end, where bins are wide even without a valley.
TRIMMED_SHARE = 0.04
# A bin is a valley if it is wider, by this many standard errors, than some bin on each side of it.
MIN_VALLEY_Z_SCORE = 3.5

# A block is multimodal if splitting its component gains this much mean log density, which is more
# than skewness or a heavy tail would explain.
MIN_MULTIMODAL_GAIN = 0.12
# A multimodal block gives this weight to one broad component, which can propose modes that have no
# points yet.
BROAD_COMPONENT_WEIGHT = 0.02
# The broad component is wider by this factor than a single component fitted to the block's points.
BROAD_COMPONENT_WIDTH = 1.5


@dataclass(frozen=True)
class ProposalBlock:
    """The density of one block, which has continuous columns, a switch, or both.

    The switch has a categorical distribution, and the continuous columns have a separate mixture
    for each of its values. A block without a switch is treated as having the single value 0.
    """

    columns: Array  # The indices of the continuous columns.
    switch_column: Array  # The index of the switch's column, as an array of length one or zero.
    lowest_value: float  # The switch's smallest value.
    probabilities: Array  # The probability of each consecutive value, from `lowest_value` up.
    mixtures: tuple[Mixture, ...]  # One for each value, or none if no column is continuous.
    parameters: float  # The effective number of fitted parameters.
    multimodal: bool  # A block with a switch always counts as multimodal.

    def log_density(self, x: Array) -> Array:
        """Return the log density (n,) of this block's columns of the whole points `x` (n, dim)."""
        # The sum is over one column or none, so it gives zero if there is no switch.
        cells = np.rint(x[:, self.switch_column]).sum(1) - self.lowest_value
        log_density = np.full(len(x), -np.inf)
        for cell, probability in enumerate(self.probabilities):
            rows = cells == cell
            log_density[rows] = np.log(probability)
            if self.mixtures:
                log_density[rows] += self.mixtures[cell].log_density(x[np.ix_(rows, self.columns)])
        return log_density

    def draw_into(self, x: Array, rng: Generator) -> None:
        """Overwrite this block's columns of `x` (n, dim) with independent draws."""
        cells = rng.choice(len(self.probabilities), len(x), p=self.probabilities)
        x[:, self.switch_column] = (self.lowest_value + cells + rng.uniform(-0.5, 0.5, len(x)))[
            :, None
        ]
        for cell, mixture in enumerate(self.mixtures):
            rows = cells == cell
            x[np.ix_(rows, self.columns)] = mixture.draw(rows.sum(), rng)


@dataclass(frozen=True)
class ProductDensity:
    """A product of independent `blocks`, whose columns partition the `dim` coordinates."""

    blocks: tuple[ProposalBlock, ...]
    dim: int

    @property
    def parameters(self) -> float:
        """The effective number of fitted parameters in all blocks."""
        return sum(block.parameters for block in self.blocks)

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density (n,) at `x` (n, dim)."""
        return np.sum([block.log_density(x) for block in self.blocks], axis=0)

    def draw(self, n: int, rng: Generator) -> Array:
        """Return independent draws (n, dim)."""
        x = np.empty((n, self.dim))
        for block in self.blocks:
            block.draw_into(x, rng)
        return x


def _group_dependent_columns(sample: WeightedSample, is_switch: Array) -> list[Array]:
    """Partition the columns into groups, joining dependent pairs from the strongest down.

    Dependence is the correlation of the columns' normal scores or of their absolute values, so it
    includes an effect of one column on the scale of another. No group gets two switches, because a
    block has mixtures for the values of one switch only. `is_switch` has shape (dim,).
    """
    x = sample.x[systematic_resample(sample.weights, RESAMPLE_SIZE, 0.5)]
    dim = x.shape[1]
    normal_scores = ndtri(rankdata(x, axis=0) / (RESAMPLE_SIZE + 1))
    correlations = np.abs(np.corrcoef(np.hstack([normal_scores, np.abs(normal_scores)]).T))
    strengths = np.triu(correlations.reshape(2, dim, 2, dim).max((0, 2)), 1)
    threshold = max(MIN_CORRELATION, MIN_CORRELATION_Z_SCORE / np.sqrt(sample.size))
    pairs = np.argwhere(strengths > threshold)
    # Pairs with a switch go first. An indicator is then joined to its own coefficient, even if that
    # coefficient depends more strongly on other coefficients.
    priorities = strengths[*pairs.T] + is_switch[pairs].any(1)

    group_of_column = np.arange(dim)
    group_has_switch = is_switch.copy()
    for pair in pairs[np.argsort(-priorities)]:
        first, second = group_of_column[pair]
        if first != second and not (group_has_switch[first] and group_has_switch[second]):
            group_of_column[group_of_column == second] = first
            group_has_switch[first] |= group_has_switch[second]
    return [np.flatnonzero(group_of_column == group) for group in np.unique(group_of_column)]


def _fit_continuous_block(sample: WeightedSample, columns: Array, rng: Generator) -> ProposalBlock:
    """Return a block without a switch, with one mixture fitted to these `columns`."""
    marginal = sample.with_points(np.ascontiguousarray(sample.x[:, columns]))
    single = fit_one_component(marginal)
    fit = merge_and_split(marginal, single, rng)
    multimodal = fit.score > single.score + MIN_MULTIMODAL_GAIN
    if multimodal:
        # A split may have cut through a mode, and a second round can merge the halves.
        fit = merge_and_split(marginal, run_em(marginal, fit, 2), rng)
    mixture = fit_degrees_of_freedom(marginal, fit).mixture
    if multimodal:
        whitenings = single.mixture.whitenings / BROAD_COMPONENT_WIDTH
        broad = replace(single.mixture, whitenings=whitenings)
        shares = [1 - BROAD_COMPONENT_WEIGHT, BROAD_COMPONENT_WEIGHT]
        mixture = Mixture.blend([mixture, broad], shares)
    return ProposalBlock(
        columns, columns[:0], 0.0, np.ones(1), (mixture,), fit.parameters, multimodal
    )


def _subsample_or_whole(sample: WeightedSample, rows: Array) -> WeightedSample:
    """Return the points in the mask `rows`, or the whole sample if they are too few for a fit."""
    if not rows.any():
        return sample
    weights = sample.weights[rows]
    size = effective_size(weights) * sample.size / effective_size(sample.weights)
    if size > MIN_COMPONENT_SIZE:
        return WeightedSample(sample.x[rows], weights / weights.sum(), size)
    return sample


def _fit_switch_block(sample: WeightedSample, columns: Array, switch: Array) -> ProposalBlock:
    """Return a block with one component in the `columns` for each value of the `switch` (1,)."""
    values = np.rint(sample.x[:, switch[0]])
    lowest = values.min()
    # Every value in the range gets a pseudo-count of ½, so that each of them can be proposed.
    masses = np.bincount((values - lowest).astype(int), sample.weights) + 0.5 / sample.size
    fits = []
    if len(columns):
        marginal = sample.with_points(np.ascontiguousarray(sample.x[:, columns]))
        for cell in range(len(masses)):
            fits.append(fit_one_component(_subsample_or_whole(marginal, values == lowest + cell)))
    # The probabilities count in full towards the penalty, and the components' parameters by half.
    parameters = len(masses) - 1 + sum(fit.parameters for fit in fits) / 2
    mixtures = tuple(fit.mixture for fit in fits)
    return ProposalBlock(
        columns, switch, lowest, masses / masses.sum(), mixtures, parameters, multimodal=True
    )


def _has_valley(sample: WeightedSample) -> Array:
    """Return a mask (dim,) of the columns whose marginal density dips between two modes.

    Bins of equal mass are wide where the density is low. With a single mode their widths fall and
    then rise, so no bin has narrower bins on both sides of it.
    """
    x = np.sort(sample.x[systematic_resample(sample.weights, RESAMPLE_SIZE, 0.5)], axis=0)
    n_bins = int(np.clip(sample.size / POINTS_PER_BIN, MIN_BINS, MAX_BINS))
    edge_ranks = np.linspace(
        TRIMMED_SHARE * RESAMPLE_SIZE, (1 - TRIMMED_SHARE) * RESAMPLE_SIZE, n_bins + 1
    )
    widths = np.diff(x[edge_ranks.astype(int)], axis=0)
    narrowest_on_left = np.minimum.accumulate(widths)
    narrowest_on_right = np.minimum.accumulate(widths[::-1])[::-1]
    standard_error = np.sqrt(2 * n_bins / sample.size)  # This is for the log ratio of two widths.
    factor = np.exp(MIN_VALLEY_Z_SCORE * standard_error)
    return (widths > np.maximum(narrowest_on_left, narrowest_on_right) * factor).any(0)


def fit_product(sample: WeightedSample, discrete: Array, rng: Generator) -> ProductDensity | None:
    """Return a product density for the sample, or None if too few blocks are multimodal.

    `discrete` (dim,) marks the integer coordinates. The cheapest tests come first, so that a
    posterior that needs no product is dismissed before any mixture is fitted.
    """
    is_switch = discrete & (np.ptp(sample.x, axis=0) < MAX_DISCRETE_VALUES)

    def fit_block(columns: Array) -> ProposalBlock:
        switch = columns[is_switch[columns]]
        if len(switch):
            return _fit_switch_block(sample, np.setdiff1d(columns, switch), switch)
        return _fit_continuous_block(sample, columns, rng)

    may_be_multimodal = discrete | _has_valley(sample)
    if may_be_multimodal.sum() < MIN_MULTIMODAL_BLOCKS:
        return None
    groups = _group_dependent_columns(sample, is_switch)
    promising_groups = [columns for columns in groups if may_be_multimodal[columns].any()]
    if len(promising_groups) < MIN_MULTIMODAL_BLOCKS:
        return None
    blocks = [fit_block(columns) for columns in promising_groups]
    if sum(block.multimodal for block in blocks) < MIN_MULTIMODAL_BLOCKS:
        return None
    blocks += [fit_block(columns) for columns in groups if not may_be_multimodal[columns].any()]
    return ProductDensity(tuple(blocks), len(discrete))
