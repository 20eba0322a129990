"""Fit a level's reference: choose its parts, and their shares."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.core.particles import Particles
from pymc_aims.core.path import CountedPath
from pymc_aims.modes.jumps import JumpedDensity
from pymc_aims.proposals.blocks import ProductDensity, fit_product
from pymc_aims.proposals.components import one_component, restructured
from pymc_aims.proposals.density import FittedDensity
from pymc_aims.proposals.em import with_best_tails
from pymc_aims.proposals.far_tails import far_points
from pymc_aims.proposals.fitting import Fitted, fit_density, misfit
from pymc_aims.proposals.independent import IndependenceProposal, Part
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.proposals.repair import repair
from pymc_aims.samplers.context import Context
from pymc_aims.samplers.state import Adaptation
from pymc_aims.utils.arrays import normalised

# The least share of the path's start, which bounds π/ν if the likelihood is bounded: the condition
# of the paper's Theorem 2. It is the larger where the two overlap, as it then wastes little.
START_FLOORS = (0.02, 0.4)
# The least shares of the other parts, which keep proposing what the anchors may have lost.
MODES_FLOOR = 0.05
FITTED_FLOOR = 0.1  # of each density fitted to the anchors
DEFENSIVE_FLOOR = 0.15  # of a hotter level's density, at β = 1
FAR_SHARE = 0.15  # The density of the far tails gets this share, whatever their mass.
FACTORED = 2.0  # misfit of independent blocks, under which a joint mixture is not worth refining
BALANCING = 15  # iterations of the shares


def _balanced(
    proposal: IndependenceProposal, anchors: Particles, beta: float
) -> IndependenceProposal:
    """The shares are halfway between those that best explain the anchors and those of best ESS.

    The second kind favours whatever covers the tails, but rests on the few worst anchors. No part
    gets less than its floor.
    """
    weights, terms = anchors.weights, proposal.log_terms(anchors.points)
    # A fit flatters the points that it was fitted to.
    terms -= np.array([*(part.parameters for part in proposal.parts), 0])[:, None] / anchors.size
    *_, closest, start = terms
    overlap = weights @ np.exp(np.minimum(start - closest, 0))
    of_start = np.clip(overlap / 2, *START_FLOORS) * proposal.path.exact_start
    floors, top = np.array([*(part.floor for part in proposal.parts), of_start]), terms.max(0)
    densities = np.exp(terms - top)
    risks = normalised(np.log(weights) + anchors.points.log_target(beta) - top)
    likely = safe = (floors > 0) / (floors > 0).sum()
    for _ in range(BALANCING):
        likely = likely * (densities @ (weights / (likely @ densities + 1e-100)))
        safe = safe * np.sqrt(densities @ (risks / (safe @ densities + 1e-100) ** 2))
        likely, safe = likely / likely.sum(), safe / safe.sum()
    shares = np.maximum(np.nan_to_num(likely + safe) / 2, floors)
    return replace(proposal, shares=shares / shares.sum())


def _fit(
    context: Context, anchors: Particles, normals: Mixture | None, product: ProductDensity | None
) -> Fitted:
    """Fit a mixture and its bijectors. The modes' `normals` suggest one grouping of the anchors."""
    sample, log_target = anchors.sample, anchors.points.log_target(context.beta)
    plain, transformed = [anchors.labels.plain], anchors.labels.transformed
    if product is None and normals is not None and len(normals) > 1:
        plain.append(normals.labels(sample.x))
    bijectors = context.funnels.bijectors(sample, anchors.points.log_like)
    rough = product and misfit(sample, log_target, product.log_density(sample.x)) < FACTORED
    discrete = context.path.target.discrete
    return fit_density(
        sample, log_target, discrete, bijectors, plain, transformed, context.rng, bool(rough)
    )


def _jumped_parts(context: Context, anchors: Particles) -> list[Part]:
    """Fit one density to the anchors of all modes together, and copy it to each mode by the jumps.

    A minor mode has too few anchors for a fit of its own, and blocks with several modes each have
    too many combinations.
    """
    if context.beta < 1 or not (jumps := context.state.mode_jumps):
        return []
    points = anchors.points
    jumped = JumpedDensity.for_points(jumps, points.x, anchors.weights)
    x, log_factors = jumped.gathered(points.x)
    gathered = replace(points, x=x, log_prior=points.log_prior - log_factors)
    fit = _fit(context, Particles.of(gathered, anchors.log_weights, anchors.size), None, None)
    densities = filter(None, [fit.defensive, fit.density])
    return [Part(jumped.around(density), FITTED_FLOOR, fit.parameters) for density in densities]


def _blended(context: Context, anchors: Particles) -> IndependenceProposal:
    """With equal shares."""
    normals = context.state.modes.folded(context.domain).at(context.beta)
    product = fit_product(anchors.sample, context.path.target.discrete, context.rng)
    fit = _fit(context, anchors, normals, product)
    parts = [*context.defensive_parts, *_jumped_parts(context, anchors)]
    if product is not None:
        parts.append(Part(product, FITTED_FLOOR, product.parameters))
    if normals is not None:
        parts.append(Part(FittedDensity(normals), MODES_FLOOR))
    densities = filter(None, [fit.defensive, fit.density])
    parts += [Part(density, FITTED_FLOOR, fit.parameters) for density in densities]
    shares = np.full(len(parts) + 1, 1 / (len(parts) + 1))
    return IndependenceProposal(context.path, tuple(parts), shares, context.domain, fit, product)


def hotter_proposal(context: Context) -> tuple[Part, ...]:
    """At β = 1, return the density of a hotter level, as a defensive part of the proposal."""
    if context.beta < 1 or (hotter := context.state.hotter) is None:
        return ()
    own = Context.of(context.state, hotter.beta, 1.0, context.gradient, context.path, context.rng)
    anchors = context.domain.fold_particles(hotter.particles)
    proposal = _blended(replace(own, domain=context.domain), anchors)
    assert proposal.fit is not None
    return (Part(proposal.product or proposal.fit.density, DEFENSIVE_FLOOR),)


def probes_of(context: Context, anchors: Particles) -> Particles:
    """The points that test a reference. At β = 1 a hotter level adds more in the tails."""
    if context.beta < 1 or (hotter := context.state.hotter) is None:
        return anchors
    cooled = context.domain.fold_particles(hotter.particles.reweighted(1 - hotter.beta))
    return Particles.pooled([anchors, cooled])


def fit_proposal(context: Context, anchors: Particles) -> IndependenceProposal:
    """The reference for the level that the anchors represent, in the context's domain."""
    beta, few = context.beta, anchors.thinned(context.rng)
    proposal = _balanced(_blended(context, few), few, beta)
    if context.path.target.random:  # a large ratio is then a lucky simulation
        return proposal
    probes = probes_of(context, anchors if beta == 1 else few)
    if beta == 1 and (far := far_points(probes)) is not None:
        sample = far.thinned(context.rng).sample
        fit = with_best_tails(sample, restructured(sample, one_component(sample), context.rng))
        proposal = proposal.with_part(Part(FittedDensity(fit.mixture), FAR_SHARE))
    added = repair(proposal, probes, beta, context.rng)
    return proposal if added is None else proposal.with_part(Part(added, FITTED_FLOOR))


def proposal_for(anchors: Particles, path: CountedPath, rng: Generator) -> IndependenceProposal:
    """One for the posterior from its anchors alone, at no evaluations."""
    return fit_proposal(Context.of(Adaptation(), 1.0, 1.0, False, path, rng), anchors)
