"""The posterior's copies have the density of the one that was sampled, and are counted right."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.domain import shuffled
from pymc_aims.core.state import Chain
from pymc_aims.samplers.state import Adaptation
from pymc_aims.target.audit_density import AuditedDensity

IMAGES = 512  # of all chains, so that each of many copies is tried
COSTLY_IMAGES = 16  # the same for a black box
ERROR = 0.01  # of a log density, as in `densities`
RELATIVE = 1e-5  # the same as a share of a large one
FALL = 3.0  # of log density at a mode's copy: more than any error of its normal approximation
MODES_SHARE = 4  # one image in so many is of a mode, which may lie where no draw does


def _holds(chain: Chain, count: int, account: AuditedDensity, rng: Generator) -> bool:
    assert chain.particles is not None
    dim, modes = account.target.dim, Adaptation.of(chain).modes
    if not all(each.counts_right(rng.standard_normal(dim)) for each in chain.symmetries):
        return False
    if modes and len(modes := modes[modes.major].best(count // MODES_SHARE)):
        images = account.log_posterior(shuffled(chain.symmetries, modes.x, rng))
        if (modes.logps - images > FALL).any():
            return False
    points = chain.particles.resample(count - len(modes or ()), rng)
    images = account.log_posterior(shuffled(chain.symmetries, points.x, rng))
    relative = max(RELATIVE, 100 * account.target.resolution)
    same = np.isclose(images, points.log_target(1.0), relative, ERROR)
    return bool((same | (np.isnan(images) & account.target.likelihood.black_box)).all())


def check_symmetries(
    chains: Sequence[Chain], account: AuditedDensity, rng: Generator
) -> Diagnostics:
    folded = [chain for chain in chains if chain.symmetries]
    total = account.affordable(COSTLY_IMAGES if account.target.likelihood.black_box else IMAGES)
    folded = folded[: total // MODES_SHARE]
    if all(_holds(chain, total // len(folded), account, rng) for chain in folded):
        return ()
    return (Diagnostic(Kind.BROKEN_SYMMETRY),)
