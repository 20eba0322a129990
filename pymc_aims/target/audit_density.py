"""Evaluate the posterior for the checks that end a run, and count the runs of a black box."""

from dataclasses import dataclass

import numpy as np

from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, finite_or_neg_inf


@dataclass
class AuditedDensity:
    """A target's log posterior, with a count of the black box's `runs` and the number `allowed`.

    Callers keep within the limit by asking `affordable` first. A likelihood without a black box is
    not counted or limited.
    """

    target: ModelTarget
    allowed: float
    runs: int = 0

    def affordable(self, wanted: int) -> int:
        """Return how many of the `wanted` evaluations the limit has room for."""
        black_box = self.target.likelihood.black_box
        return int(min(wanted, self.allowed - self.runs)) if black_box else wanted

    def charge(self, count: int) -> None:
        """Count `count` evaluations, if they run a black box."""
        if self.target.likelihood.black_box:
            self.runs += count

    def log_posterior(self, x: Array) -> Array:
        """Return the sampler's unnormalised log posterior (n,), in which a NaN stays NaN.

        The likelihood must not be random.
        """
        logps = self.target.log_prior(x)
        in_support = logps > -np.inf
        if in_support.any():
            self.charge(int(in_support.sum()))
            logps[in_support] += self.target.log_likelihood(x[in_support], None)
        return np.where(np.isnan(logps), np.nan, finite_or_neg_inf(logps))
