"""Checks for signs that a run is wrong. Each returns its diagnostics, or none.

The thresholds lie far out in what sound runs give, so that a right answer comes with no warning.
"""

from collections.abc import Sequence

import numpy as np

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.domain import Domain, shuffled
from pymc_aims.core.evidence import USUAL_DRAWS
from pymc_aims.core.state import Chain
from pymc_aims.core.tails import Tail
from pymc_aims.utils.arrays import MAX_DENSE, Array, rank_features, spaced

MIN_SHARE = 0.3  # the least effective size of the draws, as a share of their number
MAX_SE = 0.15  # of a log evidence
MAX_UNVISITED = 0.04  # of the posterior mass
MAX_SHAPE = 0.7  # ArviZ's bound on Pareto's k, beyond which no practical sample is large enough
MAX_STICKY = 0.02  # of the posterior mass, which too large a Pareto's k must concern
LAG = 3.0  # by which the bridged log evidence may exceed the levels' product unexplained
SIGMAS = 5.0  # standard errors, over which two estimates disagree
SLACK_LOG_Z = 0.02  # a difference in log evidence that is too small to matter
SLACK_PRODUCT = 0.1  # the same for the levels' estimate, whose error is only rough
SLACK_FLOOR = 0.3  # the same for an attempt with symptoms, whose error may be understated
SLACK_MEAN = 0.1  # the same for a mean, in standard deviations
UNSHARED = 0.018  # share of a chain's draws that may lie in a region where another chain has none
MIN_UNSHARED = 36  # the same as a number of draws, which chance gives once in 2³⁰
RANKED = 1000  # draws of each chain, whose means are compared
MAX_COMPARED = 60  # coordinates along which an unshared region is looked for


def of_draws(count: int, size: float, least: float, se: float, unvisited: float) -> Diagnostics:
    """`count` draws of effective `size`, which should be at `least` so large."""
    found = []
    if size < least:
        found.append(Diagnostic(Kind.POOR_MIXING, size, least, (count,)))
    if not se <= MAX_SE:
        found.append(Diagnostic(Kind.IMPRECISE_EVIDENCE, se, MAX_SE))
    if unvisited > MAX_UNVISITED:
        found.append(Diagnostic(Kind.UNVISITED_MASS, unvisited, MAX_UNVISITED))
    return tuple(found)


def of_tail(tail: Tail) -> Diagnostics:
    if tail.mass > MAX_STICKY and tail.shape > MAX_SHAPE:
        return (Diagnostic(Kind.HEAVY_TAIL, tail.shape, MAX_SHAPE, (tail.mass,)),)
    return ()


def of_columns(kind: Kind, columns: Array) -> Diagnostics:
    """For a check that names the columns that fail it."""
    return (Diagnostic(kind, len(columns), columns=tuple(columns.tolist())),) * bool(len(columns))


def of_levels(levels: Sequence[dict[str, float]], least: float) -> Diagnostics:
    """Each level between the prior and the posterior should have at `least` this effective size."""
    stuck = [level for level in levels if level["beta"] > 0 and level["ess"] < least]
    if not stuck:
        return ()
    worst = min(stuck, key=lambda level: level["ess"])
    return (Diagnostic(Kind.UNMIXED_LEVELS, worst["ess"], least, (worst["beta"], len(stuck))),)


def of_estimates(log_z: float, product: float, product_se: float, explained: bool) -> Diagnostics:
    """The bridged log evidence against the product of the levels' mean weights.

    A product that is too high means that the levels once held mass that the draws lack. One that
    is too low means that they lagged behind a change of phase, which the mode search may explain.
    """
    noise = SIGMAS * product_se
    if log_z < (least := product - noise - SLACK_PRODUCT):
        return (Diagnostic(Kind.LOST_MASS, log_z, least, (product,)),)
    if log_z > (most := product + noise + LAG) and not explained:
        return (Diagnostic(Kind.LATE_MASS, log_z, most, (product,)),)
    return ()


def floor_of(chains: Sequence[Chain]) -> float:
    """The log evidence that these attempts have shown to be there, whatever else they got wrong.

    A run that misses mass gives too little, and only chance gives too much. The levels' product is
    nearly unbiased, so it is e^k times too large at most once in e^k runs.
    """
    floors = [chain.floor for chain in chains]
    for chain in chains:
        if chain.draws is not None:
            floors.append(chain.draws.log_z - SIGMAS * chain.draws.log_z_se)
            floors.append(chain.total("log_mean_weight") - SIGMAS)
    return float(np.nanmax(floors))


def of_chain(chain: Chain) -> Diagnostics:
    """The chain's own, and whether a retry has lost what an earlier attempt had found."""
    draws = chain.draws
    if draws is None or not draws.log_z + SIGMAS * draws.log_z_se + SLACK_FLOOR < chain.floor:
        return chain.diagnostics
    return (Diagnostic(Kind.LOST_MODE, draws.log_z, chain.floor), *chain.diagnostics)


def _unshared(x: Array) -> int:
    """The most values in a row, along a coordinate of (chains, draws, dim), that a chain lacks.

    Each chain is compared with the next. A value that repeats counts once.
    """
    longest = 0
    for column in np.moveaxis(x[:, :, spaced(x.shape[2], MAX_COMPARED)], 2, 0):
        values = [np.unique(each) for each in column]
        for own, other in zip(values, [*values[1:], values[0]], strict=True):
            longest = max(longest, int(np.bincount(np.searchsorted(other, own)).max()))
    return longest


def between(chains: Sequence[Chain]) -> Diagnostics:
    """Finished chains that disagree by more than their own errors allow."""
    draws = [chain.draws for chain in chains if chain.draws is not None]
    if len(draws) < 2:
        return ()
    found = []
    log_z = np.array([each.log_z for each in draws])
    errors = np.hypot([each.log_z_se for each in draws], SLACK_LOG_Z)
    gaps = np.abs(log_z - log_z[:, None]) / np.hypot(errors, errors[:, None])
    if (gaps > SIGMAS - 1).any():
        span = log_z.min(), log_z.max()
        found.append(Diagnostic(Kind.EVIDENCES_DIFFER, np.nanmax(gaps), SIGMAS - 1, span))
    rng, symmetries = np.random.default_rng(0), [each.symmetries for each in chains]
    x = np.array([each.x[spaced(len(each.x), USUAL_DRAWS)] for each in draws])
    domain = Domain.fitted(symmetries[0], x[0])  # each chain has sampled a copy of its own
    x = np.array([domain.fold(shuffled(*each, rng)) for each in zip(symmetries, x, strict=True)])
    features = rank_features(x[:, spaced(x.shape[1], RANKED)][:, :, spaced(x.shape[2], MAX_DENSE)])
    offsets = np.abs(features.mean(1) - features.mean((0, 1))) / (features.std((0, 1)) + 1e-300)
    sizes = np.minimum([chain.statistics[-1]["ess"] for chain in chains], features.shape[1])
    bounds = np.maximum(SIGMAS / np.sqrt(sizes), SLACK_MEAN)
    if (offsets.max(1) > bounds).any():
        found.append(Diagnostic(Kind.MEANS_DIFFER, offsets.max(), bounds.min()))
    elif (share := _unshared(x) / x.shape[1]) >= (most := max(UNSHARED, MIN_UNSHARED / x.shape[1])):
        found.append(Diagnostic(Kind.UNSHARED_REGION, share, most))
    return tuple(found)
