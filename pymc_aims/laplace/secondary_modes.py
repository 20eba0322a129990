"""Look for other modes of the latent variables, at fixed hyperparameters.

A normal approximation covers one mode, so another mode with real weight makes the results
unreliable. A concave log density has no other mode, and is not searched.

The *main mode* is the one that Newton's method reaches from the marginal's own start. An *optimum*
is where it converges from another start, which may be the main mode again.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.laplace.marginal import Marginal
from pymc_aims.laplace.newton import NormalApproximation
from pymc_aims.modes.multistart import DEFAULT_STARTS
from pymc_aims.modes.rays import RAY_DISTANCES
from pymc_aims.utils.arrays import Array

# `start_at_highest_mode` searches before the annealing. `has_secondary_modes` searches again at
# β = 1, with this many starts from the prior.
RECHECK_STARTS = 12
# A latent variable differs between two modes if it moves by more standard deviations than this.
MIN_SEPARATION = 0.5
# A mode's log mass is Laplace's estimate of the log integral over that mode. If it is this far
# below another mode's, the mode is too light to change the posterior's spread.
NEGLIGIBLE_LOG_MASS = 10.0
# The number of points on each line out from the mode. The last is some thousands of prior standard
# deviations away.
N_RAY_POINTS = 20
# Fractions of the way from an optimum to the main mode. The density at the first, which is the
# optimum itself, is compared with the density at the others to detect a valley.
VALLEY_FRACTIONS = np.array([0, 0.1, 0.5])


def _far_starts(marginal: Marginal, main: NormalApproximation) -> list[Array]:
    """Return up to two starts (1, k) that lie beyond a valley, one on each side of the main mode.

    All latent variables move outwards together. Each is then placed at the farthest distance at
    which its own partial derivative points outwards, or is left at the mode if there is none.
    """
    laplace, basis = marginal.laplace, marginal.structure.jacobian.basis
    means = main.points[:, marginal.columns]
    coefficients = main.jacobian_values.basis_coefficients
    distances = RAY_DISTANCES[:N_RAY_POINTS] * np.median(marginal.structure.scale[marginal.columns])
    starts = []
    for sign in (1, -1):
        ray = means + basis.multiply(coefficients, np.outer(sign * distances, np.ones(means.size)))
        u = laplace.logp_and_predictors(main.precomputed, ray)[1]
        rising = sign * laplace.basis_grads(main, u) > 0
        if rising.any():
            farthest = sign * distances[::-1][rising[::-1].argmax(0)] * rising.any(0)
            starts.append(means + basis.multiply(coefficients, farthest[None]))
    return starts


def _find_optima(
    marginal: Marginal, main: NormalApproximation, n_starts: int, rng: Generator
) -> tuple[Array, Array]:
    """Run Newton's method from `n_starts` prior draws, and from far out.

    Return the latent values (n, k) and the log masses (n,) of the runs that converged.
    """
    prior_draws = marginal.path.target.draw_prior(n_starts, rng)[:, marginal.columns]
    starts = np.vstack([prior_draws, *_far_starts(marginal, main)])
    points = marginal.full_points(main.points[:, marginal.hyperparameter_columns], starts)
    # A run must not stop early just because its density is still far below the best known value.
    laplace = replace(marginal.laplace, best_log_marginal=-np.inf)
    optima, log_masses = [], []
    for rows in marginal.batches(len(points)):
        approximation, result = laplace.approximate(points[rows])
        optima.append(approximation.points[:, marginal.columns][result.converged])
        log_masses.append(approximation.log_marginals[result.converged])
    return np.concatenate(optima), np.concatenate(log_masses)


def _any_secondary_mode(
    marginal: Marginal, hyperparameters: Array, optima: Array, log_masses: Array
) -> bool:
    """Return whether any of the `optima` (n, k) is a separate mode that may have real weight."""
    main, result = marginal.at(hyperparameters[None])
    means = main.points[:, marginal.columns]
    n_moved = (np.abs(optima - means) > MIN_SEPARATION * result.widths[:, : means.size]).sum(1)
    # The variables may have changed mode independently, and then a mode in which only one of them
    # moves is much heavier. So the allowed loss of mass grows with the number that moved.
    heavy = log_masses > main.log_marginals - NEGLIGIBLE_LOG_MASS * n_moved
    optima = optima[(n_moved > 0) & heavy]
    if not len(optima):
        return False
    # Newton's method may also stall on a plateau, but then no valley separates it from the mode.
    segments = optima + VALLEY_FRACTIONS[:, None, None] * (means - optima)
    at_optima, *between = (
        marginal.laplace.logp_and_predictors(main.precomputed, x)[0] for x in segments
    )
    return bool((np.minimum(*between) < at_optima).any())


def has_secondary_modes(marginal: Marginal, hyperparameters: Array, rng: Generator) -> bool:
    """Return whether another mode may have real weight, at the `hyperparameters` (g,)."""
    if marginal.structure.hessian.concave:
        return False
    main = marginal.at(hyperparameters[None])[0]
    optima, log_masses = _find_optima(marginal, main, RECHECK_STARTS, rng)
    return _any_secondary_mode(marginal, hyperparameters, optima, log_masses)


def start_at_highest_mode(
    marginal: Marginal, hyperparameters: Array, rng: Generator
) -> tuple[Marginal, bool]:
    """Search for modes at the `hyperparameters` (g,), and switch to one that is much heavier.

    Return the marginal that starts at the chosen mode, and whether secondary modes remain.
    """
    if marginal.structure.hessian.concave:
        return marginal, False
    main = marginal.at(hyperparameters[None])[0]
    optima, log_masses = _find_optima(marginal, main, DEFAULT_STARTS, rng)
    if (log_masses > main.log_marginals + NEGLIGIBLE_LOG_MASS).any():
        starts = marginal.starts._replace(latents=optima[log_masses.argmax()], guess=None)
        marginal = replace(marginal, starts=starts)
    return marginal, _any_secondary_mode(marginal, hyperparameters, optima, log_masses)
