"""Count an event among draws that may be correlated, and test other estimates against the count."""

from typing import NamedTuple

import arviz as az
import numpy as np
from scipy.special import betainc

from pymc_aims.utils.arrays import Array

# A count rules out a probability under which it would arise less often than this.
SIGNIFICANCE = 1e-4
# Another estimate is given the benefit of this many of its own standard errors.
ALLOWANCE = 3.0


class Count(NamedTuple):
    """The share of the draws that are in an event, and their effective number."""

    probability: float
    size: float

    @classmethod
    def of(cls, inside: Array) -> "Count":
        """`inside` says for each draw, in the order of their chains, whether it is in the event."""
        size = float(len(inside))
        if 0 < inside.sum() < size:
            size = np.fmin(float(az.ess(inside[None].astype(float), method="mean")), size)
        return cls(float(inside.mean()), float(size))

    @property
    def se(self) -> float:
        """The standard error, which is at least that of a single draw."""
        variance = max(self.probability * (1 - self.probability), 1 / self.size)
        return float(np.sqrt(variance / self.size))

    def is_above(self, probability: float, se: float) -> bool:
        """Return whether too many draws are in the event for it to have this probability."""
        hits, upper = self.probability * self.size, np.clip(probability + ALLOWANCE * se, 0, 1)
        return hits > 0 and betainc(hits, self.size - hits + 1, upper) < SIGNIFICANCE

    def is_below(self, probability: float, se: float) -> bool:
        """Return whether too few draws are in the event for it to have this probability."""
        return Count(1 - self.probability, self.size).is_above(1 - probability, se)
