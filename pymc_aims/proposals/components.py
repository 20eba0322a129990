"""Choose a mixture's components, by merging and splitting them where that improves the score.

Each merge or split is judged only on the points of the components concerned, which is much cheaper
than refitting the whole mixture. Both operations act on the responsibilities (components, n), and
EM then turns those into a mixture.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.em import MIN_COMPONENT_SIZE, MixtureFit, run_em
from pymc_aims.utils.arrays import Array, effective_size

# Splitting stops at about this many components. Each one adds to the cost of every candidate.
MAX_COMPONENTS = 64
# A point belongs to a component's subsample if its responsibility exceeds this fraction of the
# component's largest responsibility.
MIN_RESPONSIBILITY = 0.02
# A merge is tried if the cosine similarity of two components' responsibilities exceeds this.
MIN_OVERLAP_TO_MERGE = 0.03
# After its first EM step, a split has at most this many more in which to show a gain.
MAX_SPLIT_STEPS = 4
# A split is abandoned early if this many more steps, each gaining as much as the last one did,
# would still leave its score below that of the single component.
EXTRAPOLATED_STEPS = 3
# A split must gain this much mean log density. A smaller gain would improve the proposal too little
# to repay the time that the extra component adds to each candidate.
MIN_SPLIT_GAIN = 0.02
# In up to this many dimensions, clusters can surround each other, so that splitting them into only
# two groups does not improve the score.
MAX_DIM_FOR_MULTIWAY_SPLIT = 4
# In those dimensions, a split into this many pieces is tried too.
MULTIWAY_SPLIT_PIECES = 8
# To be split, a component needs this multiple of the points that one component needs, so that each
# half has twice the minimum.
MIN_SIZE_FACTOR_TO_SPLIT = 4


def one_hot(labels: Array) -> Array:
    """Return responsibilities (distinct labels, n) that assign each point wholly to its label."""
    return (np.unique(labels)[:, None] == labels).astype(float)


def _subsample(sample: WeightedSample, responsibility: Array) -> tuple[WeightedSample, Array]:
    """Return the points of a component with this `responsibility` (n,), and their mask (n,)."""
    members = responsibility > MIN_RESPONSIBILITY * responsibility.max()
    weights = sample.weights[members] * responsibility[members]
    # Correlated points are worth less than their weights suggest, in the subsample as in the whole.
    size = effective_size(weights) * sample.size / effective_size(sample.weights)
    return WeightedSample(sample.x[members], weights / weights.sum(), size), members


def fit_one_component(sample: WeightedSample) -> MixtureFit:
    """Return the fit of a single Student-t component to the sample."""
    return run_em(sample, np.ones((1, len(sample.x))), 1)


def _merge_components(sample: WeightedSample, fit: MixtureFit) -> Array:
    """Return responsibilities in which overlapping pairs are merged if one component does as well.

    The most overlapping pairs are tried first, and each component is merged at most once.
    """
    responsibilities = fit.responsibilities
    overlap = (responsibilities * sample.weights) @ responsibilities.T
    overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    np.fill_diagonal(overlap, 0)
    result = []
    available = np.ones(len(responsibilities), bool)
    for first in np.argsort(-overlap.max(1)):
        if not available[first]:
            continue
        available[first] = False
        responsibility = responsibilities[first]
        second = (overlap[first] * available).argmax()
        if available[second] and overlap[first, second] > MIN_OVERLAP_TO_MERGE:
            combined = responsibility + responsibilities[second]
            subsample, members = _subsample(sample, combined)
            within_pair = responsibilities[[first, second]][:, members] / combined[members]
            if fit_one_component(subsample).score >= run_em(subsample, within_pair, 1).score:
                available[second] = False
                responsibility = combined
        result.append(responsibility)
    return np.array(result)


def _initial_splits(sample: WeightedSample, single: MixtureFit, rng: Generator) -> Iterator[Array]:
    """Yield three labellings (n,), each a way to split the `single` component of the sample."""
    u, _, scale = sample.standardised()
    weights = sample.weights

    # Split across the first principal axis.
    principal_axis = np.linalg.eigh((u.T * weights) @ u)[1][:, -1]
    yield u @ principal_axis > 0

    # Split the coordinate that looks most bimodal. Kurtosis minus squared skewness is smallest for
    # a distribution on two points.
    squares = u * u
    kurtosis = weights @ squares**2
    skewness = weights @ (squares * u)
    yield u[:, np.argmin(kurtosis - skewness**2)] > 0

    # Assign each point to the nearest of a few random points, by Mahalanobis distance.
    multiway = (
        u.shape[1] <= MAX_DIM_FOR_MULTIWAY_SPLIT
        and sample.size > 2 * MULTIWAY_SPLIT_PIECES * MIN_COMPONENT_SIZE
    )
    n_centres = MULTIWAY_SPLIT_PIECES if multiway else 2
    whitened = u @ (single.mixture.whitenings[0] * scale).T
    centres = whitened[rng.choice(len(u), n_centres, p=weights)]
    yield ((centres**2).sum(1) - 2 * whitened @ centres.T).argmin(1)


def _try_split(sample: WeightedSample, rng: Generator) -> MixtureFit | None:
    """Return a fit with several components, or None if it is not clearly better than one."""
    single = fit_one_component(sample)
    trials = [run_em(sample, one_hot(labels), 1) for labels in _initial_splits(sample, single, rng)]
    best = max(trials, key=lambda trial: trial.score)
    for _ in range(MAX_SPLIT_STEPS):
        previous_score = best.score
        best = run_em(sample, best, 1)
        if best.score + EXTRAPOLATED_STEPS * (best.score - previous_score) < single.score:
            break
    # The term 2 / size is a margin for noise in the scores of a small sample.
    if len(best.mixture) > 1 and best.score > single.score + MIN_SPLIT_GAIN + 2 / sample.size:
        return best
    return None


def _split_components(sample: WeightedSample, responsibilities: Array, rng: Generator) -> Array:
    """Return responsibilities in which components are split recursively while the score gains."""
    min_size = MIN_SIZE_FACTOR_TO_SPLIT * max(MIN_COMPONENT_SIZE, sample.x.shape[1])
    pending = list(responsibilities)
    finished: list[Array] = []
    while pending:
        responsibility = pending.pop()
        subsample, _ = _subsample(sample, responsibility)
        may_split = subsample.size > min_size and len(pending) + len(finished) < MAX_COMPONENTS
        split = _try_split(subsample, rng) if may_split else None
        if split is None:
            finished.append(responsibility)
        else:
            pending += list(split.mixture.responsibilities(sample.x) * responsibility)
    return np.array(finished)


def merge_and_split(sample: WeightedSample, fit: MixtureFit, rng: Generator) -> MixtureFit:
    """Return the fit after one round of merges, then splits, and then two steps of EM."""
    responsibilities = fit.responsibilities
    if len(fit.mixture) > 1:
        responsibilities = _merge_components(sample, fit)
    responsibilities = _split_components(sample, responsibilities, rng)
    if len(responsibilities) == len(fit.mixture) == 1:
        return fit
    return run_em(sample, responsibilities, 2)
