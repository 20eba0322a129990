"""Evaluate the posterior for an audit, within the runs of a black box that the audit may make."""

from dataclasses import dataclass

import numpy as np

from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, or_impossible


@dataclass
class AuditedDensity:
    """The runs of a black box that the audit is `allowed`, and those that it has made."""

    target: ModelTarget
    allowed: float
    runs: int = 0

    def affordable(self, wanted: int) -> int:
        black_box = self.target.likelihood.black_box
        return int(min(wanted, self.allowed - self.runs)) if black_box else wanted

    def charge(self, count: int) -> None:
        self.runs += count * self.target.likelihood.black_box

    def log_posterior(self, x: Array) -> Array:
        """Our own, of a likelihood that is not random. A NaN stays one."""
        logps = self.target.log_prior(x)
        if (alive := logps > -np.inf).any():
            self.charge(int(alive.sum()))
            logps[alive] += self.target.log_likelihood(x[alive], None)
        return np.where(np.isnan(logps), np.nan, or_impossible(logps))
