"""Quasi-Newton (BFGS) ascent from many starts in lockstep.

SciPy's optimisers take one start at a time. Here each iteration of all the climbs is one batch,
finite differences included, so it suits NumPy and pools of workers alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.modes import Modes
from pymc_aims.utils.arrays import Array

GRADIENT_DIM = 60  # from here differences cost more than deriving a gradient does
LONG_DIM = 20  # the same for a long search, or one under a hierarchical prior
LONG_SEARCH = 20_000  # evaluations, after which a search counts as long
FIRST_REACH = 0.1  # of the spread: a first step this short seldom leaves its basin
TOLERANCE = 2e-4  # of log density still to gain, under which a climb has arrived
# A preconditioned optimisation only has to identify its mode, so it may stop with this much log
# density still to gain. On a plateau the preconditioner understates that gain. So each component
# of the gradient must also be under LEVEL for each spread, or under FLATTENED of its largest value.
ROUGH_TOLERANCE, LEVEL, FLATTENED = 0.05, 0.3, 0.02
MAX_SETBACKS = 8  # rejected steps in a row, after which it is stuck on an edge or on noise
ARMIJO = 1e-4  # share of the promised gain that a step must bring (Nocedal and Wright, 2006)
RETREAT = (0.05, 0.5)  # of a step that does not: the usual safeguards of a line search
LINE_TRIALS, STRETCHES = 8, (0.1, 5.0)  # of a sparing climb's step; by which its length changes
NEAR_BEST = 0.2  # log of such a change, under which the length is left
ADVANCE = 3.0  # times the length of a good step, which the next one may have
REACHES = (0.01, 3.0)  # the bounds of that length, in spreads
MAX_GROWTH = 10.0  # in one update, of an inverse Hessian that proved too small
FLAT_GROWTH = 4.0  # the same after a step that met no curvature
PROBE = 1e-4  # the width of a finite difference, in standard deviations
SINGLE_PROBE = 2e-2  # the same in single precision
WIDEST = 30  # times the root of that precision: the widest difference, in spreads
ITERATIONS = 120  # of a climb, in any dimension
PER_DIM = 4  # more for each dimension, since BFGS learns one direction at a time
MOST_EXTRA = 60  # those are at most this plus the dimension


class Ends(NamedTuple):
    """Where climbs ended. One that ran into a known mode stands on its top."""

    x: Array  # (n, dim)
    logps: Array
    known: Array  # the mode that each ran into, or −1
    arrived: Array  # whether it reached a mode of its own
    inverses: Array  # (n, dim, dim): rough inverse Hessians, in units of the `spreads`
    spreads: Array

    def axes(self, rows: Array, discrete: Array) -> Array:
        """Those (rows, dim, continuous) that span about a standard deviation at these ends."""
        free = np.flatnonzero(~discrete)
        inverses = np.nan_to_num(self.inverses[np.ix_(rows, free, free)])
        variances, directions = np.linalg.eigh(inverses)
        axes = np.zeros((len(rows), len(discrete), len(free)))
        axes[:, free] = directions * np.sqrt(np.clip(variances, 1e-30, 1.0))[:, None]
        return self.spreads[rows][..., None] * axes


def uses_gradient(path: CountedPath) -> bool:
    least = LONG_DIM if path.target.hints.layers or path.evaluations > LONG_SEARCH else GRADIENT_DIM
    return (path.prefers_gradient or path.target.dim >= least) and path.has_gradient()


def _survey(x: Array, widths: Array, path: CountedPath, rng: Generator) -> tuple[Array, Array]:
    """Return the log posterior and its gradient, by differences over `widths` if need be."""
    if not uses_gradient(path):
        return _differences(x, widths, path, rng)
    logps, grads = path.survey(x)
    # The meter reports an undefined gradient as zero, as when an unused branch of a switch is NaN.
    if (undefined := np.isfinite(logps) & ~grads.any(1)).any():
        grads[undefined] = _differences(x[undefined], widths[undefined], path, rng)[1]
    return logps, grads


def _differences(x: Array, widths: Array, path: CountedPath, rng: Generator) -> tuple[Array, Array]:
    free = np.flatnonzero(~path.target.discrete)
    probes = np.repeat(x[:, None], len(free) + 1, axis=1)
    index = (slice(None), np.arange(1, len(free) + 1), free)
    probes[index] += np.maximum(widths, 16 * path.target.resolution * np.abs(x))[:, free]
    logps = path.evaluate(probes.reshape(-1, x.shape[1]), rng).log_target(1.0).reshape(len(x), -1)
    grads = np.zeros_like(x)
    grads[:, free] = (logps[:, 1:] - logps[:, :1]) / (probes[index] - x[:, free])
    return logps[:, 0], grads


def updated(inverses: Array, steps: Array, changes: Array, fresh: Array) -> Array:
    """The BFGS update of inverse Hessians, grown first where they were too small."""
    curvatures = (steps * changes).sum(1)
    turned = (inverses @ changes[..., None])[..., 0]
    expected = (changes * turned).sum(1)
    curved = (curvatures > 0) & np.isfinite(expected) & (expected > 0)
    growth = np.where(fresh, curvatures / expected, np.clip(curvatures / expected, 1, MAX_GROWTH))
    inverses = inverses * np.where(curved, growth, FLAT_GROWTH)[:, None, None]
    turned = turned * growth[:, None]
    steps = steps / curvatures[:, None]
    lever = ((curvatures + growth * expected) / 2)[:, None] * steps - turned
    correction = lever[:, :, None] * steps[:, None]
    return inverses + np.where(curved[:, None, None], correction + correction.mT, 0)


def _updated_along(inverses: Array, steps: Array, changes: Array, grads: Array) -> Array:
    """Return the BFGS update of preconditioned inverse Hessians, which are never rescaled.

    A step that meets no curvature lengthens the next step in its own direction only. Rescaling
    would spoil what the preconditioner knows about the other directions.
    """
    curvatures = (steps * changes).sum(1)
    turned = (inverses @ changes[..., None])[..., 0]
    expected = (changes * turned).sum(1)
    curved = (curvatures > 0) & np.isfinite(expected) & (expected > 0)
    units = steps / curvatures[:, None]
    lever = ((curvatures + expected) / 2)[:, None] * units - turned
    growth = (FLAT_GROWTH - 1) / 2 / (steps * grads).sum(1, keepdims=True)
    lever, units = np.where(curved[:, None], (lever, units), (growth * steps, steps))
    correction = lever[:, :, None] * units[:, None]
    return inverses + correction + correction.mT


def _best_lengths(
    x: Array, logps: Array, steps: Array, promised: Array, path: CountedPath, rng: Generator
) -> Array:
    """The multiples of the `steps` that gain most, each tried at the top of the last parabola."""
    n = len(x)
    best, gains, lengths, rows = np.full(n, RETREAT[0]), np.zeros(n), np.ones(n), np.arange(n)
    for _ in range(LINE_TRIALS):
        points = path.evaluate(x[rows] + lengths[rows, None] * steps[rows], rng)
        rises = points.log_target(1.0) - logps[rows]
        won = rows[better := rises > gains[rows]]
        best[won], gains[won] = lengths[won], rises[better]
        shortfalls = (1 - rises / (promised * lengths)[rows]).clip(1e-9)
        stretches = np.nan_to_num(1 / (2 * shortfalls)).clip(*STRETCHES)
        going = (gains[rows] == 0) | (better & (np.abs(np.log(stretches)) > NEAR_BEST))
        lengths[rows] *= stretches
        if not len(rows := rows[going]):
            break
    return best


def optimise(
    starts: Array,
    spread: Array,
    known: Modes,
    path: CountedPath,
    rng: Generator,
    most: int = 0,
    sparing: bool = False,
    covariance: Array | None = None,
) -> Ends:
    """`spread`, (dim,) or (n, dim), is the scale of the region that a climb is to search.

    `most` limits the iterations of climbs that need not arrive. A `sparing` climb follows each step
    to its best length before it pays for a gradient: that takes fewer evaluations, in more batches.

    A `covariance` (dim, dim) is the first guess of the inverse Hessian. An optimisation that has
    one also ends as soon as its next full step would land on a `known` mode.
    """
    target, (n, dim) = path.target, starts.shape
    spreads = np.broadcast_to(spread, (n, dim))
    x = np.where(target.discrete, np.rint(starts), starts)
    probe = PROBE if target.resolution < 1e-10 else SINGLE_PROBE
    widest = WIDEST * np.sqrt(target.resolution)
    logps, grads = _survey(x, widest * spreads, path, rng)
    grads *= spreads  # from here on, slopes and steps are in units of the spread
    inverses = np.eye(dim) / np.maximum(1, np.abs(grads).max(1))[:, None, None]
    if covariance is not None:
        inverses = covariance / (spreads[:, :, None] * spreads[:, None])
    reach, setbacks, fresh = np.full(n, FIRST_REACH), np.zeros(n, int), np.ones(n, bool)
    active = np.flatnonzero(np.isfinite(logps) & np.isfinite(grads).all(1))
    reached, arrived, steepest = np.full(n, -1), np.zeros(n, bool), np.abs(grads)
    for _ in range(most or ITERATIONS + min(PER_DIM * dim, MOST_EXTRA + dim)):
        steps = (inverses[active] @ grads[active, :, None])[..., 0]
        if covariance is not None:
            reached[active] = known.locate(x[active] + steps * spreads[active])
            active, steps = active[reached[active] < 0], steps[reached[active] < 0]
        if not len(active):
            break
        spread = spreads[active]
        lengths = np.abs(steps).max(1)
        hoped = (steps * grads[active]).sum(1) / 2
        fraction = np.minimum(1, reach[active] / (lengths + 1e-300))
        if sparing:
            whole, slope = steps * spread * fraction[:, None], 2 * hoped * fraction
            fraction *= _best_lengths(x[active], logps[active], whole, slope, path, rng)
        steps *= fraction[:, None]
        widths = probe * np.sqrt(np.abs(inverses[active].diagonal(axis1=1, axis2=2)))
        widths = np.clip(widths, widest * 1e-6, widest) * spread
        new_logps, new_grads = _survey(x[active] + steps * spread, widths, path, rng)
        new_grads *= spread
        gains, promised = new_logps - logps[active], 2 * hoped * fraction
        better = (gains > ARMIJO * promised) & np.isfinite(new_grads).all(1)
        # After a setback, step to the top of the parabola through what was seen.
        retreat = np.clip(np.nan_to_num(promised / (2 * (promised - gains))), *RETREAT)
        taken = fraction * lengths
        reach[active] = np.where(
            better, np.maximum(reach[active], ADVANCE * taken), retreat * taken
        )
        setbacks[active] = np.where(better, 0, setbacks[active] + 1)
        moved, changes = active[better], grads[active[better]] - new_grads[better]
        if covariance is None:
            inverses[moved] = updated(inverses[moved], steps[better], changes, fresh[moved])
        else:
            inverses[moved] = _updated_along(inverses[moved], steps[better], changes, grads[moved])
        reach[moved] = reach[moved].clip(*REACHES)
        x[moved] += (steps * spread)[better]
        logps[moved], grads[moved], fresh[moved] = new_logps[better], new_grads[better], False
        stuck = (setbacks[active] >= MAX_SETBACKS) | ~np.isfinite(hoped)
        tolerance = TOLERANCE + 10 * target.resolution * np.abs(logps[active]).clip(max=1e9)
        done = ((hoped < tolerance) & ~(gains > tolerance)) | (stuck & (hoped < 1))
        if covariance is not None:
            steepest[active] = np.maximum(steepest[active], np.abs(grads[active]))
            level = np.abs(grads[active]) < np.maximum(LEVEL, FLATTENED * steepest[active])
            done = ((hoped < ROUGH_TOLERANCE) & level.all(1)) | (stuck & (hoped < 1))
        where = known.locate(x[active], logps[active])
        reached[active], arrived[active] = where, done & (where < 0)
        active = active[~(done | stuck | (where >= 0))]
    if (rows := reached >= 0).any():
        x[rows], logps[rows] = known.x[reached[rows]], known.logps[reached[rows]]
    return Ends(x, logps, reached, arrived, inverses, spreads)
