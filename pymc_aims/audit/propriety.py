"""Under an improper prior, the posterior's mass must fall off far from the draws.

A plain that lies many nats below the mode is never visited, and still has infinite mass.
"""

import numpy as np

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.target.audit_density import AuditedDensity
from pymc_aims.utils.arrays import Array, robust_spread, spaced

NEAREST = 10.0  # spreads of the posterior, at which a ray begins
POINTS, JUDGED = 12, 3  # on a ray; the mass must fall over the farthest that can be computed
LEVEL = 0.1  # of log mass, by which it must fall
COLUMNS, COSTLY_COLUMNS = 24, 2  # of each variable, which are tried singly
COSTLY_REACH = 1000.0  # spreads; a black box may never return from a wilder point


def _endless(
    base: Array, direction: Array, nearest: float, farthest: float, account: AuditedDensity
) -> bool:
    if farthest < 10 * nearest or account.affordable(POINTS) < POINTS:
        return False
    distances = np.geomspace(nearest, farthest, POINTS)
    try:
        logps = account.log_posterior(base + distances[:, None] * direction)
    except (RuntimeError, ValueError):  # the model need not be defined so far out
        return False
    log_masses = (logps + np.log(distances))[np.isfinite(logps)][-JUDGED:]
    return len(log_masses) == JUDGED and bool((np.diff(log_masses) > -LEVEL).all())


def check_propriety(draws: Array, account: AuditedDensity) -> Diagnostics:
    """Along rays from a draw: of each coordinate, and of all of a variable's together."""
    target, found = account.target, []
    costly, limits = target.likelihood.black_box, target.prior.density.pseudo_prior.limits
    for name in () if target.random else target.prior.improper:
        mask = target.layout.mask([name])
        columns, limit = np.flatnonzero(mask[target.columns]), limits[mask].min()
        singles = columns[spaced(len(columns), COSTLY_COLUMNS if costly else COLUMNS)]
        for moved in [*singles[:, None], *[columns] * (len(columns) > 1)]:
            direction = np.isin(np.arange(target.dim), moved)
            spread = robust_spread(draws[:, moved]).max()
            farthest = min(limit / 2, COSTLY_REACH * spread if costly else np.inf)
            nearest = min(NEAREST * spread, farthest / 10)
            if any(
                _endless(draws[0], sign * direction, nearest, farthest, account)
                for sign in (1.0, -1.0)
            ):
                found.append(name)
                break
    return tuple(Diagnostic(Kind.IMPROPER_POSTERIOR, names=(name,)) for name in found)
