"""The record that every estimator of a probability returns, and the error that they aim for."""

from typing import NamedTuple

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics

# The standard error that the estimators aim for, as a share of the probability. The size of the
# final sample grows with the inverse square of this value.
TARGET_RELATIVE_ERROR = 0.05
# An estimate whose relative standard error is larger than this gives a warning.
MAX_RELATIVE_ERROR = 0.2


class Estimate(NamedTuple):
    """An estimated probability, its standard error, and the checks that it failed."""

    probability: float
    se: float
    diagnostics: Diagnostics = ()

    def with_diagnostic(self, diagnostic: Diagnostic) -> "Estimate":
        """Return this estimate with one more failed check."""
        return self._replace(diagnostics=(*self.diagnostics, diagnostic))

    def is_within(self, relative_error: float) -> bool:
        """Return whether the estimate is positive and has at most this relative standard error."""
        return self.probability > 0 and self.se <= relative_error * self.probability
