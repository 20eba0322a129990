"""Quasi-Newton (BFGS) ascent from many starts in lockstep.

SciPy's optimisers take one start at a time. Here each iteration of all the climbs is one batch,
finite differences included, so it suits compiled batches and pools of workers alike.
"""

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.target import Meter
from pymc_aims.arrays import Array

GRADIENT_DIM = 60  # from here differences cost more than compiling a gradient does
FIRST_REACH = 0.1  # of the spread: a first step this short seldom leaves its basin
TOLERANCE = 2e-4  # of log density still to gain, under which a climb has arrived
MAX_SETBACKS = 8  # rejected steps in a row, after which it is stuck on an edge or on noise


def uses_gradient(meter: Meter) -> bool:
    return meter.target.dim >= GRADIENT_DIM and meter.target.has_gradient()


def _survey(x: Array, widths: Array, meter: Meter, rng: Generator) -> tuple[Array, Array]:
    """The log posterior and its gradient, by forward differences over `widths` if need be."""
    if uses_gradient(meter):
        points, of_prior, of_likelihood = meter.differentiate(x)
        return points.log_target(1.0), of_prior + of_likelihood
    free = np.flatnonzero(~meter.target.lattice)
    probes = np.repeat(x[:, None], len(free) + 1, axis=1)
    index = (slice(None), np.arange(1, len(free) + 1), free)
    probes[index] += np.maximum(widths, 16 * meter.target.resolution * np.abs(x))[:, free]
    heights = (
        meter.evaluate(probes.reshape(-1, x.shape[1]), rng).log_target(1.0).reshape(len(x), -1)
    )
    slopes = np.zeros_like(x)
    slopes[:, free] = (heights[:, 1:] - heights[:, :1]) / (probes[index] - x[:, free])
    return heights[:, 0], slopes


def _updated(inverses: Array, steps: Array, changes: Array, fresh: Array) -> Array:
    """The BFGS update of inverse Hessians, grown first where they were too small."""
    bends = (steps * changes).sum(1)
    turned = (inverses @ changes[..., None])[..., 0]
    expected = (changes * turned).sum(1)
    curved = (bends > 0) & np.isfinite(expected) & (expected > 0)
    growth = np.where(fresh, bends / expected, np.clip(bends / expected, 1, 10))
    inverses, turned = (
        inverses * np.where(curved, growth, 4.0)[:, None, None],
        turned * growth[:, None],
    )
    steps = steps / bends[:, None]
    lever = ((bends + growth * expected) / 2)[:, None] * steps - turned
    correction = lever[:, :, None] * steps[:, None]
    return inverses + np.where(curved[:, None, None], correction + correction.mT, 0)


def climb(
    starts: Array, spread: Array, known: Modes, meter: Meter, rng: Generator
) -> tuple[list[int], list[tuple[Array, Array]]]:
    """The known modes that climbs ran into, and the other summits, each with rough axes."""
    target, (n, dim) = meter.target, starts.shape
    x = np.where(target.lattice, np.rint(starts), starts)
    probe = 1e-4 if target.resolution < 1e-10 else 2e-2  # of a standard deviation
    widest = 30 * np.sqrt(target.resolution)  # of the spread
    heights, slopes = _survey(x, np.tile(widest * spread, (n, 1)), meter, rng)
    slopes *= spread  # from here on, slopes and steps are in units of the spread
    inverses = np.eye(dim) / np.maximum(1, np.abs(slopes).max(1))[:, None, None]
    reach, setbacks, fresh = np.full(n, FIRST_REACH), np.zeros(n, int), np.ones(n, bool)
    active = np.flatnonzero(np.isfinite(heights) & np.isfinite(slopes).all(1))
    reached, arrived = [], []
    for _ in range(120 + 4 * dim):
        if not len(active):
            break
        steps = (inverses[active] @ slopes[active, :, None])[..., 0]
        lengths = np.abs(steps).max(1)
        hoped = (steps * slopes[active]).sum(1) / 2
        fraction = np.minimum(1, reach[active] / (lengths + 1e-300))
        steps *= fraction[:, None]
        widths = probe * np.sqrt(np.abs(inverses[active].diagonal(axis1=1, axis2=2)))
        widths = np.clip(widths, widest * 1e-6, widest) * spread
        new_heights, new_slopes = _survey(x[active] + steps * spread, widths, meter, rng)
        new_slopes *= spread
        gains, promised = new_heights - heights[active], 2 * hoped * fraction
        better = (gains > 1e-4 * promised) & np.isfinite(new_slopes).all(1)
        # After a setback, step to the top of the parabola through what was seen.
        retreat = np.clip(np.nan_to_num(promised / (2 * (promised - gains))), 0.05, 0.5)
        taken = fraction * lengths
        reach[active] = np.where(better, np.maximum(reach[active], 3 * taken), retreat * taken)
        setbacks[active] = np.where(better, 0, setbacks[active] + 1)
        moved, changes = active[better], slopes[active[better]] - new_slopes[better]
        inverses[moved] = _updated(inverses[moved], steps[better], changes, fresh[moved])
        reach[moved] = np.minimum(np.maximum(reach[moved], FIRST_REACH / 10), 3.0)
        x[moved] += steps[better] * spread
        heights[moved], slopes[moved], fresh[moved] = new_heights[better], new_slopes[better], False
        stuck = (setbacks[active] >= MAX_SETBACKS) | ~np.isfinite(hoped)
        tolerance = TOLERANCE + 10 * target.resolution * np.abs(heights[active]).clip(max=1e9)
        done = ((hoped < tolerance) & ~(gains > tolerance)) | (stuck & (hoped < 1))
        where = known.locate(x[active], heights[active])
        reached += list(where[where >= 0])
        arrived += list(active[done & (where < 0)])
        active = active[~(done | stuck | (where >= 0))]
    summits = []
    for k in sorted(arrived, key=lambda k: -heights[k]):
        variances, directions = np.linalg.eigh(
            inverses[k][np.ix_(~target.lattice, ~target.lattice)]
        )
        axes = np.zeros((dim, len(variances)))
        axes[~target.lattice] = directions * np.sqrt(np.clip(variances, 1e-30, 1.0))
        summits.append((x[k], spread[:, None] * axes))
    return reached, summits
