"""All of the checks, on the finished chains of one call."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_aims.audit.densities import check_densities
from pymc_aims.audit.findings import Account, Finding
from pymc_aims.audit.propriety import check_propriety
from pymc_aims.checkpoint.progress import Progress
from pymc_aims.discrete.audit import check_sums
from pymc_aims.parallel.verification import Expected
from pymc_aims.run.reductions import ReducedModel
from pymc_aims.symmetry.audit import COSTLY_IMAGES, check_folds
from pymc_aims.target.model_target import ModelTarget

RUNS = Expected.LAST + COSTLY_IMAGES  # of a black box, which a limit on evaluations sets aside


class Audit(NamedTuple):
    findings: Sequence[Finding] = ()
    runs: int = 0  # of a black box


def audit(
    progress: Sequence[Progress],
    reduction: ReducedModel,
    target: ModelTarget,
    allowed: float,
    foreign: bool,
) -> Audit:
    """A black box is run no more often than `allowed`. `foreign` workers import it themselves."""
    chains, account = [each.chain for each in progress], Account(target, allowed)
    draws = np.vstack([chain.draws.x for chain in chains if chain.draws])
    rng = np.random.default_rng(chains[0].seed)
    with np.errstate(all="ignore"):
        findings = (
            check_folds(chains, reduction.shortcuts, account, rng)
            or check_sums(draws, reduction, rng)
            or check_densities(progress, reduction, account, foreign, rng)
            or check_propriety(draws, account)
        )
    return Audit(findings, account.runs)
