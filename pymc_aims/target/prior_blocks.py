"""Blocks of variables that are drawn together, and prior draws that combine them with the rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.hints import Layer
from pymc_aims.model.density import LogDensity
from pymc_aims.model.forward import ForwardSampler
from pymc_aims.utils.arrays import Array


class NormalisedBlock(Protocol):
    """A density with an estimate of its log mass, and a way to draw from it."""

    @property
    def log_mass(self) -> float: ...

    @property
    def log_mass_se(self) -> float: ...

    def draw(self, n: int, rng: Generator) -> Array: ...


# A function like `prior_mass.normalise_density`. It takes a log density, approximate draws that may
# hold NaN, the mask of the integers, and the layers of a hierarchical prior.
Normaliser = Callable[[LogDensity, Array, Array, Sequence[Layer]], NormalisedBlock]


class PriorBlock(NamedTuple):
    """The mask of some variables that are drawn together, and their normalised density."""

    columns: Array
    normalised: NormalisedBlock


def draw_in_stages(
    density: LogDensity,
    blocks: Sequence[PriorBlock],
    forward: ForwardSampler,
    n: int,
    rng: Generator,
) -> Array:
    """Draw the density's columns: pseudo-priors first, then blocks, and then the rest forwards."""
    full = np.tile(density.context, (n, 1))
    pseudo_prior = density.pseudo_prior
    pseudo_prior.draw_into(full, rng)
    for block in blocks:
        full[:, block.columns] = block.normalised.draw(n, rng)
    full[:, forward.columns] = forward(full, rng)
    # Integers get uniform noise within their unit cell. Pseudo-prior draws are continuous already.
    full = np.where(pseudo_prior.columns, full, density.layout.dequantise(full, rng))
    return np.ascontiguousarray(full[:, density.columns])
