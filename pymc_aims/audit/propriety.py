"""Check that a posterior with an improper prior has finite mass.

The density may level off far from the mode, at a value so low that no chain goes there. Such a
plateau still has infinite mass. So the density is evaluated along rays that lead away from a draw.
Distances are measured in posterior scales, which are robust standard deviations of the draws.
"""

import numpy as np

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.target.audit_density import AuditedDensity
from pymc_aims.utils.arrays import Array, evenly_spaced_indices, robust_scale

# A ray starts this many posterior scales from the draw, or at a tenth of the distance to its end
# if that is nearer.
RAY_START = 10.0
# The density is evaluated at this many geometrically spaced points of a ray.
POINTS_PER_RAY = 12
# Of the points at which the log density is finite, only this many of the farthest are judged.
TAIL_POINTS = 3
# The tail counts as decaying if log(density * distance) falls by this much between at least one
# pair of neighbours among the `TAIL_POINTS`.
MIN_LOG_MASS_DROP = 0.1
# At most this many coordinates of each variable get a ray of their own.
MAX_COLUMNS = 24
# This smaller limit applies if the likelihood calls a black box.
MAX_BLACK_BOX_COLUMNS = 2
# A black box is tried at most this many posterior scales away. Farther out it may never return.
MAX_BLACK_BOX_DISTANCE = 1000.0


def _has_infinite_tail(
    base: Array, direction: Array, nearest: float, farthest: float, density: AuditedDensity
) -> bool:
    """Return whether the mass fails to decay along the ray from `base` (dim,) in `direction`.

    The answer is False if the ray cannot be afforded or evaluated.
    """
    if density.affordable(POINTS_PER_RAY) < POINTS_PER_RAY:
        return False
    distances = np.geomspace(nearest, farthest, POINTS_PER_RAY)
    try:
        logps = density.log_posterior(base + distances[:, None] * direction)
    # The model need not be defined so far from the posterior.
    except (RuntimeError, ValueError):
        return False
    # The mass per unit of log distance is density times distance. It must fall to be integrable.
    log_masses = (logps + np.log(distances))[np.isfinite(logps)][-TAIL_POINTS:]
    return len(log_masses) == TAIL_POINTS and bool((np.diff(log_masses) > -MIN_LOG_MASS_DROP).all())


def check_propriety(draws: Array, density: AuditedDensity) -> Diagnostics:
    """Return a diagnostic for each variable along which the posterior seems to be improper.

    Only variables with improper priors are examined, and none if the likelihood is random. Rays
    lead from the first of the `draws` (n, dim), in both directions, along single coordinates and
    along all coordinates of a variable together.
    """
    target = density.target
    if target.random:
        return ()
    improper = []
    black_box = target.likelihood.black_box
    # The sampler truncates improper priors: each coordinate must satisfy `abs(x) < limit`.
    limits = target.prior.density.pseudo_prior.limits
    for name in target.prior.improper:
        # `mask` indexes a full vector, and `columns` indexes the coordinates that are sampled.
        mask = target.layout.mask([name])
        columns = np.flatnonzero(mask[target.columns])
        limit = limits[mask].min()
        singles = columns[
            evenly_spaced_indices(len(columns), MAX_BLACK_BOX_COLUMNS if black_box else MAX_COLUMNS)
        ]
        column_sets = [*singles[:, None]]
        if len(columns) > 1:
            column_sets.append(columns)
        for moved in column_sets:
            direction = np.isin(np.arange(target.dim), moved)
            scale = robust_scale(draws[:, moved]).max()
            farthest = min(limit / 2, MAX_BLACK_BOX_DISTANCE * scale if black_box else np.inf)
            nearest = min(RAY_START * scale, farthest / 10)
            if any(
                _has_infinite_tail(draws[0], sign * direction, nearest, farthest, density)
                for sign in (1.0, -1.0)
            ):
                improper.append(name)
                break
    return tuple(Diagnostic(Kind.IMPROPER_POSTERIOR, names=(name,)) for name in improper)
