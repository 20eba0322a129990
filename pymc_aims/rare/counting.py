"""Count an event among draws that may be correlated, and test other estimates against the count."""

from typing import NamedTuple

import arviz as az
import numpy as np
from scipy.special import betainc

from pymc_aims.utils.arrays import Array

# The significance level of the one-sided binomial test by which a count rejects an estimate.
SIGNIFICANCE = 1e-4
# Before that test, the estimate is moved towards the count by this many of its standard errors.
ALLOWED_STANDARD_ERRORS = 3.0


class Count(NamedTuple):
    """The share of the draws that are inside an event, and the effective number of draws."""

    probability: float
    ess: float

    @classmethod
    def of(cls, inside: Array) -> "Count":
        """Count the draws that `inside` (n,) marks. The draws are in the order of their chains."""
        ess = float(len(inside))
        if inside.any() and not inside.all():
            ess = np.fmin(float(az.ess(inside[None].astype(float), method="mean")), ess)
        return cls(float(inside.mean()), float(ess))

    @property
    def se(self) -> float:
        """The binomial standard error. It is at least 1 / `ess`, even if no draw is inside."""
        variance = max(self.probability * (1 - self.probability), 1 / self.ess)
        return float(np.sqrt(variance / self.ess))

    def is_above(self, probability: float, se: float) -> bool:
        """Return whether significantly more draws are inside than `probability` ± `se` implies."""
        n_inside = self.probability * self.ess
        upper = np.clip(probability + ALLOWED_STANDARD_ERRORS * se, 0, 1)
        # The incomplete beta function is the binomial upper tail, and allows fractional counts.
        return n_inside > 0 and betainc(n_inside, self.ess - n_inside + 1, upper) < SIGNIFICANCE

    def is_below(self, probability: float, se: float) -> bool:
        """Return whether significantly fewer draws are inside than `probability` ± `se` implies."""
        return Count(1 - self.probability, self.ess).is_above(1 - probability, se)
