"""Adapt a checkpoint's chains to this release, so that a call can continue them."""

from dataclasses import replace

from pymc_aims.checkpoint import migrations, recognition
from pymc_aims.checkpoint.file import Checkpoint
from pymc_aims.checkpoint.progress import AuxiliaryOutputs, Probes, Progress
from pymc_aims.core.particles import Points
from pymc_aims.core.state import Chain
from pymc_aims.parallel.verification import ROUNDING_TOLERANCE
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior import Prior
from pymc_aims.utils.arrays import Array

# The stored log mass of a prior is accepted within this many standard errors of the current one.
MASS_SIGMAS = 6


def with_corrected_evidence(chain: Chain, prior: Prior, stored_log_mass: float) -> Chain:
    """Return the chain, with its evidence corrected if the prior was normalised wrongly.

    The stored log mass of the prior counts as wrong if it differs from the current estimate by more
    than Monte Carlo error and rounding can explain.
    """
    log_mass_change = prior.log_mass - stored_log_mass
    if chain.draws is None or abs(log_mass_change) <= max(
        MASS_SIGMAS * prior.log_mass_se, ROUNDING_TOLERANCE
    ):
        return chain
    return replace(chain, draws=chain.draws._replace(log_z=chain.draws.log_z - log_mass_change))


def _with_current_prior(
    progress: Progress, target: ModelTarget, log_mass_change: float
) -> Progress:
    """Return the progress, with its densities split into prior and likelihood as in `target`.

    The unnormalised posterior density of each point stays the same. `log_mass_change` is the
    prior's current log mass minus its stored log mass.
    """

    def resplit(x: Array, log_prior: Array, log_like: Array) -> tuple[Array, Array]:
        new = target.log_prior(x) if len(x) else log_prior
        return new, log_like + log_prior - log_mass_change - new

    chain = progress.chain
    x, seeds, *densities = progress.probes
    if (particles := chain.particles) is not None:
        old = particles.points
        points = Points.of(old.x, *resplit(old.x, old.log_prior, old.log_like))
        chain = replace(chain, particles=replace(particles, points=points))
    chain = with_corrected_evidence(chain, target.prior, target.prior.log_mass - log_mass_change)
    return replace(progress, chain=chain, probes=Probes(x, seeds, *resplit(x, *densities)))


def resume(
    store: Checkpoint, target: ModelTarget, budget: int | None
) -> tuple[list[Progress], int]:
    """Check that the checkpoint belongs to `target`, and prepare its chains to be continued.

    Return the chains, and the number of likelihood evaluations that the check took.
    """
    spent, same_split = recognition.check_model(store, target, budget)
    saved, log_mass_change = store.saved, target.prior.log_mass - store.header["prior_log_mass"]
    if store.holds_emulators and store.header["version"] <= migrations.LAST_VERSION:
        # These chains were drawn on emulators, so the exact sampler cannot continue them, and they
        # start afresh. Keep the count of evaluations, and any finished result in `emulated`.
        empty_chains = [
            Chain(each.chain.seed, earlier_evaluations=each.with_pending_evaluations().evaluations)
            for each in saved
        ]
        saved = [
            Progress(k, chain, emulated=saved[k].emulated) for k, chain in enumerate(empty_chains)
        ]
    if not same_split:
        saved = [_with_current_prior(each, target, log_mass_change) for each in saved]
    if store.header.get("by_products", []) != list(target.likelihood.auxiliary_outputs):
        saved = [replace(each, auxiliary_outputs=AuxiliaryOutputs.none()) for each in saved]
    return saved, spent
