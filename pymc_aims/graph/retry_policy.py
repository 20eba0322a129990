"""The rules for running a solver again after it has raised an exception or returned a NaN.

Normally `SolverOp` retries each point at once, with `RetryPolicy.run`. A user's `budget` limits the
number of runs, and may be so small that the solver has to be *emulated*: replaced by a Gaussian
process that is fitted to its runs. Every run is then counted and saved, so `emulation/solving.py`
takes over the retries, and makes as many as `RetryPolicy.retry_limits` allows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_aims.utils.arrays import Array

# The default of `pymc_aims.solver`. Emulation also uses it for other kinds of black box.
DEFAULT_RETRIES = 2
# Failures count as permanent once this many points have failed again when retried, provided that no
# retry has succeeded.
CONFIRMED_FAILURES = 2
# A failure that was predicted with a probability below this is unexpected.
UNEXPECTED_PROBABILITY = 0.05


@dataclass(frozen=True)
class RetryPolicy:
    """How often a failed run is tried again, and what follows an exception at the last try.

    If the policy `rejects`, that exception gives the point NaN outputs. Otherwise it is raised
    to the user.
    """

    retries: int = 0
    rejects: bool = False

    @property
    def handles_failures(self) -> bool:
        """Whether the policy retries or rejects failed runs."""
        return bool(self.retries or self.rejects)

    def run(self, solve: Callable[[], Array], check: Callable[[Array], Array], tries: int) -> Array:
        """Call `solve` until its output has no NaN, at most `tries` times. Return the last output.

        Each output goes through `check`. An exception from `check` is a mistake in the solver's
        code, and is never retried or rejected.
        """
        for tries_left in reversed(range(tries)):
            try:
                output = solve()
            except Exception:
                if not (tries_left or self.rejects):
                    raise
                output = np.full(1, np.nan)
            output = check(output)
            if not np.isnan(output).any():
                break
        return output

    def is_fatal(self, raised: Array) -> Array:
        """Return a mask of the points that `raised` an exception which must reach the user."""
        return raised & (not self.rejects)

    def retry_limits(
        self, confirmed: int, cured: int, probabilities: Array, raised: Array
    ) -> Array:
        """Return the number of retries that each failed point is worth during emulation.

        So far `confirmed` points have failed again when retried, and `cured` points have succeeded.
        `probabilities` are the points' chances of failure, as predicted from earlier runs, and
        `raised` marks the points that raised an exception.

        An unexpected failure gets every retry, and a predicted failure gets one. Once failures
        count as permanent, an unexpected failure gets one retry, and a predicted failure none. An
        exception that would reach the user always gets every retry.
        """
        once = min(self.retries, 1)
        if not cured and confirmed >= CONFIRMED_FAILURES:
            unexpected, predicted = once, 0
        else:
            unexpected, predicted = self.retries, once
        limits = np.where(probabilities < UNEXPECTED_PROBABILITY, unexpected, predicted)
        return np.where(self.is_fatal(raised), self.retries, limits)
