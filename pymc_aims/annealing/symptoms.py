"""Signs that a run is wrong. Each check returns sentences for the user, or none.

The thresholds lie far out in what sound runs give, so that a right answer comes with no warning.
"""

from collections.abc import Sequence

import numpy as np

from pymc_aims.annealing.evidence import USUAL_DRAWS
from pymc_aims.annealing.folding import Domain, shuffled
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.state import Chain
from pymc_aims.annealing.tails import MAX_SHAPE, Tail
from pymc_aims.base.arrays import MAX_DENSE, Array, log_sum_exp, rank_features, spaced

Symptoms = tuple[str, ...]

MIN_SHARE = 0.3  # of the draws, which they must be worth
MAX_SE = 0.15  # of a log evidence
MAX_UNVISITED = 0.04  # of the posterior mass
MAX_STICKY = 0.02  # of the mass, which too large a Pareto's k must concern
LAG = 3.0  # by which the bridged log evidence may exceed the levels' product unexplained
EXPLAINED = 1.0  # log of the share of the evidence that the modes must hold to explain a lag
UNSEEN = 0.05  # chance that one more climb finds one more mode of weight
SIGMAS = 5.0  # standard errors, over which two estimates disagree
SLACK_LOG_Z, SLACK_MEAN = 0.02, 0.1  # differences too small to matter, the second in sds
# Draws in a region that another chain lacks: a share, and a number that chance gives once in 2³⁰.
UNSHARED, MIN_UNSHARED = 0.018, 36
RANKED = 1000  # draws of each chain, whose means are compared
MAX_COMPARED = 60  # coordinates along which that is looked for
SLACK_PRODUCT = 0.1  # the same for the levels' estimate, whose error is only rough
SLACK_FLOOR = 0.3  # the same for an attempt with symptoms, whose error may be understated

UNMIXED, IMPRECISE = "The last level did not mix", "The log evidence has a standard error of"
SUMMITS = "Given the other variables, there are several modes in"
MOVING = "The population at β = 1 was still moving when the run ended."


def of_draws(count: int, size: float, least: float, se: float, unvisited: float) -> Symptoms:
    """`count` draws worth `size` independent ones, which should be at `least` so many."""
    found = []
    if size < least:
        found.append(f"{UNMIXED}: its {count} draws are worth about {size:.0f}.")
    if not se <= MAX_SE:
        found.append(f"{IMPRECISE} {se:.2g}.")
    if unvisited > MAX_UNVISITED:
        found.append(
            f"The ratios of posterior to proposal have a heavy tail: about {unvisited:.0%} of the "
            "mass may lie where the draws seldom go."
        )
    return tuple(found)


def of_tail(tail: Tail) -> Symptoms:
    if tail.shape > MAX_SHAPE and tail.mass > MAX_STICKY:
        return (
            f"The ratios of posterior to proposal have a heavy tail (Pareto k = {tail.shape:.2f}): "
            f"{tail.mass:.0%} of the mass, or more, lies where the draws seldom go.",
        )
    return ()


def of_scans(names: str) -> Symptoms:
    """Of the variables whose scans were cut short."""
    return (
        f"The likelihood has more peaks along {names} than could be scanned, so the highest may be "
        "missed. Narrowing that prior helps most, such as by leaving out the shortest periods.",
    )


def of_necks(names: str) -> Symptoms:
    """Of the noises whose funnels could not be opened."""
    return (
        f"The model can match its data exactly, so {names} may be near zero, where the draws "
        "cannot follow. Give it a prior that stays away from zero, or integrate the states out.",
    )


def of_summits(names: str) -> Symptoms:
    """Of the locals that were integrated out around one summit."""
    return (
        f"{SUMMITS} {names}, and only one was sampled. Break the "
        "symmetry with a constraint on signs or order, or give them a prior with lighter tails.",
    )


def after_more_draws(old: Symptoms, new: Symptoms) -> Symptoms:
    """More draws cure a lack of draws, and nothing else."""
    lasting = tuple(text for text in old if not text.startswith((UNMIXED, IMPRECISE)))
    return lasting or new


def several_summits(found: Symptoms) -> bool:
    return any(text.startswith(SUMMITS) for text in found)


def hide_mass(found: Symptoms) -> bool:
    """Whether some mass may be unseen, of which no standard error can know."""
    return any(IMPRECISE not in text and UNMIXED not in text for text in found)


def explain(modes: Modes, log_z: float) -> bool:
    """Whether the modes found hold the posterior's mass, so that tempering need not have."""
    return len(modes) > 0 and log_sum_exp(modes.log_masses) > log_z - EXPLAINED


def of_levels(levels: Sequence[dict[str, float]], least: float) -> Symptoms:
    """Levels between the prior and the posterior, each of which should be worth `least` draws."""
    stuck = [level for level in levels if level["beta"] > 0 and level["ess"] < least]
    if not stuck:
        return ()
    worst = min(stuck, key=lambda level: level["ess"])
    return (
        f"{len(stuck)} of the levels did not mix, so modes may have been lost: the one at "
        f"β = {worst['beta']:.3g} is worth about {worst['ess']:.0f} draws.",
    )


def of_estimates(log_z: float, product: float, product_se: float, explained: bool) -> Symptoms:
    """The bridged log evidence against the product of the levels' mean weights.

    A product that is too high means that the levels once held mass that the draws lack. One that
    is too low means that they lagged behind a change of phase, which the mode search may explain.
    """
    gap, noise = log_z - product, SIGMAS * product_se
    if gap < -noise - SLACK_PRODUCT or (gap > LAG + noise and not explained):
        cause = (
            "mass was lost on the way" if gap < 0 else "mass turned up late, and more may be missed"
        )
        return (
            f"The two estimates of the log evidence cannot be reconciled ({log_z:.2f} from the "
            f"draws, {product:.2f} from the levels): {cause}.",
        )
    return ()


def floor_of(chains: Sequence[Chain]) -> float:
    """The log evidence that these attempts have shown to be there, whatever else they got wrong.

    A run that misses mass gives too little, and only chance gives too much. The levels' product is
    nearly unbiased, so it is e^k times too large at most once in e^k runs.
    """
    floors = [chain.floor for chain in chains]
    for chain in (chain for chain in chains if chain.draws):
        assert chain.draws is not None
        floors.append(chain.draws.log_z - SIGMAS * chain.draws.log_z_se)
        floors.append(chain.total("log_mean_weight") - SIGMAS)
    return float(np.nanmax(floors))


def of_chain(chain: Chain) -> Symptoms:
    """Its own, and whether a retry has lost what an earlier attempt had found."""
    draws = chain.draws
    if draws is None or not draws.log_z + SIGMAS * draws.log_z_se + SLACK_FLOOR < chain.floor:
        return chain.symptoms
    lost = (
        f"An earlier attempt showed a log evidence of at least {chain.floor:.2f}, and this one "
        f"has {draws.log_z:.2f}: it has lost a mode."
    )
    return (lost, *chain.symptoms)


def of_search(modes: Modes) -> Symptoms:
    """By Good and Turing, the share of climbs that were alone on their mode is what is unseen."""
    hits = modes.hits[modes.weighty]
    if (hits == 1).sum() > max(UNSEEN * hits.sum(), 2):
        return (f"The search was still finding new modes when it stopped at {len(hits)}.",)
    return ()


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


def between(chains: Sequence[Chain]) -> Symptoms:
    """Finished chains that disagree by more than their own errors allow."""
    draws = [chain.draws for chain in chains if chain.draws is not None]
    if len(draws) < 2:
        return ()
    found = []
    log_z = np.array([each.log_z for each in draws])
    errors = np.hypot([each.log_z_se for each in draws], SLACK_LOG_Z)
    if (np.abs(log_z - log_z[:, None]) > (SIGMAS - 1) * np.hypot(errors, errors[:, None])).any():
        found.append(
            f"The chains disagree on the log evidence, from {log_z.min():.2f} to {log_z.max():.2f}."
        )
    rng, symmetries = np.random.default_rng(0), [each.symmetries for each in chains]
    x = np.array([each.x[spaced(len(each.x), USUAL_DRAWS)] for each in draws])
    domain = Domain.fitted(symmetries[0], x[0])  # each chain has sampled a copy of its own
    x = np.array([domain.fold(shuffled(*each, rng)) for each in zip(symmetries, x, strict=True)])
    features = rank_features(x[:, spaced(x.shape[1], RANKED)][:, :, spaced(x.shape[2], MAX_DENSE)])
    offsets = np.abs(features.mean(1) - features.mean((0, 1))) / (features.std((0, 1)) + 1e-300)
    sizes = np.minimum([chain.statistics[-1]["ess"] for chain in chains], features.shape[1])
    if (offsets.max(1) > np.maximum(SIGMAS / np.sqrt(sizes), SLACK_MEAN)).any():
        found.append(
            f"The chains disagree on the posterior, by up to {offsets.max():.2f} standard "
            "deviations: they have found different modes, or weigh them differently."
        )
    elif (alone := _unshared(x)) >= max(UNSHARED * x.shape[1], MIN_UNSHARED):
        found.append(
            f"The chains disagree on the posterior: {alone / x.shape[1]:.0%} of one's draws lie "
            "where another has none."
        )
    return tuple(found)
