"""Wider densities for the reference at β = 1, which cover what its anchors may have lost.

They are fitted to a hotter level, where every minor region has more points.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.population import Population
from pymc_aims.base.arrays import Array
from pymc_aims.reference.blocks import Product, combed, fit_margins_alone
from pymc_aims.reference.components import one_component, restructured
from pymc_aims.reference.density import Density
from pymc_aims.reference.mixture import Mixture

Defence = tuple[Density | Product, ...]

MAX_DIM = 16  # beyond it, neither margins nor a fit to a few points hit anything
FAR = 3.0  # standard deviations, beyond which a normal has 3% of its variance
LONG = 0.2  # of a variance, which makes those tails long: an exponential's has a little more
HOTTER_WORTH = 0.5  # of the anchors, in a tail's fit: its points are more, and lie too far out
TAIL_DF = 5.0  # heavy, as the fit may rest on a dozen points


def widened(
    reference: Reference, hotter: Population, comb: tuple[Array, Mixture] | None, rng: Generator
) -> Defence:
    """The density of the `hotter` level's `reference`, unless that was as normal as the modes.

    Slight peaks have too few points for a component, and get a `comb`: the rugged columns and the
    known peaks, for teeth in that level's margins. The margins alone cover the unknown peaks.
    """
    if reference.product or reference.fit is None:
        return (reference.product,) if reference.product else ()
    if comb is None or reference.target.dim > MAX_DIM:
        return (reference.fit.density,)
    margins = fit_margins_alone(hotter.sample, rng)
    return reference.fit.density, margins, combed(margins, *comb)


def long_tails(anchors: Population, hotter: Population, rng: Generator) -> Defence:
    """A mixture for each side of each coordinate that owes its variance to a few far points.

    Such a tail is often a region of its own, as when a change point gives its place to the next.
    It has too little mass to earn a component in a fit of the whole, and local moves seldom enter.
    """
    if anchors.points.x.shape[1] > MAX_DIM:
        return ()
    own, mean, spread = anchors.sample.standardised()
    pool = Population.pooled([anchors, replace(hotter, size=HOTTER_WORTH * anchors.size)])
    long = anchors.weights @ (own**2 * (np.abs(own) > FAR)) > LONG
    scores, mixtures = ((pool.points.x - mean) / spread)[:, long].T, []
    for side in (*scores, *-scores):
        if (rows := side > FAR).sum() > len(mean) + 1:
            log_weights = pool.log_weights[rows] + 2 * np.log(side[rows])
            tail = Population.of(pool.points[rows], log_weights).sample
            fit = restructured(tail, one_component(tail), rng)
            mixtures.append(replace(fit.mixture, df=TAIL_DF))
    return (Density(Mixture.blend(mixtures, [1.0] * len(mixtures))),) if mixtures else ()
