"""Invertible maps that straighten a density before a mixture is fitted to it.

Each kind mends one departure from a normal shape, and is added only where it gains more mean
log density than its parameters would gain on noise.
"""

from typing import Protocol

import numpy as np

from pymc_aims.arrays import Array
from pymc_aims.reference.sample import Sample, Standardised
from pymc_aims.reference.warps.margin import fit_lattice, fit_margins
from pymc_aims.reference.warps.pooling import Hierarchy, fit_pooling
from pymc_aims.reference.warps.shear import fit_shear
from pymc_aims.reference.warps.stretch import fit_stretch

MAX_DEPTH = 8  # shears and stretches in a stack
MIN_POINTS_PER_DIM = 3  # with fewer, the regressions behind every gain are noise


class Warp(Protocol):
    """A bijection from x to z, on arrays of shape (n, dim)."""

    @property
    def parameters(self) -> float:
        """The number fitted, beyond those of a linear map."""

    def forward(self, x: Array) -> tuple[Array, Array]:
        """z, and log |dz/dx|."""

    def inverse(self, z: Array) -> Array:
        """x."""

    def pull(self, x: Array, gradient: Array) -> Array:
        """From the gradient of a log density of x, that of the log density of z."""


class Structure(Protocol):
    """What is known of a target before any point is seen."""

    @property
    def lattice(self) -> Array:
        """Marks the coordinates that stand for integers."""

    @property
    def hierarchy(self) -> Hierarchy | None: ...


def fit_warps(sample: Sample, structure: Structure) -> tuple[Warp, ...]:
    """Stack the warps that the structure calls for, and then others greedily."""
    warps: list[Warp] = []
    lattice = structure.lattice
    if structure.hierarchy is not None:
        warps.append(fit_pooling(sample, structure.hierarchy))
        sample = sample.moved(warps[-1].forward(sample.x)[0])
    if lattice.any():
        warps.append(fit_lattice(sample, np.flatnonzero(lattice)))
        sample = sample.moved(warps[-1].forward(sample.x)[0])
    if sample.size < 20 + MIN_POINTS_PER_DIM * len(lattice):
        return tuple(warps)
    standard = Standardised.of(sample)
    for _ in range(MAX_DEPTH if len(lattice) > 1 else 0):
        trials = [fit(sample, standard) for fit in (fit_shear, fit_stretch)]
        found = [trial for trial in trials if trial is not None]
        if not found:
            break
        warps.append(max(found, key=lambda trial: trial[0])[1])
        sample = sample.moved(warps[-1].forward(sample.x)[0])
        standard = Standardised.of(sample)
    margins = fit_margins(sample, standard)
    return tuple(warps if margins is None else [*warps, margins])
