"""Assemble a level's proposal ν, by choosing its parts and their shares.

`fit_proposal` is the entry point. ν mixes a density that is fitted to the anchors, the modes'
normal approximations, the start of the path, and whichever further parts the level needs.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.jumps import JumpedDensity
from pymc_aims.proposals.blocks import ProductDensity, fit_product
from pymc_aims.proposals.components import fit_one_component, merge_and_split
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.em import fit_degrees_of_freedom
from pymc_aims.proposals.far_tails import far_points
from pymc_aims.proposals.fitting import DensityFit, fit_density, misfit
from pymc_aims.proposals.independent import IndependenceProposal, ProposalPart
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.proposals.repair import fit_neglected_regions
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.state import Adaptation
from pymc_aims.utils.arrays import normalised_weights

# A part's floor is its minimum share of ν. The floor of the path's start lies in this range. It
# bounds π/ν if the likelihood is bounded, which is the condition of the paper's Theorem 2. It is
# larger where the start overlaps the level, since few of the start's draws are then wasted.
START_FLOOR_RANGE = (0.02, 0.4)
# The other parts' floors keep them proposing regions that the anchors may have lost.
MODES_FLOOR = 0.05  # For the modes' normal approximations.
FITTED_FLOOR = 0.1  # For each density that is fitted to the anchors.
DEFENSIVE_FLOOR = 0.15  # For the density of the hotter level, at β = 1.
# The density of the far tails gets this share, whatever their mass.
FAR_TAILS_SHARE = 0.15
# The joint mixture is not worth refining if a product of independent blocks has a smaller misfit
# than this. The misfit is the variance of log(π / density) over the anchors.
GOOD_PRODUCT_MISFIT = 2.0
# The shares are optimised by this many fixed-point iterations.
SHARE_ITERATIONS = 15


def _with_optimised_shares(
    proposal: IndependenceProposal, anchors: Particles, beta: float
) -> IndependenceProposal:
    """Return the proposal with the shares of its parts fitted to the anchors.

    The shares are the average of two solutions. One maximises the anchors' likelihood, by EM. The
    other maximises the effective size of the candidates. That favours the parts that cover the
    tails, but depends on the few anchors with the largest ratios. Each share is then raised to its
    part's floor.
    """
    weights, terms = anchors.weights, proposal.log_terms(anchors.points)
    # A density is too high at the points that it was fitted to, so its parameters are penalised.
    terms -= np.array([*(part.parameters for part in proposal.parts), 0])[:, None] / anchors.ess
    *_, fitted, start = terms
    overlap = weights @ np.exp(np.minimum(start - fitted, 0))
    # A floor of zero leaves the start out, as it must be if its draws do not follow its density.
    start_floor = np.clip(overlap / 2, *START_FLOOR_RANGE) * proposal.path.exact_start
    floors = np.array([*(part.min_share for part in proposal.parts), start_floor])
    top = terms.max(0)
    densities = np.exp(terms - top)
    ratio_weights = normalised_weights(np.log(weights) + anchors.points.log_target(beta) - top)
    em_shares = ess_shares = (floors > 0) / (floors > 0).sum()
    for _ in range(SHARE_ITERATIONS):
        em_shares = em_shares * (densities @ (weights / (em_shares @ densities + 1e-100)))
        ess_shares = ess_shares * np.sqrt(
            densities @ (ratio_weights / (ess_shares @ densities + 1e-100) ** 2)
        )
        em_shares, ess_shares = em_shares / em_shares.sum(), ess_shares / ess_shares.sum()
    shares = np.maximum(np.nan_to_num(em_shares + ess_shares) / 2, floors)
    return replace(proposal, shares=shares / shares.sum())


def _fit_mixture(
    context: Context, anchors: Particles, normals: Mixture | None, product: ProductDensity | None
) -> DensityFit:
    """Fit a mixture and its bijectors to the anchors.

    The modes' normal approximations, `normals`, suggest one initial grouping of the anchors. The
    fit is only rough if the `product` of independent blocks already fits well.
    """
    sample, log_target = anchors.sample, anchors.points.log_target(context.beta)
    # The initial groupings, for the fits without bijectors (`plain`) and with them (`transformed`).
    plain, transformed = [anchors.labels.plain], anchors.labels.transformed
    if product is None and normals is not None and len(normals) > 1:
        plain.append(normals.labels(sample.x))
    bijectors = context.funnels.bijectors(sample, anchors.points.log_like)
    product_suffices = (
        product and misfit(sample, log_target, product.log_density(sample.x)) < GOOD_PRODUCT_MISFIT
    )
    discrete = context.path.target.discrete
    return fit_density(
        sample,
        log_target,
        discrete,
        bijectors,
        plain,
        transformed,
        context.rng,
        bool(product_suffices),
    )


def _jumped_parts(context: Context, anchors: Particles) -> list[ProposalPart]:
    """Fit one density to the anchors of all modes together, and copy it to each mode by the jumps.

    A minor mode has too few anchors for a fit of its own, and if many blocks have several modes,
    there are too many combinations to fit one by one.
    """
    if context.beta < 1 or not (jumps := context.state.mode_jumps):
        return []
    points = anchors.points
    jumped = JumpedDensity.from_points(jumps, points.x, anchors.weights)
    # Map every anchor to one reference mode. `log_factors` corrects its density for the Jacobian
    # and for the probability of the mode that it came from.
    x, log_factors = jumped.to_first_modes(points.x)
    gathered = replace(points, x=x, log_prior=points.log_prior - log_factors)
    fit = _fit_mixture(
        context, Particles.of(gathered, anchors.log_weights, anchors.ess), None, None
    )
    densities = filter(None, [fit.defensive, fit.density])
    return [
        ProposalPart(jumped.with_inner(density), FITTED_FLOOR, fit.parameters)
        for density in densities
    ]


def _fit_parts(context: Context, anchors: Particles) -> IndependenceProposal:
    """Return a proposal with equal shares, whose last part is the density fitted to the anchors."""
    normals = context.state.modes.folded(context.domain).mixture_at(context.beta)
    product = fit_product(anchors.sample, context.path.target.discrete, context.rng)
    fit = _fit_mixture(context, anchors, normals, product)
    parts = [*context.defensive_parts, *_jumped_parts(context, anchors)]
    if product is not None:
        parts.append(ProposalPart(product, FITTED_FLOOR, product.parameters))
    if normals is not None:
        parts.append(ProposalPart(FittedDensity(normals), MODES_FLOOR))
    # `fit.defensive` is an optional wider density. It is unrelated to the hotter level.
    densities = filter(None, [fit.defensive, fit.density])
    parts += [ProposalPart(density, FITTED_FLOOR, fit.parameters) for density in densities]
    shares = np.full(len(parts) + 1, 1 / (len(parts) + 1))
    return IndependenceProposal(context.path, tuple(parts), shares, context.domain, fit, product)


def fit_defensive_parts(context: Context) -> tuple[ProposalPart, ...]:
    """At β = 1, return the density of a hotter level, as a defensive part of the proposal."""
    if context.beta < 1 or (hotter := context.state.hotter) is None:
        return ()
    hotter_context = Context.of(
        context.state, hotter.beta, 1.0, context.gradient, context.path, context.rng
    )
    anchors = context.domain.fold_particles(hotter.particles)
    proposal = _fit_parts(replace(hotter_context, domain=context.domain), anchors)
    assert proposal.fit is not None
    return (ProposalPart(proposal.product or proposal.fit.density, DEFENSIVE_FLOOR),)


def with_hotter_points(context: Context, anchors: Particles) -> Particles:
    """Return the points on which a proposal is tested for regions that it neglects.

    They are the anchors. At β = 1 the reweighted points of the hotter level are added, since more
    of them lie in the tails.
    """
    if context.beta < 1 or (hotter := context.state.hotter) is None:
        return anchors
    reweighted = context.domain.fold_particles(hotter.particles.reweighted(1 - hotter.beta))
    return Particles.pooled([anchors, reweighted])


def fit_proposal(context: Context, anchors: Particles) -> IndependenceProposal:
    """Return the proposal for the level that the anchors represent, in the context's domain.

    After the main fit, parts are added for the far tails at β = 1, and for any points whose
    importance ratios are outliers. No likelihood is evaluated.
    """
    beta = context.beta
    thinned = anchors.thinned(context.rng)
    proposal = _with_optimised_shares(_fit_parts(context, thinned), thinned, beta)
    if context.path.target.random:
        # A large ratio then shows a lucky simulation, and not a neglected region.
        return proposal
    test_points = with_hotter_points(context, anchors if beta == 1 else thinned)
    if beta == 1 and (far := far_points(test_points)) is not None:
        sample = far.thinned(context.rng).sample
        fit = fit_degrees_of_freedom(
            sample, merge_and_split(sample, fit_one_component(sample), context.rng)
        )
        proposal = proposal.with_part(ProposalPart(FittedDensity(fit.mixture), FAR_TAILS_SHARE))
    added = fit_neglected_regions(proposal, test_points, beta, context.rng)
    return proposal if added is None else proposal.with_part(ProposalPart(added, FITTED_FLOOR))


def fit_posterior_proposal(
    anchors: Particles, path: CountedPath, rng: Generator
) -> IndependenceProposal:
    """Return a proposal that is fitted to posterior points alone, with no known modes."""
    return fit_proposal(Context.of(Adaptation(), 1.0, 1.0, False, path, rng), anchors)
