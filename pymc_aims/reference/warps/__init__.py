"""Invertible maps that straighten a density before a mixture is fitted to it.

Each kind mends one departure from a normal shape, and is added only where it gains more mean
log density than its parameters would gain on noise.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_aims.base.arrays import Array
from pymc_aims.reference.sample import Sample, Standardised
from pymc_aims.reference.warps.bend import fit_bend
from pymc_aims.reference.warps.margin import fit_lattice, fit_margins
from pymc_aims.reference.warps.shear import fit_shear
from pymc_aims.reference.warps.stretch import fit_stretch

MAX_DEPTH = 8  # of a stack
MIN_GAIN = 0.04  # in mean log density; a warp slows each candidate by more than a lesser gain saves
DOUBLING_DIM = 40  # at which that cost has doubled
MIN_POINTS, MIN_POINTS_PER_DIM = 20, 3  # with fewer, the regressions behind every gain are noise


class Warp(Protocol):
    """A bijection from x to z, on arrays of shape (n, dim)."""

    @property
    def parameters(self) -> float:
        """The number fitted, beyond those of a linear map."""

    def forward(self, x: Array) -> tuple[Array, Array]:
        """z, and log |dz/dx|."""

    def inverse(self, z: Array) -> Array:
        """x."""

    def pullback(self, x: Array, gradient: Array) -> Array:
        """From the gradient of a log density of x, that of the log density of z."""


def fit_warps(sample: Sample, lattice: Array, first: Sequence[Warp] = ()) -> tuple[Warp, ...]:
    """Stack the `first` warps, those that integers call for, and then others greedily."""
    warps = list(first)
    for warp in warps:
        sample = sample.moved(warp.forward(sample.x)[0])
    if lattice.any():
        warps.append(fit_lattice(sample, np.flatnonzero(lattice)))
        sample = sample.moved(warps[-1].forward(sample.x)[0])
    if sample.size < MIN_POINTS + MIN_POINTS_PER_DIM * len(lattice):
        return tuple(warps)
    standard, least = Standardised.of(sample), MIN_GAIN * (1 + len(lattice) / DOUBLING_DIM)
    fitters = [fit_shear, fit_bend, fit_stretch]
    for depth in range(MAX_DEPTH if len(lattice) > 1 else 0):
        trials = {fit: fit(sample, standard) for fit in fitters}
        found = {fit: trial for fit, trial in trials.items() if trial and trial[0] > least}
        if not found:
            break
        if depth and fit_bend not in found and fit_bend in fitters:
            fitters.remove(fit_bend)  # it is the dearest to try
        warps.append(max(found.values(), key=lambda trial: trial[0])[1])
        sample = sample.moved(warps[-1].forward(sample.x)[0])
        standard = Standardised.of(sample)
    margins = fit_margins(sample, standard)
    return tuple(warps if margins is None else [*warps, margins])
