"""Find the funnels of a level's prior, and the warps that open them.

A funnel is where some coordinates' width depends on others, as that of effects does on their scale.
Its neck holds few points, so no fit can learn it. It is read from the prior's own density, which
costs no evaluations of the likelihood.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_aims.core.path import CountedPath
from pymc_aims.core.sample import WeightedSample
from pymc_aims.core.target import Layer
from pymc_aims.laplace import pseudo_observations
from pymc_aims.laplace.funnel_bijector import Funnel, FunnelBijector
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.newton import Laplace
from pymc_aims.proposals.bijectors import Bijector
from pymc_aims.proposals.bijectors.rotation import fit_turn
from pymc_aims.utils.arrays import Array, systematic

TRIAL = 16  # points on which a funnel is looked for
FAINT = 0.2  # sd of the locals' log volume, under which a prior makes no funnel
MAX_SECONDS = 2e-4  # of one factorisation, which every candidate needs
WILD = 1e6  # a standardised value this large shows a prior that no normal describes
LOOSE = 0.2  # sd of a log noise from which it may be free to vanish


def loose_noises(path: CountedPath, x: Array) -> Array:
    """Those that the posterior draws `x` leave free to vanish, where no warp could follow them."""
    noises = path.target.hints.noises
    return noises[x[:, noises].std(0) > LOOSE]


def _with_latents_of(point: Array, columns: Array, x: Array) -> Array:
    x = x.copy()
    x[:, columns] = point[columns]
    return x


def funnel_of(layer: Layer, trial: Array) -> Funnel | None:
    """None unless the layer's volume varies among the `trial` points."""
    try:
        structure = layer.structure()
    except UnsuitedError:
        return None
    if structure.precision.seconds > MAX_SECONDS:
        return None
    start = partial(_with_latents_of, np.median(trial, axis=0), layer.columns)
    laplace, latent = Laplace(structure, smoothing=not structure.quadratic), structure.latent

    def logp(x: Array) -> Array:
        return laplace.logps(latent.given(x), x[:, layer.columns])[0]

    # PyMC's centre follows the parents, but for some families it is far from the mass.
    follows = laplace.smoothing and np.median(logp(layer.centred(trial)) - logp(start(trial))) > -1
    funnel = Funnel(laplace, layer.parents, layer.centred if follows else start)
    return funnel if np.nanstd(funnel(trial)[0].log_volumes) > FAINT else None


def _completed(funnel: Funnel, sample: WeightedSample, log_like: Array) -> FunnelBijector | None:
    """With the observations under which the sample is most likely. None if that is no fit."""
    columns, shape = funnel.columns, funnel.laplace.structure.precision.shape
    trials = [pseudo_observations.from_points(sample, columns, *funnel.pulls(sample.x))]
    if shape.size > len(columns):
        trials.append(pseudo_observations.from_values(sample, columns, log_like))
    best, best_score = None, -np.inf
    for bijector in (FunnelBijector(funnel, each) for each in trials):
        z, log_det = bijector.forward(sample.x)
        score = float(sample.weights @ (log_det - (z[:, columns] ** 2).sum(1) / 2))
        if score > best_score and np.abs(z[:, columns]).max() < WILD:
            best, best_score = bijector, score
    return best


class Funnels:
    """It holds those of one level, since every fit of the level asks for them again."""

    def __init__(self, path: CountedPath, beta: float, angles: Sequence[int] = ()) -> None:
        self.path, self.beta, self.angles = path, beta, angles
        self.found: list[Funnel] | None = None

    def forget(self) -> None:
        """The target has changed."""
        for funnel in self.found or ():
            funnel.recent = {}

    def bijectors(self, sample: WeightedSample, log_like: Array) -> tuple[Bijector, ...]:
        """Children come before their parents. `log_like` (n,) is that of the sample's points."""
        if self.found is None:
            trial = sample.x[systematic(sample.weights, TRIAL, 0.5)]
            layers = self.path.target.hints.layers if self.path.start is None else ()
            self.found = list(filter(None, (funnel_of(each, trial) for each in layers)))
        completed = [_completed(each, sample, self.beta * log_like) for each in self.found]
        return tuple(filter(None, [*completed, fit_turn(sample, self.angles)]))
