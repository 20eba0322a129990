"""Sort the optima of a multistart search into blocks of coordinates, and find each block's modes.

If two parts of a model each have a minor mode, few starts reach both at once, although the
combination may hold much of the posterior. But every start tests every part. So the coordinates
in which the optima differ are split into blocks that vary independently. Each value of a block is
then tried with all other coordinates at the base mode, and becomes a mode of that block's jump.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import find_peaks

from pymc_aims.core.path import CountedPath
from pymc_aims.modes.approximation import normal_around
from pymc_aims.modes.jumps import ModeJump, with_even_share
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.multistart import Optima, SearchProblem, optimise_preconditioned
from pymc_aims.modes.peaks import zoom
from pymc_aims.modes.rays import VALLEY, along
from pymc_aims.proposals.mixture import Mixture, lightest_tails, triangular_whitenings
from pymc_aims.utils.arrays import Array, normalised

SAME_PLACE = 1.0  # Values within so many of a mode's standard deviations count as equal.
# Blocks are merged if exchanging one of them loses more than this much log density.
MAX_INTERACTION = 3.0
# A mode is ignored if its estimated log mass is so far below that of its block's heaviest mode.
# A mode with 1% of the mass is 4.6 below at most, and the rest allows for a poor estimate.
NEGLIGIBLE = 10.0
MAX_BLOCK_MODES = 48  # Only the highest values of a block are optimised, which bounds the cost.
# A valley is looked for at these fractions of the way from the base mode to an optimum.
VALLEY_PROBES = np.array([0.3, 0.6, 0.9])
TIED = 0.1  # A coordinate jumps with a block if their partial correlation exceeds this in a mode.
RESCALED = 0.1  # A coordinate's width differs between modes if its logarithm does by this much.
# A held coordinate is scanned at this many quantiles of its prior, which puts two points into any
# interval with 2% of the prior. As many evenly spaced points again reach into the tails.
LINE_QUANTILES = 100
LINE_EVEN_POINTS = 30
MAX_LINE_PEAKS = 8


def _transplanted(base: Array, x: Array, columns: Array) -> Array:
    """Return copies of the point `base` that take these `columns` from each row of `x`."""
    points = np.tile(base, (len(x), 1))
    points[:, columns] = x[:, columns]
    return points


def _distinct(scores: Array) -> Array:
    """Return the rows that differ from all earlier ones by `SAME_PLACE` in some column."""
    rows, found = np.arange(len(scores)), []
    while len(rows):
        found.append(rows[0])
        rows = rows[(np.abs(scores[rows] - scores[rows[0]]) > SAME_PLACE).any(1)]
    return np.array(found, int)


def _block_labels(
    problem: SearchProblem, x: Array, logp: Array, moved: Array, rng: Generator
) -> Array:
    """Label the columns so that those which can reach an optimum only together share a label.

    `x` and `logp` are the optima, and `moved` marks where they differ from the base mode. A block
    stands alone if exchanging it between an optimum and the base mode conserves the sum of their
    log densities.
    """
    base, labels = problem.base.x[0], np.arange(x.shape[1])
    for row in np.argsort(moved.sum(1)):  # the simplest optima first, so that blocks stay small
        if len(blocks := np.unique(labels[moved[row]])) > 1:
            masks = labels == blocks[:, None]
            exchanged = np.vstack([np.where(masks, x[row], base), np.where(masks, base, x[row])])
            sums = problem.path.evaluate(exchanged, rng).log_target(1.0).reshape(2, -1).sum(0)
            tied = blocks[sums < logp[row] + problem.base.logps[0] - MAX_INTERACTION]
            labels[np.isin(labels, tied)] = tied.min(initial=len(labels))
    return labels


def _block_starts(
    problem: SearchProblem, x: Array, columns: Array, least_logp: float, rng: Generator
) -> Array:
    """Return the base mode with each value of a block that is high, and lies beyond a valley."""
    base, path = problem.base.x[0], problem.path
    starts = _transplanted(base, x, columns)
    logp = path.evaluate(starts, rng).log_target(1.0)
    order = np.argsort(-logp)[: (logp > least_logp).sum()]
    probes = base + VALLEY_PROBES[:, None, None] * (starts[order] - base)
    on_the_way = path.evaluate(probes.reshape(-1, len(base)), rng).log_target(1.0)
    lowest = on_the_way.reshape(len(VALLEY_PROBES), -1).min(0)
    separate = lowest < np.minimum(logp[order], problem.base.logps[0]) - VALLEY
    return starts[order[separate][:MAX_BLOCK_MODES]]


def _block_modes(
    problem: SearchProblem, starts: Array, spread: Array, limit: float, rng: Generator
) -> Modes:
    """Return the base mode, followed by the other modes that the `starts` lead to."""
    ends, modes = optimise_preconditioned(problem, starts, spread, rng), problem.base
    for x in ends.x[np.argsort(-ends.logps)]:
        if modes.locate(x[None])[0] < 0 and problem.path.evaluations < limit:
            mode = normal_around(x, problem.base.axes[0], problem.path, rng)
            if modes.locate(mode.x)[0] < 0 and modes.on_ridge(mode) < 0:
                modes = modes.joined(mode)
    return modes


def _jumps_between(modes: Modes, block: Array, scales: Array, free: Array) -> list[ModeJump]:
    """Return the alternative jumps between the `modes` of a block, of which a trial picks one.

    The first changes the block and the coordinates that are correlated with it. The others also
    change those whose centre, and then those whose width, differs between the modes. That is wrong
    where the difference is only the optimiser's error, as on a flat ridge or at a kink.
    """
    if len(modes := modes.best(len(modes), NEGLIGIBLE)) < 2:
        return []
    whitenings = np.linalg.inv(modes.axes)
    precisions = whitenings.mT @ whitenings
    units = np.sqrt(precisions.diagonal(axis1=1, axis2=2))
    correlations = precisions / (units[:, :, None] * units[:, None])
    tied = (np.abs(correlations[:, block]) > TIED).any((0, 1))
    shifted = tied | (np.abs(modes.x - modes.x[0]) > SAME_PLACE * scales).any(0)
    rescaled = shifted | (np.ptp(np.log(units), axis=0) > RESCALED)
    jumps = []
    for mask in np.unique([tied, shifted, rescaled], axis=0):
        # The inverse of this triangle is a root of the covariance given the other coordinates.
        roots = np.linalg.inv(np.linalg.qr(whitenings[:, :, mask], mode="r"))
        jumps.append(_jump(free[mask], modes.x[:, mask], roots, modes.log_masses))
    return jumps


def _jump(columns: Array, centres: Array, roots: Array, log_masses: Array) -> ModeJump:
    """Build a jump from its modes' centres, and from square roots of their covariances."""
    whitenings = triangular_whitenings(roots)
    # With a positive diagonal, a coordinate that two modes agree on is left exactly as it is.
    whitenings *= np.sign(whitenings.diagonal(axis1=1, axis2=2))[..., None]
    chances = with_even_share(normalised(log_masses))
    return ModeJump(columns, Mixture(chances, centres, whitenings, lightest_tails(len(columns))))


def block_jumps(
    problem: SearchProblem, optima: Optima, spread: Array, limit: float, rng: Generator
) -> tuple[list[list[ModeJump]], Modes]:
    """Return the alternative jumps of each block with several modes, and all modes now known.

    `spread` is the prior's scale in each free coordinate. Once the meter has reached its `limit`,
    no further modes get a normal approximation.
    """
    base, jumps, every = problem.base, [], problem.base
    scales = np.sqrt((base.axes[0] ** 2).sum(1))
    scores = (optima.x - base.x) / scales
    moved = np.abs(scores) > SAME_PLACE
    # A low peak can still be heavy if it is wide, but it cannot be much wider than the prior.
    widening = np.log(np.maximum(spread / scales, 1))
    allowed_drops = NEGLIGIBLE + moved @ widening
    good = np.flatnonzero(optima.logp > base.logps[0] - allowed_drops)
    good = good[_distinct(scores[good])]
    labels = _block_labels(problem, optima.x[good], optima.logp[good], moved[good], rng)
    for label in np.unique(labels):
        columns = np.flatnonzero(labels == label)
        rows = np.flatnonzero(moved[:, columns].any(1))
        rows = rows[np.argsort(-optima.logp[rows])]
        if not len(rows := rows[_distinct(scores[np.ix_(rows, columns)])]):
            continue
        least_logp = base.logps[0] - NEGLIGIBLE - widening[columns].sum()
        if not len(starts := _block_starts(problem, optima.x[rows], columns, least_logp, rng)):
            continue
        modes = _block_modes(problem, starts, spread, limit, rng)
        if found := _jumps_between(modes, columns, scales, problem.target.free):
            jumps.append(found)
        every = every.joined(modes[1:])
    return jumps, every


def line_jump(
    point: Array, column: int, prior_draws: Array, integer: bool, path: CountedPath, rng: Generator
) -> ModeJump | None:
    """Scan one coordinate through `point`, and return a jump between its peaks if it has several.

    This is the search along a coordinate that the optimiser holds. `prior_draws` (n,) are its own.
    """

    def logp_at(values: Array) -> Array:
        return path.evaluate(along(point, column, values), rng).log_target(1.0)

    quantiles = np.quantile(prior_draws, np.linspace(0, 1, LINE_QUANTILES))
    margin = (quantiles[-1] - quantiles[0]) / 2
    even = np.linspace(quantiles[0] - margin, quantiles[-1] + margin, LINE_EVEN_POINTS)
    values = np.r_[quantiles, even, point[column]]
    values = np.unique(np.rint(values) if integer else values)
    logp = logp_at(values)
    peaks = find_peaks(np.maximum(logp, -1e300), prominence=VALLEY)[0]
    if len(peaks) < 2:
        return None
    peaks = peaks[np.argsort(-logp[peaks])[:MAX_LINE_PEAKS]]
    around = (slice(k - 1, k + 2) for k in peaks)
    centres, widths, tops = np.array([zoom(logp_at, values[k], logp[k]) for k in around]).T
    if integer:  # a jump must then shift by whole cells
        centres, widths = np.rint(centres), np.ones(len(peaks))
    log_masses = tops + np.log(widths)
    kept = np.argsort(-log_masses)[: (log_masses > log_masses.max() - NEGLIGIBLE).sum()]
    if len(kept) < 2:
        return None
    roots = widths[kept, None, None]
    return _jump(np.array([column]), centres[kept, None], roots, log_masses[kept])
