"""Check whether the search for modes has found all of the posterior's mass."""

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import log_sum_exp

EXPLAINED = 1.0  # log of the share of the evidence that the modes must hold to explain a lag
UNSEEN = 0.05  # chance that one more climb finds one more major mode


def modes_hold_mass(modes: Modes, log_z: float) -> bool:
    """Whether the modes found hold the posterior's mass, so that tempering need not have."""
    return len(modes) > 0 and log_sum_exp(modes.log_masses) > log_z - EXPLAINED


def check_search(modes: Modes) -> Diagnostics:
    """By Good and Turing, the share of climbs that were alone on their mode is what is unseen."""
    hits = modes.hits[modes.major]
    if (alone := (hits == 1).sum()) > (most := max(UNSEEN * hits.sum(), 2)):
        return (Diagnostic(Kind.UNFINISHED_SEARCH, alone, most, (len(hits),)),)
    return ()
