"""Choose a mixture's components, by merging and splitting them while the score improves."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pymc_aims.core.sample import WeightedSample
from pymc_aims.proposals.em import MIN_POINTS, MixtureFit, em
from pymc_aims.utils.arrays import Array, effective_size

MAX_COMPONENTS = 64
MEMBER = 0.02  # responsibility from which a point takes part in a component's trial
OVERLAP = 0.03  # of two components' responsibilities, from which merging them is tried
TRIAL_STEPS = 4  # of EM, in which a split must show its gain
PATIENCE = 3  # a split is dropped if so many more steps like its last would not be enough
SCATTERED_DIM = 4  # up to here clusters can surround each other, so that no cut in two gains
MIN_GAIN = 0.02  # in mean log density: a lesser split slows each candidate by more than it saves
SEEDS = 8  # of a cut among such clusters
SPLITTABLE = 4  # times the points that one component needs: each half must have twice as many


def one_hot(labels: Array) -> Array:
    """Responsibilities (components, n) that give each point wholly to its label."""
    return (np.unique(labels)[:, None] == labels) * 1.0


def _part(sample: WeightedSample, share: Array) -> tuple[WeightedSample, Array]:
    """The sample that a component with responsibilities `share` holds, and which points it has."""
    members = share > MEMBER * share.max()
    weights = sample.weights[members] * share[members]
    size = effective_size(weights) * sample.size / effective_size(sample.weights)
    return WeightedSample(sample.x[members], weights / weights.sum(), size), members


def one_component(part: WeightedSample) -> MixtureFit:
    return em(part, np.ones((1, len(part.x))), 1)


def merged(sample: WeightedSample, fit: MixtureFit) -> Array:
    """Responsibilities in which neighbours that one component explains as well are joined."""
    shares = fit.responsibilities
    overlap = (shares * sample.weights) @ shares.T
    overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    np.fill_diagonal(overlap, 0)
    rows, free = [], np.ones(len(shares), bool)
    for first in np.argsort(-overlap.max(1)):
        if not free[first]:
            continue
        free[first] = False
        second, row = (overlap[first] * free).argmax(), shares[first]
        if free[second] and overlap[first, second] > OVERLAP:
            both = row + shares[second]
            part, members = _part(sample, both)
            pair = shares[[first, second]][:, members] / both[members]
            if one_component(part).score >= em(part, pair, 1).score:
                free[second], row = False, both
        rows.append(row)
    return np.array(rows)


def _cuts(part: WeightedSample, whole: MixtureFit, rng: Generator) -> Iterator[Array]:
    """Labels that may split a component: by its long axis, a two-humped coordinate, or seeds."""
    (u, _, spread), weights = part.standardised(), part.weights
    yield u @ np.linalg.eigh((u.T * weights) @ u)[1][:, -1] > 0
    squares = u * u
    yield u[:, np.argmin(weights @ squares**2 - (weights @ (squares * u)) ** 2)] > 0
    seeds = SEEDS if u.shape[1] <= SCATTERED_DIM and part.size > 2 * SEEDS * MIN_POINTS else 2
    white = u @ (whole.mixture.whitenings[0] * spread).T
    centres = white[rng.choice(len(u), seeds, p=weights)]
    yield ((centres**2).sum(1) - 2 * white @ centres.T).argmin(1)


def split(sample: WeightedSample, responsibilities: Array, rng: Generator) -> Array:
    """Responsibilities in which components are split, again and again, while that pays."""
    waiting, rows = list(responsibilities), list[Array]()
    while waiting:
        share = waiting.pop()
        part, _ = _part(sample, share)
        if (
            part.size > SPLITTABLE * max(MIN_POINTS, sample.x.shape[1])
            and len(waiting) + len(rows) < MAX_COMPONENTS
        ):
            whole = one_component(part)
            trials = [em(part, one_hot(labels), 1) for labels in _cuts(part, whole, rng)]
            best = max(trials, key=lambda trial: trial.score)
            for _ in range(TRIAL_STEPS):
                last, best = best, em(part, best, 1)
                if best.score + PATIENCE * (best.score - last.score) < whole.score:
                    break
            if len(best.mixture) > 1 and best.score > whole.score + MIN_GAIN + 2 / part.size:
                waiting += list(best.mixture.responsibilities(sample.x) * share)
                continue
        rows.append(share)
    return np.array(rows)


def restructured(sample: WeightedSample, fit: MixtureFit, rng: Generator) -> MixtureFit:
    """The fit after a round of merges and splits."""
    shares = merged(sample, fit) if len(fit.mixture) > 1 else fit.responsibilities
    shares = split(sample, shares, rng)
    if len(shares) == len(fit.mixture) == 1:
        return fit
    return em(sample, shares, 2)
