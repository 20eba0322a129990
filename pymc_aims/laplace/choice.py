"""Decide whether a target's locals are to be integrated out, and which."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.hints import LatentVariables
from pymc_aims.core.path import CountedPath
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.laplace.marginal import Marginal, Starts
from pymc_aims.laplace.secondary_modes import at_highest_mode
from pymc_aims.laplace.stages import SKEW_HYPERPARAMETERS, scatter, skewed
from pymc_aims.laplace.structure import Structure
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.utils.arrays import Array

BASE_DF = 4.0
MAX_HYPERPARAMETERS = 100  # they are annealed with no gradient
NECK = 12  # globals in one layer of a hierarchy, from which its neck is too narrow without one
JITTER = 0.1  # of a spread, up to one: how far apart the trials are
ROUNDS, ELITE = 5, 3  # of a rough search for the globals' mode; the points that set its next scales
SMOOTH_FROM = 1.0  # scatter from which smoothing is tried
SMOOTHER = 0.7  # share of the scatter that smoothing must get under, to be worth its steps
MAX_SCATTER = 3.0  # of the log ratio to the approximation, where there is another way
QUICK = 3e-4  # seconds for a step of Newton's method, under which it is always worth trying
# Above that, the evaluations of a gradient that it may cost for each dimension. The alternative
# takes far more of them where the locals' width depends on the globals.
PER_DIM, PER_DIM_IN_FUNNEL = 0.1, 1.0


class Trial(NamedTuple):
    marginal: Marginal
    scatter: float  # of the log ratio of the posterior to the approximation
    secondary_modes: bool  # whether the locals have several modes


def base_of(marginal: Marginal) -> Mixture:
    """The density from which the globals are annealed. It stands in for their prior."""
    centre, spread = marginal.structure.centre, marginal.structure.spread
    whitening = np.diag(1 / spread[marginal.hyperparameters])
    return Mixture(np.ones(1), centre[None, marginal.hyperparameters], whitening[None], BASE_DF)


def _towards_mode(marginal: Marginal, point: Array, rng: Generator) -> Array:
    """A whole point whose globals are nearer their mode. The search needs no smoothness."""
    own, point = marginal.hyperparameters, point.copy()
    scales = np.minimum(marginal.structure.spread[own], 2.0)
    for _ in range(ROUNDS * bool(len(own))):
        trials = point[own] + scales * rng.standard_normal((SKEW_HYPERPARAMETERS, len(own)))
        trials[0] = point[own]
        log_masses = marginal.log_density(trials)
        point[own], best = trials[log_masses.argmax()], np.argsort(-log_masses)[:ELITE]
        scales = np.sqrt((scales**2 + ((trials[best] - trials[0]) ** 2).mean(0)) / 2)
    return point


def _tried(marginal: Marginal, point: Array, rng: Generator) -> Trial:
    """Near the globals of a whole `point`."""
    own = marginal.hyperparameters
    scales = JITTER * np.minimum(marginal.structure.spread[own], 1)
    trials = point[own] + scales * rng.standard_normal((SKEW_HYPERPARAMETERS, len(own)))
    marginal, secondary_modes = at_highest_mode(marginal, point[own], rng)
    marginal = marginal.visit(point[None, own], rng).marginal
    marginal, _, arrived = marginal.visit(trials, rng)
    ratios = skewed(marginal, trials, rng)[1]
    if not np.isfinite(ratios).any():
        raise UnsuitedError("the density is zero in the middle of the prior")
    return Trial(marginal, scatter(ratios) if arrived > 1 / 2 else np.inf, secondary_modes)


def _best(structure: Structure, path: CountedPath, known: Array | None, rng: Generator) -> Trial:
    """With or without smoothing, as judged where the posterior's mass is."""
    columns, given = structure.latent.columns, known is not None and len(known) > 0
    point = np.median(known, axis=0) if known is not None and given else structure.centre
    marginal = Marginal(structure, Starts(columns, point[columns]), path)
    if not (given or structure.quadratic):
        point = _towards_mode(
            marginal.visit(point[None, marginal.hyperparameters], rng).marginal, point, rng
        )
    plain = _tried(marginal, point, rng)
    if plain.scatter < SMOOTH_FROM or structure.quadratic:
        return plain
    starts = plain.marginal.starts._replace(smoothing=True, top=-np.inf)
    smooth = _tried(replace(plain.marginal, starts=starts), point, rng)
    return smooth if smooth.scatter < SMOOTHER * plain.scatter else plain


def _affordable(structure: Structure, path: CountedPath) -> bool:
    """Against annealing all the variables together."""
    dim, scaled = path.target.dim, len(structure.jacobian.moves) or path.target.hints.layers
    if len(structure.latent.columns) == dim or structure.quadratic:
        return True
    allowed = (PER_DIM_IN_FUNNEL if scaled else PER_DIM) * dim * structure.evaluating
    return structure.approximating < max(allowed, QUICK)


def _choices(latents: LatentVariables, dim: int) -> Sequence[Array]:
    """Only the first under which the locals' log density is concave, if there is one.

    Where some locals scale the others, their joint mode is far from their mass, by more the freer
    the scales are. The approximation then misjudges the globals, which no trial near them shows.
    """
    for columns in latents.choices:
        with suppress(UnsuitedError):
            if (
                dim - len(columns) <= MAX_HYPERPARAMETERS
                and latents.structure(columns).curvature.concave
            ):
                return [columns]
    return latents.choices


def _leaves_a_neck(columns: Array, path: CountedPath) -> bool:
    layers = path.target.hints.layers
    return any(len(np.setdiff1d(each.columns, columns)) >= NECK for each in layers)


def set_up(path: CountedPath, needed: bool, known: Array | None, rng: Generator) -> Marginal:
    """`known` (n, dim) are draws near the posterior, if there are any.

    Unless it is `needed`, it is refused where that would be slow or unsafe.
    """
    latents, dim, trials = path.target.hints.latents, path.target.dim, list[Trial]()
    reason = "none is a large real array"
    for columns in _choices(latents, dim) if latents else ():
        assert latents is not None
        try:
            if dim - len(columns) > MAX_HYPERPARAMETERS:
                raise UnsuitedError(f"{dim - len(columns):,} of them are in small variables")
            structure = latents.structure(columns)
            if needed or (_affordable(structure, path) and not _leaves_a_neck(columns, path)):
                trials.append(trial := _best(structure, path, known, rng))
                if trial.scatter < MAX_SCATTER and not trial.secondary_modes:
                    return trial.marginal
        except UnsuitedError as error:
            reason = f"{error} (in {path.target.hints.describe(columns)})"
    if not (needed and trials):
        raise UnsuitedError(reason)
    return min(trials, key=lambda trial: (trial.secondary_modes, trial.scatter)).marginal
