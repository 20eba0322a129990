"""Link functions for the outputs that a model needs to be positive, or to be probabilities.

A regression on the outputs themselves predicts negative rates where the true ones are small. The
likelihood is then zero, and that part of the posterior is lost. So a positive output is emulated on
the log scale, and a probability on the logit scale.

The runs alone cannot tell which outputs are bounded: a safety margin may be positive at every run
so far, and negative where it matters. The likelihood is therefore also evaluated with outputs
beyond the bound, to see whether it accepts them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_aims.utils.arrays import Array

# Returns the log likelihoods (n,) that a few good runs would have with the given outputs (n, m).
LogLikelihood = Callable[[Array], Array]

# Each test for a bound costs evaluations of the model, so outputs are tested in at most this many
# groups.
MAX_BOUND_TESTS = 24
# An offset is added to an output before its logarithm is taken. These offsets are tried, as shares
# of the largest output. The largest offset that the likelihood does not notice is used, which keeps
# a solver's rounding errors near zero out of the logarithm.
OFFSETS = 10.0 ** -np.arange(3, 16)
# A change of the log likelihood below this is smaller than the error at which learning ends.
HARMLESS_CHANGE = 0.01
# The posterior's tails reach past the good runs, so a predicted output may fall to this share of
# its smallest value at those runs.
TAIL_FACTOR = 1e-3
# Sums that agree to this relative error are constant. It allows for single precision.
SUM_TOLERANCE = 1e-6


class Links(NamedTuple):
    """Maps each of m outputs y to log(y + `lower`) − log(1 − y + `upper`).

    An offset is NaN where the output lacks that bound. With neither bound, y is left as it is.
    """

    lower: Array  # (m,)
    upper: Array  # (m,)
    limits: Array  # (2, m): the least and the greatest prediction
    groups: Array  # (m,): a label shared by outputs whose sum is constant, or −1 for no group
    totals: Array  # (m,): that sum

    def forward(self, y: Array) -> Array:
        """Return the outputs (n, m) on the scale of the regression."""
        with np.errstate(invalid="ignore"):
            low, high = np.log(y.clip(0) + self.lower), np.log((1 - y).clip(0) + self.upper)
        return np.where(np.isnan(self.lower), y, np.where(np.isnan(self.upper), low, low - high))

    def inverse(self, values: Array) -> Array:
        """Return the outputs (n, m) that values of the regression stand for."""
        y, unit = values.copy(), ~np.isnan(self.upper)
        positive = ~np.isnan(self.lower) & ~unit
        y[:, positive] = np.exp(values[:, positive].clip(max=700)) - self.lower[positive]
        width = (1 + self.lower + self.upper)[unit]
        y[:, unit] = expit(values[:, unit]) * width - self.lower[unit]
        return _with_sums(y.clip(*self.limits), self.groups, self.totals)

    def resolution(self, y: Array) -> Array:
        """Return the change (m,) on the link scale if the median of `y` moves by its offset.

        Smaller changes do not matter to the likelihood, and should not be magnified by scaling.
        """
        middle = np.median(y, axis=0)
        near_zero = self.lower / (middle + self.lower)
        return np.nan_to_num(np.fmax(near_zero, self.upper / (1 - middle + self.upper)))


def _with_sums(y: Array, groups: Array, totals: Array) -> Array:
    """Rescale each group of outputs to its total."""
    if len(columns := np.flatnonzero(groups >= 0)):
        sums = np.zeros((groups.max() + 1, len(y)))
        np.add.at(sums, groups[columns], y[:, columns].T)
        y = y.copy()
        y[:, columns] *= totals[columns] / sums[groups[columns]].T.clip(1e-300)
    return y


def _constant_sums(y: Array, shapes: Sequence[tuple[int, ...]]) -> tuple[Array, Array]:
    """Find the non-negative output arrays whose sum along an axis is the same at every run.

    Return the fields `groups` and `totals` of `Links`.
    """
    groups, totals, start = np.full(y.shape[1], -1), np.zeros(y.shape[1]), 0
    for shape in shapes:
        columns = slice(start, start + math.prod(shape))
        start = columns.stop
        array = y[:, columns].reshape(len(y), *shape)
        for axis in range(len(shape), 0, -1):
            sums = array.sum(axis, keepdims=True)
            constant = (np.ptp(sums, axis=0) < SUM_TOLERANCE * sums[0]).all()
            if shape[axis - 1] > 1 and constant and (array >= 0).all():
                numbers = groups.max() + 1 + np.arange(sums[0].size).reshape(sums[0].shape)
                groups[columns] = np.broadcast_to(numbers, shape).ravel()
                totals[columns] = np.broadcast_to(sums[0], shape).ravel()
                break
    return groups, totals


def _needs_bound(good: Array, candidates: Array, bound: float, log_like: LogLikelihood) -> Array:
    """Return a mask (m,) of the `candidates` that the likelihood restricts by `bound`, 0 or 1.

    That is so if a value beyond the bound has zero likelihood, or is treated as the bound itself.
    """

    def with_values(columns: Array, values: Array | float) -> Array:
        altered = good.copy()
        altered[:, columns] = values
        return log_like(altered)

    bounded, columns = np.zeros(len(candidates), bool), np.flatnonzero(candidates)
    for group in (
        np.array_split(columns, min(len(columns), MAX_BOUND_TESTS)) if len(columns) else ()
    ):
        beyond = with_values(group, 2.0 if bound else -1 - good[:, group].max())
        if (beyond == -np.inf).all():
            # If a small change within the bound also has zero likelihood, the outputs must satisfy
            # an equality, which a link would break. They then get no link.
            bounded[group] = (
                with_values(group, good[:, group] * (1 - TAIL_FACTOR)) > -np.inf
            ).any()
        else:
            bounded[group] = np.array_equal(beyond, with_values(group, bound))
    return bounded


def _offsets(distances: Array, log_like: Callable[[Array], Array]) -> Array:
    """Return the link offsets (k,) for outputs whose `distances` (n, k) from a bound are given.

    An output that reaches the bound exactly has a kink there, which a logarithm would turn into a
    very steep drop. Its offset is so large that the link is nearly linear.
    """
    base, offsets = log_like(distances), distances.max(initial=0) * OFFSETS
    harmless = (
        e for e in offsets if np.median(np.abs(log_like(distances + e) - base)) < HARMLESS_CHANGE
    )
    least = np.where(distances.min(0) > 0, TAIL_FACTOR * distances.min(0), distances.max(0))
    return np.maximum(least, next(harmless, 0.0)).clip(1e-300)


def choose_links(
    y: Array, good: Array, shapes: Sequence[tuple[int, ...]], log_like: LogLikelihood
) -> Links | None:
    """Choose links for the outputs `y` of all runs that worked. Return None if none is needed.

    `good` are the outputs of some runs that fit the data, at which `log_like` is evaluated.
    """
    with np.errstate(invalid="ignore"):
        candidates = (y >= 0).all(0) & (np.ptp(y, axis=0) > 0) & np.isfinite(y).all(0)
        groups, totals = _constant_sums(y, shapes)
    positive = _needs_bound(good, candidates & (groups < 0), 0.0, log_like)
    is_probability = _needs_bound(good, positive & (y <= 1).all(0), 1.0, log_like)
    if (has_constant_sum := groups >= 0).any():
        negative = log_like(np.where(has_constant_sum, -1 - good, good))
        positive |= has_constant_sum & (negative == -np.inf).all()
    if not positive.any():
        return None
    groups[~positive] = -1

    def log_like_with(columns: Array, values: Array) -> Array:
        altered = good.copy()
        altered[:, columns] = values
        altered[:, is_probability] = altered[:, is_probability].clip(0, 1)
        return log_like(_with_sums(altered, groups, totals))

    lower, upper = np.full((2, y.shape[1]), np.nan)
    lower[positive] = _offsets(
        good[:, positive], lambda distances: log_like_with(positive, distances)
    )
    if is_probability.any():
        upper[is_probability] = _offsets(
            1 - good[:, is_probability],
            lambda distances: log_like_with(is_probability, 1 - distances),
        )
    least = np.where(positive, TAIL_FACTOR * good.min(0), -np.inf)
    greatest = np.where(is_probability, 1 - TAIL_FACTOR * (1 - good.max(0)), np.inf)
    return Links(lower, upper, np.array([least, greatest]), groups, totals)
