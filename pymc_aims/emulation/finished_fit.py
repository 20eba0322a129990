"""The record in which a checkpoint keeps a finished fit on emulators."""

from typing import NamedTuple

from pymc_aims.checkpoint.progress import Probes
from pymc_aims.core.diagnostics import Diagnostics
from pymc_aims.core.state import Chain
from pymc_aims.emulation.validation import Validation


class EmulatedFit(NamedTuple):
    """The finished chains of a call that drew on emulators, and the outcome of its checks."""

    chains: tuple[Chain, ...]
    budget: int  # A call with a larger budget trains further. Any other returns these chains.
    probes: Probes  # A later call recognises the model by its densities at these runs.
    validation: Validation
    failed_audits: Diagnostics = ()
