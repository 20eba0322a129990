"""The rules for running a solver again after it has raised an exception or returned a NaN.

Without a budget, `SolverOp` retries each point at once, with `RetryPolicy.run`. Under a budget
every run is counted and saved, so `emulation/solving.py` switches that off. It retries whole
batches itself, as often as `RetryPolicy.retry_limits` allows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_aims.utils.arrays import Array

# The default of `pymc_aims.solver`. Under a budget it also applies to every other black box.
DEFAULT_RETRIES = 2
# Once this many failures have repeated, and no retry has succeeded, failures count as permanent.
CONFIRMED_FAILURES = 2
# A failure that was predicted with a probability below this is unexpected.
UNEXPECTED_PROBABILITY = 0.05


@dataclass(frozen=True)
class RetryPolicy:
    """How often a failed run is tried again, and what follows an exception at the last try.

    If the policy `rejects`, that exception gives the point NaN outputs. Otherwise it ends the call.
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
        """Return a mask of the points whose failure ends the call, given which points raised."""
        return raised & (not self.rejects)

    def retry_limits(
        self, confirmed: int, cured: int, probabilities: Array, raised: Array
    ) -> Array:
        """Return the number of retries that each failed point is worth under a budget.

        So far `confirmed` failures have repeated, and `cured` ones have not. `probabilities` are
        the points' predicted probabilities of failure. An unexpected failure gets every retry, and
        a predicted failure gets one. Once failures count as permanent, they get one and none. An
        exception that would end the call always gets every retry.
        """
        once = min(self.retries, 1)
        if not cured and confirmed >= CONFIRMED_FAILURES:
            unexpected, predicted = once, 0
        else:
            unexpected, predicted = self.retries, once
        limits = np.where(probabilities < UNEXPECTED_PROBABILITY, unexpected, predicted)
        return np.where(self.is_fatal(raised), self.retries, limits)
