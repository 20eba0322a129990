"""Search for other modes on a line through the best run along each coordinate.

If a model has many parameters, a run at a prior draw fits the data badly in every basin, so it
says little about a second mode. On a line the other parameters keep their best values, and a mode
that differs mainly in one coordinate shows as a second peak.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

from pymc_aims.emulation.design import Design
from pymc_aims.emulation.model import EmulatedModel, typical_logp_range
from pymc_aims.modes.modes import PROPOSED_LOG_MASS_DROP
from pymc_aims.utils.arrays import Array

# A line spans the prior's quantiles out to this many standard deviations of a normal.
HALF_LENGTH = 3.0
# With fewer points, a line cannot show a second peak.
MIN_POINTS = 3
# The most points on a line. Their spacing is then about 0.2 of the prior's standard deviation.
MAX_POINTS = 33
# The number of prior draws from which the quantiles of a line are estimated.
PRIOR_DRAWS = 4000
# A peak is resolved once its neighbours are within this much log density of it. A dip that is
# shallower than this does not separate two peaks.
RESOLVED_DROP = 2.0
# At a discontinuity the drop never shrinks, so refinement also ends at this share of a line's
# length.
MIN_SPACING = 1 / 400
# Only the highest peaks are resolved, since a rough likelihood has any number of them.
MAX_PEAKS = 4
# Each refinement halves the spacing around a peak, so this many reach `MIN_SPACING`.
MAX_REFINEMENTS = 7


def _line_points(emulated_model: EmulatedModel, base: Array, start: int, stop: int) -> Array:
    """Return the points numbered `start` to `stop` on each line through `base`.

    The shape is (lines, stop − start, dim), with a line for each coordinate that changes a solver's
    inputs. The points are numbered so that any first few are spread evenly.
    """
    # The Halton sequence begins with 0, so the first two positions are the ends of a line.
    positions = np.r_[1.0, qmc.Halton(1, scramble=False).random(MAX_POINTS - 1)[:, 0]]
    draws = emulated_model.target.draw_prior(PRIOR_DRAWS, np.random.default_rng(0))
    values = np.quantile(draws, ndtr(HALF_LENGTH * (2 * positions - 1)), axis=0)
    ends = np.where(np.eye(len(base), dtype=bool), values[:2, None], base)
    high, low = (np.hstack(emulated_model.inputs(each)) for each in ends)
    coordinates = np.eye(len(base), dtype=bool)[(high != low).any(1)]
    return np.where(coordinates[:, None], values[start:stop], base)


def extend(emulated_model: EmulatedModel, design: Design, runs: float) -> Design:
    """Return the design with the next points of every line pending, at most `runs` in all."""
    if design.line_points >= MAX_POINTS or not len(rows := emulated_model.best_runs(design)[0]):
        return design
    origin = design.line_origin if design.line_points else int(rows[0])
    x = _line_points(
        emulated_model, design.x[origin][emulated_model.columns], design.line_points, MAX_POINTS
    )
    x = x[:, : int(runs / max(len(x), 1))]
    if not x.size or (count := design.line_points + x.shape[1]) < MIN_POINTS:
        return design
    design = replace(design, line_origin=origin, line_points=count)
    return _queue_new_points(emulated_model, design, x.reshape(-1, x.shape[2]))


def _queue_new_points(emulated_model: EmulatedModel, design: Design, x: Array) -> Design:
    """Queue the points that the prior allows, unless their inputs have been run already."""
    if len(x):
        x = x[emulated_model.target.log_prior(x) > -np.inf]
    if len(x):
        known = np.hstack([table.u for table in design.tables])
        u = np.hstack(emulated_model.inputs(x))
        rows = np.unique(np.vstack([known, u]), axis=0, return_index=True)[1] - len(known)
        rows = np.sort(rows[rows >= 0])
        x = x[rows[np.isfinite(u[rows]).all(1)]]
    full = np.tile(design.x[design.line_origin], (len(x), 1))
    full[:, emulated_model.columns] = x
    return design.with_pending(full)


def on_lines(design: Design) -> Array:
    """Return a mask (n, dim) that marks, for each run on a line, the coordinate of that line."""
    if not design.line_points:
        return np.zeros(design.x.shape, bool)
    differs = design.x != design.x[design.line_origin]
    return differs & (differs.sum(1) == 1)[:, None] & design.is_own[:, None]


def _separate_peaks(
    emulated_model: EmulatedModel, design: Design
) -> Iterator[tuple[int, Array, Array, int]]:
    """Yield each peak that a dip in the density separates from the lines' origin.

    Each item holds the line's coordinate, its rows of the design in order, their log densities, and
    the peak's index among them.
    """
    marks = on_lines(design)
    for column in np.flatnonzero(marks.any(0)):
        rows = np.r_[design.line_origin, np.flatnonzero(marks[:, column])]
        rows = rows[np.argsort(design.x[rows, column])]
        logp = emulated_model.exact_points(design, rows).log_target(1.0)
        origin, padded = int((rows == design.line_origin).argmax()), np.r_[-np.inf, logp, -np.inf]
        for k in map(int, np.flatnonzero((logp > padded[:-2]) & (logp >= padded[2:]))):
            between = logp[min(k, origin) : max(k, origin) + 1]
            if between.min() < min(logp[k], logp[origin]) - RESOLVED_DROP:
                yield int(column), rows, logp, k


def low_peaks(emulated_model: EmulatedModel, design: Design) -> Array:
    """Return the rows of the lines' peaks that are well below the best runs, best first."""
    found = sorted(_separate_peaks(emulated_model, design), key=lambda peak: -peak[2][peak[3]])
    threshold = emulated_model.best_runs(design)[1].log_target(1.0).max(
        initial=-np.inf
    ) - typical_logp_range(emulated_model.target.dim)
    return np.array([rows[k] for _, rows, logp, k in found if logp[k] < threshold], int)


def refine_peaks(emulated_model: EmulatedModel, design: Design, runs: int) -> Design:
    """Return the design with up to `runs` points pending, beside peaks that may rise to a mode.

    A peak at the end of a line is followed outwards, until the prior has fallen too far.
    """
    best, points = emulated_model.best_runs(design)[1].log_target(1.0).max(initial=-np.inf), []
    found = sorted(_separate_peaks(emulated_model, design), key=lambda peak: -peak[2][peak[3]])
    for column, rows, logp, k in found[:MAX_PEAKS]:
        positions, near = design.x[rows, column], slice(max(k - 1, 0), k + 2)
        drops, offsets = logp[k] - logp[near], positions[near] - positions[k]
        at_end = len(offsets) < 3
        # Between evenly spaced points, a concave peak rises by less than the drop beside it.
        may_matter = logp[k] + 2 * drops.max() > best - PROPOSED_LOG_MASS_DROP
        unresolved = drops.max() > RESOLVED_DROP and np.ptp(offsets) > MIN_SPACING * np.ptp(
            positions
        )
        log_prior = emulated_model.target.log_prior(
            design.x[[rows[k], design.line_origin]][:, emulated_model.columns]
        )
        if may_matter and (
            log_prior[0] > log_prior[1] - PROPOSED_LOG_MASS_DROP if at_end else unresolved
        ):
            offsets = offsets[offsets != 0]
            for step in -offsets if at_end else offsets / 2:
                points.append(design.x[rows[k]].copy())
                points[-1][column] += step
    x = np.reshape(points[:runs], (-1, design.x.shape[1]))[:, emulated_model.columns]
    return _queue_new_points(emulated_model, design, x)
