"""Check whether the search for modes has found all of the posterior's mass."""

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import log_sum_exp

# The modes account for the evidence if the log of their total mass is less than this far below the
# log evidence.
MAX_LOG_MASS_DEFICIT = 1.0
# A search is unfinished if one more optimisation would find a new major mode with a higher
# probability than this.
MAX_NEW_MODE_PROBABILITY = 0.05
# However few optimisations there were, this many major modes may have been reached only once.
ALLOWED_SINGLETONS = 2


def modes_explain_evidence(modes: Modes, log_z: float) -> bool:
    """Return whether the modes found account for the log evidence `log_z`.

    If they do, the proposal covers the posterior even if the tempering lagged behind it.
    """
    return len(modes) > 0 and log_sum_exp(modes.log_masses) > log_z - MAX_LOG_MASS_DEFICIT


def check_search(modes: Modes) -> Diagnostics:
    """Return a diagnostic if further optimisations would probably find more major modes.

    The Good-Turing estimate of the probability that the next optimisation finds a new mode is the
    share of the optimisations so far that were the only ones to reach their mode.
    """
    hits = modes.hits[modes.major]
    singletons = (hits == 1).sum()
    allowed = max(MAX_NEW_MODE_PROBABILITY * hits.sum(), ALLOWED_SINGLETONS)
    if singletons > allowed:
        return (Diagnostic(Kind.UNFINISHED_SEARCH, singletons, allowed, (len(hits),)),)
    return ()
