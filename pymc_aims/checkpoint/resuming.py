"""Bring a checkpoint's chains up to date with this release, so that a call can go on from them."""

from dataclasses import replace

from pymc_aims.checkpoint import migrations, recognition
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.checkpoint.progress import AuxiliaryOutputs, Probes, Progress
from pymc_aims.core.particles import Points
from pymc_aims.core.state import Chain
from pymc_aims.parallel.verification import ROUNDING
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import Prior
from pymc_aims.utils.arrays import Array

# Two estimates of a prior's log mass agree within this many standard errors of one estimate.
MASS_SIGMAS = 6


def renormalised(chain: Chain, prior: Prior, stored_log_mass: float) -> Chain:
    """Correct a chain's evidence if the stored mass of the prior was wrong beyond its error."""
    gain = prior.log_mass - stored_log_mass
    if chain.draws is None or abs(gain) <= max(MASS_SIGMAS * prior.log_mass_se, ROUNDING):
        return chain
    return replace(chain, draws=chain.draws._replace(log_z=chain.draws.log_z - gain))


def _split_anew(progress: Progress, target: ModelTarget, gain: float) -> Progress:
    """The same posterior densities, as this release divides them, for a prior of more log mass."""

    def resplit(x: Array, log_prior: Array, log_like: Array) -> tuple[Array, Array]:
        new = target.log_prior(x) if len(x) else log_prior
        return new, log_like + log_prior - gain - new

    chain, (x, seeds, *densities) = progress.chain, progress.probes
    if (particles := chain.particles) is not None:
        old = particles.points
        points = Points.of(old.x, *resplit(old.x, old.log_prior, old.log_like))
        chain = replace(chain, particles=replace(particles, points=points))
    chain = renormalised(chain, target.prior, target.prior.log_mass - gain)
    return replace(progress, chain=chain, probes=Probes(x, seeds, *resplit(x, *densities)))


def resume(
    store: Checkpoint, target: ModelTarget, budget: int | None
) -> tuple[list[Progress], int]:
    """The saved chains, and the evaluations that it took to recognise their model."""
    spent, same_split = recognition.check_model(store, target, budget)
    saved, gain = store.saved, target.prior.log_mass - store.header["prior_log_mass"]
    if store.holds_emulators and store.header["version"] <= migrations.LAST_VERSION:
        # The exact sampler starts afresh beside a surrogate of format 2, whose fit is kept.
        blanks = [Chain(each.chain.seed, spent=each.billed().evaluations) for each in saved]
        saved = [Progress(k, chain, emulated=saved[k].emulated) for k, chain in enumerate(blanks)]
    if not same_split:
        saved = [_split_anew(each, target, gain) for each in saved]
    if store.header.get("by_products", []) != list(target.likelihood.auxiliary_outputs):
        saved = [replace(each, auxiliary_outputs=AuxiliaryOutputs.none()) for each in saved]
    return saved, spent
