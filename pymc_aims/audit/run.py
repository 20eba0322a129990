"""All of the checks, on the finished chains of one call."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.audit.densities import check_densities
from pymc_aims.audit.propriety import check_propriety
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.core.diagnostics import Diagnostics
from pymc_aims.parallel.verification import Expected
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.symmetry.audit import COSTLY_IMAGES
from pymc_aims.target.audit_density import AuditedDensity
from pymc_aims.target.model_target import ModelTarget

RUNS = Expected.LAST + COSTLY_IMAGES  # of a black box, which a limit on evaluations sets aside


class Audit(NamedTuple):
    diagnostics: Diagnostics = ()
    runs: int = 0  # of a black box


def audit(
    progress: Sequence[Progress],
    reduction: ReducedModel,
    target: ModelTarget,
    allowed: float,
    foreign: bool,
) -> Audit:
    """A black box is run no more often than `allowed`. `foreign` workers import it themselves."""
    chains, account = [each.chain for each in progress], AuditedDensity(target, allowed)
    draws = np.vstack([chain.draws.x for chain in chains if chain.draws])
    rng = np.random.default_rng(chains[0].seed)
    with np.errstate(all="ignore"):
        diagnostics = (
            reduction.audit(chains, draws, account, rng)
            or check_densities(progress, reduction, account, foreign, rng)
            or check_propriety(draws, account)
        )
    return Audit(diagnostics, account.runs)
